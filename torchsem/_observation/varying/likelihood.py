"""The likelihood of rows that each have their own parameters."""

from collections.abc import Iterator
from itertools import compress
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._distributions.categories import Categories
from torchsem._distributions.given_rows import in_data_units, predictors_log_prob
from torchsem._distributions.joint import joint, of_group
from torchsem._distributions.normal import Conditioned
from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.units import Part, Units
from torchsem._linalg.structured.factor_cov import inverse_of
from torchsem._moments.sample import Sample
from torchsem._notes import Note, listing
from torchsem._observation.base import RowContext
from torchsem._observation.ordered.marginal.given_items import NUMBERS_PER_ANSWER
from torchsem._observation.ordered.marginal.start import item_start
from torchsem._observation.varying.notes import notes_on_moderation
from torchsem._spec.table import MODERATED
from torchsem._structure.structure import Structure

if TYPE_CHECKING:
    from torchsem._observation.varying.model import VaryingRows

_FAR_FROM_ZERO = 3.0  # In standard deviations. Hardly any row is then near a moderator of 0.


class VaryingRowLikelihood(Likelihood):
    """The units are the rows. Those with equal covariates and missing values share one inverse."""

    def __init__(self, structure: Structure, rows: Rows, observation: "VaryingRows") -> None:
        super().__init__(structure, rows, Units.of(rows))
        assert rows.covariates is not None
        self._observation = observation
        self._values = torch.cat(rows.by_group(), 1)[0]
        self._covariates = torch.cat(rows.split(rows.covariates[0])).nan_to_num()
        self._categories = Categories.of_rows(rows, structure.ordered_items)
        self.numbers_per_unit = structure.layout.width + NUMBERS_PER_ANSWER * len(rows.categories)
        features = torch.cat([self._covariates, self._values.isnan()], 1)
        kinds, kind_of_row = features.unique(dim=0, return_inverse=True)
        is_shared = 2 * len(kinds) < len(features) and not rows.categories
        is_shared &= not structure.table.fixed_predictors
        self._kinds = (kinds, kind_of_row) if is_shared else None

    def of_part(self, theta: Tensor, part: Part) -> Tensor:
        structure = self.structure
        m, values = structure.matrices(theta), self._values[part.units]
        if self._kinds is None:
            context = RowContext(
                categories=self._categories, covariates=self._covariates[part.units]
            )
            given = self._observation.given_rows(structure, m, part.group, values, context)
            return given.log_prob() - predictors_log_prob(structure, given.normal, values)
        kinds, kind_of_row = self._kinds
        present, kind_of_row = kind_of_row[part.units].unique(return_inverse=True)
        covariates, is_missing = kinds[present].tensor_split([self._covariates.shape[1]], 1)
        by_kind = self._observation.at_covariates(
            structure, of_group(structure, m, part.group), covariates
        )
        normal = in_data_units(structure, joint(structure, by_kind))
        inverse = inverse_of(normal.cov, is_missing == 0).of_rows(kind_of_row)
        seen = ~values.isnan()
        residual = torch.where(seen, values - normal.location[kind_of_row], 0)
        validity = torch.where(inverse.is_regular, 1, torch.nan)
        return Conditioned(residual, seen, inverse, validity).log_density()

    def start(self, sample: Sample) -> Tensor:
        return item_start(self.structure, sample)[0] if self._categories else super().start(sample)

    def notes(self, theta: Tensor) -> Iterator[Note]:
        table = self.structure.table
        yield from notes_on_moderation(table)
        moderators = {row.rhs for row in table.rows if row.op == MODERATED}
        is_far = self._covariates.mean(0).abs() > _FAR_FROM_ZERO * self._covariates.std(0)
        if far := [name for name in compress(table.covariates, is_far) if name in moderators]:
            message = (
                f"The moderated parameters' base values are those where {listing(far)} is 0, far "
                "outside the data. Centre it to make them readable."
            )
            yield Note(message, "uncentred_moderator", moderators=far)
        elif moderators:
            message = "Estimates and implied moments are those where the moderators are 0."
            yield Note(message, "base_values")
