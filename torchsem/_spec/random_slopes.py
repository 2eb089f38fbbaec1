"""Random slopes in two-level model syntax: `y ~ rv("s")*x` at level 1 makes s a factor of level 2.

The factor has no indicators. Its intercept, the average slope, is free by default.
"""

from collections.abc import Sequence

from torchsem._spec.syntax.statements import Fault, Formula, GroupBlock, LevelBlock, Statement, Term


def with_slope_factors(statements: Sequence[Statement], fault: Fault) -> list[Statement]:
    """The statements, with those that declare each random slope at level 2."""
    completed: list[Statement] = []
    level = 0
    for statement in statements:
        completed.append(statement)
        if isinstance(statement, LevelBlock | GroupBlock):
            level = statement.level if isinstance(statement, LevelBlock) else 0
        if not isinstance(statement, Formula):
            continue
        for term in statement.rhs:
            for modifier in (modifier for modifier in term.modifiers if modifier.kind == "rv"):
                if level != 1 or statement.op != "~" or not term.name:
                    place = "under 'level: 1' of a two-level model"
                    message = f"rv() marks a regression's slope {place}."
                    raise fault(message, statement.position)
                slope = (str(modifier.values[0]),)
                declarations = (("=~", ()), ("~", (Term(""),)))
                completed.append(LevelBlock(2))
                completed += [
                    Formula(slope, op, rhs, statement.position) for op, rhs in declarations
                ]
                completed.append(LevelBlock(1))
    return completed
