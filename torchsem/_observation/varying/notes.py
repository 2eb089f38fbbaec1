"""Warnings of moderation that is allowed, and whose slopes would mislead."""

from collections.abc import Iterator

from torchsem._notes import Note
from torchsem._spec.table import ParameterTable
from torchsem.errors import OptionWarning


def notes_on_moderation(table: ParameterTable) -> Iterator[Note]:
    by_moderator: dict[str, set[tuple[str, str, str]]] = {}
    for slope, target in table.moderated_rows.items():
        by_moderator.setdefault(table.rows[slope].rhs, set()).add(table.rows[target][:3])
    for moderator, moderated in by_moderator.items():
        yield from _without_main_effect(table, moderator, moderated)
        yield from _without_anchor(table, moderator, moderated)


def _without_main_effect(
    table: ParameterTable, moderator: str, moderated: set[tuple[str, str, str]]
) -> Iterator[Note]:
    """A product with an observed predictor also takes up any effect of the moderator itself."""
    outcomes = {lhs for lhs, op, rhs in moderated if op == "~" and rhs in table.observed}
    predicted = {row.lhs for row in table.rows if row[1:3] == ("~", moderator)}
    for outcome in sorted(outcomes - predicted):
        if (outcome, "~1", "") not in moderated:
            message = (
                f"{moderator} moderates a path to {outcome}, and has no main effect on it. That "
                f"can bias the slope, so let it moderate '{outcome} ~ 1' too."
            )
            yield Note(
                message, "no_main_effect", OptionWarning, moderator=moderator, outcome=outcome
            )


def _without_anchor(
    table: ParameterTable, moderator: str, moderated: set[tuple[str, str, str]]
) -> Iterator[Note]:
    """Some item must keep a factor's unit, and its origin, the same as the moderator changes."""
    for factor in table.factors:
        items = {row.rhs for row in table.rows if row[:2] == (factor, "=~") and not row.is_zero}
        together = {
            ("variance", "loading"): {(factor, "~~", factor), *((factor, "=~", x) for x in items)},
            ("mean", "intercept"): {(name, "~1", "") for name in (factor, *items)},
        }
        for (own, of_items), rows in together.items():
            if items and rows <= moderated:
                message = (
                    f"{moderator} moderates the {own} and every {of_items} of {factor}, which the "
                    f"data can hardly tell apart. Leave one item's {of_items} unmoderated."
                )
                yield Note(message, "no_anchor", OptionWarning, moderator=moderator, factor=factor)
