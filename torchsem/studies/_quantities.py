"""What a study tracks: parameters, `:=` definitions and factor correlations, with true values.

A fit's parameter table may differ from the study's. FIML adds means, the original MDSEM adds
covariances, and an item loses a threshold if a category is empty. So quantities are found by name.
"""

from collections import Counter
from itertools import combinations
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._observation.kinds import observation_of
from torchsem._spec.table import DERIVED, FIXED, ParameterTable, Row
from torchsem._structure.factor_scales import orient
from torchsem._structure.reported.ranges import Ranges, reported_ranges
from torchsem._structure.reported.report import factor_correlations, reported
from torchsem._structure.structure import Structure
from torchsem.studies._population import Population

_BLOCKS = {
    "=~": "loadings",
    "~": "paths",
    "~1": "intercepts",
    "|": "thresholds",
    "~*~": "scale factors",
}


def _block(row: Row, table: ParameterTable) -> str:
    """The block of parameters, such as "loadings", that a row is summarised in."""
    if row.op != "~~":
        return _BLOCKS[row.op]
    has_factor = row.lhs in table.factors or row.rhs in table.factors
    return "disturbances" if has_factor else "uniquenesses"


def _varying_rows(table: ParameterTable, scale: str) -> list[int]:
    """The positions of the rows that reports show, and whose estimates vary on this scale.

    Standardising frees a marker loading, and fixes the variance of what nothing explains.
    """
    explained = {row.key[0] for row in table.rows if row.key[1] == "~"}

    def varies(row: Row) -> bool:
        if row.op == "~*~":
            return row.index != FIXED and scale != "all"
        standardised = scale == "all" or (scale == "latent" and row.lhs in table.factors)
        if row.is_variance and (standardised or row.index == DERIVED):
            return row.lhs in explained and not row.is_zero
        return row.index != FIXED or (scale != "raw" and not row.is_zero)

    return [i for i, row in enumerate(table.rows) if varies(row) and table.is_shown(*row[:3])]


def _threshold_counts(table: ParameterTable) -> Counter[str]:
    return Counter(row.lhs for row in table.listed_rows if row.op == "|")


class Quantities:
    """The K quantities that a study of one model tracks, on one scale.

    Attributes:
        names, blocks: Each quantity's name, and its block of parameters.
    """

    def __init__(self, table: ParameterTable, scale: str, population: Population) -> None:
        self._table = table
        self._scale = scale
        self._rows = _varying_rows(table, scale)
        self.names = [table.name(i) for i in self._rows]
        self.blocks = [
            self._at_level(_block(table.rows[i], table), table.rows[i].lhs) for i in self._rows
        ]
        self.names += [definition.name for definition in table.definitions]
        self.blocks += ["defined"] * len(table.definitions)
        scored = set(observation_of(table).scored_factors)  # all but those that a product adds
        pairs = list(combinations(table.factors, 2))
        self._correlations = []  # their positions among all groups' pairs
        for group in range(table.group_count):
            in_group = f" [{table.groups[group]}]" if table.group_count > 1 else ""
            for place, (a, b) in enumerate(pairs):
                if table.level_of(a) == table.level_of(b) and {a, b} <= scored:
                    self._correlations.append(group * len(pairs) + place)
                    self.names.append(f"cor({a}, {b}){in_group}")
                    self.blocks.append(self._at_level("correlations", a))
        true_values = population.truth(table, scale).nan_to_num().tolist()
        self._true_loadings = {
            row[:4]: value
            for row, value in zip(table.rows, true_values, strict=False)
            if row.op == "=~"
        }

    def _at_level(self, block: str, variable: str) -> str:
        return f"{block} at level 2" if self._table.level_of(variable) == 2 else block

    def truth(self, population: Population) -> NDArray[Any]:
        """The quantities' values in a population, (K,)."""
        parameters = population.truth(self._table, self._scale)[self._places_in(self._table)]
        i, j = np.triu_indices(len(self._table.factors), 1)
        correlations = population.correlations(self._table)[:, i, j].flatten()
        return torch.cat([parameters, correlations[self._correlations]]).numpy()

    def _places_in(self, fitted: ParameterTable) -> list[int]:
        """Where the parameters and definitions are among a fit's reported values; −1 if absent."""
        # With an empty category, an item's remaining thresholds no longer have the right numbers.
        shortened = _threshold_counts(self._table) - _threshold_counts(fitted)
        places = [
            -1 if row.op == "|" and row.lhs in shortened else fitted.row_places.get(row[:4], -1)
            for row in (self._table.rows[i] for i in self._rows)
        ]
        return [*places, *range(len(fitted.rows), len(fitted.rows) + len(fitted.definitions))]

    def estimates(
        self, structure: Structure, uncertainty: Uncertainty, level: float
    ) -> dict[str, Tensor]:
        """The estimates "est" of B fits, their "se", and any small-sample "df", each (B, K)."""
        fitted = structure.table
        places = self._places_in(fitted)
        # A factor's sign is arbitrary, so each is turned to agree with the population's.
        direction = [self._true_loadings.get(fitted.rows[i][:4], 0.0) for i in fitted.first_rows]
        signs = orient(structure, uncertainty.theta, uncertainty.theta.new_tensor([direction]))

        def values(theta: Tensor) -> Tensor:
            parameters = reported(structure, theta * signs, self._scale)[:, places]
            correlations = factor_correlations(structure, theta * signs).flatten(1)
            return torch.cat([parameters, correlations[:, self._correlations]], 1)

        inferred = uncertainty.infer(values, level, "auto", structure.layout.width)
        is_absent = structure.tensor(np.array([*places, *self._correlations]) < 0)
        columns = {"est": inferred.estimate, "se": inferred.se, "df": inferred.df}
        return {
            name: column.masked_fill(is_absent, torch.nan)
            for name, column in columns.items()
            if column is not None
        }

    def ranges(self, structure: Structure, z_scores: bool) -> Ranges:
        """The values that each quantity may take in fits of this model."""
        of_parameters = reported_ranges(structure, self._scale, z_scores)
        of_correlations = Ranges.within(1.0, len(self._correlations), structure.device)
        return of_parameters.select(self._places_in(structure.table)).joined(of_correlations)
