"""Constraints that a model's options add, and how many of its equalities count."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from torchsem._spec.syntax.expression import CONSTANTS, Expression
from torchsem._spec.syntax.statements import Constraint
from torchsem._spec.table import FIXED, ParameterTable
from torchsem.errors import SpecError

_STEP = 1e-6  # Of the central differences that find the equalities' rank.
_RANK_TOLERANCE = 1e-6  # Those differences are good to about 1e-10.
_ATTEMPTS = 20  # At finding a point where every expression is defined.


def effect_coding(
    table: ParameterTable, words: tuple[str, ...], once: Collection[str] = ()
) -> Iterator[Constraint]:
    """Each factor's loadings average 1, and its indicators' intercepts 0, if all are free.

    The words in `once` apply to the first group alone.
    """
    places = {(row.key, row.group): place for place, row in enumerate(table.rows)} if words else {}
    for group in range(table.group_count if words else 0):
        for factor in table.factors:
            items = [r.rhs for r in table.rows if r[:2] == (factor, "=~") and r.group == group]
            sums = {
                "loadings": ([(item, "~", factor) for item in items], len(items)),
                "intercepts": ([(item, "~1", "") for item in items if table.means], 0),
            }
            for keys, total in (sums[word] for word in words if not (group and word in once)):
                own = [places[key, group] for key in keys]
                if own and all(table.rows[place].index >= 0 for place in own):
                    names = Expression.of_sum([table.name(place) for place in own])
                    yield Constraint(names, "==", Expression.of_number(float(total)))


def _differences(
    table: ParameterTable, constraints: list[Constraint], theta: list[float]
) -> list[float]:
    def of_row(name: str) -> float:
        row = table.rows[table.position(name)]
        return row.value if row.index == FIXED else theta[row.index]

    names = {name for each in constraints for name in each.labels}
    names |= {name for each in table.definitions for name in each.expression.labels}
    names -= {each.name for each in table.definitions} | (CONSTANTS.keys() - table.labels.keys())
    known = {name: of_row(name) for name in names}
    for definition in table.definitions:
        known[definition.name] = definition.expression.value(known)
    return [each.left.value(known) - each.right.value(known) for each in constraints]


def equality_rank(table: ParameterTable) -> int:
    """How many of the equalities are independent, judged at an arbitrary θ."""
    constraints, generator = list(table.constraints), np.random.default_rng(0)
    if not constraints:
        return 0
    used = sorted({table.rows[place].index for place in table.constrained_rows} - {FIXED})
    for attempt in range(_ATTEMPTS):
        theta = generator.uniform(0.1, 0.9, table.size + 2) * 3.0 ** (
            attempt % 5 - 2 if attempt else 0
        )
        values = _differences(table, constraints, theta.tolist())
        if all(map(math.isfinite, values)):
            break
    else:
        raise SpecError("The constraints are not defined for any parameters that were tried.")
    slopes = np.zeros((len(constraints), len(used)))
    for column, index in enumerate(used):
        step = _STEP * (np.arange(len(theta)) == index % len(theta))
        up, down = (_differences(table, constraints, (theta + x).tolist()) for x in (step, -step))
        slopes[:, column] = np.nan_to_num(np.subtract(up, down) / (2 * _STEP))
    for constraint, value, own in zip(constraints, values, slopes, strict=True):
        holds = {"==": abs(value) < 1e-12, ">": value >= 0, "<": value <= 0}[constraint.op]
        if not own.any() and not holds:
            raise SpecError(f"'{constraint}' cannot hold: no free parameter changes it.")
    lengths = np.linalg.norm(slopes, axis=1)
    kept = np.array([each.op == "==" for each in constraints]) & (lengths > _RANK_TOLERANCE)
    unit = slopes[kept] / lengths[kept, None]
    return int(np.linalg.matrix_rank(unit, _RANK_TOLERANCE)) if kept.any() else 0
