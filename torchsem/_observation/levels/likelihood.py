"""The likelihood of clusters, in the flat moments of a model with a block for each level."""

import copy
import math
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky, whitener
from torchsem._linalg.conjugate_gradients import conjugate_gradients
from torchsem._linalg.matrices import diagonal, gram
from torchsem._moments.likelihood import (
    Derivatives,
    Deviance,
    Information,
    RowLikelihood,
    over_information,
)
from torchsem._moments.moments import Moments
from torchsem._observation.levels.clusters import Clusters, DataSets
from torchsem._observation.levels.information import times_information
from torchsem._observation.levels.posterior import Posterior
from torchsem._runtime import BLOCK_NUMBERS, require_memory

_MOST_STEPS, _TOLERANCE = 500, 1e-7  # Of conjugate gradients.
_USUAL_STEPS = 15  # With fewer than so many moments for each cluster, the matrix is quicker.


def require_information(within: int, between: int, clusters: float = math.inf) -> None:
    """Refuse to solve with the saturated model's information if that would not fit in memory."""
    p = within + between
    flat = p * (p + 3) // 2
    require_memory(
        min(2 * flat**2, 12 * flat * clusters),
        f"A two-level fit's standard errors or test, with {max(within, between):,} variables,",
        'Use fewer variables, or estimator="bw" with se=None.',
    )


def _deviance(data: Clusters, cov: Tensor, mean: Tensor) -> tuple[Tensor, ...]:
    at = Posterior(data, cov, mean)
    return at.value(), *at.gradient().tensors()


def _rough_information(data: Clusters, cov: Tensor) -> tuple[Tensor, Tensor]:
    levels, upper = data.levels, data.levels.between_columns
    degrees = torch.as_tensor(data.row_count / data.count - 1).to(cov).clamp(min=1)
    precision = Posterior(data, cov, 0 * cov[0]).mean_precision
    of_upper = Cholesky.of(precision[upper][:, upper]).inverse()
    means = torch.zeros_like(precision).index_put((upper[:, None], upper), of_upper)
    of_means = levels.spread_means(levels.spread_means(precision).mT)
    return whitener(levels.joined(levels.blocks(cov)[0] / degrees.sqrt(), means)), of_means


class TwoLevelLikelihood(RowLikelihood, Derivatives):
    """Of one data set, or of `members` that resample it.

    A moment that is 0 by construction has information 1.
    """

    def __init__(self, data: Clusters, members: DataSets | None = None) -> None:
        self.data, self.levels, like = data, data.levels, data.origin
        self._members = members or data
        self.observed_count = like.new_tensor([data.value_count / data.count])
        ones, w = like.new_ones(len(like), len(like)), len(self.levels.within)
        pattern = Moments(self.levels.joined(ones[:w, :w], ones), self.levels.spread_means(ones[0]))
        self.is_moment = pattern.flat() > 0

    def select(self, members: Tensor) -> Self:
        part = copy.copy(self)
        vars(part)["_members"] = self._members.select(members)
        return part

    def derivatives(self, member: int) -> Derivatives:
        own = self._members.member(member)
        return self if own is self.data else TwoLevelLikelihood(own)

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        return Deviance(*self._members.map(_deviance, cov, mean))

    def rough_information(self, cov: Tensor) -> tuple[Tensor, Tensor]:
        """That of clusters of one size, whose rows and means are independent."""
        basis, of_means = self._members.map(_rough_information, cov)
        return basis, of_means

    def information(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Information:
        return partial(self._times, Posterior(self.data, cov, mean), expected)

    def _times(self, at: Posterior, expected: bool, changes: Tensor) -> Tensor:
        return times_information(at, expected, changes).where(self.is_moment, changes)

    def information_matrix(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Tensor:
        require_information(len(self.levels.within), len(self.levels.between))
        whole = self.is_moment.new_ones(len(self.is_moment), dtype=cov.dtype).diag()
        information = self.information(cov, mean, expected)
        for places in self.is_moment.nonzero()[:, 0].split(max(1, BLOCK_NUMBERS // len(whole))):
            whole[places] = information(whole[places])
        return whole

    def scoring_steps(self, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        steps = self.over_information(cov, mean, True, self.scores(cov, mean))
        return self.information(cov, mean, True), steps

    def over_information(self, cov: Tensor, mean: Tensor, expected: bool, scores: Tensor) -> Tensor:
        """Each score over the information; NaN unless that is positive definite."""
        if _USUAL_STEPS * len(scores) > self.is_moment.sum():
            return over_information(self.information_matrix(cov, mean, expected), scores)
        require_information(len(self.levels.within), len(self.levels.between), len(scores))
        (basis, of_means), p = _rough_information(self.data, cov), len(cov)
        precision, of_means = gram(basis), of_means + (diagonal(of_means) == 0).diag()
        spread, spread_of_means = (Cholesky.of(x).inverse() for x in (precision, of_means))
        cells = Moments(torch.ones_like(cov), torch.ones_like(mean)).flat(dual=True)
        information = self.information(cov, mean, expected)

        def over_rough(columns: Tensor) -> Tensor:
            in_cov, in_mean = Moments.from_flat(columns.mT / cells, p).tensors()
            return Moments(2 * spread @ in_cov @ spread, in_mean @ spread_of_means).flat().mT

        def excess_of_rough(columns: Tensor) -> Tensor:
            of_cov, of_mean = Moments.from_flat(columns.mT, p).tensors()
            own = Moments(precision @ of_cov @ precision / 2, of_mean @ of_means).flat(dual=True)
            return (own - information(columns.mT)).mT

        found = conjugate_gradients(over_rough, excess_of_rough, scores.mT, _TOLERANCE, _MOST_STEPS)
        return over_rough(found).mT

    def scores(self, cov: Tensor, mean: Tensor) -> Tensor:
        return Posterior(self.data, cov, mean, by_cluster=True).cluster_scores()
