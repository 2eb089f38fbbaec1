"""A two-level model rewritten as one model, whose covariance matrix has a block for each level.

Level 1 is within clusters, and level 2 between them. A variable or factor that the syntax names at
both levels becomes two. Its part between clusters has a name that ends in `BETWEEN`.
"""

from collections.abc import Sequence
from dataclasses import replace

from torchsem._spec.syntax.statements import Fault, Formula, GroupBlock, LevelBlock, Statement

BETWEEN = "@2"


def plain_name(name: str) -> str:
    """A variable's name as the user wrote it, without the suffix of level 2."""
    return name.removesuffix(BETWEEN)


def as_one_model(
    statements: Sequence[Statement], fault: Fault
) -> tuple[list[Statement], frozenset[str]]:
    """Return the statements without their `level:` headings, and the names that belong to level 2.

    Under level 2, names that level 1 has too get the suffix. `fault(message, position)` builds the
    exception for an error in the model syntax.
    """
    levels = []  # of each statement
    level = 0  # outside any `level:` block
    names = {1: set[str](), 2: set[str]()}
    for statement in statements:
        if isinstance(statement, LevelBlock | GroupBlock):
            level = statement.level if isinstance(statement, LevelBlock) else 0
        elif isinstance(statement, Formula):
            if not level:
                message = "With 'level:' blocks, each formula goes in one, after any 'group:'."
                raise fault(message, statement.position)
            mentioned = {*statement.lhs, *(term.name for term in statement.rhs if term.name)}
            if any(name.endswith(BETWEEN) for name in mentioned):
                raise fault(f"With two levels, no name may end in {BETWEEN}.", statement.position)
            names[level] |= mentioned
        levels.append(level)
    if not (names[1] and names[2]):
        raise fault("A two-level model needs formulas under both 'level: 1' and 'level: 2'.", 0)
    level_2_names = {name: name + BETWEEN if name in names[1] else name for name in names[2]} | {
        "": ""
    }

    def renamed(formula: Formula) -> Formula:
        rhs = tuple(term._replace(name=level_2_names[term.name]) for term in formula.rhs)
        block = formula.efa and formula.efa + BETWEEN
        return replace(
            formula, lhs=tuple(map(level_2_names.__getitem__, formula.lhs)), rhs=rhs, efa=block
        )

    merged: list[Statement] = [
        renamed(statement) if level == 2 and isinstance(statement, Formula) else statement
        for statement, level in zip(statements, levels, strict=True)
        if not isinstance(statement, LevelBlock)
    ]
    return merged, frozenset(level_2_names.values()) - {""}
