"""Many resamples of one data set's clusters as one batch. Each counts a cluster so many times."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchsem._linalg.matrices import outer
from torchsem._moments.first_stage import LevelScales, ResampledStage
from torchsem._moments.moments import Moments
from torchsem._observation.levels.clusters import Clusters, summed
from torchsem._observation.levels.likelihood import TwoLevelLikelihood
from torchsem._observation.levels.saturated import saturated_moments
from torchsem._observation.levels.stage import TwoLevels, are_estimable, level_scales

_COPIES = 4  # Of a matrix for each cell, in one evaluation.
_MOST_NUMBERS = 2**20


class Resamples:
    """It stands in for `Clusters` where a function is mapped over the data sets."""

    def __init__(self, data: Clusters, counts: Tensor) -> None:
        self.data, self.counts, self.scatters = data, counts, data.counted_scatters(counts)

    def select(self, members: Tensor) -> Self:
        part = copy.copy(self)
        part.counts, part.scatters = self.counts[members], self.scatters[members]
        return part

    def member(self, index: int) -> Clusters:
        return self.data.counted(self.counts[index], self.scatters[index])

    def map(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        def of_member(counts: Tensor, scatters: Tensor, *own: Tensor) -> Any:
            return function(self.data.counted(counts, scatters), *own)

        return torch.func.vmap(of_member)(self.counts, self.scatters, *tensors)


def is_worth_batching(data: Clusters) -> bool:
    """A batch cannot condense like clusters, so with very many it is slower than single fits."""
    return numbers_per_resample(data) <= _MOST_NUMBERS


def numbers_per_resample(data: Clusters) -> int:
    columns = len(data.origin)
    return _COPIES * (len(data.cells.sizes) * columns + len(data.rows)) * columns


class ResampledLevels(ResampledStage):
    """For the estimates alone. Without `saturated`, the moments are those of the data themselves.

    They then give only start values and units, which is all that the likelihood needs of them.
    """

    likelihood: TwoLevelLikelihood
    level_scales: LevelScales

    def __init__(self, original: TwoLevels, counts: Tensor, saturated: bool) -> None:
        data, self.count = original.likelihood.data, original.count
        self._row_count, self.is_on_boundary = original.row_count, original.is_on_boundary
        members, self._counts = Resamples(data, counts), counts
        self.likelihood = TwoLevelLikelihood(data, members)
        parts = original.moments.tensors()
        self.moments = Moments(*(x.expand(len(counts), *x.shape[1:]) for x in parts))
        converged, rows = (
            torch.ones_like(counts[:, 0], dtype=torch.bool),
            counts @ data.sizes.to(counts),
        )
        if saturated:
            self.moments, converged = saturated_moments(data, members, self.moments)
        self.center, self.flags = self.moments.tensors()[1], {"em_not_converged": ~converged}
        self.level_scales = level_scales(
            data.levels, self.moments.cov, rows / self.count, self.count
        )

    @property
    def are_usable(self) -> Tensor:
        """Whether each has every pair of variables, and a saturated solution, (B,)."""
        data, counts = self.likelihood.data, self._counts
        patterns = summed(counts.mT[data.cells.clusters], data.cells.patterns, len(data.patterns))
        is_seen = (counts @ data.seen.to(counts) > 1).all(1)
        pairs = outer(data.patterns).flatten(1).to(counts)
        is_seen &= (patterns.mT @ pairs > 0).all(1)
        return is_seen & ~self.flags["em_not_converged"] & are_estimable(self.level_scales)

    @property
    def row_count(self) -> int:
        return self._row_count
