"""The statements that the parser makes from lavaan's model syntax.

`str()` of a statement writes it as model syntax again. Its `position` is the offset in the source
at which it starts. That is only for error messages, and is ignored when statements are compared.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torchsem._spec.syntax.expression import Expression
from torchsem._spec.syntax.lexer import quote
from torchsem.errors import SEMError

# A function that makes an exception from a message and a position in the source.
Fault = Callable[[str, int], SEMError]


VARYING_MODIFIERS = ("data", "rv")


class Free:
    """The marker for `NA`, which frees a parameter that would be fixed by default.

    The class itself is the value. It is never instantiated.
    """


# What a modifier does to a parameter in one group: a number fixes it at that value, a string
# gives it that label, and `Free` frees it.
Setting = float | str | type[Free]


class Modifier(NamedTuple):
    """One prefix of a term, such as the `0.5*`, `c(a, b)*` or `start(1)*` before a variable.

    Attributes:
        kind: "set" fixes, labels or frees the parameter. "start", "lower" and "upper" give its
            start value and bounds. "data" names the column that supplies it, and "rv" the random
            slope that it is.
        values: One value for all groups, or one for each group.
    """

    kind: Literal["set", "start", "lower", "upper", "data", "rv"]
    values: tuple[Setting, ...]

    def __str__(self) -> str:
        parts = [_setting_syntax(value) for value in self.values]
        text = parts[0] if len(parts) == 1 else f"c({', '.join(parts)})"
        return text if self.kind == "set" else f"{self.kind}({text})"


def _setting_syntax(value: Setting) -> str:
    """A setting as model syntax. A whole number is written without its ".0"."""
    if isinstance(value, str):
        return quote(value) if value else '""'  # The empty label leaves a group without one.
    return repr(value).removesuffix(".0") if isinstance(value, float) else "NA"


class Term(NamedTuple):
    """A name on the right of an operator, with its modifiers. The intercept, `1`, has name ""."""

    name: str
    modifiers: tuple[Modifier, ...] = ()

    def __str__(self) -> str:
        return "*".join([*map(str, self.modifiers), quote(self.name) if self.name else "1"])


@dataclass(frozen=True)
class Formula:
    """A statement such as `f =~ x1 + x2`. Each name in `lhs` is paired with each term in `rhs`.

    Attributes:
        op: `=~` (loadings), `<~` (a composite's weights), `~` (regressions and intercepts), `~~`
            (variances and covariances), `|` (thresholds) or `~*~` (scale factors).
            A scale factor is 1 / the standard deviation of an ordered item's underlying normal
            variable.
        rhs: Empty for `f =~ 0`, which declares a factor without indicators.
        efa: The name of the block of exploratory factors, from `efa(name)*f`, or "". Only `=~`
            can have one.
        rotation: That block's rotation, or "" if the syntax states none.
    """

    lhs: tuple[str, ...]
    op: str
    rhs: tuple[Term, ...]
    position: int = field(default=0, compare=False)
    efa: str = ""
    rotation: str = ""

    def __str__(self) -> str:
        prefix = f"efa({quote(self.efa)})*" if self.efa else ""
        first_prefix = (
            f'efa({quote(self.efa)}, rotation = "{self.rotation}")*' if self.rotation else prefix
        )
        left = first_prefix + f" + {prefix}".join(map(quote, self.lhs))
        return f"{left} {self.op} {' + '.join(map(str, self.rhs)) or 0}"


@dataclass(frozen=True)
class Definition:
    """A defined parameter, `name := expression`, which is a function of labelled parameters."""

    name: str
    expression: Expression
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        return f"{quote(self.name)} := {self.expression.text}"


@dataclass(frozen=True)
class Equality:
    """A simple equality constraint: `label == label` or `label == number`.

    If its labels name parameters, and not definitions, it is imposed by merging or fixing those.
    """

    label: str
    other: str | float
    position: int = field(default=0, compare=False)

    def as_constraint(self) -> "Constraint":
        """The same equality as a general `Constraint`."""
        if isinstance(self.other, str):
            other = Expression.of_sum([self.other])
        else:
            other = Expression.of_number(self.other)
        return Constraint(Expression.of_sum([self.label]), "==", other, self.position)

    def __str__(self) -> str:
        return f"{quote(self.label)} == {_setting_syntax(self.other)}"


@dataclass(frozen=True)
class Constraint:
    """A constraint between two expressions: `>`, `<`, or a `==` that is not a simple `Equality`."""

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
    """The heading `group: label`. The formulas up to the next such heading are for that group."""

    label: str
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        return f"group: {quote(self.label)}"


@dataclass(frozen=True)
class LevelBlock:
    """The heading `level: 1` (within clusters) or `level: 2` (between) of the formulas after it."""

    level: int
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        return f"level: {self.level}"


Statement = Formula | Definition | Equality | Constraint | GroupBlock | LevelBlock
