"""Edited copies of a `ModelSpec`, made by changing its model syntax and parsing it again."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.syntax.lexer import Tokens, quote
from torchsem._spec.syntax.parser import read_statements
from torchsem._spec.syntax.statements import Formula, GroupBlock, Term


def with_terms(spec: ModelSpec, op: str, changed: Callable[[str, Term], Term]) -> ModelSpec:
    """The spec with right-hand terms replaced by `changed(lhs, term)`.

    Only formulas with the operator `op` and a single left-hand variable are changed.
    """
    statements = read_statements(Tokens(str(spec)))
    edited = [
        replace(statement, rhs=tuple(changed(statement.lhs[0], term) for term in statement.rhs))
        if isinstance(statement, Formula) and statement.op == op and len(statement.lhs) == 1
        else statement
        for statement in statements
    ]
    return spec if edited == list(statements) else ModelSpec("\n".join(map(str, edited)))


def with_lines(spec: ModelSpec, lines: Sequence[str]) -> ModelSpec:
    """The spec with `lines` added at its end, or at the end of each `group:` block."""
    if not lines:
        return spec
    new_lines: list[str] = []
    is_in_block = False
    for statement in read_statements(Tokens(str(spec))):
        if isinstance(statement, GroupBlock):
            new_lines += lines if is_in_block else ()
            is_in_block = True
        new_lines.append(str(statement))
    return ModelSpec("\n".join([*new_lines, *lines]))


def with_later_intercepts(spec: ModelSpec, items: Sequence[str], group_count: int) -> ModelSpec:
    """The spec with the intercepts of the ordered `items` at 0 in the first group and free after.

    Intercepts that the syntax already names are left alone.
    """
    settings = ", ".join(["0"] + ["NA"] * (group_count - 1))
    unstated = [name for name in items if (name, "~1", "") not in spec.parsed.parameters]
    return with_lines(spec, [f"{quote(name)} ~ c({settings})*1" for name in unstated])
