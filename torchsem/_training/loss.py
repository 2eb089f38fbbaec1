"""`BWLoss`: the Bures-Wasserstein (BW) training loss as a module, with its running statistics.

The loss is the squared BW distance d² between the covariance of a batch of p features and the
model's covariance Σ(θ), where θ is the free parameters and G the number of groups.
`step.batch_loss` computes it. This file checks the options, and keeps the buffers that momentum
needs.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_exporting

from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.matrices import diagonal
from torchsem._linalg.structured.factor_cov import FactorCov
from torchsem._notes import check_choice, check_count, warn, warn_unused
from torchsem._options import as_flag, as_optional_flag, plain
from torchsem._runtime import has_peers
from torchsem._state.buffers import WithStatistics
from torchsem._state.module import ModelParts, ModelState
from torchsem._torch_state import (
    HostCount,
    JoinWatch,
    has_hooks,
    is_recomputing,
    is_traced,
    may_be_recomputed,
    updating,
)
from torchsem._training.batch_moments import BatchMoments, Total
from torchsem._training.fixed_covariance import FixedCovariance
from torchsem._training.momentum import Blend, OneGroup, Replay, Running
from torchsem._training.pooling import sum_over
from torchsem._training.refresh import KeptTransport, distances_by_tangent
from torchsem._training.step import StepOptions, batch_loss
from torchsem.errors import DataError, OptionError, OptionWarning

# The buffers of momentum, in the order of the first four fields of `Running`.
_BUFFERS = ("running_mean", "running_cov", "running_activity", "num_batches_tracked")
# The options that older pickles lack, with their defaults.
_ADDED_OPTIONS = {"process_group": None, "debias": False, "seed": 0, "refresh": 1}


class BWLoss(WithStatistics):
    """The squared Bures-Wasserstein distance between a batch's covariance and a model's.

    The loss is d²(cov(x), Σ(θ)). It holds the model, so its parameters include the model's, θ.
    In training mode the model follows the features' means and scales, so that its `scores`
    take features as they are.

    Args:
        model: An `SEMModule`, or a fixed covariance matrix (p, p) to train toward. Matrices
            (G, p, p) are for the groups 0 to G − 1. With `standardize`, give correlations.
        standardize: Use the batch's correlations, so that shrinking the features gains nothing.
        momentum: As in BatchNorm, the weight of each new batch in a running mean and
            covariance. In training mode the loss is that of the updated covariance, which
            removes most of the small-batch bias; the features' gradient shrinks by this factor.
            With `standardize`, each batch is scaled by itself, and large ones replace the past
            faster. In eval mode the batch stands alone and the buffers stay as they are.
        distributed: Use the covariance of all the processes' batches together. By default
            that is so in training mode, once `torch.distributed` is initialised.
        process_group: The processes to pool; all of them by default.
        debias: Estimate the population's loss from the batch without bias, to second order in
            the misfit. The value is near 0 at the truth, and can be negative. It needs four rows.
        refresh: With `momentum`, take an eigendecomposition only every so many steps. The steps
            between are several times as fast with hundreds of features, never wait for the device,
            and are approximate. They have first derivatives only.
        seed: Has no effect, since the loss draws no random numbers.

    Examples:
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
    running_activity: Tensor
    num_batches_tracked: Tensor

    def __init__(
        self,
        model: ModelState | Tensor,
        standardize: bool = False,
        momentum: float | None = None,
        *,
        distributed: bool | None = None,
        process_group: Any = None,
        debias: bool = False,
        seed: int = 0,
        refresh: int = 1,
    ) -> None:
        super().__init__()
        standardize = as_flag("standardize", standardize)
        distributed = as_optional_flag("distributed", distributed)
        momentum, debias, seed, refresh = map(plain, (momentum, debias, seed, refresh))
        self.model = model if isinstance(model, ModelState) else FixedCovariance(model)
        if isinstance(self.model, FixedCovariance):
            like = self.model()
            group_shape = tuple(like.shape[:-2])
            p = like.shape[-1]
        else:
            like = self.model.raw_uniqueness
            structure = ModelParts(self.model).structure
            group_shape = structure.table.group_shape
            p = structure.p
        if process_group is not None:
            check_choice("distributed, beside a process_group,", distributed, (None, True))
        self.standardize = standardize
        self.momentum = momentum
        self.distributed = distributed
        self.process_group = process_group
        self._replay = Replay[Any]()
        self._join = JoinWatch()
        self._count = HostCount()
        self.debias = debias
        self.seed = seed
        self.refresh = refresh
        check_count("refresh", refresh)
        if refresh > 1 and momentum is None:
            raise OptionError(
                "refresh= needs momentum=, such as 0.1. Without it each batch has a covariance of "
                "its own, which no earlier factorisation fits."
            )
        check_choice("debias", debias, (True, False))
        check_count("seed", seed, 0)
        if seed and not debias:
            warn_unused(f"seed={seed}", "the loss draws no random numbers")
        if debias and momentum is not None:
            raise OptionError("debias=True and momentum are two remedies for one bias; choose one.")
        if debias:
            steps = torch.zeros((), dtype=torch.int64, device=like.device)
            self.register_buffer("num_batches_tracked", steps)
        if momentum is None:
            return
        if not (isinstance(momentum, float | int) and 0 < momentum <= 1):
            raise OptionError(f"momentum must be above 0 and at most 1, not {momentum!r}.")
        for name, shape in zip(_BUFFERS, ((p,), (p, p), (p,), ()), strict=True):
            dtype = answer_dtype(like) if shape else torch.int64
            self.register_buffer(
                name, torch.empty((*group_shape, *shape), dtype=dtype, device=like.device)
            )
        if refresh > 1:
            sizes = math.prod(group_shape), p, self._factor_count()
            self._kept = KeptTransport(*sizes, like, answer_dtype(like))
        self.reset_running_stats()

    def _factor_count(self) -> int:
        """The number of factors when Σ is a `FactorCov`, in which covarying residuals count too."""
        if isinstance(self.model, FixedCovariance):
            return 0
        structure = ModelParts(self.model).structure
        return max(1, structure.r + (len(structure.paired_variables) if structure.has_pairs else 0))

    def reset_running_stats(self) -> None:
        """Forget the batches seen so far."""
        for name, buffer in self.named_buffers(recurse=False):
            buffer.fill_(name == "running_activity")
        if self.refresh > 1:
            self._kept.reset_parameters()

    def reset_parameters(self) -> None:
        """Reset the running statistics. The model inside has its own `reset_parameters`."""
        self.reset_running_stats()

    def __setstate__(self, state: dict[str, Any]) -> None:
        helpers = {"_replay": Replay[Any](), "_join": JoinWatch(), "_count": HostCount()}
        super().__setstate__(_ADDED_OPTIONS | helpers | state)
        # Files in the first stored format lack `running_activity`.
        if self.momentum is not None and "running_activity" not in self._buffers:
            self.register_buffer("running_activity", torch.ones_like(self.running_mean))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        if (mean := state_dict.get(f"{prefix}running_mean")) is not None and self.momentum:
            # Files in the first stored format lack this buffer.
            state_dict.setdefault(f"{prefix}running_activity", torch.ones_like(mean))
        if self.refresh == 1:  # A stored factorisation is of use only with refresh > 1.
            for key in [key for key in state_dict if key.startswith(f"{prefix}_kept.")]:
                del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _blend(self, batch: BatchMoments, z_scores: BatchMoments | None) -> BatchMoments:
        """Blend a batch's moments with the running ones, update the buffers, and return the blend.

        When activation checkpointing repeats a call, the repeat uses the running moments that the
        first run saw, and leaves the buffers alone.
        """
        if batch.cov is None or batch.cov.ndim != 3 or self.momentum is None:
            raise DataError("With momentum, x must be one batch, (rows, p).")
        past = self._replay.find(batch) if is_recomputing() else None
        is_repeat = past is not None
        past = past or self._running_moments(batch.cov.dtype)
        blend = Blend(past, batch, z_scores, self.momentum)
        if not is_repeat:
            with torch.no_grad():
                self._update_buffers(blend.running())
            self._record_for_replay(batch, past)
        return blend.moments()

    def _refreshed(
        self,
        total: Total | None,
        batch: BatchMoments,
        z_scores: BatchMoments | None,
        cov: FactorCov,
    ) -> tuple[BatchMoments, Tensor]:
        """Do the job of `_blend` for `refresh` > 1, and also return each group's d², (G,).

        The distances to Σ = `cov` come from the kept factorisation, and the returned moments have
        no covariance.
        """
        if batch.mean.ndim != 2 or self.momentum is None:
            raise DataError("With momentum, x must be one batch, (rows, p).")
        repeated = self._replay.find(batch) if is_recomputing() else None
        past, tangent = repeated or (self._running_moments(batch.mean.dtype, False), None)
        blend = Blend(past, batch, z_scores, self.momentum)
        if tangent is None:
            with_rows = batch.mean.requires_grad or may_be_recomputed()
            with torch.no_grad():
                tangent = self._kept.advance(blend, cov, self.refresh, total, with_rows)
                self._update_buffers_in_place(blend)
            self._record_for_replay(batch, (past, tangent))
        is_fixed = isinstance(self.model, FixedCovariance)
        return blend.moments(dense=False), distances_by_tangent(
            blend, cov, is_fixed, tangent, total
        )

    def _running_moments(self, dtype: torch.dtype, with_cov: bool = True) -> Running:
        """Copy the buffers, which change in place, into `dtype` with a leading group dimension.

        Unless `with_cov`, the covariance is not copied, and shares its memory with the buffer.
        """
        buffers = [getattr(self, name) for name in _BUFFERS]
        mean, cov, activity, batches = (
            buffers if buffers[0].ndim == 2 else (x[None] for x in buffers)
        )
        mean, activity, variances = (
            x.to(dtype, copy=True) for x in (mean, activity, diagonal(cov))
        )
        cov = cov.to(dtype, copy=True) if with_cov else cov
        return Running(mean, cov, activity, batches.clone(), variances)

    def _update_buffers_in_place(self, blend: Blend) -> None:
        """Add a batch to the running moments, if it is finite, without copying the covariance."""
        updated = blend.running(dense=False)
        blend.update_cov(updated.cov)
        for name, value in zip(_BUFFERS, updated, strict=False):
            if name != "running_cov":
                buffer = getattr(self, name)
                buffer.copy_(torch.where(blend.is_finite, value.view_as(buffer), buffer))

    def _update_buffers(self, updated: Running) -> None:
        """Store the updated running moments, unless their variances are not finite."""
        with updating(*updated[:4], *(getattr(self, name) for name in _BUFFERS)) as values:
            if values is None:
                raise OptionError("momentum updates buffers, which vmap cannot. Use eval mode.")
            # `values` holds the four new tensors, and then the four buffers.
            is_finite = diagonal(values[1]).to(self.running_cov.dtype).sum().isfinite()
            for name, value, buffer in zip(_BUFFERS, values[:4], values[4:], strict=True):
                self._store(name, buffer, torch.where(is_finite, value.view_as(buffer), buffer))

    def _store(self, name: str, buffer: Tensor, value: Tensor) -> None:
        """Write to a buffer: in place in eager mode, and by replacing it while compiling."""
        if torch.compiler.is_compiling():  # A compiled backward may read the old one again.
            setattr(self, name, value.to(buffer.dtype))
        else:
            buffer.copy_(value)

    def _record_for_replay(self, batch: BatchMoments, past: Any) -> None:
        """Keep the state that this call used, if activation checkpointing may repeat the call."""
        if not torch.compiler.is_compiling():
            self._replay.forget_used()
        if may_be_recomputed():
            self._replay.record(batch, past)

    def _count_step(self) -> None:
        with updating(self.num_batches_tracked) as values:
            for count in values or ():
                self._store("num_batches_tracked", count, count + 1)

    def _is_pooled(self) -> bool:
        """Whether this call pools its batch with those of the other processes."""
        if not ((self.training if self.distributed is None else self.distributed) and has_peers()):
            return False
        if torch.compiler.is_compiling() or not self._join.is_active():
            return True
        cause = "Under DDP's join() a process that has run out of batches cannot pool its rows"
        if self.distributed:
            raise OptionError(f"{cause}. Give each as many batches, or pass distributed=False.")
        warn(
            f"{cause}, so each uses its own. distributed=False silences this.",
            OptionWarning,
            "not_pooled",
        )
        return False

    def _with_momentum(self, options: StepOptions, momentum: float) -> StepOptions:
        """Add to a step's options the callbacks that blend its batch with the running moments."""
        if self.refresh > 1 and self._can_refresh():
            return options._replace(refreshed=functools.partial(self._refreshed, options.total))
        one_group = None
        if not (is_traced() or may_be_recomputed() or is_recomputing()):
            buffers: Any = [self._buffers[name] for name in _BUFFERS]  # Faster than getattr.
            if buffers[0].ndim == 1:
                one_group = OneGroup(buffers, self._count, momentum, self.standardize)
        return options._replace(blend=self._blend, one_group=one_group)

    def _can_refresh(self) -> bool:
        """Whether this step can use the kept factorisation, which hooks and tracing rule out.

        If it cannot, the step is exact, and the next step that can will factorise afresh.
        """
        if has_hooks(self.model):
            warn_unused("refresh=", "the model has hooks, which may change Σ in any way")
        elif not is_traced():
            return True
        self._kept.forget()
        return False

    def forward(
        self, x: Tensor, group: Any = None, *, mask: Any = None, cluster: Any = None
    ) -> Tensor:
        """The loss of a batch (rows, p); leading dimensions are separate batches.

        `x` may also be a dict of named columns, or a list of rows. A group with fewer than two
        rows in the batch adds nothing, unless momentum has seen it before.

        A `mask` has the shape of `x` without its last dimension, and holds booleans or 0 and 1.
        All the marked rows form one batch. The others may hold anything, NaN included, and get a
        zero gradient. `group` then has the mask's shape, or one label for each sequence.

        With two levels, `cluster` gives each row's cluster in the same way.
        """
        total = functools.partial(sum_over, self.process_group) if self._is_pooled() else None
        options = StepOptions(self.standardize, self.training, True, total, None, self.debias)
        if self.training and self.momentum is not None:
            if self.refresh > 1 and torch.compiler.is_compiling() and not is_exporting():
                # Which steps refresh is decided on the host, so they stay out of the graph.
                return torch.compiler.disable(BWLoss.forward)(
                    self, x, group, mask=mask, cluster=cluster
                )
            options = self._with_momentum(options, self.momentum)
        loss = batch_loss(self.model, x, group, mask, options, cluster)
        if self.debias and self.training and not is_recomputing():
            self._count_step()
        return loss

    def extra_repr(self) -> str:
        debias = ", debias=True" if self.debias else ""
        refresh = f", refresh={self.refresh}" if self.refresh > 1 else ""
        return f"standardize={self.standardize}, momentum={self.momentum}{debias}{refresh}"
