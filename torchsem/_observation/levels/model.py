"""The observation model for rows within clusters.

A column that the syntax names at both levels is the sum of two variables: `y` within clusters, and
`y@2` between them. Σ has a block for each level (Muthén 1994), and the clusters are the
independent units.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._distributions.joint import of_group
from torchsem._distributions.sampling import normal_rows
from torchsem._likelihood.base import Likelihood
from torchsem._linalg.matrices import correlation, diagonal, outer, vech
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._notes import Note
from torchsem._observation.base import (
    ClusteredBatch,
    ObservationModel,
    Resampler,
    RowContext,
    SumOverProcesses,
    Term,
)
from torchsem._observation.capabilities import Trait
from torchsem._observation.levels.batch import BatchOfClusters
from torchsem._observation.levels.cluster_units import rough_level_moments
from torchsem._observation.levels.clusters import Levels
from torchsem._observation.levels.given_clusters import ClusterSums, GivenClusters, Roles
from torchsem._observation.levels.likelihood import require_information
from torchsem._observation.levels.normal_clusters import NormalClusters
from torchsem._observation.levels.resamples import (
    ResampledLevels,
    is_worth_batching,
    numbers_per_resample,
)
from torchsem._observation.levels.score_errors import level_score_errors
from torchsem._observation.levels.scores import level_scores
from torchsem._observation.levels.stage import TwoLevels
from torchsem._observation.levels.structure import TwoLevelStructure
from torchsem._spec.levels import BETWEEN, plain_name
from torchsem._spec.table import ParameterTable
from torchsem._structure.structure import Matrices, Structure
from torchsem._wording import option
from torchsem.errors import DataError, DataWarning

if TYPE_CHECKING:
    from pandas import DataFrame

# Cluster means that vary less than this share of what chance would give them were centred.
_CENTRED_SHARE = 1e-3
# A standardised moment that should be 0 may be this large, as in a check by finite differences.
_NEARLY_ZERO = 1e-2


class TwoLevelRows(ObservationModel):
    """Continuous rows within clusters, for a model with `level:` blocks."""

    title = "two levels"
    lacks: ClassVar[Mapping[Trait, str]] = {
        Trait.INDEPENDENT_ROWS: "the rows of a cluster depend on each other",
        Trait.VARIABLES_ARE_COLUMNS: "a column's part at each level is not observed",
        Trait.CATEGORIES: ObservationModel.lacks[Trait.CATEGORIES],
        Trait.CLASSES: ObservationModel.lacks[Trait.CLASSES],
    }
    structure_class = TwoLevelStructure
    moments_are_sufficient = False
    further_indices = ("aic", "bic")
    srmr_parts = ("within", "between")

    def __init__(self, table: ParameterTable) -> None:
        super().__init__(table)
        self.without_sample_mean = table.split  # Their means stand at level 2.
        self._column_of_variable = [table.columns.index(plain_name(x)) for x in table.observed]
        self._is_between = [name in table.between for name in table.observed]

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return bool(table.between)

    def variables(self, columns: Tensor) -> Tensor:
        """Both parts of a column get its whole value. The first stage separates them."""
        return columns[..., self._column_of_variable]

    def usable_rows(self, rows: Rows, keep_incomplete: bool, advised: str = "") -> Rows:
        # This comes first, since dropping rows would give the clusters' means a little variance.
        for name in self.table.split:
            _check_varies_between_clusters(rows, name)
        return super().usable_rows(rows, keep_incomplete, advised)

    def first_stage(self, keep_incomplete: bool) -> type[FirstStage]:
        return TwoLevels

    def design(self, rows: Rows) -> None:
        """Return no sampling design, since the clusters are already the first stage's units."""

    def completed(self, sample: Sample, rows: Rows) -> Sample:
        return sample.with_notes(_note_on_split_clusters()) if rows.clusters_span_groups else sample

    def check_moments(self, moments: Moments) -> None:
        is_between = moments.cov.new_tensor(self._is_between).bool()
        across_levels = correlation(moments.cov)[..., outer(is_between, ~is_between)]
        if (across_levels.abs() > _NEARLY_ZERO).any():
            raise DataError(
                "With two levels, cov must have a block for each level and zeros between them, "
                "as moments_of gives it."
            )
        if moments.mean is None:
            return
        split = [self.table.observed.index(name) for name in self.table.split]
        if ((moments.mean / diagonal(moments.cov).sqrt())[..., split].abs() > _NEARLY_ZERO).any():
            raise DataError(
                "A column at both levels has its mean at level 2, and mean must be 0 for its part "
                "within clusters, as moments_of gives it."
            )

    def check_memory_for_errors(self) -> None:
        p, between = len(self._is_between), sum(self._is_between)
        require_information(p - between, between, clusters=p)  # There are at least so many.

    def resampler(self, stage: FirstStage) -> Resampler | None:
        assert isinstance(stage, TwoLevels)
        if not is_worth_batching(stage.likelihood.data):
            return None
        return Resampler(
            partial(ResampledLevels, stage), numbers_per_resample(stage.likelihood.data)
        )

    def likelihood(self, structure: Structure, rows: Rows, points: int | None = None) -> Likelihood:
        return NormalClusters(structure, rows)

    def rough_moments(self, rows: Rows) -> Moments:
        return rough_level_moments(rows)

    def given_clusters(
        self, structure: Structure, m: Matrices, group: int, rows: Tensor, clusters: Tensor
    ) -> GivenClusters:
        roles = Roles(structure)
        sums = ClusterSums.of(structure, roles, rows, clusters)
        return GivenClusters(
            structure, roles, of_group(structure, m, group), group, sums, has_factors=True
        )

    @property
    def variables_in_test(self) -> int:
        """The number of variables at level 2, which has the fewest observations."""
        return sum(self._is_between) or len(self._is_between)

    @property
    def has_unobserved_predictors(self) -> bool:
        return not set(self.table.split).isdisjoint(self.table.exogenous)

    def srmr(self, sample: Sample, moments: Moments, implied: Moments) -> dict[str, Tensor]:
        """Each level's SRMR of the correlations and, as in lavaan, their sum."""
        is_between = sample.mask(self.table.between)
        residuals = correlation(moments.cov) - correlation(implied.cov)
        within, between = (
            vech(residuals[..., in_level, :][..., in_level]).square().mean(-1).sqrt()
            for in_level in (~is_between, is_between)
        )
        return {"srmr": within + between, "srmr_within": within, "srmr_between": between}

    def terms(self) -> Iterator[Term]:
        for term in super().terms():
            yield term._replace(parts=tuple(map(plain_name, term.parts)))

    def variables_behind(self, name: str, outcome: str) -> tuple[str, ...]:
        """A row's product multiplies whole values, and a cluster's the parts between clusters."""
        if name + BETWEEN not in self.table.between:
            return (name,)
        return (name + BETWEEN,) if outcome in self.table.between else (name, name + BETWEEN)

    def labelled(self, rows: "DataFrame", name_columns: list[str]) -> "DataFrame":
        """Add a column `level`, which is 0 for a defined parameter, and drop "@2" from names."""
        levels = np.array([self.table.level_of(name) for name in rows[name_columns[0]]], int)
        rows.insert(rows.columns.get_loc("group") + 1, "level", levels * (rows.group > 0))
        return rows.assign(**{name: list(map(plain_name, rows[name])) for name in name_columns})

    def counts_of_units(self, sample: Sample) -> dict[str, int]:
        return {"Clusters": sample.n}

    def intraclass_correlations(self, variances: Tensor) -> dict[str, Tensor]:
        shares = {}
        for name in self.table.split:
            within = variances[..., self.table.observed.index(name)]
            between = variances[..., self.table.observed.index(name + BETWEEN)]
            shares[name] = between / (within + between)
        return shares

    def factor_scores(
        self,
        structure: Structure,
        m: Matrices,
        group: int,
        rows: Tensor,
        method: str,
        context: RowContext,
    ) -> Tensor:
        assert context.clusters is not None
        return level_scores(structure, m, group, rows, context.clusters)

    def score_errors(
        self,
        structure: Structure,
        m: Matrices,
        group: int,
        rows: Tensor,
        method: str,
        context: RowContext,
    ) -> Tensor:
        assert context.clusters is not None
        return level_score_errors(structure, m, group, rows, context.clusters)

    def draw(
        self,
        structure: Structure,
        m: Matrices,
        n: int,
        generator: torch.Generator | None,
        context: RowContext,
    ) -> Tensor:
        """Draw every variable for n rows. Cluster k then takes the level-2 values of draw k."""
        assert context.clusters is not None
        draws = normal_rows(structure, m, n, generator)
        cluster_of = context.clusters.unique(return_inverse=True)[1]
        parts = torch.where(draws.new_tensor(self._is_between).bool(), draws[:, cluster_of], draws)
        columns = parts.new_zeros(*parts.shape[:-1], len(self.table.columns))
        return columns.index_add(-1, structure.tensor(np.array(self._column_of_variable)), parts)

    def clustered_batch(
        self, columns: Tensor, clusters: Tensor, total: SumOverProcesses | None
    ) -> ClusteredBatch:
        levels = Levels.of(self.table.observed, self.table.between, columns.device)
        return BatchOfClusters(self.variables(columns), clusters, levels, total)


def _note_on_split_clusters() -> Note:
    return Note(
        "Some clusters have rows in several groups, and each part counts as a cluster of its own. "
        "So errors and tests that compare or tie the groups at level 2 are wrong, unless they come "
        f"from {option('se', 'bootstrap')}, which draws whole clusters.",
        "clusters_span_groups",
        DataWarning,
    )


def _check_varies_between_clusters(rows: Rows, name: str) -> None:
    """Refuse a variable at both levels that was centred within its clusters."""
    assert rows.clusters is not None
    column = rows.values[0, :, rows.table.observed.index(name)]
    is_known = ~column.isnan() & (rows.clusters >= 0)
    centred = column[is_known] - column[is_known].mean()
    clusters = rows.clusters[is_known]
    sizes = clusters.bincount()
    squares_between = (clusters.bincount(centred).square() / sizes.clamp(min=1)).sum()
    by_chance = ((sizes > 0).sum() - 1) * centred.square().mean()
    if squares_between < _CENTRED_SHARE * by_chance:
        raise DataError(
            f"{name} has the same mean in every cluster, as after centring within clusters, so "
            "it has no variance between them. Name it at level 1 alone."
        )
