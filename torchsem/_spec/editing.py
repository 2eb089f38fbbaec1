"""Changed copies of a model text."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.syntax.lexer import Tokens, quote
from torchsem._spec.syntax.parser import read_statements
from torchsem._spec.syntax.statements import Formula, GroupBlock, Term


def with_terms(spec: ModelSpec, op: str, changed: Callable[[str, Term], Term]) -> ModelSpec:
    """Pass each right-hand term of the formulas with this operator through `changed(lhs, term)`."""
    statements = read_statements(Tokens(str(spec)))
    edited = [
        replace(x, rhs=tuple(changed(x.lhs[0], term) for term in x.rhs))
        if isinstance(x, Formula) and x.op == op and len(x.lhs) == 1
        else x
        for x in statements
    ]
    return spec if edited == list(statements) else ModelSpec("\n".join(map(str, edited)))


def with_lines(spec: ModelSpec, lines: Sequence[str]) -> ModelSpec:
    """Add the lines at the end of the text, or at the end of each `group:` block."""
    if not lines:
        return spec
    text: list[str] = []
    is_in_block = False
    for statement in read_statements(Tokens(str(spec))):
        if isinstance(statement, GroupBlock):
            text += lines if is_in_block else ()
            is_in_block = True
        text.append(str(statement))
    return ModelSpec("\n".join([*text, *lines]))


def with_later_intercepts(spec: ModelSpec, items: Sequence[str], group_count: int) -> ModelSpec:
    """Free these ordered items' intercepts in every group but the first, where they stay 0."""
    settings = ", ".join(["0"] + ["NA"] * (group_count - 1))
    unstated = [name for name in items if (name, "~1", "") not in spec.parsed.parameters]
    return with_lines(spec, [f"{quote(name)} ~ c({settings})*1" for name in unstated])
