"""Two levels as one model, whose covariance matrix has a block for each.

A variable or factor that the text names at both levels becomes two. Its part between clusters
has a name that ends in `BETWEEN`.
"""

from collections.abc import Sequence
from dataclasses import replace

from torchsem._spec.syntax.statements import Fault, Formula, GroupBlock, LevelBlock, Statement

BETWEEN = "@2"


def plain_name(name: str) -> str:
    return name.removesuffix(BETWEEN)


def as_one_model(
    statements: Sequence[Statement], fault: Fault
) -> tuple[list[Statement], frozenset[str]]:
    """The statements without `level:`, and the names that belong to level 2."""
    levels, level, names = [], 0, {1: set[str](), 2: set[str]()}
    for statement in statements:
        if isinstance(statement, LevelBlock | GroupBlock):
            level = statement.level if isinstance(statement, LevelBlock) else 0
        elif isinstance(statement, Formula):
            if not level:
                message = "With 'level:' blocks, each formula goes in one, after any 'group:'."
                raise fault(message, statement.position)
            own = {*statement.lhs, *(term.name for term in statement.rhs if term.name)}
            if any(name.endswith(BETWEEN) for name in own):
                raise fault(f"With two levels, no name may end in {BETWEEN}.", statement.position)
            names[level] |= own
        levels.append(level)
    if not (names[1] and names[2]):
        raise fault("A two-level model needs formulas under both 'level: 1' and 'level: 2'.", 0)
    new = {name: name + BETWEEN if name in names[1] else name for name in names[2]} | {"": ""}

    def between(formula: Formula) -> Formula:
        rhs = tuple(term._replace(name=new[term.name]) for term in formula.rhs)
        block = formula.efa and formula.efa + BETWEEN
        return replace(formula, lhs=tuple(map(new.__getitem__, formula.lhs)), rhs=rhs, efa=block)

    found: list[Statement] = [
        between(x) if own == 2 and isinstance(x, Formula) else x
        for x, own in zip(statements, levels, strict=True)
        if not isinstance(x, LevelBlock)
    ]
    return found, frozenset(new.values()) - {""}
