"""Score tests of omitted parameters (modification indices), and of equality and other constraints.

They follow the fit's default test, which the argument `test` names: its weight, and the sandwich
variance if it is robust. So each is χ²₁ under a correct model. The expected changes are those of
the estimator's own estimates.

Each test has a direction in the free parameters θ. It moves the tested parameter, while the others
adjust to absorb what they can. The statistic is n times the squared slope of the loss in that
direction, over the slope's variance. A row here is a row of the parameter table.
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

from torchsem._inference.alignment import aligned_with
from torchsem._inference.errors.meat import meat_of
from torchsem._inference.errors.standardising import changed_by_standardising
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses import separate_scores
from torchsem._inference.hypotheses.of_fit import residual_trace, small_sample_factor
from torchsem._inference.hypotheses.separate_scores import LEAST_SHARE, Directions, Release
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._inference.refits import efficient
from torchsem._linalg.matrices import diagonal
from torchsem._linalg.structured.squares import dense
from torchsem._notes import listing
from torchsem._spec.table import FIXED, ParameterTable, Row
from torchsem._structure.reported.report import standardising_factors
from torchsem._structure.structure import Structure

SomeFit = Fitted | LikelihoodFit
# An observed information is only as exact as the maximum, and as any integrals in it.
_LEAST_OBSERVED_SHARE = 1e-4
_CHUNK = 400  # Candidates tested at once; the work for each grows with this number.


class ScoreTest(NamedTuple):
    """The score test of one row, with the expected change in its value if it were freed."""

    row: Row
    statistic: float
    change: float
    standardised_change: float
    z: float  # the statistic's root, positive if the tested value should rise


def _released(fit: SomeFit, rows: Sequence[Row]) -> Release:
    """The wider model in which each of `rows` has a free parameter of its own."""
    table = fit.structure.table
    chosen = set(rows)
    kept = [row for row in table.rows if row not in chosen]
    source = list(range(table.size))
    used_indices = {row.index for row in kept}
    freed = []
    for row in rows:
        if row.index == FIXED or row.index in used_indices:
            source.append(row.index)
            row = row._replace(index=len(source) - 1)
        used_indices.add(row.index)
        freed.append(row)
    structure = fit.structure.for_table(replace(table, rows=(*kept, *freed)))
    return Release(structure, source, list(range(len(kept), len(kept) + len(freed))))


def _slope_variance(
    fit: SomeFit, along: Tensor, curvature: Tensor, wide: SomeFit, test: str
) -> Tensor:
    """The variance of the slope in each direction, as `test` estimates it.

    The columns of `along` are the directions, in the θ of `wide`.
    """
    if isinstance(wide, LikelihoodFit):
        # With few units, the observed information in a new direction can be near 0 by chance.
        of_scores = (wide.meat[0] @ along * along).sum(0) + 0 * curvature
        return of_scores.maximum(curvature) if test == "chisq" else of_scores
    if test == "chisq":
        return curvature
    if (
        test == "scaled" and isinstance(fit, Fitted) and fit.sample.is_streamed
    ):  # Reuse the test of fit's scaling factor.
        return curvature * residual_trace(fit) / fit.structure.table.df
    return (dense(meat_of(wide))[0] @ along * along).sum(0) + 0 * curvature


def _least_share(fit: SomeFit) -> float:
    """A candidate with less of its information left than this share would not be identified."""
    return LEAST_SHARE if isinstance(fit, Fitted) else _LEAST_OBSERVED_SHARE


def _usable_curvature(curvature: Tensor, raw: Tensor, along: Tensor, wide: SomeFit) -> Tensor:
    """The curvature in each direction, or NaN where so little of `raw` is left that it is flat."""
    if isinstance(wide, LikelihoodFit):
        # Far from the wider model's maximum the observed curvature can be small or negative. The
        # scores' variance then stands in, or the worst misfit would be left out.
        of_scores = (wide.meat[0] @ along * along).sum(0)
        is_flat = curvature.abs() <= _least_share(wide) * raw.abs()
        curvature = torch.where(curvature < of_scores / 2, of_scores, curvature)
        return curvature.masked_fill(is_flat, torch.nan)
    return curvature.where(curvature > _least_share(wide) * raw, torch.nan)


def _in_wider_model(release: Release, fit: SomeFit, test: str) -> Directions:
    """Each tested row's `Directions`, from the full information matrix of the wider model."""
    structure = release.structure
    layout = release.structure.layout
    source = torch.tensor(release.source, device=fit.theta.device)
    tested = structure.tensor(layout.index[release.tested])
    wide = fit.widened(structure, release.theta(fit))
    information = dense(wide.information)[0]
    # Sum the wider model's parameters into the fitted ones. A last row collects the FIXED.
    cross_information = information.new_zeros(fit.structure.size + 1, len(tested))
    cross_information.index_add_(0, source % len(cross_information), information[:, tested])
    along = torch.nn.functional.pad(-(fit.bread @ cross_information[None, :-1])[0], (0, 0, 0, 1))[
        source
    ]
    along[tested, torch.arange(len(tested), device=source.device)] += 1
    curvature = (information @ along * along).sum(0)
    curvature = _usable_curvature(curvature, diagonal(information)[tested], along, wide)
    variance = _slope_variance(fit, along, curvature, wide, test)
    return Directions(wide.gradient[0] @ along / 2, curvature, variance, diagonal(along[tested]))


def _z_values_and_changes(
    fit: SomeFit, test: str, directions: Callable[[SomeFit, str], Directions]
) -> tuple[Tensor, Tensor]:
    """The signed root of the score statistic, and the expected change, in each of `directions`.

    The changes are those of the fit's own estimator, so they need no robust variance.
    """
    tested_fit = fit
    if test == "residual" and isinstance(fit, Fitted):
        tested_fit = aligned_with(efficient(fit), fit.theta)
    tested = directions(tested_fit, test)
    of_estimator = tested if tested_fit is fit else directions(fit, "chisq")
    variance = tested.variance * (small_sample_factor(fit.sample) if test == "residual" else 1)
    z_values = -tested.slope * (tested_fit.sample.effective_n / variance).sqrt()
    return z_values, -of_estimator.slope / of_estimator.curvature * of_estimator.own_step


def _are_separable(fit: SomeFit, test: str) -> bool:
    """Whether `separate_scores` applies.

    For that, a candidate's score must depend only on its own derivative and its own group's data.
    """
    sample = fit.sample
    if not isinstance(fit, Fitted):
        return False
    if fit.structure.has_derived_entries or changed_by_standardising(fit) or sample.is_streamed:
        return False
    if sample.clusters_span_groups:
        return False
    return test != "scaled" or sample.influence is not None


def _ranked(fit: SomeFit, rows: Sequence[Row], test: str) -> list[ScoreTest]:
    """The score tests of those `rows` that would be identified if freed, largest first."""
    directions: Callable[..., Directions] = _in_wider_model
    chunk_size = max(_CHUNK, fit.structure.size)
    if rows and _are_separable(fit, test):
        directions = separate_scores.directions
        chunk_size = len(rows)
    tests: list[ScoreTest] = []
    for chunk in (rows[start : start + chunk_size] for start in range(0, len(rows), chunk_size)):
        release = _released(fit, chunk)
        z_values, changes = _z_values_and_changes(fit, test, partial(directions, release))
        matrices = release.structure.matrices(release.theta(fit))
        factors = standardising_factors(release.structure, matrices, "all")
        standardised = changes * (factors[0] * factors[1])[0, release.tested]
        columns = (z_values.square(), changes, standardised, z_values)
        tests += map(ScoreTest, chunk, *(column.tolist() for column in columns))
    identified = (score for score in tests if score.statistic >= 0)  # The others are NaN.
    return sorted(identified, key=lambda score: -score.statistic)


def _left_out(structure: Structure) -> Iterator[Row]:
    """Every fixed row, then the loadings, paths and covariances that the model could have."""
    table = structure.table
    structural = structure.layout.structural
    indicators = {row.rhs for row in table.rows if row.op == "=~"}
    items = [name for name in table.observed if name in indicators]
    regressed = {name for row in table.rows if row.op == "~" for name in (row.lhs, row.rhs)}
    predictors = {row.rhs for row in table.rows if row.op == "~"} - indicators
    cells = [(factor, "=~", item) for factor in table.factors for item in items]
    cells += [(a, "~", b) for a, b in permutations(structural, 2) if {a, b} <= regressed]
    cells += [
        (item, "~", predictor)
        for predictor in table.observed
        if predictor in predictors
        for item in items
    ]
    cells += [(a, "~~", b) for a, b in combinations(structural, 2)]
    cells += [
        (a, "~~", b) for a, b in combinations(table.observed, 2) if not {a, b} & {*table.exogenous}
    ]
    cells = [cell for cell in cells if table.level_of(cell[0]) == table.level_of(cell[2])]
    fixed = table.fixed_predictors  # Nothing may explain one, or covary with it.
    cells = [
        cell for cell in cells if cell[0] not in fixed and (cell[1] != "~~" or cell[2] not in fixed)
    ]
    yield from (row for row in table.rows if row.index == FIXED)
    seen = {(row.key, row.group) for row in table.rows}
    for group in range(table.group_count):
        for cell in cells:
            if ((row := Row(*cell, group, FIXED)).key, group) not in seen:
                seen.add((row.key, group))
                yield row


def modification_indices(fit: SomeFit, test: str) -> list[ScoreTest]:
    """The score tests of the fixed and the omitted parameters, largest first."""
    is_shown = fit.structure.table.is_shown
    rows = [row for row in _left_out(fit.structure) if is_shown(*row[:3])]
    if isinstance(fit, LikelihoodFit):
        rows = list(filter(fit.observation.has_likelihood_with, rows))
    return _ranked(fit, rows, test)


def ties(table: ParameterTable) -> dict[Row, str]:
    """The rows that are constrained equal or fixed under a label, with what each equals.

    That is given as text: the fixed value, or the names of the other rows.
    """
    positions_by_index = defaultdict(list)
    for position, row in enumerate(table.rows):
        positions_by_index[row.index].append(position)
    equal_to = {row: f"{row.value:g}" for row in table.rows if row.index == FIXED and row.label}
    for index, positions in positions_by_index.items():
        if index >= 0 and len(positions) > 1:
            names = {position: table.name(position) for position in positions}
            # Between two there is one test. Among more, the first may be the odd one out.
            for position in positions[len(positions) == 2 :]:
                others = (names[other] for other in positions if other != position)
                equal_to[table.rows[position]] = listing(others, 3)
    return equal_to


def equality_score_tests(fit: SomeFit, test: str) -> list[ScoreTest]:
    """The score tests of the rows in `ties`, largest first. Each frees one row and no other."""
    return _ranked(fit, list(ties(fit.structure.table)), test)


def _leaving_constraints(fit: SomeFit, test: str) -> Directions:
    """The `Directions` that each change one stated constraint by 1, and keep the others."""
    assert fit.normals is not None
    normals = fit.normals[0]
    units = fit.units[0]
    first_stated = len(normals) - len(fit.structure.table.constraints)
    lengths = (normals * units).norm(dim=1, keepdim=True).clamp(min=1e-300)
    inverse = units[:, None] * torch.linalg.pinv(normals * units / lengths, rtol=1e-6) / lengths.mT
    raw_directions = inverse[:, first_stated:]
    is_independent = (
        diagonal(normals[first_stated:] @ raw_directions) - 1
    ).abs() < 1e-6  # No other one implies it.
    information = dense(fit.information)[0]
    along = raw_directions - dense(fit.bread)[0] @ information @ raw_directions
    curvature, raw_curvature = (
        (information @ steps * steps).sum(0) for steps in (along, raw_directions)
    )
    curvature = _usable_curvature(curvature, raw_curvature, along, fit).where(
        is_independent, torch.nan
    )
    variance = _slope_variance(fit, along, curvature, fit, test)
    return Directions(
        fit.gradient[0] @ along / 2, curvature, variance, torch.ones_like(raw_curvature)
    )


def constraint_score_tests(fit: SomeFit, test: str) -> list[ScoreTest]:
    """The score tests of the stated constraints that restrict the fit.

    The expected change is in a constraint's left side less its right side.
    """
    if not (constraints := fit.structure.table.constraints):
        return []
    z_values, changes = _z_values_and_changes(fit, test, _leaving_constraints)
    parts = zip(constraints, z_values.tolist(), changes.tolist(), strict=True)
    return [
        ScoreTest(
            Row(constraint.left.text, constraint.op, constraint.right.text, -1, FIXED),
            z**2,
            -change if constraint.op == "<" else change,
            math.nan,
            -z if constraint.op == "<" else z,
        )
        for constraint, z, change in parts
        if not math.isnan(z)
    ]


def release_tests(fit: SomeFit, method: str) -> list[ScoreTest]:
    """The score test of releasing each equality, and then of each other constraint."""
    return [*equality_score_tests(fit, method), *constraint_score_tests(fit, method)]
