"""A running mean and covariance that the loss of each batch is blended with."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal
from torchsem._training.batch_moments import BatchMoments, standardised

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


class Blend:
    """One batch with the past. An absent group stays as it was."""

    def __init__(self, past: Running, batch: BatchMoments, momentum: float) -> None:
        assert batch.cov is not None
        self._past, self._batch, self._cov = past, batch, batch.cov
        self._present = batch.counts > 0
        weight = (1 / (past.batches + 1).to(past.cov.dtype)).clamp(min=momentum) * self._present
        self._weight = weight[:, None]

    def _running(self, cov: Tensor, weight: Tensor) -> Running:
        past, batch = self._past, self._batch
        varies = torch.where(batch.has_cov[:, None], diagonal(self._cov) > 0, past.activity)
        return Running(
            past.mean.lerp(batch.mean, weight),
            past.cov.lerp(cov, weight[..., None]),
            past.activity.lerp(varies.to(weight.dtype), weight),
            past.batches + self._present,
        )

    def _between(self) -> Tensor:
        """What the change in the mean adds to the covariance of the mixture, over the weight."""
        change = self._batch.mean - self._past.mean
        return change.unsqueeze(-1) * (change * (1 - self._weight)).unsqueeze(-2)

    def _as_batch(self, mean: Tensor, cov: Tensor) -> BatchMoments:
        has_cov = self._batch.has_cov | (self._past.batches * self._present > 0)
        return BatchMoments(self._batch.counts, has_cov, mean, cov)

    def of_covariances(self) -> tuple[BatchMoments, Running]:
        """The moments of the mixture: as the loss takes them, and to keep."""
        now = self._running(self._cov + self._between(), self._weight)
        return self._as_batch(now.mean, now.cov), now

    def of_correlations(self, z_scores: BatchMoments) -> tuple[BatchMoments, Running]:
        """The same for a standardised loss.

        The batch and the past are each standardised by themselves. By one scale for both, an
        encoder could shrink its output until the loss saw only the past. What is kept is the
        covariance within batches, since a mean that drifts in training is no variance.
        """
        assert z_scores.cov is not None
        counts = self._batch.counts[:, None, None]
        within = self._cov * (counts / (counts - 1).clamp(min=1))
        if len(counts) > 1:  # A group's lone row has only its distance from the past.
            within = torch.where(counts == 1, self._between(), within)
        past = self._standardised_past()
        assert past.cov is not None
        mean = past.mean.lerp(z_scores.mean, self._weight)
        cov = past.cov.lerp(z_scores.cov, self._weight[..., None])
        least_weight = (counts / (counts + _ROWS_PER_FEATURE * cov.shape[-1]))[..., 0]
        return self._as_batch(mean, cov), self._running(within, self._weight.maximum(least_weight))

    def _standardised_past(self) -> BatchMoments:
        """A feature that turns constant keeps its old correlations while its variance decays.

        Scaling it to its activity, which decays as fast, lets the loss see that it has died.
        """
        past, counts = self._past, self._batch.counts
        if len(counts) > 1:  # A group that is new has no past to count.
            counts = counts * ((past.batches > 0) | ~(past.batches * self._present).any())
        size = (past.activity * (counts > 0).unsqueeze(1)).amax(0)
        moments = BatchMoments(counts, self._present, past.mean, past.cov)
        return standardised(moments, size * (size > _LEAST_ACTIVITY))[0]


class Replay:
    """The past of each checkpointed call, so that its second run gives what the first did.

    torch does not say which call it is repeating, so each is known by its batch's moments.
    """

    def __init__(self) -> None:
        self._waiting: list[tuple[Tensor, Running]] = []
        self._used: set[int] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Replay, ()

    def forget_used(self) -> None:
        self._waiting = [call for k, call in enumerate(self._waiting) if k not in self._used]
        self._waiting, self._used = self._waiting[-_MAX_WAITING:], set()

    def record(self, batch: BatchMoments, past: Running) -> None:
        self._waiting.append((_signature(batch), past))

    def find(self, batch: BatchMoments) -> Running | None:
        """Backward goes from the last call to the first, which settles equal batches."""
        if not self._waiting:
            return None
        own = _signature(batch)
        distances = torch.stack([(other - own).abs().sum() for other, _ in self._waiting])
        ranks = [(d, k in self._used, -k) for k, d in enumerate(distances.nan_to_num(0.0).tolist())]
        self._used.add(nearest := -min(ranks)[2])
        return self._waiting[nearest][1]


@torch.no_grad()
def _signature(batch: BatchMoments) -> Tensor:
    return torch.cat([batch.mean, batch.variances]).nan_to_num()
