"""The first stage for two levels: the saturated ML estimates, and each cluster's influence."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._linalg.anderson import MAX_STEPS
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import eigenvalues_exceed
from torchsem._moments.design import FEW_CLUSTERS
from torchsem._moments.first_stage import FirstStage, LevelScales
from torchsem._moments.influence import HeldInfluence, Influence, LazyInfluence, with_covariance
from torchsem._notes import Note
from torchsem._observation.levels.clusters import Clusters, Levels
from torchsem._observation.levels.likelihood import TwoLevelLikelihood
from torchsem._observation.levels.posterior import Posterior
from torchsem._observation.levels.saturated import is_singular_between, saturated_moments
from torchsem._spec.levels import plain_name
from torchsem._spec.table import ParameterTable
from torchsem.errors import ConvergenceWarning, DataError, DataWarning

_MOST_FOR_NORMAL_THEORY = 1000  # Moments. It inverts a matrix of that side.
_DEGENERATE = 1e-7  # The steps near a singular Σ_W slowly, so this much counts as one.


def level_scales(levels: Levels, cov: Tensor, size: Tensor, clusters: int) -> LevelScales:
    """`size` is each data set's mean number of rows in a cluster, (B,)."""
    # Level 2 gets the noise of a cluster's mean, so that none of its variances is near 0.
    within = cov[:, levels.within][:, :, levels.within]
    extra = len(levels.means) - len(levels.within)
    noise = torch.nn.functional.pad(within, (0, extra, 0, extra)) / size[:, None, None]
    # Level 1 has a degree of freedom for each row beyond its cluster's first.
    importance = cov.new_ones(cov.shape[:-1])
    importance[:, levels.within] = (size - 1).clamp(min=1 / clusters).unsqueeze(1)
    return LevelScales(cov + levels.joined(0 * within, noise), importance)


def are_estimable(scales: LevelScales) -> Tensor:
    return eigenvalues_exceed(scales.typical_cov, _DEGENERATE)


class TwoLevels(FirstStage):
    """From rows (1, n, p) and their clusters (n,). Its independent units are the clusters."""

    likelihood: TwoLevelLikelihood
    takes_batches = False

    def __init__(self, rows: Tensor, clusters: Tensor, table: ParameterTable) -> None:
        self._levels = Levels.of(table.observed, table.between, rows.device)
        cluster_of = clusters.unique(return_inverse=True)[1]
        self.count, self._row_count = int(cluster_of.max()) + 1, rows.shape[1]
        if self.count < 3:
            raise DataError(f"Two levels need at least three clusters, not {self.count}.")
        self._table, self._values = table, rows.squeeze(0).clone()
        data = Clusters(self._values, cluster_of, self._levels, table.observed)
        data.check_for_fitting()
        self.likelihood = TwoLevelLikelihood(data)
        self.moments, has_converged = saturated_moments(data, data)
        self._estimates, converged = self.moments.select(0), bool(has_converged)
        self.is_on_boundary = is_singular_between(data, self._estimates)
        self.center = self.moments.tensors()[1]
        size = rows.new_tensor([self.row_count / self.count])
        self.level_scales = level_scales(self._levels, self.moments.cov, size, self.count)
        if not are_estimable(self.level_scales).all():
            raise DataError(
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
            notes.append(Note(message, "em_not_converged", ConvergenceWarning))
        if self.count < FEW_CLUSTERS:
            message = (
                f"With only {self.count} clusters, errors and tests at level 2 are unreliable."
            )
            notes.append(Note(message, None, DataWarning))
        if self.is_on_boundary:
            notes.append(Note("The covariance matrix between clusters is estimated as singular."))
        return notes

    @property
    def row_count(self) -> int:
        return self._row_count

    @property
    def rows(self) -> Tensor:
        """Only their number counts, since two levels are never standardised."""
        return self.center.new_zeros(1, self.count, 0)

    @cached_property
    def _influence(self) -> Influence:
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
    def _root(self) -> Tensor:
        (cov, mean), is_moment = self._estimates.tensors(), self.likelihood.is_moment
        root = whitener(self.likelihood.information_matrix(cov, mean, expected=True))
        return root[None, :, is_moment] * is_moment.unsqueeze(1)

    @property
    def normal_influence(self) -> Influence:
        return LazyInfluence(lambda: with_covariance(self._root))

    @property
    def has_quick_normal_theory(self) -> bool:
        return len(self.likelihood.is_moment) <= _MOST_FOR_NORMAL_THEORY

    def predictors_deviance(self, is_fixed: Tensor) -> Tensor:
        """Of the fixed predictors at one level. As in lavaan, those at both stay in the total."""
        names, split = self._table.observed, self._table.split
        kept = [k for k, x in enumerate(names) if is_fixed[k] and plain_name(x) not in split]
        if not kept:
            return self.center.new_zeros(1)
        own, (cov, mean) = [names[k] for k in kept], self._estimates.tensors()
        levels = Levels.of(own, self._table.between, is_fixed.device)
        data = Clusters(self._values[:, kept], self.likelihood.data.cluster_of, levels, own)
        value = Posterior(data, cov[kept][:, kept], mean[kept]).value()
        return value[None] + math.log(2 * math.pi) * data.value_count / data.count
