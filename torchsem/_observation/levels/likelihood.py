"""The normal likelihood of clusters as a function of the moments, with its scores and information.

Σ, (p, p), has a block for each level, and μ is (p,). The *flat* moments are the lower triangle of Σ
and then μ. The deviance is −2 times a cluster's mean log-likelihood, less its constant, and the
information is half its Hessian. `posterior` and `information` have the formulas.
"""

import copy
import math
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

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
from torchsem._observation.levels.clusters import Clusters, DataSets, Levels
from torchsem._observation.levels.information import times_information
from torchsem._observation.levels.posterior import Posterior
from torchsem._runtime import BLOCK_NUMBERS, require_memory
from torchsem._spec.levels import plain_name
from torchsem._spec.table import ParameterTable
from torchsem._wording import option

# Conjugate gradients stop after this many steps, or once the residual has shrunk by this factor.
_MOST_STEPS = 500
_TOLERANCE = 1e-7
# Conjugate gradients take about this many products with the information for each cluster. Building
# the matrix takes one for each moment, so that is quicker if the moments are fewer.
_USUAL_STEPS = 15


def require_information(within: int, between: int, clusters: float = math.inf) -> None:
    """Refuse to solve with the saturated model's information if that would not fit in memory.

    `within` and `between` count each level's variables. Given the number of `clusters`, conjugate
    gradients may take the place of the whole matrix.
    """
    p = within + between
    moment_count = p * (p + 3) // 2
    require_memory(
        min(2 * moment_count**2, 12 * moment_count * clusters),
        f"A two-level fit's standard errors or test, with {max(within, between):,} variables,",
        f"Use fewer variables, or {option('estimator', 'bw')} with {option('se', None)}.",
    )


def _deviance(data: Clusters, cov: Tensor, mean: Tensor) -> tuple[Tensor, ...]:
    """One data set's deviance, and its gradients with respect to Σ and μ."""
    posterior = Posterior(data, cov, mean)
    return posterior.value(), *posterior.gradient().tensors()


def _rough_information(data: Clusters, cov: Tensor) -> tuple[Tensor, Tensor]:
    """`TwoLevelLikelihood.rough_information` for one data set."""
    levels = data.levels
    level_2 = data.levels.between_columns
    degrees_within = torch.as_tensor(data.row_count / data.count - 1).to(cov).clamp(min=1)
    precision = Posterior(data, cov, 0 * cov[0]).mean_precision
    # A column that this group lacks has a precision of 0. One over its variance stands in for that,
    # to keep the matrix invertible.
    within, between = levels.blocks(cov)
    variances = diagonal(between) + pad(diagonal(within), (0, len(between) - len(within)))
    precision = precision + torch.where(diagonal(precision) == 0, 1 / variances, 0).diag_embed()
    level_2_cov = Cholesky.of(precision[level_2][:, level_2]).inverse()
    cov_of_means = torch.zeros_like(precision).index_put((level_2[:, None], level_2), level_2_cov)
    mean_information = levels.spread_means(levels.spread_means(precision).mT)
    return whitener(levels.joined(within / degrees_within.sqrt(), cov_of_means)), mean_information


class TwoLevelLikelihood(RowLikelihood, Derivatives):
    """The likelihood of one data set's clusters, or of a batch of resamples of them, `members`.

    `is_moment` marks the flat moments that can vary. The others, such as a covariance across the
    levels, are 0 by construction. They get an information of 1, to keep the matrix invertible.
    """

    def __init__(self, data: Clusters, members: DataSets | None = None) -> None:
        self.data = data
        self.levels = data.levels
        like = data.origin
        self._members = members or data
        self.observed_count = like.new_tensor([data.value_count / data.count])
        ones = like.new_ones(len(like), len(like))
        w = len(self.levels.within)
        pattern = Moments(self.levels.joined(ones[:w, :w], ones), self.levels.spread_means(ones[0]))
        self.is_moment = pattern.flat() > 0

    def select(self, members: Tensor) -> Self:
        selected = copy.copy(self)
        vars(selected)["_members"] = self._members.select(members)
        return selected

    def derivatives(self, member: int) -> Derivatives:
        data = self._members.member(member)
        return self if data is self.data else TwoLevelLikelihood(data)

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        return Deviance(*self._members.map(_deviance, cov, mean))

    def rough_information(self, cov: Tensor) -> tuple[Tensor, Tensor]:
        """Approximate the information as if the clusters had one size and no missing values.

        The rows' deviations and the clusters' means are then independent. It returns L and M, both
        (B, p, p), such that changes δΣ and δμ have an information near ½‖LᵀδΣL‖² + δμᵀMδμ.
        """
        basis, mean_information = self._members.map(_rough_information, cov)
        return basis, mean_information

    def information(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Information:
        return partial(self._times, Posterior(self.data, cov, mean), expected)

    def _times(self, posterior: Posterior, expected: bool, changes: Tensor) -> Tensor:
        return times_information(posterior, expected, changes).where(self.is_moment, changes)

    def information_matrix(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Tensor:
        require_information(len(self.levels.within), len(self.levels.between))
        matrix = self.is_moment.new_ones(len(self.is_moment), dtype=cov.dtype).diag()
        information = self.information(cov, mean, expected)
        for block in self.is_moment.nonzero()[:, 0].split(max(1, BLOCK_NUMBERS // len(matrix))):
            matrix[block] = information(matrix[block])
        return matrix

    def scoring_steps(self, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        steps = self.over_information(cov, mean, True, self.scores(cov, mean))
        return self.information(cov, mean, True), steps

    def over_information(self, cov: Tensor, mean: Tensor, expected: bool, scores: Tensor) -> Tensor:
        """Multiply each cluster's score, (clusters, moments), by the inverse of the information.

        The result is NaN unless the information is positive definite. With many moments it comes
        from conjugate gradients, preconditioned by the rough information.
        """
        if _USUAL_STEPS * len(scores) > self.is_moment.sum():
            return over_information(self.information_matrix(cov, mean, expected), scores)
        require_information(len(self.levels.within), len(self.levels.between), len(scores))
        basis, mean_information = _rough_information(self.data, cov)
        p = len(cov)
        precision = gram(basis)
        mean_information = mean_information + (diagonal(mean_information) == 0).diag()
        rough_cov, rough_mean_cov = (
            Cholesky.of(x).inverse() for x in (precision, mean_information)
        )
        multiplicities = Moments(torch.ones_like(cov), torch.ones_like(mean)).flat(dual=True)
        information = self.information(cov, mean, expected)

        def solve_rough(columns: Tensor) -> Tensor:
            in_cov, in_mean = Moments.from_flat(columns.mT / multiplicities, p).tensors()
            return Moments(2 * rough_cov @ in_cov @ rough_cov, in_mean @ rough_mean_cov).flat().mT

        def excess_of_rough(columns: Tensor) -> Tensor:
            cov_change, mean_change = Moments.from_flat(columns.mT, p).tensors()
            rough_product = Moments(
                precision @ cov_change @ precision / 2, mean_change @ mean_information
            ).flat(dual=True)
            return (rough_product - information(columns.mT)).mT

        rough_times_solution = conjugate_gradients(
            solve_rough, excess_of_rough, scores.mT, _TOLERANCE, _MOST_STEPS
        )
        return solve_rough(rough_times_solution).mT

    def scores(self, cov: Tensor, mean: Tensor) -> Tensor:
        return Posterior(self.data, cov, mean, by_cluster=True).cluster_scores()


class PredictorClusters(NamedTuple):
    """The clusters' values of the fixed predictors, which a likelihood is conditional on.

    Only predictors at a single level count. As in lavaan, those at both levels stay in the model's
    own likelihood.
    """

    places: list[int]  # the predictors' places among the model's variables
    data: Clusters

    @staticmethod
    def of(table: ParameterTable, values: Tensor, cluster_of: Tensor) -> "PredictorClusters | None":
        """The predictors among the rows of all the variables, (n, p), or None if there are none."""
        names = [name for name in table.fixed_predictors if plain_name(name) not in table.split]
        if not names:
            return None
        places = [table.observed.index(name) for name in names]
        levels = Levels.of(names, table.between, values.device)
        return PredictorClusters(places, Clusters(values[:, places], cluster_of, levels, names))

    def log_likelihoods(self, cov: Tensor, mean: Tensor) -> Tensor:
        """Each cluster's log-likelihood of the predictors, at the moments of all the variables."""
        marginal = cov[self.places][:, self.places], mean[self.places]
        return Posterior(self.data, *marginal, by_cluster=True).log_likelihoods()
