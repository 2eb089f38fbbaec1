"""The BW loss of a batch of features, for training loops. It computes in float64 inside."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchsem._data.columns import as_frame, read_columns
from torchsem._data.groups import read_groups
from torchsem._linalg.bures import answer_dtype, distance, trace_sqrt, working_dtype
from torchsem._linalg.matrices import centre, diagonal, outer
from torchsem._module.parameters import ModelParameters
from torchsem._runtime import full_precision, has_peers
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import DataError, OptionError


class _Batch(NamedTuple):
    """One group's moments. With few rows the covariance is held as `rows`ᵀ`rows`."""

    share: float
    mean: Tensor
    cov: Tensor | None
    rows: Tensor | None = None

    @property
    def variances(self) -> Tensor:
        if self.rows is not None:
            return self.rows.square().sum(-2)
        assert self.cov is not None
        return diagonal(self.cov)


def _check_rows(count: int) -> None:
    if count < 2:
        raise DataError(f"A covariance needs two rows, and the batch has {count}.")


def _moments(x: Tensor, share: float, full: bool) -> _Batch:
    count = x.shape[-2]
    _check_rows(count)
    centred, mean = centre(x)
    if full or count > x.shape[-1]:
        return _Batch(share, mean, centred.mT @ centred / count)
    # A reflection that takes the constant vector to the first axis leaves b − 1 rows with
    # the same products, and so no eigenvalue that is zero but for rounding.
    rows = centred[..., 1:, :] - centred[..., :1, :] / (1 + count**0.5)
    return _Batch(share, mean, None, rows / count**0.5)


class _SumOverProcesses(torch.autograd.Function):
    """Its backward sums too, which cancels DDP's averaging of the parameters' gradients."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return _SumOverProcesses.apply(upstream)


def _global_moments(x: Tensor) -> _Batch:
    """Of all the processes' rows together, however unequal their shares."""
    totals = _SumOverProcesses.apply(nn.functional.pad(x, (0, 1), value=1.0).sum(-2))
    count = totals[..., -1:].detach()
    if x.shape[-2] < 2:
        _check_rows(int(count.min()))
    mean = totals[..., :-1] / count
    centred = x - mean.unsqueeze(-2)
    cov = _SumOverProcesses.apply(centred.mT @ centred) / count.unsqueeze(-1)
    # What the rounding of the mean leaves of a constant feature is not variance.
    varies = diagonal(cov).detach() > (4 * torch.finfo(x.dtype).eps * mean.detach()).square()
    return _Batch(1.0, mean, cov * outer(varies))


def _standardised(batches: Sequence[_Batch]) -> list[_Batch]:
    """One scaling for all groups. A constant feature stays zero."""
    mean = sum(batch.share * batch.mean for batch in batches)
    spread = torch.stack([b.share * (b.variances + (b.mean - mean).square()) for b in batches]).sum(
        0
    )
    scale = torch.where(spread > 0, spread, 1).rsqrt()
    return [
        _Batch(
            share,
            (own - mean) * scale,
            None if cov is None else cov * outer(scale),
            None if rows is None else rows * scale.unsqueeze(-2),
        )
        for share, own, cov, rows in batches
    ]


def _distance(structure: Structure, m: Matrices, group: int, batch: _Batch) -> Tensor:
    if (rows := batch.rows) is not None:  # Σ is never formed.
        product = (rows @ m.disturbance_cross_cov[group]) @ (rows @ m.total_loadings[group]).mT
        product = product + (rows * m.uniqueness[group]) @ rows.mT
        if structure.has_pairs:
            half = (rows[..., structure.pair_rows] * m.residual_covs[group]) @ rows[
                ..., structure.pair_columns
            ].mT
            product = product + half + half.mT
        traces = batch.variances.sum(-1) + m.variances[group].sum()
        value = (traces - 2 * trace_sqrt((product + product.mT) / 2)).clamp(min=0)
    else:
        assert batch.cov is not None
        value = distance(batch.cov, structure.moments(m).cov[group])
    if structure.has_means:
        value = value + (batch.mean - m.means[group]).square().sum(-1)
    return value


def features(model: ModelParameters, x: Any) -> Tensor:
    """A tensor (..., rows, p) on the model's device, with any gradient kept."""
    structure = model.structure
    if not isinstance(x, Tensor) or as_frame(x) is not None:
        return read_columns(x, structure.table.observed, structure.device)
    if x.ndim < 2 or x.shape[-1] != structure.p or x.is_complex():
        raise DataError(f"x must be real, with shape (rows, {structure.p}), not {tuple(x.shape)}.")
    if x.device != structure.device:
        raise DataError(f"x is on {x.device} and the model is on {structure.device}.")
    return x


def _batches(
    model: ModelParameters, data: Any, x: Tensor, group: Any, full: bool, shared: bool
) -> list[_Batch]:
    table = model.structure.table
    if table.ordered:
        raise OptionError("The loss takes continuous features, and this model has ordered items.")
    membership = read_groups(data, group, table.groups, x.shape[-2], x.device)
    if membership is None:
        return [_global_moments(x) if shared else _moments(x, 1.0, full)]
    if shared:
        raise OptionError("The loss over all processes cannot be combined with groups.")
    if (membership < 0).any():
        raise DataError("group= has missing labels.")
    parts = [x[..., membership == g, :] for g in range(table.group_count)]
    return [_moments(part, part.shape[-2] / x.shape[-2], full) for part in parts]


def batch_loss(
    model: ModelParameters,
    data: Any,
    group: Any,
    standardize: bool = False,
    shared: bool = False,
    blend: Callable[[_Batch], _Batch] | None = None,
) -> Tensor:
    x = features(model, data)
    with full_precision(x.device):
        batches = _batches(
            model, data, x.to(working_dtype(x.device)), group, blend is not None, shared
        )
        if blend is not None:
            batches = [blend(batches[0])]
        if standardize:
            batches = _standardised(batches)
        m = model.matrices()
        terms = [b.share * _distance(model.structure, m, g, b) for g, b in enumerate(batches)]
        return sum(terms[1:], terms[0]).to(answer_dtype(x, model.raw_uniqueness))


class BWLoss(nn.Module):
    """d²(cov(x), Σ(θ)) as a module. It holds the model, so its parameters include θ.

    Args:
        model: An `SEMModule`.
        standardize: Use the batch's correlations, so that shrinking the features gains nothing.
        momentum: As in BatchNorm, the weight of each new batch in a running mean and
            covariance. In training mode the loss is that of the updated covariance, which
            removes most of the small-batch bias; the features' gradient shrinks by this factor.
            In eval mode the batch stands alone and the buffers stay as they are.
        distributed: Use the covariance of all the processes' batches together. By default
            that is so in training mode, once `torch.distributed` is initialised.

    >>> import torch
    >>> from torchsem import SEMModule
    >>> criterion = BWLoss(SEMModule("f =~ x1 + x2 + x3"), standardize=True)
    >>> x = torch.rand(32, 3, requires_grad=True)
    >>> criterion(x).backward()
    >>> x.grad.shape
    torch.Size([32, 3])
    """

    running_mean: Tensor
    running_cov: Tensor
    num_batches_tracked: Tensor

    def __init__(
        self,
        model: ModelParameters,
        standardize: bool = False,
        momentum: float | None = None,
        *,
        distributed: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, ModelParameters):
            raise OptionError(f"model must be an SEMModule, not {type(model).__name__}.")
        self.model, self.standardize = model, standardize
        self.momentum, self.distributed = momentum, distributed
        if momentum is None:
            return
        if not (isinstance(momentum, float | int) and 0 < momentum <= 1):
            raise OptionError(f"momentum must be above 0 and at most 1, not {momentum!r}.")
        if model.structure.table.groups:
            raise OptionError("momentum cannot be combined with groups.")
        like, p = model.raw_uniqueness, model.structure.p
        self.register_buffer("running_mean", like.new_zeros(p, dtype=answer_dtype(like)))
        self.register_buffer("running_cov", like.new_zeros(p, p, dtype=answer_dtype(like)))
        self.register_buffer("num_batches_tracked", like.new_zeros((), dtype=torch.int64))

    def _blend(self, batch: _Batch) -> _Batch:
        """The moments of the mixture of the past and this batch, which become the new past."""
        if batch.cov is None or batch.cov.ndim != 2 or self.momentum is None:
            raise DataError("With momentum, x must be one batch, (rows, p).")
        past_mean, past_cov = (x.to(batch.cov.dtype) for x in (self.running_mean, self.running_cov))
        weight = (1 / (self.num_batches_tracked + 1).to(past_cov.dtype)).clamp(min=self.momentum)
        difference = batch.mean - past_mean
        mean = past_mean + weight * difference
        cov = (1 - weight) * (past_cov + weight * outer(difference)) + weight * batch.cov
        # A batch with a NaN leaves no trace. The buffers are replaced, not changed in place:
        # a compiled backward may read the old ones again.
        finite = cov.detach().to(self.running_cov.dtype).isfinite().all()
        self.running_mean = torch.where(finite, mean.detach(), past_mean).to(self.running_mean)
        self.running_cov = torch.where(finite, cov.detach(), past_cov).to(self.running_cov)
        self.num_batches_tracked = self.num_batches_tracked + finite
        return _Batch(1.0, mean, cov)

    def forward(self, x: Tensor, group: Any = None) -> Tensor:
        """The loss of a batch (rows, p); leading dimensions are separate batches."""
        shared = (self.training if self.distributed is None else self.distributed) and has_peers()
        blend = self._blend if self.training and self.momentum is not None else None
        return batch_loss(self.model, x, group, self.standardize, shared, blend)

    def extra_repr(self) -> str:
        return f"standardize={self.standardize}, momentum={self.momentum}"
