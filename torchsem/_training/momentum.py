"""Momentum for `BWLoss`: a running mean and covariance that each batch is blended with.

With w the batch's weight, and δ the batch's mean less the running mean, the loss sees the
covariance of their mixture,

    S = (1 − w) S_past + w (S_batch + (1 − w) δδᵀ)

w is the momentum, or 1 / (batches so far + 1) if that is larger. The moments that are "seen" by the
loss and those "kept" for the next step are the same, unless the loss standardises. There are G
groups and p features.
"""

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
    """The running moments, in the features' own units, each with a leading group dimension."""

    mean: Tensor
    cov: Tensor
    activity: Tensor  # the running share of batches in which each feature varied
    batches: Tensor  # the number of batches that have had this group
    variances: Tensor  # The diagonal of `cov`, which a step with `refresh` copies in its place.


def _least_weight(count: Any, p: int) -> Any:
    """The least weight of a batch of `count` rows in the moments that a standardised loss keeps."""
    return count / (count + _ROWS_PER_FEATURE * p)


class Blend:
    """The blend of one batch with the running moments. A group that is absent stays as it was.

    Without `z_scores` the loss sees the moments of the mixture, and those are kept.

    With them, the batch and the past are each standardised by themselves. By one scale for both,
    an encoder could shrink its output until the loss saw only the past. What is kept is then the
    covariance within batches, since a mean that drifts in training is no variance.

    Attributes:
        weight: The batch's weight in the moments that the loss sees, (G, 1).
        is_standardised: Whether `z_scores`, the moments of the batch's z-scores, were given.
    """

    def __init__(
        self, past: Running, batch: BatchMoments, z_scores: BatchMoments | None, momentum: float
    ) -> None:
        self._past = past
        self._batch = batch
        self._seen = z_scores or batch
        self._present = batch.counts > 0
        self.is_standardised = z_scores is not None
        weight = (1 / (past.batches + 1).to(batch.mean.dtype)).clamp(min=momentum) * self._present
        self.weight = self._kept_weight = weight[:, None]
        # √(1 − w) δ as a row, (G, 1, p), whose outer product is the mixture's term for the means.
        self._shift = ((batch.mean - past.mean) * (1 - self.weight).sqrt()).unsqueeze(1)
        self._past_mean = past.mean
        self._past_scale: Tensor | None = None
        self._known_variances: Tensor | None = None
        if self.is_standardised:
            least = _least_weight(batch.counts, batch.mean.shape[-1])
            self._kept_weight = self.weight.maximum(least[:, None])
            self._standardise_past()

    def _standardise_past(self) -> None:
        """Set the scale and the mean that turn the running moments into those of z-scores.

        A feature that turns constant keeps its old correlations while its variance decays. So each
        variance is scaled to the feature's activity and not to 1. The activity decays as fast,
        which lets the loss see that the feature has died.
        """
        past = self._past
        counts = self._batch.counts
        if len(counts) > 1:  # A group that is new has no past to count.
            counts = counts * ((past.batches > 0) | ~(past.batches * self._present).any())
        activity = (past.activity * (counts > 0).unsqueeze(1)).amax(0)
        mean, variances = overall(counts, past.mean, past.variances)
        self._past_scale = scaling(variances, activity * (activity > _LEAST_ACTIVITY))
        self._past_mean = (past.mean - mean) * self._past_scale

    @property
    def _variances(self) -> Tensor:
        """The batch's variances in its own units, (G, p), detached."""
        if self._known_variances is None:
            self._known_variances = self._batch.variances.detach()
        return self._known_variances

    def past_cov(self) -> Tensor:
        """The running covariance before this batch, standardised if the loss is."""
        scale = self._past_scale
        return self._past.cov if scale is None else self._past.cov * outer(scale)

    def moments(self, dense: bool = True) -> BatchMoments:
        """The blended moments that the loss sees.

        They have a covariance only if `dense` and the batch has one.
        """
        cov = self._seen.cov if dense else None
        batch = self._batch
        if cov is not None:
            cov = cov if self.is_standardised else cov + self._shift.mT * self._shift
            cov = self.past_cov().lerp(cov, self.weight[..., None])
        has_cov = batch.has_cov | (self._past.batches * self._present > 0)
        mean = self._past_mean.lerp(self._seen.mean, self.weight)
        return BatchMoments(batch.counts, has_cov, mean, cov)

    def _kept_shares(self) -> tuple[Tensor | float, Tensor | float]:
        """The multipliers of S_batch and of the term for δ in the covariance that is kept."""
        if not self.is_standardised:
            return 1.0, 1.0
        counts = self._batch.counts[:, None, None]
        # A group's lone row has only its distance from the past.
        is_lone = (counts == 1).to(counts) if len(counts) > 1 else 0.0
        return counts / (counts - 1).clamp(min=1), is_lone

    def running(self, dense: bool = True) -> Running:
        """The running moments after this batch.

        Unless `dense`, the covariance is still the old one, for `update_cov` to change in place.
        """
        past = self._past
        batch = self._batch
        weight = self._kept_weight
        cov = self._past.cov
        if dense:
            assert batch.cov is not None
            within, between = self._kept_shares()
            batch_cov = torch.addcmul(batch.cov * within, self._shift.mT, self._shift * between)
            cov = cov.lerp(batch_cov, weight[..., None])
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
        """Whether the batch's moments are all finite, as a tensor that stays on the device."""
        return (self._variances.sum() + self._shift.detach().sum()).isfinite()

    def finite(self, x: Any) -> Any:
        """Return `x`, or zeros if the batch is not finite, so that it changes no buffer."""
        return None if x is None else torch.where(self.is_finite, x, 0)

    def loss_rows(self) -> Tensor:
        """Rows R, (G, rows, p), such that w RᵀR is the batch's part of S.

        They are this process's own rows. Unless the loss standardises, the row √(1 − w) δ follows
        them, and is the same in every process.
        """
        assert self._seen.rows is not None
        return (
            self._seen.rows
            if self.is_standardised
            else torch.cat([self._seen.rows, self._shift], 1)
        )

    @cached_property
    def finite_rows(self) -> Tensor:
        """`loss_rows`, detached, or zeros if the batch is not finite."""
        return self.finite(self.loss_rows().detach())

    def batch_trace(self) -> Tensor:
        """The trace of the batch's part of S, without w, (G,), for use outside autograd."""
        if self.is_standardised:
            return self._seen.variances.sum(1)
        return (self._variances + self._shift[:, 0].square()).sum(1)

    def from_seen_to_kept(self) -> tuple[Tensor, Tensor]:
        """Weights a and b, (G, 1, 1), that turn the S of a standardised loss into the next past.

        The next step's standardised past is taken as aS + bZ, where Z is the covariance of the
        batch's z-scores. That treats both the seen and the kept moments as blends of z-scores.
        """
        seen_weight, kept_weight = (
            self.finite(x).unsqueeze(-1) for x in (self.weight, self._kept_weight)
        )
        to_unbiased = self._kept_shares()[0] * (1 - 1 / self._batch.counts.sum())
        blend_weight = torch.where(
            kept_weight > seen_weight, (1 - kept_weight) / (1 - seen_weight), 1
        )
        return blend_weight, self.finite(kept_weight * to_unbiased - blend_weight * seen_weight)

    def update_cov(self, cov: Tensor) -> None:
        """Blend the batch into the running covariance, (G, p, p), in place."""
        batch = self._batch
        within, between = self._kept_shares()
        weight = self.finite(self._kept_weight).unsqueeze(-1)
        shift = self.finite(self._shift)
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

    `buffers` are the loss's own running mean, covariance, activity and batch count, without a group
    dimension. `count` is the host's copy of the last.
    """

    def __init__(
        self, buffers: Sequence[Tensor], count: HostCount, momentum: float, standardize: bool
    ) -> None:
        self._buffers = buffers
        self._count = count
        self._momentum = momentum
        self._standardize = standardize

    def past(self) -> Past:
        """The running moments as the loss sees them, and the new batch's weight.

        Whatever the loss will use is a copy, since the buffers change in place.
        """
        mean, cov, activity, batches = self._buffers
        weight = max(self._momentum, 1 / (self._count.of(batches) + 1))
        if not self._standardize:
            return Past(cov.clone(), mean.clone(), weight)
        scale = (activity / cov.diagonal()).nan_to_num_(0, 0).sqrt_()
        return Past((cov * scale).mul_(scale.unsqueeze(1)), mean, weight)

    def keep(self, rows: ScaledRows) -> None:
        """Blend the rows into the buffers. They must be finite, as after a successful pass."""
        mean, cov, activity, batches = self._buffers
        values = rows.values
        gram = rows.products
        weight = rows.weight
        count, p = rows.values.shape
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
    """The state that each checkpointed call began with, so that its repeat gives the same result.

    Activation checkpointing runs a forward again during the backward, after the buffers have
    changed. torch does not say which call it is repeating, so each is recognised by its batch's
    moments.
    """

    def __init__(self) -> None:
        self._waiting: list[tuple[Tensor, Kept]] = []
        self._used: set[int] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Replay, ()

    def forget_used(self) -> None:
        """Drop the calls that have been repeated, and the oldest if too many are waiting."""
        self._waiting = [call for k, call in enumerate(self._waiting) if k not in self._used]
        self._waiting, self._used = self._waiting[-_MAX_WAITING:], set()

    def record(self, batch: BatchMoments, kept: Kept) -> None:
        self._waiting.append((_signature(batch), kept))

    def find(self, batch: BatchMoments) -> Kept | None:
        """The state recorded with the batch most like this one, or None if nothing is recorded.

        Among equal batches the latest unused one wins, since a backward goes from the last call to
        the first.
        """
        if not self._waiting:
            return None
        nearest = 0
        if len(self._waiting) > 1:  # Telling them apart waits for the device.
            signature = _signature(batch)
            distances = torch.stack([(other - signature).abs().sum() for other, _ in self._waiting])
            numbered = enumerate(distances.nan_to_num(0.0).tolist())
            nearest = -min((distance, k in self._used, -k) for k, distance in numbered)[2]
        self._used.add(nearest)
        return self._waiting[nearest][1]


@torch.no_grad()
def _signature(batch: BatchMoments) -> Tensor:
    """The means and variances by which `Replay` recognises a batch."""
    return torch.cat([batch.mean, batch.variances]).nan_to_num()
