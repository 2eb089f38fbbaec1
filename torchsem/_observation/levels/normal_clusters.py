"""The normal likelihood of clusters without random slopes, for a fit without a saturated model.

`likelihood` and `posterior` have the formulas, as functions of the moments.
"""

from collections.abc import Iterator
from functools import cached_property

from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._likelihood.normal import NormalLikelihood
from torchsem._likelihood.units import Part
from torchsem._notes import Note
from torchsem._observation.levels.cluster_units import cluster_numbers, cluster_units
from torchsem._observation.levels.clusters import Clusters, Levels, notes_on_few_clusters
from torchsem._observation.levels.likelihood import PredictorClusters, TwoLevelLikelihood
from torchsem._observation.levels.posterior import Posterior
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure


class NormalClusters(NormalLikelihood):
    """The units are the clusters, sorted by group and then by their numbers."""

    def __init__(self, structure: Structure, rows: Rows) -> None:
        table = structure.table
        numbers = cluster_numbers(rows)
        super().__init__(structure, rows, cluster_units(numbers, rows.values))
        # `of_part` computes all of a group's clusters at once, so smaller parts would save nothing.
        self.numbers_per_unit = 1
        levels = Levels.of(table.observed, table.between, structure.device)
        self._data = []
        self._predictors = []
        for (values,), clusters in zip(rows.by_group(), numbers, strict=True):
            self._data.append(Clusters(values, clusters, levels, table.observed))
            self._data[-1].check_variation()
            self._predictors.append(PredictorClusters.of(table, values, clusters))

    @cached_property
    def by_group(self) -> list[TwoLevelLikelihood]:
        return [TwoLevelLikelihood(data) for data in self._data]

    def _in_part(self, by_cluster: Tensor, part: Part) -> Tensor:
        """A part's values, from those of all its group's clusters."""
        first = sum(self.units.sizes[: part.group])
        return by_cluster[part.units.start - first : part.units.stop - first : part.units.step]

    def of_part(self, theta: Tensor, part: Part) -> Tensor:
        cov, mean = self.structure.implied(theta).select(part.group).tensors()
        values = Posterior(self._data[part.group], cov, mean, by_cluster=True).log_likelihoods()
        if (predictors := self._predictors[part.group]) is not None:
            values = values - predictors.log_likelihoods(cov, mean)
        return self._in_part(values, part)

    def scores(self, theta: Tensor, part: Part) -> Tensor:
        m = self.structure.matrices(theta[None])
        jacobian = self.structure.jacobian(m).of_group(part.group)
        cov, mean = self.structure.moments(m).select(0, part.group).tensors()
        in_moments = self._in_part(self.by_group[part.group].scores(cov, mean), part)
        return jacobian.to_theta((in_moments @ jacobian.flat()[0, 0].mT)[None, :, None])[0]

    def information_of_group(
        self, m: Matrices, jacobian: Jacobian, group: int, expected: bool
    ) -> Tensor:
        cov, mean = self.structure.moments(m).select(0, group).tensors()
        changes = jacobian.of_group(group).flat()[0, 0]
        return changes @ self.by_group[group].information(cov, mean, expected)(changes).mT

    def notes(self, theta: Tensor) -> Iterator[Note]:
        yield from notes_on_few_clusters(min(self.units.sizes))
