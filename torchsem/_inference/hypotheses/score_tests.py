"""Score tests: of each parameter left out (modification indices), and of each tie.

They follow the fit's default test: its weight, and the sandwich variance if it is robust. So each
is χ²₁ under a correct model. The expected changes are those of the estimator's own estimates.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, permutations
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._inference.errors.meat import meat_of
from torchsem._inference.errors.standardising import changed_by_standardising
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses import separate_scores
from torchsem._inference.hypotheses.of_fit import residual_trace, small_sample_factor
from torchsem._inference.hypotheses.separate_scores import LEAST_SHARE, Directions, Release
from torchsem._inference.refits import efficient
from torchsem._linalg.matrices import diagonal
from torchsem._linalg.structured.squares import dense
from torchsem._notes import listing
from torchsem._spec.table import FIXED, ParameterTable, Row
from torchsem._structure.reported.report import standardising_factors
from torchsem._structure.structure import Structure

_CHUNK = 400  # Candidates tested at once; the work for each grows with this number.


class ScoreTest(NamedTuple):
    row: Row
    statistic: float
    change: float
    standardised_change: float


def _released(fit: Fitted, rows: Sequence[Row]) -> Release:
    """Give each of these rows a parameter of its own."""
    table, chosen = fit.structure.table, set(rows)
    kept = [row for row in table.rows if row not in chosen]
    source, held, freed = list(range(table.size)), {row.index for row in kept}, []
    for row in rows:
        if row.index == FIXED or row.index in held:
            source.append(row.index)
            row = row._replace(index=len(source) - 1)
        held.add(row.index)
        freed.append(row)
    structure = fit.structure.for_table(replace(table, rows=(*kept, *freed)))
    return Release(structure, source, list(range(len(kept), len(kept) + len(freed))))


def _slope_variance(
    fit: Fitted, along: Tensor, curvature: Tensor, wide: Fitted, test: str
) -> Tensor:
    """As `test` takes it, for directions in the θ of `wide`."""
    if test == "chisq":
        return curvature
    if test == "scaled" and fit.sample.is_streamed:  # The model's own factor has to serve.
        return curvature * residual_trace(fit) / fit.structure.table.df
    return (dense(meat_of(wide))[0] @ along * along).sum(0) + 0 * curvature


def _in_wider_model(release: Release, fit: Fitted, test: str) -> Directions:
    """Along each tested row, less what the other parameters can absorb."""
    structure, layout = release.structure, release.structure.layout
    source = torch.tensor(release.source, device=fit.theta.device)
    tested = structure.tensor(layout.index[release.tested])
    wide = Fitted(fit.objective.on(structure), release.theta(fit))
    wide.weight = fit.weight
    information = dense(wide.information)[0]
    pooled = information.new_zeros(fit.structure.size + 1, len(tested))
    pooled.index_add_(0, source % len(pooled), information[:, tested])
    along = torch.nn.functional.pad(-(fit.bread @ pooled[None, :-1])[0], (0, 0, 0, 1))[source]
    along[tested, torch.arange(len(tested), device=source.device)] += 1
    curvature = (information @ along * along).sum(0)
    curvature = curvature.where(curvature > LEAST_SHARE * diagonal(information)[tested], torch.nan)
    variance = _slope_variance(fit, along, curvature, wide, test)
    return Directions(wide.gradient[0] @ along / 2, curvature, variance, diagonal(along[tested]))


def _statistics_and_changes(
    fit: Fitted, test: str, directions: Callable[[Fitted, str], Directions]
) -> tuple[Tensor, Tensor]:
    """The changes are the fit's own, so they need no robust variance."""
    source = efficient(fit) if test == "residual" else fit
    tested = directions(source, test)
    own = tested if source is fit else directions(fit, "chisq")
    variance = tested.variance * (small_sample_factor(fit.sample) if test == "residual" else 1)
    statistics = source.sample.effective_n * tested.slope.square() / variance
    return statistics, -own.slope / own.curvature * own.own_step


def _are_separable(fit: Fitted, test: str) -> bool:
    """Whether a row's score is that of its own derivative, from its own group's rows."""
    sample = fit.sample
    if fit.structure.has_derived_entries or changed_by_standardising(fit) or sample.is_streamed:
        return False
    if sample.clusters_span_groups:
        return False
    return test != "scaled" or sample.influence is not None


def _ranked(fit: Fitted, rows: Sequence[Row], test: str) -> list[ScoreTest]:
    """Of the rows that would be identified."""
    directions, size = _in_wider_model, max(_CHUNK, fit.structure.size)
    if rows and _are_separable(fit, test):
        directions, size = separate_scores.directions, len(rows)
    found: list[ScoreTest] = []
    for chunk in (rows[start : start + size] for start in range(0, len(rows), size)):
        release = _released(fit, chunk)
        statistics, changes = _statistics_and_changes(fit, test, partial(directions, release))
        m = release.structure.matrices(release.theta(fit))
        factors = standardising_factors(release.structure, m, "all")
        standardised = changes * (factors[0] * factors[1])[0, release.tested]
        found += map(ScoreTest, chunk, statistics.tolist(), changes.tolist(), standardised.tolist())
    return sorted((x for x in found if x.statistic >= 0), key=lambda each: -each.statistic)


def _left_out(structure: Structure) -> Iterator[Row]:
    """Every fixed row, then the loadings, paths and covariances that the model could have."""
    table, structural = structure.table, structure.layout.structural
    indicators = {row.rhs for row in table.rows if row.op == "=~"}
    items = [name for name in table.observed if name in indicators]
    regressed = {name for row in table.rows if row.op == "~" for name in (row.lhs, row.rhs)}
    predictors = {row.rhs for row in table.rows if row.op == "~"} - indicators
    cells = [(f, "=~", x) for f in table.factors for x in items]
    cells += [(a, "~", b) for a, b in permutations(structural, 2) if {a, b} <= regressed]
    cells += [(x, "~", z) for z in table.observed if z in predictors for x in items]
    cells += [(a, "~~", b) for a, b in combinations(structural, 2)]
    cells += [
        (a, "~~", b) for a, b in combinations(table.observed, 2) if not {a, b} & {*table.exogenous}
    ]
    cells = [c for c in cells if table.level_of(c[0]) == table.level_of(c[2])]
    fixed = table.fixed_predictors  # Nothing may explain one, or covary with it.
    cells = [c for c in cells if c[0] not in fixed and (c[1] != "~~" or c[2] not in fixed)]
    yield from (row for row in table.rows if row.index == FIXED)
    seen = {(row.key, row.group) for row in table.rows}
    for group in range(table.group_count):
        for cell in cells:
            if ((row := Row(*cell, group, FIXED)).key, group) not in seen:
                seen.add((row.key, group))
                yield row


def modification_indices(fit: Fitted, test: str) -> list[ScoreTest]:
    """Largest first. `test` is the fit's default test."""
    is_shown = fit.structure.table.is_shown
    return _ranked(fit, [x for x in _left_out(fit.structure) if is_shown(*x[:3])], test)


def ties(table: ParameterTable) -> dict[Row, str]:
    """The rows that can leave a tie or a labelled fixed value, and what holds each."""
    members = defaultdict(list)
    for position, row in enumerate(table.rows):
        members[row.index].append(position)
    found = {row: f"{row.value:g}" for row in table.rows if row.index == FIXED and row.label}
    for index, positions in members.items():
        if index >= 0 and len(positions) > 1:
            names = {position: table.name(position) for position in positions}
            # Between two there is one test. Among more, the first may be the odd one out.
            for position in positions[len(positions) == 2 :]:
                others = (names[other] for other in positions if other != position)
                found[table.rows[position]] = listing(others, 3)
    return found


def equality_score_tests(fit: Fitted, test: str) -> list[ScoreTest]:
    """Largest first. Each releases one row and keeps every other tie."""
    return _ranked(fit, list(ties(fit.structure.table)), test)


def _leaving_constraints(fit: Fitted, test: str) -> Directions:
    """Along the direction that changes one stated constraint by 1, and keeps the others."""
    assert fit.normals is not None
    normals, units = fit.normals[0], fit.objective.units(fit.jacobian)[0]
    first = len(normals) - len(fit.structure.table.constraints)
    lengths = (normals * units).norm(dim=1, keepdim=True).clamp(min=1e-300)
    inverse = units[:, None] * torch.linalg.pinv(normals * units / lengths, rtol=1e-6) / lengths.mT
    whole = inverse[:, first:]
    is_alone = (diagonal(normals[first:] @ whole) - 1).abs() < 1e-6  # No other one implies it.
    information = dense(fit.information)[0]
    along = whole - dense(fit.bread)[0] @ information @ whole
    curvature, gross = ((information @ x * x).sum(0) for x in (along, whole))
    curvature = curvature.where(is_alone & (curvature > LEAST_SHARE * gross), torch.nan)
    variance = _slope_variance(fit, along, curvature, fit, test)
    return Directions(fit.gradient[0] @ along / 2, curvature, variance, torch.ones_like(gross))


def constraint_score_tests(fit: Fitted, test: str) -> list[ScoreTest]:
    """Of those that restrict the fit. The change is in the left side less the right."""
    if not (constraints := fit.structure.table.constraints):
        return []
    statistics, changes = _statistics_and_changes(fit, test, _leaving_constraints)
    parts = zip(constraints, statistics.tolist(), changes.tolist(), strict=True)
    return [
        ScoreTest(
            Row(x.left.text, x.op, x.right.text, -1, FIXED),
            value,
            -change if x.op == "<" else change,
            math.nan,
        )
        for x, value, change in parts
        if value >= 0
    ]
