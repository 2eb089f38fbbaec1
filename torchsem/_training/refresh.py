"""`BWLoss(refresh=k)`: approximate steps that share one eigendecomposition, renewed every k steps.

The squared Bures-Wasserstein distance between the running covariance S and the model's Σ is d² = tr
S + tr Σ − 2 tr M^½, with M = PᵀSP and PPᵀ = Σ. A refresh picks the P that makes M diagonal. The
steps between keep P, blend each batch into M, and use the first-order expansions of
`kept_transport`, so they never wait for the device. There are G groups and p features.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.distance import kept_transport
from torchsem._linalg.distance.kept_transport import Factorised, linear_in_model, near_diagonal
from torchsem._linalg.matrices import diagonal
from torchsem._linalg.structured.factor_cov import FactorCov
from torchsem._runtime import float64_device
from torchsem._state.buffers import WithStatistics
from torchsem._training.batch_moments import Total
from torchsem._training.momentum import Blend
from torchsem.errors import OptionError


class Tangent(NamedTuple):
    """One step's linear approximation of d², to be combined with its rows and the model's Σ."""

    constant: Tensor  # tr S − 2 tr M^½, (G,), plus what `linear_in_model` gave at the refresh
    in_rows: Tensor | None  # the gradient with respect to `Blend.loss_rows`, if asked for
    factorisation: Factorised  # the one kept, with its P and M left empty


class KeptTransport(WithStatistics):
    """The latest factorisation, with a buffer for each field of `Factorised`.

    As buffers they go into the state dict, so a resumed run goes on exactly as it would have.
    """

    basis: Tensor  # P
    projected: Tensor  # M
    rounding: Tensor
    in_core: Tensor
    offset: Tensor  # `linear_in_model` at the refresh
    trace: Tensor  # tr S, of the S that M stands for, so that their errors cancel in d².
    age: Tensor  # Steps since the refresh, that one included. It is 0 before the first.

    def __init__(self, groups: int, p: int, factors: int, like: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        shapes = ((p, p), (p, p), (p,), (p, factors), (factors, factors), (p,), (p,), (), ())
        for name, shape in zip((*Factorised._fields, "offset", "trace"), shapes, strict=True):
            self.register_buffer(name, like.new_zeros(groups, *shape, dtype=dtype))
        self.register_buffer("age", like.new_zeros((), dtype=torch.int64))
        self._age = 0  # The host's copy, since reading the buffer would wait for the device.

    def reset_parameters(self) -> None:
        """Zero the buffers, so that the next step refreshes."""
        for buffer in self.buffers():
            buffer.zero_()
        self._age = 0

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        for name, buffer in self.named_buffers():  # A loss without refresh= stored none.
            state_dict.setdefault(prefix + name, torch.zeros_like(buffer, device="cpu"))
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._age = 0 if self.age.is_meta else int(self.age)

    def forget(self) -> None:
        """Make the next step refresh, because a step has changed S without updating M."""
        self._age = 0

    def advance(
        self,
        blend: Blend,
        cov: FactorCov,
        period: int,
        total: Total | None,
        with_rows: bool,
    ) -> Tangent:
        """Take in one batch, refreshing every `period` steps, and return the step's `Tangent`.

        Call this without autograd, and before the running moments change. `cov` is Σ, and `total`
        sums over the processes. The gradient in the rows is computed only if `with_rows`.
        """
        rows = blend.finite_rows
        is_due = self._age == 0 or self._age >= period
        # Without standardising, the last row is the change in the mean, which all processes share.
        shared_rows = 0 if blend.is_standardised else 1
        if is_due:
            self._refresh(blend, _gram(rows, shared_rows, total), cov)
        self._age = 1 if is_due else self._age + 1
        self.age.fill_(self._age)

        kept = self.basis, self.projected, self.rounding, self.trace
        basis, projected, rounding, trace = (x.to(rows.dtype) for x in kept)
        rows_in_basis = rows @ basis
        weight = blend.finite(blend.weight).unsqueeze(-1)
        batch_cov = _gram(rows_in_basis, shared_rows, total)
        batch_trace = blend.batch_trace()
        if not is_due:  # A refresh has the batch already.
            projected.lerp_(batch_cov, weight)
            trace.lerp_(blend.finite(batch_trace), weight.flatten())
        # `in_rows` starts as XPM^−½ for the rows X, and becomes the gradient below.
        root_trace, in_rows = near_diagonal(
            projected, rounding, rows_in_basis if with_rows else None
        )
        constant = (
            trace - 2 * root_trace + self.offset + 0 * batch_trace
        )  # A NaN in gives a NaN out.
        if blend.is_standardised:
            blend_weight, batch_weight = blend.from_seen_to_kept()
            projected.mul_(blend_weight).addcmul_(batch_cov, batch_weight)
            trace.mul_(blend_weight.flatten()).addcmul_(
                blend.finite(batch_trace), batch_weight.flatten()
            )
        if projected is not self.projected:  # Another dtype made them copies.
            self.projected.copy_(projected)
            self.trace.copy_(trace)

        if in_rows is not None:
            in_rows = rows.baddbmm(in_rows, basis.mT, alpha=-1).mul_(2 * weight)
        small_fields = (getattr(self, name).clone() for name in Factorised._fields[2:])
        return Tangent(constant, in_rows, Factorised(basis[:0], basis[:0], *small_fields))

    def _refresh(self, blend: Blend, batch_cov: Tensor, cov: FactorCov) -> None:
        """Factorise afresh, for Σ = `cov` and S = the blend of the past with `batch_cov`."""
        device = float64_device(batch_cov.device)
        weight = blend.finite(blend.weight).unsqueeze(-1)
        sample = blend.past_cov().to(batch_cov.dtype).lerp(batch_cov, weight).to(device)
        cov = FactorCov(*(x.to(device).double() for x in cov))
        factorisation = kept_transport.factorised(sample, cov, torch.finfo(self.basis.dtype).eps)
        values = {**factorisation._asdict(), "offset": linear_in_model(factorisation, cov)}
        values["trace"] = diagonal(sample).sum(1)
        needs_gradients = self.in_core.numel() > 0  # A fixed matrix needs none.
        for name in values if needs_gradients else ("basis", "projected", "rounding", "trace"):
            getattr(self, name).copy_(values[name].to(self.basis.dtype))


def _gram(rows: Tensor, shared: int, total: Total | None) -> Tensor:
    """rowsᵀrows, (G, p, p), summed over the processes if there is a `total`.

    The last `shared` rows are the same in every process, and count once.
    """
    if total is None:
        return rows.mT @ rows
    local_rows, common_rows = rows.tensor_split([rows.shape[1] - shared], 1)
    return total(local_rows.mT @ local_rows).baddbmm_(common_rows.mT, common_rows)


class _WithGradient(torch.autograd.Function):
    """Attaches a precomputed gradient in the rows to each group's value, which is clamped at 0.

    It refuses a second derivative, which a linear approximation would give wrongly.
    """

    @staticmethod
    def forward(ctx: Any, value: Tensor, rows: Tensor, gradient: Tensor | None) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clamp(min=0)  # The approximation can fall just below.

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise OptionError("With refresh=, the loss has first derivatives only. Use refresh=1.")
        (gradient,) = ctx.saved_tensors
        if gradient is None:
            return upstream, None, None
        return upstream, gradient * upstream.to(gradient.dtype)[:, None, None], None


def distances_by_tangent(
    blend: Blend, cov: FactorCov, is_fixed: bool, tangent: Tangent, total: Total | None
) -> Tensor:
    """Each group's d², (G,), differentiable once in the rows and in Σ = `cov`.

    `is_fixed` says that Σ is a fixed target, which cannot have moved since the refresh.
    """
    value = tangent.constant + cov.variances().sum(1)
    value = value if is_fixed else value - linear_in_model(tangent.factorisation, cov)
    rows = blend.loss_rows()
    in_rows = tangent.in_rows
    if total is not None and in_rows is not None:
        # Every process's loss depends on this one's own rows, so their gradient comes from a sum.
        local_count = rows.shape[1] - (not blend.is_standardised)
        linear_term = total((in_rows[:, :local_count] * rows[:, :local_count]).sum((1, 2)))
        value = value + (linear_term - linear_term.detach())
        rows, in_rows = rows[:, local_count:], in_rows[:, local_count:]
    return _WithGradient.apply(value, rows, in_rows)
