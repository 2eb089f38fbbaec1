"""A running mean and covariance that the loss of each batch is blended with."""

from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, outer
from torchsem._training.batch_moments import BatchMoments

# A feature that has varied in less than this share of the recent batches counts as constant.
_LEAST_ACTIVITY = 1e-12
# Calls that may wait for their backward at once, as the micro-batches of a pipeline do.
_MAX_WAITING = 256
Past = TypeVar("Past")


class Running(NamedTuple):
    """Each has the groups first."""

    mean: Tensor
    cov: Tensor
    activity: Tensor  # the running share of batches in which each feature varied
    batches: Tensor


def blended(past: Running, batch: BatchMoments, momentum: float) -> Running:
    """The moments of the mixture of the past and this batch. An absent group stays as it was."""
    assert batch.cov is not None
    present = batch.shares > 0
    weight = (1 / (past.batches + 1).to(past.cov.dtype)).clamp(min=momentum) * present
    vector_weight, matrix_weight = weight[:, None], weight[:, None, None]
    difference = batch.mean - past.mean
    kept = (1 - matrix_weight) * torch.addcmul(past.cov, outer(difference), matrix_weight)
    varies = torch.where(batch.has_cov[:, None], diagonal(batch.cov) > 0, past.activity)
    return Running(
        torch.addcmul(past.mean, difference, vector_weight),
        torch.addcmul(kept, batch.cov, matrix_weight),
        past.activity.lerp(varies, vector_weight),
        past.batches + present,
    )


def as_batch(now: Running, batch: BatchMoments) -> tuple[BatchMoments, Tensor]:
    """The blend as the loss takes it, and the variance that standardising should give.

    A feature that turns constant keeps its old correlations while its running variance decays.
    Scaling it to its activity, which decays as fast, lets the loss see that it has died and keeps
    its gradient bounded.
    """
    has_cov = batch.has_cov | ((now.batches > 1) & (batch.shares > 0))
    size = (now.activity * (batch.shares > 0).unsqueeze(1)).amax(0)
    return BatchMoments(batch.shares, has_cov, now.mean, now.cov), size * (size > _LEAST_ACTIVITY)


class Replay(Generic[Past]):
    """The past of each checkpointed call, so that its second run gives what the first did."""

    def __init__(self) -> None:
        self._waiting: list[tuple[Tensor, Past]] = []
        self._used: set[int] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Replay, ()

    def forget_used(self) -> None:
        self._waiting = [call for k, call in enumerate(self._waiting) if k not in self._used]
        self._waiting, self._used = self._waiting[-_MAX_WAITING:], set()

    def record(self, batch: BatchMoments, past: Past) -> None:
        self._waiting.append((_signature(batch), past))

    def find(self, batch: BatchMoments) -> Past | None:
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
