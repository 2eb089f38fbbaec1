"""A running mean and covariance that the loss of each batch is blended with."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsem._linalg.distance.low_rank import Past, ScaledRows
from torchsem._linalg.matrices import diagonal, outer
from torchsem._torch_state import HostCount
from torchsem._training.batch_moments import BatchMoments, overall, scaling

Kept = TypeVar("Kept")

# A feature that has varied in less than this share of the recent batches counts as constant.
_LEAST_ACTIVITY = 1e-12
# The correlations that are kept move as if the past held at most so many rows for each feature.
# That leaves a bias near 1%. A longer memory would trail the encoder, which then oscillates.
_ROWS_PER_FEATURE = 16
# Calls that may wait for their backward at once, as the micro-batches of a pipeline do.
_MAX_WAITING = 256


class Running(NamedTuple):
    """In the features' own units. Each has the groups first."""

    mean: Tensor
    cov: Tensor
    activity: Tensor  # the running share of batches in which each feature varied
    batches: Tensor
    variances: Tensor  # The diagonal of `cov`, which a step with `refresh` copies in its place.


def _least_weight(count: Any, p: int) -> Any:
    """Of a batch of so many rows, in the running covariance of a standardised loss."""
    return count / (count + _ROWS_PER_FEATURE * p)


class Blend:
    """One batch with the past. An absent group stays as it was.

    Without `z_scores` the loss sees the moments of the mixture, and those are kept.

    With them, the batch and the past are each standardised by themselves. By one scale for both,
    an encoder could shrink its output until the loss saw only the past. What is kept is then the
    covariance within batches, since a mean that drifts in training is no variance.

    Attributes:
        weight: The batch's, in what the loss sees, (G, 1).
    """

    def __init__(
        self, past: Running, batch: BatchMoments, z_scores: BatchMoments | None, momentum: float
    ) -> None:
        self._past, self._batch, self._seen = past, batch, z_scores or batch
        self._present, self.is_standardised = batch.counts > 0, z_scores is not None
        weight = (1 / (past.batches + 1).to(batch.mean.dtype)).clamp(min=momentum) * self._present
        self.weight = self._kept_weight = weight[:, None]
        # What the change in the mean adds to the mixture's covariance, over the weight, as a row.
        self._shift = ((batch.mean - past.mean) * (1 - self.weight).sqrt()).unsqueeze(1)
        self._past_mean = past.mean
        self._past_scale: Tensor | None = None
        self._known_variances: Tensor | None = None
        if self.is_standardised:
            least = _least_weight(batch.counts, batch.mean.shape[-1])
            self._kept_weight = self.weight.maximum(least[:, None])
            self._standardise_past()

    def _standardise_past(self) -> None:
        """A feature that turns constant keeps its old correlations while its variance decays.

        Scaling it to its activity, which decays as fast, lets the loss see that it has died.
        """
        past, counts = self._past, self._batch.counts
        if len(counts) > 1:  # A group that is new has no past to count.
            counts = counts * ((past.batches > 0) | ~(past.batches * self._present).any())
        size = (past.activity * (counts > 0).unsqueeze(1)).amax(0)
        mean, variances = overall(counts, past.mean, past.variances)
        self._past_scale = scaling(variances, size * (size > _LEAST_ACTIVITY))
        self._past_mean = (past.mean - mean) * self._past_scale

    @property
    def _variances(self) -> Tensor:
        if self._known_variances is None:
            self._known_variances = self._batch.variances.detach()
        return self._known_variances

    def past_cov(self) -> Tensor:
        """As the loss sees it."""
        scale = self._past_scale
        return self._past.cov if scale is None else self._past.cov * outer(scale)

    def moments(self, dense: bool = True) -> BatchMoments:
        """What the loss sees. Its covariance, if that is `dense`, needs the batch's."""
        cov, batch = self._seen.cov if dense else None, self._batch
        if cov is not None:
            cov = cov if self.is_standardised else cov + self._shift.mT * self._shift
            cov = self.past_cov().lerp(cov, self.weight[..., None])
        has_cov = batch.has_cov | (self._past.batches * self._present > 0)
        mean = self._past_mean.lerp(self._seen.mean, self.weight)
        return BatchMoments(batch.counts, has_cov, mean, cov)

    def _kept_shares(self) -> tuple[Tensor | float, Tensor | float]:
        """Of the batch's covariance and of the change in the mean, in what is kept."""
        if not self.is_standardised:
            return 1.0, 1.0
        counts = self._batch.counts[:, None, None]
        # A group's lone row has only its distance from the past.
        is_lone = (counts == 1).to(counts) if len(counts) > 1 else 0.0
        return counts / (counts - 1).clamp(min=1), is_lone

    def running(self, dense: bool = True) -> Running:
        """What is kept. Unless it is `dense`, its covariance is left to `update_cov`."""
        past, batch, weight, cov = self._past, self._batch, self._kept_weight, self._past.cov
        if dense:
            assert batch.cov is not None
            within, between = self._kept_shares()
            own = torch.addcmul(batch.cov * within, self._shift.mT, self._shift * between)
            cov = cov.lerp(own, weight[..., None])
        varies = torch.where(batch.has_cov[:, None], self._variances > 0, past.activity)
        return Running(
            past.mean.lerp(batch.mean, weight),
            cov,
            past.activity.lerp(varies.to(weight.dtype), weight),
            past.batches + self._present,
            diagonal(cov),
        )

    # The rest works on the batch's rows, for a step that forms no covariance under autograd.

    @cached_property
    def is_finite(self) -> Tensor:
        return (self._variances.sum() + self._shift.detach().sum()).isfinite()

    def finite(self, x: Any) -> Any:
        """Zeros in place of `x` if the batch has a NaN, so that it leaves no trace."""
        return None if x is None else torch.where(self.is_finite, x, 0)

    def loss_rows(self) -> Tensor:
        """The batch's part of S as rows: this process's own, and then any that all share."""
        assert self._seen.rows is not None
        return (
            self._seen.rows
            if self.is_standardised
            else torch.cat([self._seen.rows, self._shift], 1)
        )

    @cached_property
    def finite_rows(self) -> Tensor:
        """Those, outside autograd, and as `finite` leaves them."""
        return self.finite(self.loss_rows().detach())

    def batch_trace(self) -> Tensor:
        """Of the batch's part of S, (G,), outside autograd."""
        if self.is_standardised:
            return self._seen.variances.sum(1)
        return (self._variances + self._shift[:, 0].square()).sum(1)

    def from_seen_to_kept(self) -> tuple[Tensor, Tensor]:
        """For a standardised loss: the weights of what it saw and of the z-scores' covariance in
        the next step's past, (G, 1, 1) each. Both blends are taken as those of z-scores."""
        seen, kept = (self.finite(x).unsqueeze(-1) for x in (self.weight, self._kept_weight))
        to_unbiased = self._kept_shares()[0] * (1 - 1 / self._batch.counts.sum())
        of_seen = torch.where(kept > seen, (1 - kept) / (1 - seen), 1)
        return of_seen, self.finite(kept * to_unbiased - of_seen * seen)

    def update_cov(self, cov: Tensor) -> None:
        """Blend the batch into the running covariance, (G, p, p), in place."""
        batch, (within, between) = self._batch, self._kept_shares()
        weight, shift = self.finite(self._kept_weight).unsqueeze(-1), self.finite(self._shift)
        cov.mul_(1 - weight)
        if batch.cov is not None:
            cov.addcmul_(self.finite(batch.cov), self.finite(weight * within))
            rows = shift * (weight * between).sqrt()
        elif self.is_standardised:
            assert batch.rows is not None
            parts = batch.rows * (weight * within).sqrt(), shift * (weight * between).sqrt()
            rows = torch.cat(parts, 1).nan_to_num_(0, 0, 0)
        else:
            rows = self.finite_rows * weight.sqrt()
        rows = rows.to(cov.dtype)
        cov.baddbmm_(rows.mT, rows)


class OneGroup:
    """`Blend` for one group's rows in an ordinary eager step, in far fewer operations.

    It holds the first four of `Running` as the buffers themselves, which have no groups.
    """

    def __init__(
        self, buffers: Sequence[Tensor], count: HostCount, momentum: float, standardize: bool
    ) -> None:
        self._buffers, self._count = buffers, count
        self._momentum, self._standardize = momentum, standardize

    def past(self) -> Past:
        """Copies, since the buffers change in place."""
        mean, cov, activity, batches = self._buffers
        weight = max(self._momentum, 1 / (self._count.of(batches) + 1))
        if not self._standardize:
            return Past(cov.clone(), mean.clone(), weight)
        scale = (activity / cov.diagonal()).nan_to_num_(0, 0).sqrt_()
        return Past((cov * scale).mul_(scale.unsqueeze(1)), mean, weight)

    def keep(self, rows: ScaledRows) -> None:
        """After a pass that succeeded, so that the rows are finite."""
        mean, cov, activity, batches = self._buffers
        values, gram, weight, (count, p) = (
            rows.values,
            rows.products,
            rows.weight,
            rows.values.shape,
        )
        assert gram is not None
        if rows.norms is None:  # A constant feature passes while its past still has variance.
            activity.lerp_((values.amax(0) > values.amin(0)).to(activity.dtype), weight)
        else:
            weight = max(weight, _least_weight(count, p))
            gram = gram.mul_(rows.norms / (count - 1)).mul_(rows.norms.unsqueeze(1))
            activity.mul_(1 - weight).add_(weight)
        cov.lerp_(gram.to(cov.dtype), weight)
        mean.lerp_(rows.mean.to(mean.dtype), weight)
        self._count.add_one(batches)


class Replay(Generic[Kept]):
    """What each checkpointed call began with, so that its second run gives what the first did.

    torch does not say which call it is repeating, so each is known by its batch's moments.
    """

    def __init__(self) -> None:
        self._waiting: list[tuple[Tensor, Kept]] = []
        self._used: set[int] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Replay, ()

    def forget_used(self) -> None:
        self._waiting = [call for k, call in enumerate(self._waiting) if k not in self._used]
        self._waiting, self._used = self._waiting[-_MAX_WAITING:], set()

    def record(self, batch: BatchMoments, kept: Kept) -> None:
        self._waiting.append((_signature(batch), kept))

    def find(self, batch: BatchMoments) -> Kept | None:
        """Backward goes from the last call to the first, which settles equal batches."""
        if not self._waiting:
            return None
        nearest = 0
        if len(self._waiting) > 1:  # Telling them apart waits for the device.
            own = _signature(batch)
            distances = torch.stack([(other - own).abs().sum() for other, _ in self._waiting])
            gaps = enumerate(distances.nan_to_num(0.0).tolist())
            nearest = -min((gap, k in self._used, -k) for k, gap in gaps)[2]
        self._used.add(nearest)
        return self._waiting[nearest][1]


@torch.no_grad()
def _signature(batch: BatchMoments) -> Tensor:
    return torch.cat([batch.mean, batch.variances]).nan_to_num()
