"""What a model text says, and how to say it again."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torchsem._spec.expression import Expression
from torchsem._spec.lexer import quote


class Free:
    """The type of `NA`, which frees a parameter that would be fixed by default."""


# A number fixes, a string labels, `Free` frees.
Setting = float | str | type[Free]


class Modifier(NamedTuple):
    """One `something*` prefix. It has one value for all groups, or one for each."""

    kind: Literal["set", "start"]
    values: tuple[Setting, ...]

    def __str__(self) -> str:
        parts = [_setting(value) for value in self.values]
        text = parts[0] if len(parts) == 1 else f"c({', '.join(parts)})"
        return f"start({text})" if self.kind == "start" else text


def _setting(value: Setting) -> str:
    if isinstance(value, str):
        return quote(value)
    return repr(value).removesuffix(".0") if isinstance(value, float) else "NA"


class Term(NamedTuple):
    """A name on the right of an operator; the empty name is the intercept, `1`."""

    name: str
    modifiers: tuple[Modifier, ...] = ()

    def __str__(self) -> str:
        return "*".join([*map(str, self.modifiers), quote(self.name) if self.name else "1"])


@dataclass(frozen=True)
class Formula:
    """A statement with `=~`, `~` or `~~`."""

    lhs: tuple[str, ...]
    op: str
    rhs: tuple[Term, ...]
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        return f"{' + '.join(map(quote, self.lhs))} {self.op} {' + '.join(map(str, self.rhs))}"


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

    def __str__(self) -> str:
        return f"{quote(self.label)} == {_setting(self.other)}"


Statement = Formula | Definition | Equality
