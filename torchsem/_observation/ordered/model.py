"""The observation model for ordered items, alone or beside continuous columns.

Each item is a normal variable that is never observed, cut into categories at its thresholds
(Muthén 1984). Σ is the covariance of those variables, and the sample has polychoric correlations.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torchsem._data.far_values import USUAL_CODES, far_value_notes, far_values
from torchsem._data.rows import Rows
from torchsem._discrepancies.base import Discrepancy
from torchsem._distributions.categories import Categories
from torchsem._distributions.normal import FactorNormal
from torchsem._distributions.sampling import normal_rows
from torchsem._linalg.matrices import diagonal, outer, vech
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._notes import Note
from torchsem._observation.base import ObservationModel, RowContext
from torchsem._observation.capabilities import Trait
from torchsem._observation.ordered.distribution import ThresholdedNormal
from torchsem._observation.ordered.latent_response import LatentResponseLikelihood
from torchsem._observation.ordered.scores import ordinal_scores
from torchsem._observation.ordered.stage import OrderedItems
from torchsem._observation.ordered.structure import ThresholdStructure
from torchsem._spec.table import ParameterTable
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import DataError

_MAX_CATEGORIES = 30  # An item with more is as good as continuous, and its tables are mostly empty.


class OrderedRows(ObservationModel):
    """Independent rows in which some columns are binary or ordinal items."""

    title = "ordered items"
    lacks: ClassVar[Mapping[Trait, str]] = {
        Trait.CONTINUOUS: "the normal variable behind an item is never observed",
        Trait.TWO_LEVELS: ObservationModel.lacks[Trait.TWO_LEVELS],
    }
    structure_class = ThresholdStructure
    advised_for_missing_values = "pairwise"

    def __init__(self, table: ParameterTable) -> None:
        super().__init__(table)
        self.categorical = table.ordered

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return bool(table.ordered)

    def usable_rows(self, rows: Rows, keep_incomplete: bool) -> Rows:
        rows = super().usable_rows(rows, keep_incomplete)
        return replace(rows, notes=(*rows.notes, *self._notes_on_far_codes(rows)))

    def _notes_on_far_codes(self, rows: Rows) -> list[Note]:
        """A missing-value code such as −99 would become one more category, and show nowhere."""
        far_by_item = []
        for name in self.categorical:
            column = rows.values[0, :, self.table.observed.index(name)].cpu().numpy()
            if not USUAL_CODES.isdisjoint((np.nanmin(column), np.nanmax(column))):
                far_by_item.append((name, far_values(column)))
        return far_value_notes(far_by_item)

    def coded(self, rows: Rows) -> Rows:
        categories = {}
        for name in self.categorical:
            column = rows.values[..., self.table.observed.index(name)]
            categories[name] = codes = column[column.isfinite()].unique()
            if len(codes) > _MAX_CATEGORIES:
                raise DataError(
                    f"The ordered item {name!r} has {len(codes)} different values; the limit is "
                    f"{_MAX_CATEGORIES}. Treat it as continuous."
                )
        return replace(rows, categories=categories)

    def first_stage(self, keep_incomplete: bool) -> type[FirstStage]:
        return OrderedItems

    def completed(self, sample: Sample, rows: Rows) -> Sample:
        return replace(sample, categories=rows.categories, labels=rows.labels)

    def discrepancy_for_indices(self, sample: Sample) -> Discrepancy | None:
        """A discrepancy that counts the thresholds' misfit, if any is fixed or constrained."""
        indices = [row.index for row in self.table.rows if row.op == "|"]
        are_free = min(indices, default=0) >= 0 and len(set(indices)) == len(indices)
        return None if are_free else LatentResponseLikelihood(sample.with_ddof(0))

    def srmr(self, sample: Sample, moments: Moments, implied: Moments) -> dict[str, Tensor]:
        """lavaan's SRMR: of the correlations, with a 0 for each variance and given predictor."""
        standardised = (moments.cov - implied.cov) * outer(diagonal(moments.cov).rsqrt())
        is_outcome = ~sample.mask(sample.given)
        residuals = vech(standardised[..., is_outcome, :][..., is_outcome].triu(1))
        return {"srmr": pad(residuals, (0, len(sample.given))).square().mean(-1).sqrt()}

    def modelled_moments(self, sample: Sample) -> Moments:
        """Only the predictors that the moments are conditional on count as fixed."""
        assert sample.moments.mean is not None
        is_given = sample.mask(sample.given).to(sample.moments.cov)
        of_means = is_given[~sample.is_ordered]  # The thresholds and slopes follow these.
        of_locations = pad(of_means, (0, sample.moments.mean.shape[-1] - len(of_means)))
        return Moments(1 - outer(is_given), 1 - of_locations)

    def constant_rows(self) -> list[tuple[str, str, str]]:
        """The items' scale factors, unless the model has parameters for them."""
        return [] if self.table.has_scale_factors else [(x, "~*~", x) for x in self.categorical]

    def factor_scores(
        self,
        structure: Structure,
        m: Matrices,
        group: int,
        rows: Tensor,
        method: str,
        context: RowContext,
    ) -> Tensor:
        assert context.categories is not None
        return ordinal_scores(structure, m, group, rows, context.categories)

    def distribution(self, normal: FactorNormal, categories: Categories | None) -> Distribution:
        assert categories is not None
        return ThresholdedNormal(normal, categories)

    def draw(
        self,
        structure: Structure,
        m: Matrices,
        n: int,
        generator: torch.Generator | None,
        context: RowContext,
    ) -> Tensor:
        """Each item comes as the number of its category, from 0."""
        assert context.categories is not None
        items, thresholds, _ = context.categories
        rows = normal_rows(structure, m, n, generator)
        passed = rows[..., items, None] > thresholds.unsqueeze(1)
        return rows.index_copy(-1, items, passed.sum(-1).to(rows.dtype))
