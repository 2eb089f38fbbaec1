"""Modification indices: for each parameter left out, the score test of adding it alone.

The score's variance is the sandwich's unless the estimator is efficient, so an index is χ²₁
under a correct model for BW too.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, permutations
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._inference.fitted import Fitted
from torchsem._linalg.matrices import diagonal
from torchsem._solvers.objective import Objective
from torchsem._spec.table import FIXED, ParameterTable, Row
from torchsem._structure.report import stretches
from torchsem._structure.rescale import multipliers
from torchsem._structure.structure import Structure

_CHUNK = 400


class Modification(NamedTuple):
    row: Row
    mi: float
    change: float
    standardised_change: float


def _candidates(structure: Structure) -> Iterator[Row]:
    """Every fixed row, then the loadings, paths and covariances that the model could have."""
    table, structural = structure.table, structure.layout.structural
    indicators = {row.rhs for row in table.rows if row.op == "=~"}
    items = [name for name in table.observed if name in indicators]
    regressed = {name for row in table.rows if row.op == "~" for name in (row.lhs, row.rhs)}
    cells = [(f, "=~", x) for f in table.factors for x in items]
    cells += [(a, "~", b) for a, b in permutations(structural, 2) if {a, b} <= regressed]
    cells += [(a, "~~", b) for a, b in combinations(structural, 2)]
    cells += [(a, "~~", b) for a, b in combinations(items, 2)]
    yield from (row for row in table.rows if row.index == FIXED)
    seen = {(row.key, row.group) for row in table.rows}
    for group in range(table.group_count):
        for cell in cells:
            if ((row := Row(*cell, group, FIXED)).key, group) not in seen:
                seen.add((row.key, group))
                yield row


def _freeing(table: ParameterTable, rows: list[Row]) -> ParameterTable:
    chosen = set(rows)
    kept = tuple(row for row in table.rows if row not in chosen)
    freed = tuple(row._replace(index=table.size + k) for k, row in enumerate(rows))
    return replace(table, rows=kept + freed)


def _score_tests(fit: Fitted, rows: list[Row]) -> tuple[Tensor, Tensor, Tensor]:
    q, structure = (
        fit.structure.size,
        Structure(_freeing(fit.structure.table, rows), fit.theta.device),
    )
    theta = torch.cat([fit.theta, fit.theta.new_tensor([[row.value for row in rows]])], -1)
    wide = Fitted(Objective(structure, fit.discrepancy), theta)
    wide.weight = fit.weight
    information = wide.objective.information(wide.weight, wide.tangent)[0]
    # Each candidate's direction, less what the other parameters can absorb.
    identity = torch.eye(len(rows), dtype=theta.dtype, device=theta.device)
    directions = torch.cat([-fit.bread[0] @ information[:q, q:], identity])
    curvature = variance = (information @ directions * directions).sum(0)
    if not fit.discrepancy.is_efficient:
        variance = (wide.meat()[0] @ directions * directions).sum(0)
    slope = wide.objective.evaluate(theta).gradient[0] @ directions / 2
    identified = curvature > 1e-9 * diagonal(information)[q:]
    index = (fit.sample.effective_n * slope.square() / variance).masked_fill(~identified, torch.nan)
    stretch, undefined = stretches(structure, structure.total_variances(wide.matrices), "all")
    change = -slope / curvature
    return index, change, change * multipliers(structure, stretch * undefined)[0, -len(rows) :]


def modification_indices(fit: Fitted) -> list[Modification]:
    """For the candidates that would be identified, largest first."""
    rows, found = list(_candidates(fit.structure)), []
    size = max(_CHUNK, fit.structure.size)
    for start in range(0, len(rows), size):
        chunk = rows[start : start + size]
        columns = (values.tolist() for values in _score_tests(fit, chunk))
        found += [Modification(*each) for each in zip(chunk, *columns, strict=True)]
    return sorted((each for each in found if each.mi >= 0), key=lambda each: -each.mi)
