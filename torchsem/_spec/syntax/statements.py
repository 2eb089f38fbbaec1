"""What a model text says, and how to say it again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torchsem._spec.syntax.expression import Expression
from torchsem._spec.syntax.lexer import quote
from torchsem.errors import SEMError

Fault = Callable[[str, int], SEMError]  # Makes the error for a message and a position in the text.


class Free:
    """The type of `NA`, which frees a parameter that would be fixed by default."""


# A number fixes, a string labels, `Free` frees.
Setting = float | str | type[Free]


class Modifier(NamedTuple):
    """One `something*` prefix. It has one value for all groups, or one for each."""

    kind: Literal["set", "start", "lower", "upper"]
    values: tuple[Setting, ...]

    def __str__(self) -> str:
        parts = [_setting(value) for value in self.values]
        text = parts[0] if len(parts) == 1 else f"c({', '.join(parts)})"
        return text if self.kind == "set" else f"{self.kind}({text})"


def _setting(value: Setting) -> str:
    if isinstance(value, str):
        return quote(value) if value else '""'  # The empty label leaves a group without one.
    return repr(value).removesuffix(".0") if isinstance(value, float) else "NA"


class Term(NamedTuple):
    """A name on the right of an operator; the empty name is the intercept, `1`."""

    name: str
    modifiers: tuple[Modifier, ...] = ()

    def __str__(self) -> str:
        return "*".join([*map(str, self.modifiers), quote(self.name) if self.name else "1"])


@dataclass(frozen=True)
class Formula:
    """A statement with `=~`, `<~`, `~`, `~~`, `|` or `~*~`. Only `=~` can have an `efa` block."""

    lhs: tuple[str, ...]
    op: str
    rhs: tuple[Term, ...]
    position: int = field(default=0, compare=False)
    efa: str = ""
    rotation: str = ""  # of that block, if the text states one

    def __str__(self) -> str:
        block = f"efa({quote(self.efa)})*" if self.efa else ""
        first = f'efa({quote(self.efa)}, rotation = "{self.rotation}")*' if self.rotation else block
        left = first + f" + {block}".join(map(quote, self.lhs))
        return f"{left} {self.op} {' + '.join(map(str, self.rhs)) or 0}"


@dataclass(frozen=True)
class Definition:
    """`name := expression`."""

    name: str
    expression: Expression
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        return f"{quote(self.name)} := {self.expression.text}"


@dataclass(frozen=True)
class Equality:
    """`label == label` or `label == number`."""

    label: str
    other: str | float
    position: int = field(default=0, compare=False)

    def as_constraint(self) -> "Constraint":
        if isinstance(self.other, str):
            other = Expression.of_sum([self.other])
        else:
            other = Expression.of_number(self.other)
        return Constraint(Expression.of_sum([self.label]), "==", other, self.position)

    def __str__(self) -> str:
        return f"{quote(self.label)} == {_setting(self.other)}"


@dataclass(frozen=True)
class Constraint:
    """Any other `==`, or a `>` or `<`."""

    left: Expression
    op: str
    right: Expression
    position: int = field(default=0, compare=False)

    @property
    def labels(self) -> list[str]:
        return self.left.labels + self.right.labels

    def __str__(self) -> str:
        return f"{self.left.text} {self.op} {self.right.text}"


@dataclass(frozen=True)
class GroupBlock:
    """`group: label`. The formulas up to the next one are that group's."""

    label: str
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        return f"group: {quote(self.label)}"


@dataclass(frozen=True)
class LevelBlock:
    """`level: 1` or `level: 2`. The formulas after it are within or between clusters."""

    level: int
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        return f"level: {self.level}"


Statement = Formula | Definition | Equality | Constraint | GroupBlock | LevelBlock
