"""The rows that moderators and latent classes add to a parameter table, and their covariates.

A covariate is a column that changes each row's parameters, and whose own distribution is not
modelled: a coefficient from `data()`, a moderator, or a predictor of the classes.

    parameter = base + slope · moderator        variance = base · exp(slope · moderator)
    log(P(class k) / P(class 1)) = intercept + slopes · predictors
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torchsem._notes import listing, suggestion
from torchsem._spec.groups import GROUP_EQUAL, equality_word, named_parameters
from torchsem._spec.parsed import describe
from torchsem._spec.table import DERIVED, FIXED, LOGIT, MODERATED, ParameterTable, Row
from torchsem._wording import option
from torchsem.errors import OptionError, SpecError

# Fixed at 0 and 1, these only set a factor's origin and unit where the moderator is 0.
_MODERATED_EVEN_IF_FIXED = ("means", "lv.variances")


def checked_moderators(moderators: Any) -> dict[str, tuple[str, ...]]:
    """The argument `moderators`, with a tuple of words or parameters for each column."""
    example = '{"age": ["loadings", "x2 ~ 1"]}'
    if not isinstance(moderators, Mapping | None):
        raise OptionError(f"moderators must be a dict such as {example}, not {moderators!r}.")
    checked = {}
    for name, given in (moderators or {}).items():
        entries = [given] if isinstance(given, str) else given
        is_list = isinstance(entries, Sequence) and all(isinstance(x, str) for x in entries)
        if not (isinstance(name, str) and is_list and entries):
            raise OptionError(f"moderators must list what each column moderates, as in {example}.")
        checked[name] = tuple(entries)
    return checked


def _of_word(table: ParameterTable, word: str) -> list[Row]:
    """The rows that one of `group_equal`'s words stands for.

    An ordered item's thresholds move together, by way of its intercept.
    """
    rows = []
    for row in table.rows:
        own_word = equality_word(row.lhs, row.op, row.rhs, table.factors)
        if row.op == "~1" and row.lhs in table.ordered:
            is_chosen = word in ("intercepts", "thresholds")
        else:
            sets_scale = word in _MODERATED_EVEN_IF_FIXED and row.index == FIXED
            may_be_moderated = row.index >= 0 or sets_scale
            is_chosen = own_word == word and may_be_moderated and row.op != "|"
            is_chosen &= not (row.is_variance and row.is_zero)
        if is_chosen and row.lhs not in table.exogenous:
            rows.append(row)
    return rows


def _moderated_rows(table: ParameterTable, moderator: str, entries: Sequence[str]) -> list[Row]:
    rows = []
    for entry in entries:
        if entry in GROUP_EQUAL:
            chosen = _of_word(table, entry)
        elif any(sign in entry for sign in "~|"):
            keys = named_parameters([entry])
            chosen = [row for row in table.rows if row.key in keys]
            if absent := keys - {row.key for row in chosen}:
                names = listing(sorted(describe(*key) for key in absent))
                raise SpecError(f"{moderator} moderates {names}, which the model does not have.")
        else:
            hint = suggestion(entry, GROUP_EQUAL)
            raise OptionError(
                f"{entry!r} is no parameter, and not one of {listing(GROUP_EQUAL)}.{hint}"
            )
        if not chosen:
            raise SpecError(
                f"{moderator} moderates the {entry}, and the model has none that are free."
            )
        rows += chosen
    for row in rows:
        is_threshold_or_scale = row.op in ("|", "~*~") or row.index == DERIVED
        if is_threshold_or_scale or row.varies_by or row.lhs in table.exogenous:
            raise SpecError(
                f"'{describe(*row[:3])}' cannot be moderated. Loadings, paths, intercepts, "
                "variances and covariances can, unless they come from data() or belong to a "
                "predictor."
            )
    return list(dict.fromkeys(rows))


def _slopes(table: ParameterTable, moderators: Mapping[str, Sequence[str]]) -> Iterator[Row]:
    """A slope for each moderated row. Rows that are constrained equal have equal slopes."""
    indices: dict[object, int] = {}
    for moderator, entries in moderators.items():
        for row in _moderated_rows(table, moderator, entries):
            same_for = (moderator, row.index if row.index >= 0 else row)
            index = indices.setdefault(same_for, table.size + len(indices))
            yield Row(describe(*row[:3]), MODERATED, moderator, row.group, index)


def _logits(table: ParameterTable, predictors: Sequence[str]) -> Iterator[Row]:
    index = table.size
    for group in range(1, table.classes):
        for name in ("1", *predictors):
            yield Row("class", LOGIT, name, group, index)
            index += 1


def with_covariates(
    table: ParameterTable,
    moderators: Mapping[str, Sequence[str]],
    class_predictors: Sequence[str],
    column_order: Sequence[str] | None,
) -> ParameterTable:
    """The table with its moderators' slopes, its classes' logits, and their columns."""
    varying = (row for row in table.listed_rows if row.varies_by)
    supplied = [row for row in varying if row.varies_by not in table.factors]  # by data()
    supplying = (row.varies_by for row in supplied)
    names = tuple(dict.fromkeys([*supplying, *moderators, *class_predictors]))
    if not (names or table.classes):
        return table
    if class_predictors and not table.classes:
        raise OptionError(f"{option('class_predictors')} needs {option('classes')}.")
    explained = {*table.observed, *table.factors} - set(table.exogenous)
    if modelled := [name for name in names if name in explained]:
        raise SpecError(
            f"The model explains {listing(modelled)}, so that cannot also change its parameters. "
            "Only a predictor or a column outside the model can."
        )
    if table.rotations and (supplied or moderators):
        raise OptionError("Exploratory factors cannot be combined with data() or moderators.")
    if len({(row.key, row.varies_by) for row in supplied}) * table.group_count != len(supplied):
        raise SpecError("A coefficient from data() must come from the same column in every group.")
    table = replace(table, rows=(*table.rows, *_slopes(table, moderators)))
    table = replace(table, rows=(*table.rows, *_logits(table, class_predictors)), covariates=names)
    columns = tuple(dict.fromkeys([*(column_order or table.columns), *names]))
    return replace(table, source_columns=columns) if names else table
