"""The constraints of effect coding, and the count of a model's independent equality constraints.

θ is the vector of free parameters. Each independent equality adds a degree of freedom.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np

from torchsem._spec.syntax.expression import CONSTANTS, Expression
from torchsem._spec.syntax.statements import Constraint
from torchsem._spec.table import FIXED, ParameterTable
from torchsem.errors import SpecError

_STEP = 1e-6  # The step of the central differences that find the equalities' rank.
_RANK_TOLERANCE = 1e-6  # Those differences are good to about 1e-10.
_ATTEMPTS = 20  # Random points to try, since log() and the like are not defined everywhere.


def effect_coding(
    table: ParameterTable, words: tuple[str, ...], once: Collection[str] = ()
) -> Iterator[Constraint]:
    """Yield constraints that make each factor's loadings average 1 and its items' intercepts 0.

    This is the effect coding of Little, Slegers and Card (2006). `words` says which of "loadings"
    and "intercepts" to code, and those also in `once` are coded in the first group alone. A set of
    loadings or intercepts is coded only if all of it is free.
    """
    places = {(row.key, row.group): place for place, row in enumerate(table.rows)} if words else {}
    for group in range(table.group_count if words else 0):
        for factor in table.factors:
            items = [
                row.rhs for row in table.rows if row[:2] == (factor, "=~") and row.group == group
            ]
            sums = {
                "loadings": ([(item, "~", factor) for item in items], len(items)),
                "intercepts": ([(item, "~1", "") for item in items if table.means], 0),
            }
            for keys, total in (sums[word] for word in words if not (group and word in once)):
                coded_rows = [places[key, group] for key in keys]
                if coded_rows and all(table.rows[place].index >= 0 for place in coded_rows):
                    names = Expression.of_sum([table.name(place) for place in coded_rows])
                    yield Constraint(names, "==", Expression.of_number(float(total)))


def _differences(
    table: ParameterTable, constraints: list[Constraint], theta: list[float]
) -> list[float]:
    """Each constraint's left side minus its right side, at `theta`."""

    def value_of_row(name: str) -> float:
        row = table.rows[table.position(name)]
        return row.value if row.index == FIXED else theta[row.index]

    names = {name for constraint in constraints for name in constraint.labels}
    names |= {name for definition in table.definitions for name in definition.expression.labels}
    constant_names = CONSTANTS.keys() - table.labels.keys()  # A label hides a constant.
    names -= {definition.name for definition in table.definitions} | constant_names
    known = {name: value_of_row(name) for name in names}
    for definition in table.definitions:
        known[definition.name] = definition.expression.value(known)
    return [
        constraint.left.value(known) - constraint.right.value(known) for constraint in constraints
    ]


def equality_rank(table: ParameterTable) -> int:
    """Count the independent equalities in `table.constraints`: their Jacobian's rank at a random θ.

    Raises `SpecError` if the constraints are undefined at every θ tried, or if one is violated and
    no free parameter changes it.
    """
    constraints = list(table.constraints)
    generator = np.random.default_rng(0)
    if not constraints:
        return 0
    used_indices = sorted({table.rows[place].index for place in table.constrained_rows} - {FIXED})
    for attempt in range(_ATTEMPTS):
        magnitude = 3.0 ** (attempt % 5 - 2 if attempt else 0)  # Retries range from 1/9 to 9.
        # Two further elements give the index DERIVED, which is -2, a value of its own.
        theta = generator.uniform(0.1, 0.9, table.size + 2) * magnitude
        values = _differences(table, constraints, theta.tolist())
        if all(map(math.isfinite, values)):
            break
    else:
        raise SpecError("The constraints are not defined for any parameters that were tried.")
    jacobian = np.zeros((len(constraints), len(used_indices)))
    for column, index in enumerate(used_indices):
        step = _STEP * (np.arange(len(theta)) == index % len(theta))
        up, down = (
            _differences(table, constraints, (theta + shift).tolist()) for shift in (step, -step)
        )
        jacobian[:, column] = np.nan_to_num(np.subtract(up, down) / (2 * _STEP))
    for constraint, value, gradient in zip(constraints, values, jacobian, strict=True):
        holds = {"==": abs(value) < 1e-12, ">": value >= 0, "<": value <= 0}[constraint.op]
        if not gradient.any() and not holds:
            raise SpecError(f"'{constraint}' cannot hold: no free parameter changes it.")
    lengths = np.linalg.norm(jacobian, axis=1)
    kept = np.array([constraint.op == "==" for constraint in constraints]) & (
        lengths > _RANK_TOLERANCE
    )
    unit_gradients = jacobian[kept] / lengths[kept, None]
    return int(np.linalg.matrix_rank(unit_gradients, _RANK_TOLERANCE)) if kept.any() else 0
