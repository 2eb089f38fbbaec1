"""The options of a penalty path, checked before any work is done."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsem._notes import check_choice, check_count, suggestion, warn_unused
from torchsem._options import PenaltyName, choices
from torchsem._spec.groups import named_parameters
from torchsem._spec.parsed import describe
from torchsem._spec.table import ParameterTable
from torchsem._structure.layout import Array
from torchsem.errors import OptionError, SpecError

_GAMMA = 3.0  # The usual choice for the minimax concave penalty (MCP) at a loss curvature of 1.
# The defaults of a path's fits. That of `se` only repeats `fit`'s. A penalised fit takes Newton's
# steps, and needs far fewer than `fit` allows.
PATH_DEFAULTS = {"se": "auto", "max_iterations": 300}
_FOLDS = 5  # For cv=True.


@dataclass(frozen=True)
class PathOptions:
    """The checked arguments of `SEMModule.fit_path`. That method documents them."""

    penalize: tuple[str, ...]
    penalty: str
    strengths: int | list[float]  # how many, or their values in descending order
    gamma: float  # MCP stops shrinking beyond gamma × the strength.
    cv: int | None
    refit: bool
    seed: int
    progress: bool | None


def checked_path_options(
    penalize: tuple[str, ...],
    penalty: str,
    strengths: Any,
    gamma: float | None,
    cv: int | None,
    refit: bool | None,
    seed: int,
    progress: bool | None,
) -> PathOptions:
    """Check the arguments of `SEMModule.fit_path`, and fill in their defaults."""
    check_choice("penalty", penalty, choices(PenaltyName))
    check_choice("refit", refit, (None, True, False))
    check_choice("progress", progress, (None, True, False))
    check_count("seed", seed, 0)
    if not penalize:
        raise OptionError('penalize must name at least one parameter, such as "f1 =~ x5".')
    if refit and penalty == "ridge":
        raise OptionError("The ridge sets nothing to zero, so refit=True would undo it.")
    if gamma is not None and not (isinstance(gamma, float | int) and 1 < gamma < math.inf):
        raise OptionError(f"gamma must be a number above 1, not {gamma!r}.")
    if gamma is not None and penalty != "mcp":
        warn_unused(f"gamma={gamma}", 'it needs penalty="mcp"')
    if isinstance(cv, bool):
        cv = _FOLDS if cv else None
    if cv is not None:
        check_count("cv", cv, 2)
    refit = penalty != "ridge" if refit is None else refit
    return PathOptions(
        penalize, penalty, _strengths(strengths), gamma or _GAMMA, cv, refit, seed, progress
    )


def _strengths(given: Any) -> int | list[float]:
    """The argument `strengths`, checked: a count, or a list in descending order."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, int):
        check_count("strengths", given)
        return given
    values = list(given) if isinstance(given, list | tuple) else [given]
    if not values or not all(
        isinstance(value, float | int) and 0 <= value < math.inf for value in values
    ):
        raise OptionError(f"strengths must be a count, or numbers of at least 0, not {given!r}.")
    return sorted(map(float, values), reverse=True)


def _rows_named(table: ParameterTable, name: str) -> list[int]:
    """The positions in the parameter table that one entry of `penalize` names.

    Model syntax names its parameters in every group. A label or an entry of `parameter_names` names
    one row. A position beyond the last row is that of a `:=` definition.
    """
    try:
        keys = set() if name in table.labels else named_parameters([name])
    except SpecError:
        keys = set()
    if not keys:
        return [table.position(name)]
    if unknown := keys - {row.key for row in table.rows}:
        hint = suggestion(name, table.parameter_names)
        raise OptionError(
            f"penalize names {name!r}, but the model has no {describe(*min(unknown))}. Write "
            f"each candidate in the model text.{hint}"
        )
    return [position for position, row in enumerate(table.rows) if row.key in keys]


def chosen_parameters(table: ParameterTable, names: tuple[str, ...]) -> Array:
    """A boolean mask, (q,), of the free parameters θ that `names` asks to penalise."""
    chosen = np.zeros(table.size, bool)
    for name in names:
        for position in _rows_named(table, name):
            if position >= len(table.rows) or (row := table.rows[position]).index < 0:
                raise OptionError(f"{name!r} is not a free parameter, so it cannot be penalised.")
            if row.is_variance:
                raise OptionError(f"{name!r} is a variance, which cannot be penalised.")
            chosen[row.index] = True
    return chosen
