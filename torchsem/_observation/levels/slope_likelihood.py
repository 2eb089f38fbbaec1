"""The normal likelihood of clusters with random slopes."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._distributions.joint import of_group
from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.units import Part
from torchsem._linalg.matrices import diagonal, outer
from torchsem._moments.sample import Sample
from torchsem._notes import Note, listing
from torchsem._observation.levels.cluster_units import cluster_numbers, cluster_units, variable_mask
from torchsem._observation.levels.clusters import notes_on_few_clusters
from torchsem._observation.levels.given_clusters import ClusterSums, GivenClusters, Roles
from torchsem._structure.bounds.admissibility import BOUNDARY
from torchsem._structure.layout import INTERCEPT
from torchsem._structure.structure import Structure
from torchsem.errors import BoundaryWarning, OptionError

_FIRST_SLOPE_SHARE = 0.05  # A slope's variance starts where it explains so much of its outcome.


class ClustersWithSlopes(Likelihood):
    """The units are the clusters, sorted by group and then by their numbers."""

    def __init__(self, structure: Structure, rows: Rows) -> None:
        table = structure.table
        if split := [name for name in table.fixed_predictors if name in table.split]:
            raise OptionError(
                f"This fit is conditional on its predictors, so {listing(split)} cannot be at both "
                "levels. Keep it at level 1, and put its cluster means in a column of their own."
            )
        self._roles = roles = Roles(structure)
        numbers = cluster_numbers(rows)
        pairs = zip(rows.by_group(), numbers, strict=True)
        self._sums = [
            ClusterSums.of(structure, roles, values[0], clusters) for values, clusters in pairs
        ]
        super().__init__(structure, rows, cluster_units(numbers, rows.values))
        sizes = self.units.sizes
        self._first_clusters = list(itertools.accumulate(sizes, initial=0))
        size = self._sums[0].products.shape[1] * (len(roles.acting) + 1)
        self.numbers_per_unit = size * sum(len(sums.products) for sums in self._sums) // sum(sizes)

    def of_part(self, theta: Tensor, part: Part) -> Tensor:
        structure, first = self.structure, self._first_clusters[part.group]
        sums = self._sums[part.group].select(part.units.start - first, part.units.stop - first)
        m = of_group(structure, structure.matrices(theta), part.group)
        given = GivenClusters(structure, self._roles, m, part.group, sums, has_factors=False)
        return given.log_prob()

    def weights_of_values(self) -> list[Tensor]:
        """Each cluster counts once in the moments of level 2, whatever its size."""
        rows = self.rows
        is_between = variable_mask(rows, rows.table.between)
        sizes = (numbers.bincount()[numbers].to(rows.values) for numbers in cluster_numbers(rows))
        return [torch.where(is_between, 1 / of_rows.unsqueeze(1), 1) for of_rows in sizes]

    def rough_information(self, theta: Tensor) -> None:
        return None

    def _slope_variances(self, theta: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Each slope's free variance: its index in θ, and what would double its outcome's."""
        structure, layout = self.structure, self.structure.layout
        variances = structure.total_variances(structure.matrices(theta))
        for group, outcome, predictor, slope in self._roles.slopes:
            if (index := int(layout.index[layout.variance_row[group, slope]])) >= 0:
                of_outcome = variances[group, layout.names.index(layout.structural[outcome])]
                yield index, of_outcome / variances[group, predictor]

    def start(self, sample: Sample) -> Tensor:
        """The slopes get their units, and start from their outcomes' pooled regressions."""
        theta = super().start(sample)
        for index, unit in list(self._slope_variances(theta)):
            theta[index] = _FIRST_SLOPE_SHARE * unit
        return self._with_best_means(theta)

    def _with_best_means(self, theta: Tensor) -> Tensor:
        """θ with the intercepts that are most likely given the rest, in which ℓ is quadratic."""
        layout = self.structure.layout
        is_mean = self.structure.tensor(layout.kind[layout.first_rows] == INTERCEPT) & ~self.is_held
        information = self.information(theta)[is_mean][:, is_mean]
        scale = diagonal(information).rsqrt()
        scaled = (information * outer(scale)).nan_to_num()
        inverse = torch.linalg.pinv(scaled, hermitian=True) * outer(scale)
        step = (inverse @ self.total_and_gradient(theta)[1][is_mean]).nan_to_num()
        return theta.masked_scatter(is_mean, theta[is_mean] + step)

    def _vanished_slopes(self, theta: Tensor) -> list[int]:
        variances = self._slope_variances(theta)
        return sorted({index for index, unit in variances if theta[index] <= BOUNDARY * unit})

    def is_on_bound(self, theta: Tensor) -> bool:
        return bool(self._vanished_slopes(theta))

    def notes(self, theta: Tensor) -> Iterator[Note]:
        yield from notes_on_few_clusters(min(self.units.sizes))
        if names := [self.structure.table.parameter_names[k] for k in self._vanished_slopes(theta)]:
            message = (
                f"Boundary solution: the slope's variance {listing(names)} is zero, so the data "
                "show no variation in it. The other estimates are those of a model without that "
                "variation."
            )
            yield Note(message, "boundary", BoundaryWarning, quantities=names)
