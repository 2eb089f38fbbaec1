"""The tables that say how well a set of items measures its factor, and how distinct factors are.

There are G groups. Keys, (G, items, factors), are +1 or −1 for a factor's items and 0 for the rest.
"""

from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import AnyFit
from torchsem._observation import capabilities
from torchsem._observation.capabilities import Trait
from torchsem._observation.levels.composites import LevelComposites
from torchsem._observation.ordered.sum_scores import SumsOfCodes
from torchsem._results.tables import frame, labelled
from torchsem._spec.levels import plain_name
from torchsem._structure.reported.bifactor import bifactor_indices, find_bifactor
from torchsem._structure.reported.reliability import (
    cronbachs_alpha,
    heterotrait_monotrait,
    reliability,
    scoring_keys,
)
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

# From θ, (..., q), to some coefficients by name, each (..., G, factors).
Coefficients = Callable[[Tensor], dict[str, Tensor]]


class _FactorRows:
    """The rows of a table, one for each factor that has items in each group."""

    def __init__(self, fit: AnyFit, uncertainty: Uncertainty, keys: Tensor, level: float) -> None:
        self._fit = fit
        self._uncertainty = uncertainty
        self._keys = keys
        self._level = level
        self._groups, self._factors = keys.any(1).nonzero(as_tuple=True)

    def of(self, by_factor: Tensor) -> Tensor:
        """Each row's value in a tensor (..., G, factors)."""
        return by_factor[..., self._groups, self._factors]

    def names(self) -> dict[str, Any]:
        factors = self._fit.structure.table.factors
        return {"factor": [factors[j] for j in self._factors.tolist()], "group": self._groups + 1}

    def reversed_items(self) -> list[str]:
        items = [plain_name(name) for name in self._fit.structure.table.observed]
        return [
            ", ".join(item for item, sign in zip(items, signs, strict=True) if sign < 0)
            for signs in self._keys[self._groups, :, self._factors].tolist()
        ]

    def inferred(self, coefficients: Coefficients, extra_cost: int = 0) -> dict[str, Tensor]:
        """A column for each coefficient, and then for each its standard error and its limits."""
        structure = self._fit.structure
        names = list(coefficients(self._fit.theta))
        inferred = self._uncertainty.infer(
            lambda theta: torch.cat([self.of(x) for x in coefficients(theta).values()], -1),
            self._level,
            "auto",
            structure.table.group_count * (structure.layout.width + structure.p**2) + extra_cost,
            groups=(self._groups + 1).tolist() * len(names),
        )
        columns = dict(zip(names, inferred.estimate.view(len(names), -1), strict=True))
        parts = {"se": inferred.se, "ci_lower": inferred.lower, "ci_upper": inferred.upper}
        for k, name in enumerate(names):
            columns |= {f"{name}_{part}": x.view(len(names), -1)[k] for part, x in parts.items()}
        return columns

    def on_observed_scale(self, name: str, standardized: bool) -> dict[str, Tensor]:
        """The columns for the omega of summed codes, or none if the model has no ordered items."""
        fit = self._fit
        if not fit.observation.categorical:
            return {}
        arguments = fit.structure, fit.sample.categories, self._keys, fit.theta[0]
        sums = SumsOfCodes(*arguments)
        columns = self.inferred(lambda theta: {name: sums.omega(theta, standardized)}, sums.cost)
        in_sample = SumsOfCodes(*arguments, fit.sample.joint_cov()[0])
        return columns | {f"{name}_sample": self.of(in_sample.omega(fit.theta[0], standardized))}


def reliabilities(
    fit: AnyFit, uncertainty: Uncertainty, standardized: bool, level: float
) -> "DataFrame":
    """The table of omega, average variance extracted (AVE) and alpha for each factor with items.

    Ordered items and two levels add the omegas of the sums that their data show.
    """
    structure = fit.structure
    if not any(row.op == "=~" for row in structure.table.rows):
        raise OptionError("Reliability needs a factor with indicators.")
    keys = scoring_keys(structure, fit.theta[0])
    rows = _FactorRows(fit, uncertainty, keys, level)
    columns = rows.names()
    columns |= rows.inferred(lambda theta: reliability(structure, theta, keys, standardized))
    columns["alpha"] = rows.of(cronbachs_alpha(fit.sample.joint_cov()[0], keys, standardized))
    columns["reversed"] = rows.reversed_items()
    columns |= rows.on_observed_scale("omega_observed", standardized)
    if fit.observation.offers(Trait.TWO_LEVELS) and fit.observation.offers(Trait.SAMPLE_MOMENTS):
        composites = LevelComposites(structure, keys, fit.sample)
        columns |= rows.inferred(lambda theta: composites.omegas(theta, standardized))
    return labelled(frame(columns), structure.table)


def bifactor_table(
    fit: AnyFit, uncertainty: Uncertainty, general: str | None, standardized: bool, level: float
) -> "DataFrame":
    """The table of bifactor indices, for each general factor and each of its specific ones."""
    structure = fit.structure
    fit.observation.require(capabilities.BIFACTOR_INDICES)
    model = find_bifactor(structure, fit.theta[0], general)
    rows = _FactorRows(fit, uncertainty, model.keys, level)
    columns = rows.names() | {"general": rows.of(model.is_general)}
    columns |= rows.inferred(lambda theta: bifactor_indices(structure, theta, model, standardized))
    columns["puc"] = rows.of(model.uncontaminated_share)
    columns["reversed"] = rows.reversed_items()
    columns |= rows.on_observed_scale("omega_h_observed", standardized)
    return labelled(frame(columns), structure.table)


def htmt_table(fit: AnyFit) -> "DataFrame":
    """The table of heterotrait-monotrait ratios, for each two factors of one level."""
    table = fit.structure.table
    keys = scoring_keys(fit.structure, fit.theta[0])
    pairs = [
        (j, k)
        for j, k in combinations(range(len(table.factors)), 2)
        if table.level_of(table.factors[j]) == table.level_of(table.factors[k])
        and {table.factors[j], table.factors[k]} <= set(fit.observation.scored_factors)
    ]
    if not pairs:
        raise OptionError("HTMT compares factors, so it needs at least two at one level.")
    first, second = (list(numbers) for numbers in zip(*pairs, strict=True))
    columns: dict[str, Any] = {
        "lhs": [table.factors[j] for j in first] * table.group_count,
        "rhs": [table.factors[k] for k in second] * table.group_count,
        "group": [group + 1 for group in range(table.group_count) for _ in pairs],
    }
    ratios = heterotrait_monotrait(fit.sample.joint_cov()[0], keys)
    columns |= {name: by_pair[:, first, second] for name, by_pair in ratios.items()}
    return labelled(frame(columns), table)
