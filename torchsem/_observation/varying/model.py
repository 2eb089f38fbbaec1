"""The observation model for rows that each have their own parameters, given their covariates.

This is moderated nonlinear factor analysis (Bauer 2017), and OpenMx's definition variables.
`_spec/varying.py` has the formulas.
"""

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsem._data.rows import Rows, dropping
from torchsem._distributions.given_rows import GivenRows
from torchsem._distributions.joint import of_group
from torchsem._likelihood.base import Likelihood
from torchsem._notes import listing
from torchsem._observation.base import ObservationModel, RowContext, Term
from torchsem._observation.capabilities import Trait
from torchsem._observation.ordered.model import OrderedRows
from torchsem._observation.varying.likelihood import VaryingRowLikelihood
from torchsem._spec.table import LOGIT, MODERATED, ParameterTable
from torchsem._structure.layout import COEFFICIENT
from torchsem._structure.structure import Matrices, Structure


class RowsWithCovariates(ObservationModel):
    """The base of the kinds whose data have covariates, and which only a likelihood can fit."""

    advised_for_missing_values = "fiml"

    def __init__(self, table: ParameterTable) -> None:
        super().__init__(table)
        self._variable_columns = [table.columns.index(name) for name in table.observed]
        self._covariate_columns = [table.columns.index(name) for name in table.covariates]

    @property
    def default_estimator(self) -> str:
        return "mml" if self.categorical else "ml"

    @property
    def why_no_saturated_model(self) -> str:
        return f"A model with {self.title} has no single covariance matrix."

    def variables(self, columns: Tensor) -> Tensor:
        return columns[..., self._variable_columns]

    def covariates(self, columns: Tensor) -> Tensor:
        return columns[..., self._covariate_columns]

    def _needed(self, variables: Tensor, covariates: Tensor) -> Tensor:
        """Which covariates each row needs. A visit that was missed needs no time."""
        table = self.table
        needs = []
        for name in table.covariates:
            outcomes = {row.key[0] for row in table.rows if row.varies_by == name}
            has_other_use = any(
                row.op in (MODERATED, LOGIT) and row.rhs == name for row in table.rows
            )
            passes_on = any(row.key[1] == "~" and row.key[2] in outcomes for row in table.rows)
            if has_other_use or passes_on or not outcomes <= set(table.observed):
                needs.append(torch.ones_like(variables[..., 0], dtype=torch.bool))
            else:
                places = [table.observed.index(outcome) for outcome in outcomes]
                needs.append(~variables[..., places].isnan().all(-1))
        return torch.stack(needs, -1) if needs else covariates.bool()

    def usable_rows(self, rows: Rows, keep_incomplete: bool, advised: str = "") -> Rows:
        assert rows.covariates is not None
        is_lacking = (rows.covariates.isnan() & self._needed(rows.values, rows.covariates))[0]
        names = list(compress(self.table.covariates, is_lacking.any(0)))
        rows = dropping(rows, is_lacking.any(1), len(is_lacking), f"no value of {listing(names)}")
        return super().usable_rows(rows, keep_incomplete, advised)

    def factor_scores(
        self,
        structure: Structure,
        m: Matrices,
        group: int,
        rows: Tensor,
        method: str,
        context: RowContext,
    ) -> Tensor:
        means = self.given_rows(structure, m, group, rows, context).factor_moments()[0]
        return means.masked_fill(rows.isnan().all(-1, keepdim=True), torch.nan)


class VaryingRows(RowsWithCovariates):
    """Continuous rows with coefficients from the data, or with moderators."""

    title = "data() or moderators"
    lacks: ClassVar[Mapping[Trait, str]] = {
        **ObservationModel.lacks,
        Trait.SAMPLE_MOMENTS: "each row has a covariance matrix of its own",
        Trait.SAME_PARAMETERS: "each row's parameters depend on its covariates",
    }

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return bool(table.covariates) and any(
            row.op == MODERATED or row.varies_by in table.covariates for row in table.rows
        )

    def likelihood(self, structure: Structure, rows: Rows, points: int | None = None) -> Likelihood:
        return VaryingRowLikelihood(structure, rows, self)

    def terms(self) -> Iterator[Term]:
        """A moderator's slope multiplies the moderator and whatever its parameter multiplies."""
        table = self.table
        stated = {term.position: term for term in super().terms()}
        yield from stated.values()
        for position, target in table.moderated_rows.items():
            row, moderator = table.rows[target], table.rows[position].rhs
            if row.op == "~1":
                yield Term(row.lhs, row.group, position, (moderator,))
            elif term := stated.get(target):
                yield term._replace(position=position, parts=(*term.parts, moderator))

    def at_covariates(self, structure: Structure, m: Matrices, covariates: Tensor) -> Matrices:
        layout, table = structure.layout, structure.table
        flat = m.flat.expand(*torch.broadcast_shapes(m.flat.shape[:-1], covariates.shape[:-1]), -1)

        def cells_and_values(
            rows: np.ndarray, targets: np.ndarray, names: list[str]
        ) -> tuple[Tensor, Tensor]:
            """The targets' slots, with a covariance's twice, and the covariate for each."""
            columns = np.array([table.covariates.index(name) for name in names], np.int64)
            is_mirrored = layout.mirror[targets] != layout.slot[targets]
            slots = np.concatenate([layout.slot[targets], layout.mirror[targets][is_mirrored]])
            values = covariates[..., structure.tensor(columns)]
            if len(rows):
                values = values * flat[..., structure.tensor(layout.slot[rows])]
            values = torch.cat([values, values[..., structure.tensor(is_mirrored)]], -1)
            return structure.tensor(slots), values.expand(*flat.shape[:-1], -1)

        supplied = np.flatnonzero(layout.is_varying & (layout.group == 0))
        slopes = np.flatnonzero(layout.kind == COEFFICIENT)
        slopes = slopes[np.unique(layout.slot[slopes], return_index=True)[1]]  # one for all groups
        changed = flat
        if len(supplied):
            names = [table.rows[row].varies_by for row in supplied.tolist()]
            changed = changed.index_copy(-1, *cells_and_values(supplied[:0], supplied, names))
        for is_variance in (False, True):
            rows = slopes[layout.is_variance[layout.target_row[slopes]] == is_variance]
            if not len(rows):
                continue
            change = cells_and_values(
                rows, layout.target_row[rows], [table.rows[row].rhs for row in rows]
            )
            if is_variance:
                changed = changed * torch.zeros_like(changed).index_add(-1, *change).exp()
            else:
                changed = changed.index_add(-1, *change)
        return structure.unpack(changed)

    def given_rows(
        self,
        structure: Structure,
        m: Matrices,
        group: int | Tensor,
        rows: Tensor,
        context: RowContext,
    ) -> GivenRows:
        assert context.covariates is not None
        covariates = context.covariates
        covariates = torch.where(
            covariates.isnan() & ~self._needed(rows, covariates), 0, covariates
        )
        by_row = self.at_covariates(structure, of_group(structure, m, group), covariates)
        as_one_group = by_row._replace(flat=by_row.flat.unsqueeze(-2))
        return super().given_rows(structure, as_one_group, 0, rows, context)


class VaryingItems(VaryingRows, OrderedRows):
    """The same, with ordered items."""

    title = "ordered items with data() or moderators"
    lacks: ClassVar[Mapping[Trait, str]] = {
        **OrderedRows.lacks,
        **{
            trait: VaryingRows.lacks[trait]
            for trait in (Trait.SAMPLE_MOMENTS, Trait.SAME_PARAMETERS)
        },
    }

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return VaryingRows.applies_to(table) and OrderedRows.applies_to(table)
