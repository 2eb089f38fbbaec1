"""Many bootstrap resamples of one data set's clusters, fitted as one batch.

No rows are copied. `counts`, (B, clusters), says how often each of the B resamples draws each
cluster. A *cell* is the rows of one cluster that have one pattern of missing values. A *first
stage* turns rows into the sample moments that a model is fitted to.
"""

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

_COPIES = 4  # One evaluation of the likelihood holds about this many matrices for each cell.
_MOST_NUMBERS = 2**20  # A resample that holds more numbers than this is quicker to fit by itself.


class Resamples:
    """A batch of resamples of `Clusters`, with the methods of `clusters.DataSets`."""

    def __init__(self, data: Clusters, counts: Tensor) -> None:
        self.data = data
        self.counts = counts
        self.scatters = data.counted_scatters(counts)

    def select(self, members: Tensor) -> Self:
        selected = copy.copy(self)
        selected.counts, selected.scatters = self.counts[members], self.scatters[members]
        return selected

    def member(self, index: int) -> Clusters:
        return self.data.counted(self.counts[index], self.scatters[index])

    def map(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        def of_resample(counts: Tensor, scatters: Tensor, *slices: Tensor) -> Any:
            return function(self.data.counted(counts, scatters), *slices)

        return torch.func.vmap(of_resample)(self.counts, self.scatters, *tensors)


def is_worth_batching(data: Clusters) -> bool:
    """Whether a batch of resamples is quicker than fitting each by itself.

    A single fit merges clusters that have the same cells and missing values (`Clusters.condensed`).
    A batch cannot, so it is the slower with very many clusters.
    """
    return numbers_per_resample(data) <= _MOST_NUMBERS


def numbers_per_resample(data: Clusters) -> int:
    """About how many floating-point numbers one resample holds in memory."""
    columns = len(data.origin)
    return _COPIES * (len(data.cells.sizes) * columns + len(data.rows)) * columns


class ResampledLevels(ResampledStage):
    """The first stage of a batch of resamples. It gives estimates, and no standard errors.

    With `saturated`, each resample's own moments are estimated. Without it, each has the original
    data's moments. They then give only start values and the parameters' scales, which is all that a
    fit by the likelihood needs of them.
    """

    likelihood: TwoLevelLikelihood
    level_scales: LevelScales

    def __init__(self, original: TwoLevels, counts: Tensor, saturated: bool) -> None:
        data = original.likelihood.data
        self.count = original.count
        self._row_count = original.row_count
        self.is_on_boundary = original.is_on_boundary
        resamples = Resamples(data, counts)
        self._counts = counts
        self.likelihood = TwoLevelLikelihood(data, resamples)
        parts = original.moments.tensors()
        self.moments = Moments(*(x.expand(len(counts), *x.shape[1:]) for x in parts))
        converged = torch.ones_like(counts[:, 0], dtype=torch.bool)
        row_counts = counts @ data.sizes.to(counts)
        if saturated:
            self.moments, converged = saturated_moments(data, resamples, self.moments)
        self.center = self.moments.tensors()[1]
        self.flags = {"em_not_converged": ~converged}
        self.level_scales = level_scales(
            data.levels, self.moments.cov, row_counts / self.count, self.count
        )

    @property
    def are_usable(self) -> Tensor:
        """Whether each resample can be fitted, (B,).

        It must observe each variable in more than one drawn cluster, observe every pair of
        variables, and have valid moments.
        """
        data, counts = self.likelihood.data, self._counts
        patterns = summed(counts.mT[data.cells.clusters], data.cells.patterns, len(data.patterns))
        is_seen = (counts @ data.seen.to(counts) > 1).all(1)
        pairs = outer(data.patterns).flatten(1).to(counts)
        is_seen &= (patterns.mT @ pairs > 0).all(1)
        return is_seen & ~self.flags["em_not_converged"] & are_estimable(self.level_scales)

    @property
    def row_count(self) -> int:
        return self._row_count
