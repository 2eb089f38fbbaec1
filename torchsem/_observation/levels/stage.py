"""The first stage for two levels: the saturated ML estimates, and their influence function.

A first stage turns one group's rows into the moments that a model is fitted to. Here those are the
means and the unrestricted covariances within and between clusters, Σ_W and Σ_B, which are the
blocks of one matrix. A cluster's influence is its score times the inverse of the information.
Shapes: B data sets, n rows, p variables.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._linalg.anderson import MAX_STEPS
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import eigenvalues_exceed
from torchsem._moments.checks import NoSaturatedModel
from torchsem._moments.first_stage import FirstStage, LevelScales
from torchsem._moments.influence import HeldInfluence, Influence, LazyInfluence, with_covariance
from torchsem._notes import Note
from torchsem._observation.levels.clusters import Clusters, Levels, notes_on_few_clusters
from torchsem._observation.levels.likelihood import PredictorClusters, TwoLevelLikelihood
from torchsem._observation.levels.saturated import is_singular_between, saturated_moments
from torchsem._spec.table import ParameterTable
from torchsem.errors import ConvergenceWarning, DataError

# Normal theory inverts a matrix with a row for each moment, which is quick up to this many.
_MOST_FOR_NORMAL_THEORY = 1000
# The iteration approaches a singular Σ_W only slowly, so an eigenvalue of the correlation matrix
# below this counts as 0.
_DEGENERATE = 1e-7


def level_scales(levels: Levels, cov: Tensor, size: Tensor, clusters: int) -> LevelScales:
    """Find the typical size of each level's variables, and how often a cluster observes them.

    `cov` is the saturated covariance, (B, p, p). `size` is each data set's mean number of rows in a
    cluster, (B,), and `clusters` is the number of clusters.
    """
    # Level 2 gets the noise of a cluster's mean, so that none of its variances is near 0.
    within = cov[:, levels.within][:, :, levels.within]
    extra = len(levels.means) - len(levels.within)
    noise = torch.nn.functional.pad(within, (0, extra, 0, extra)) / size[:, None, None]
    # Level 1 has a degree of freedom for each row beyond its cluster's first.
    importance = cov.new_ones(cov.shape[:-1])
    importance[:, levels.within] = (size - 1).clamp(min=1 / clusters).unsqueeze(1)
    return LevelScales(cov + levels.joined(0 * within, noise), importance)


def are_estimable(scales: LevelScales) -> Tensor:
    """Whether each data set's Σ_W and covariance of clusters' means are nonsingular, (B,)."""
    return eigenvalues_exceed(scales.typical_cov, _DEGENERATE)


class TwoLevels(FirstStage):
    """The saturated moments of one group's rows, (1, n, p), in their clusters, (n,).

    The independent units are the clusters, so `count` is their number.
    """

    likelihood: TwoLevelLikelihood
    takes_batches = False

    def __init__(self, rows: Tensor, clusters: Tensor, table: ParameterTable) -> None:
        self._levels = Levels.of(table.observed, table.between, rows.device)
        cluster_of = clusters.unique(return_inverse=True)[1]
        self.count = int(cluster_of.max()) + 1
        self._row_count = rows.shape[1]
        if self.count < 3:
            raise DataError(f"Two levels need at least three clusters, not {self.count}.")
        self._table = table
        self._values = rows.squeeze(0).clone()
        data = Clusters(self._values, cluster_of, self._levels, table.observed)
        data.check_variation()
        data.check_coverage()
        self.likelihood = TwoLevelLikelihood(data)
        self.moments, has_converged = saturated_moments(data, data)
        self._estimates = self.moments.select(0)
        converged = bool(has_converged)
        self.is_on_boundary = is_singular_between(data, self._estimates)
        self.center = self.moments.tensors()[1]
        size = rows.new_tensor([self.row_count / self.count])
        self.level_scales = level_scales(self._levels, self.moments.cov, size, self.count)
        if not are_estimable(self.level_scales).all():
            raise NoSaturatedModel(
                "The two levels' covariances cannot be estimated: there are too few clusters or "
                "rows within them, or columns are linearly dependent."
            )
        self.flags = {"em_not_converged": rows.new_tensor([not converged], dtype=torch.bool)}
        self.notes = tuple(self._notes(converged))

    @classmethod
    def of(cls, rows: Rows) -> FirstStage:
        assert rows.clusters is not None
        return cls(rows.values, rows.clusters, rows.table)

    def _notes(self, converged: bool) -> list[Note]:
        notes = []
        if not converged:
            message = f"The saturated two-level model did not converge in {MAX_STEPS:,} steps."
            notes.append(Note(message, "em_not_converged", ConvergenceWarning, steps=MAX_STEPS))
        notes += notes_on_few_clusters(self.count)
        if self.is_on_boundary:
            message = "The covariance matrix between clusters is estimated as singular."
            notes.append(Note(message, "singular_between_clusters"))
        return notes

    @property
    def row_count(self) -> int:
        return self._row_count

    @property
    def rows(self) -> Tensor:
        """A placeholder with one empty row for each cluster, (1, clusters, 0).

        Only standardising would need the values, and two levels are never standardised.
        """
        return self.center.new_zeros(1, self.count, 0)

    @cached_property
    def _influence(self) -> Influence:
        """Each cluster's influence. It uses the expected information if Σ_B is singular."""
        cov, mean = self._estimates.tensors()
        scores = self.likelihood.scores(cov, mean)
        values = self.likelihood.over_information(
            cov, mean, self.is_on_boundary, scores - scores.mean(0)
        )
        return HeldInfluence(self.rows, values[None])

    @property
    def influence(self) -> Influence:
        return LazyInfluence(lambda: self._influence)

    @cached_property
    def _normal_root(self) -> Tensor:
        """R such that RRᵀ is the inverse of the expected information, with a batch axis of 1."""
        cov, mean = self._estimates.tensors()
        is_moment = self.likelihood.is_moment
        root = whitener(self.likelihood.information_matrix(cov, mean, expected=True))
        return root[None, :, is_moment] * is_moment.unsqueeze(1)

    @property
    def normal_influence(self) -> Influence:
        return LazyInfluence(lambda: with_covariance(self._normal_root))

    @property
    def has_quick_normal_theory(self) -> bool:
        return len(self.likelihood.is_moment) <= _MOST_FOR_NORMAL_THEORY

    def predictors_deviance(self, is_fixed: Tensor) -> Tensor:
        """−2 times a cluster's mean log-likelihood of the fixed predictors alone, (1,)."""
        clusters = self.likelihood.data.cluster_of
        if (predictors := PredictorClusters.of(self._table, self._values, clusters)) is None:
            return self.center.new_zeros(1)
        return -2 * predictors.log_likelihoods(*self._estimates.tensors()).mean(0, keepdim=True)
