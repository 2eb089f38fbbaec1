"""The estimates that a result reports, as differentiable functions of the free parameters θ.

The `scale` "raw" leaves the estimates as they are, "latent" standardises the factors, and "all" the
observed variables too. A variable whose variance is not positive cannot be standardised. So
multipliers come with a marker, which is NaN there and otherwise 1, and is added rather than
multiplied in so that an undefined value cannot spoil the derivatives of the others.

`m` is the model's matrices at θ, and G the number of groups.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal
from torchsem._notes import check_choice
from torchsem._options import Scale, choices
from torchsem._spec.syntax.expression import Expression
from torchsem._spec.table import ParameterTable
from torchsem._structure.factor_scales import multipliers
from torchsem._structure.layout import REGRESSION, SCALE, Array, Layout
from torchsem._structure.structure import Matrices, Structure

SCALES = choices(Scale)
# The functions of `:=` expressions, by R's names, that torch lacks or names otherwise.
_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "dnorm": lambda x: (-x * x / 2).exp() / math.sqrt(2 * math.pi),
    "pnorm": torch.special.ndtr,
    "qnorm": torch.special.ndtri,
    "plogis": torch.sigmoid,
    "qlogis": torch.logit,
}


def standardising_scales(
    structure: Structure, variances: Tensor, scale: str
) -> tuple[Tensor, Tensor]:
    """Each variable's multiplier on this scale, and its marker, both in the shape of `variances`.

    `variances`, (..., G, variables), has the observed variables and then the factors.
    """
    check_choice("scale", scale, SCALES)
    start = {"raw": variances.shape[-1], "latent": structure.p, "all": 0}[scale]
    wanted = structure.tensor(np.arange(variances.shape[-1]) >= start)
    if structure.has_varying_rows:  # A variable that depends on one has no single variance.
        variances = variances.masked_fill(structure.tensor(structure.layout.has_varying_moments), 0)
    scaling, undefined = _unit_variance(variances, wanted)
    return structure.standardising(scaling), structure.standardising(undefined)


def _unit_variance(variances: Tensor, wanted: Tensor | bool) -> tuple[Tensor, Tensor]:
    """1 / √variance where that is `wanted` and defined, and otherwise 1; and the marker."""
    usable = wanted & (variances > 0)
    undefined = torch.ones_like(variances).masked_fill(wanted & ~usable, torch.nan)
    return torch.where(usable, variances, 1).rsqrt(), undefined


def standardising_factors(structure: Structure, m: Matrices, scale: str) -> tuple[Tensor, Tensor]:
    """The multiplier that puts each row of the table on this scale, and its marker, (..., rows)."""
    total, total_marker = standardising_scales(structure, structure.total_variances(m), scale)
    # As in lavaan, a covariance becomes the correlation of the two residuals.
    residuals = structure.row_values(m)[..., structure.tensor(structure.layout.variance_row)]
    residual, residual_marker = standardising_scales(structure, residuals, scale)
    return multipliers(structure, total, residual), multipliers(
        structure, total_marker, residual_marker
    )


def reported_rows(structure: Structure, m: Matrices, scale: str) -> Tensor:
    """Each table row's value on this scale, (..., rows). A row that is fixed at 0 is never NaN."""
    values = structure.row_values(m)
    if scale == "raw":
        return values
    factors, marker = standardising_factors(structure, m, scale)
    if scale == "all" and structure.layout.has_scales:  # A standardised item has no scale left.
        is_scale = structure.tensor(structure.layout.kind == SCALE)
        values = values.masked_fill(is_scale, 1)
        factors = factors.masked_fill(is_scale, 1)
    return values * factors + (marker - 1).masked_fill(
        structure.tensor(structure.layout.is_zero), 0
    )


def evaluate(expression: Expression, labels: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """An expression's value, given its labels' values. Numbers become tensors shaped as `like`."""
    return expression.evaluate(
        labels,
        lambda number: torch.full_like(like, number),
        lambda name, x: (_FUNCTIONS.get(name) or getattr(torch, name))(x),
    )


def defined(table: ParameterTable, rows: Tensor) -> list[Tensor]:
    """The value of each `:=` definition, (...), from the rows' values, (..., rows)."""
    if not table.definitions:
        return []
    used = {label for definition in table.definitions for label in definition.expression.labels}
    known = {label: rows[..., i] for label, i in table.labels.items() if label in used}
    for definition in table.definitions:
        known[definition.name] = evaluate(definition.expression, known, rows[..., 0])
    return [known[definition.name] for definition in table.definitions]


def reported(structure: Structure, theta: Tensor, scale: str) -> Tensor:
    """The table's rows and then the `:=` definitions on this scale, (..., rows + definitions)."""
    rows = reported_rows(structure, structure.matrices(theta), scale)
    return torch.cat([rows, *(value.unsqueeze(-1) for value in defined(structure.table, rows))], -1)


def factor_correlations(structure: Structure, theta: Tensor) -> Tensor:
    """The correlation of each pair of factors i < j, (..., G, pairs); NaN where it is undefined."""
    count = len(structure.table.factors)
    i, j = torch.triu_indices(count, count, 1, device=theta.device)
    cov = structure.matrices(theta).factor_cov
    scaling, undefined = _unit_variance(diagonal(cov)[..., :count], True)
    undefined = undefined + structure.nan_if_varying(theta)[:, structure.p :]
    zero_or_nan = undefined[..., i] - undefined[..., j]
    return cov[..., i, j] * scaling[..., i] * scaling[..., j] + zero_or_nan


def _paths_among(layout: Layout, is_chosen: Array) -> Array:
    """Which paths among the structural variables the chosen rows are, (G, from, to)."""
    cells = layout.slot - layout.sizes[0]
    rows = (layout.kind <= REGRESSION) & is_chosen & (cells >= 0)
    paths = np.zeros((len(layout.variance_row), layout.r, layout.r), bool)
    paths[layout.group[rows], cells[rows] // layout.r, cells[rows] % layout.r] = True
    return paths


def linked(layout: Layout) -> Array:
    """Whether some chain of paths leads from one structural variable to another, (G, from, to)."""
    chains = _paths_among(layout, ~layout.is_zero | layout.is_varying)
    for _ in range(layout.r.bit_length()):  # Each squaring doubles the chains' greatest length.
        chains = chains | (chains @ chains)
    return chains


def effects(structure: Structure, theta: Tensor, scale: str) -> tuple[Tensor, Tensor]:
    """Direct and indirect effects among the structural variables, each (..., G, from, to).

    The direct effects are the paths B. The indirect ones are B² + B³ + ... = B²(I − B)⁻¹.
    """
    m = structure.matrices(theta)
    layout = structure.layout
    variables = [layout.names.index(name) for name in layout.structural]
    scaling, undefined = (
        by_variable[..., variables]
        for by_variable in standardising_scales(structure, structure.total_variances(m), scale)
    )
    ratio = scaling.unsqueeze(-2) / scaling.unsqueeze(-1)
    zero_or_nan = undefined.unsqueeze(-2) - undefined.unsqueeze(-1)
    direct, indirect = m.paths * ratio, m.paths @ m.paths @ m.effects * ratio
    if structure.has_varying_rows:  # An effect by way of one differs between rows.
        varying, chains = _paths_among(layout, layout.is_varying), linked(layout)
        by_way_of_one = chains @ varying | (varying | chains @ varying) @ chains
        direct = direct.masked_fill(structure.tensor(varying), torch.nan)
        indirect = indirect.masked_fill(structure.tensor(by_way_of_one), torch.nan)
    return direct + zero_or_nan, indirect + zero_or_nan
