"""The observation model for ordered items, alone or beside continuous columns.

Each item is a normal variable that is never observed, cut into categories at its thresholds
(Muthén 1984). Σ is the covariance of those variables, and the sample has polychoric correlations.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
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
from torchsem._distributions.given_rows import GivenRows, in_data_units
from torchsem._distributions.joint import joint, of_group
from torchsem._distributions.sampling import normal_rows
from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.units import Units
from torchsem._linalg.matrices import diagonal, outer, vech
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._notes import Note
from torchsem._observation.base import ObservationModel, RowContext
from torchsem._observation.capabilities import Trait
from torchsem._observation.ordered.distribution import ThresholdedRows
from torchsem._observation.ordered.latent_response import LatentResponseLikelihood
from torchsem._observation.ordered.marginal.curves import ItemCurves
from torchsem._observation.ordered.marginal.equations import ItemEquations, dependence_fault
from torchsem._observation.ordered.marginal.given_items import GivenItems
from torchsem._observation.ordered.marginal.likelihood import ItemResponses
from torchsem._observation.ordered.marginal.links import logistic_noise
from torchsem._observation.ordered.marginal.start import rough_item_moments
from torchsem._observation.ordered.scores import ordinal_scores
from torchsem._observation.ordered.stage import OrderedItems
from torchsem._observation.ordered.structure import ThresholdStructure
from torchsem._spec.table import ParameterTable, Row
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import DataError, OptionError

_MAX_CATEGORIES = 30  # An item with more is as good as continuous, and its tables are mostly empty.


class OrderedRows(ObservationModel):
    """Independent rows in which some columns are binary or ordinal items."""

    title = "ordered items"
    lacks: ClassVar[Mapping[Trait, str]] = {
        Trait.CONTINUOUS: "the normal variable behind an item is never observed",
        Trait.TWO_LEVELS: ObservationModel.lacks[Trait.TWO_LEVELS],
        Trait.CLASSES: ObservationModel.lacks[Trait.CLASSES],
    }
    structure_class = ThresholdStructure
    advised_for_missing_values = "pairwise"

    def __init__(self, table: ParameterTable) -> None:
        super().__init__(table)
        self.categorical = table.ordered

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return bool(table.ordered)

    def usable_rows(self, rows: Rows, keep_incomplete: bool, advised: str = "") -> Rows:
        rows = super().usable_rows(rows, keep_incomplete, advised)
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

    @property
    def default_estimator(self) -> str:
        return "mml" if self.table.link else super().default_estimator

    @property
    def why_no_saturated_model(self) -> str:
        return "The marginal likelihood has no saturated model to be tested against."

    def likelihood(self, structure: Structure, rows: Rows, points: int | None = None) -> Likelihood:
        return ItemResponses(structure, rows, points)

    def rough_moments(self, rows: Rows) -> Moments:
        return rough_item_moments(rows, Units.of(rows).sampling_weights.split(rows.counts))

    def has_likelihood_with(self, row: Row) -> bool:
        return not dependence_fault(self.table, row)

    def item_curves(self, structure: Structure) -> ItemCurves:
        return ItemCurves(structure)

    def check_comparable(self, other: ParameterTable) -> None:
        if (other.link or "probit") != (self.table.link or "probit"):
            raise OptionError("The models have different links, so neither restricts the other.")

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
        in_group = of_group(structure, m, group)
        if not self.table.link:
            categories = _categories(structure, in_group, context)
            return ordinal_scores(structure, m, group, rows, categories)
        means = self._given_items(structure, in_group, context, rows).factor_moments()[0]
        return means.masked_fill(rows.isnan().all(-1, keepdim=True), torch.nan)

    def _given_items(
        self, structure: Structure, m: Matrices, context: RowContext, rows: Tensor
    ) -> GivenItems:
        equations = _equations_of(structure)
        equations.require_independence("The likelihood of a row")
        implied = joint(structure, m)
        normal = in_data_units(structure, implied, context.units)
        return GivenItems(implied, normal, rows, m, equations, _categories(structure, m, context))

    def given_rows(
        self,
        structure: Structure,
        m: Matrices,
        group: int | Tensor,
        rows: Tensor,
        context: RowContext,
    ) -> GivenRows:
        return self._given_items(structure, of_group(structure, m, group), context, rows)

    def _normal_part(self, structure: Structure, m: Matrices) -> tuple[Matrices, Tensor | None]:
        """The matrices of all that is normal, and the scales of any logistic residuals."""
        if self.table.link != "logit":
            return m, None
        equations = _equations_of(structure)
        equations.require_independence("The logit link")
        return equations.without_residuals(m), equations.scaled(m)[1]

    def distribution(
        self, structure: Structure, m: Matrices, context: RowContext, dtype: torch.dtype
    ) -> Distribution:
        normal_part, logistic_scales = self._normal_part(structure, m)
        normal = in_data_units(structure, joint(structure, normal_part), context.units, dtype)
        given = partial(self._given_items, structure, m, context)
        return ThresholdedRows(normal, _categories(structure, m, context), logistic_scales, given)

    def draw(
        self,
        structure: Structure,
        m: Matrices,
        n: int,
        generator: torch.Generator | None,
        context: RowContext,
    ) -> Tensor:
        """Each item comes as the number of its category, from 0."""
        items, thresholds, _ = _categories(structure, m, context)
        normal_part, logistic_scales = self._normal_part(structure, m)
        rows = normal_rows(structure, normal_part, n, generator)
        latent = rows[..., items]
        if logistic_scales is not None:
            latent = latent + logistic_scales.unsqueeze(1) * logistic_noise(latent, generator)
        passed = latent.unsqueeze(-1) > thresholds.unsqueeze(1)
        return rows.index_copy(-1, items, passed.sum(-1).to(rows.dtype))


def _equations_of(structure: Structure) -> ItemEquations:
    assert isinstance(structure, ThresholdStructure)
    return structure.equations


def _categories(structure: Structure, m: Matrices, context: RowContext) -> Categories:
    """The context's categories, with the thresholds that are parameters taken from `m`."""
    assert context.categories is not None and isinstance(structure, ThresholdStructure)
    thresholds = structure.with_own_thresholds(context.categories.thresholds, m)
    return context.categories._replace(thresholds=thresholds)
