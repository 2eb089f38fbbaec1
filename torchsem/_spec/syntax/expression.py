"""Arithmetic in model syntax, as in `ab := a*b`, `a > 2*b` or the modifier of `sqrt(2)*x`.

An expression is parsed into a list of steps for a stack machine, and never into Python code. The
same steps can then be evaluated on floats or on tensors. The operators and functions are R's.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TypeVar

from torchsem._spec.syntax.lexer import Tokens, quote

MAX_NESTING = 50  # Keeps the recursive parser within Python's recursion limit.
_NORMAL = NormalDist()
# The functions of one number, by their names in R.
FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{name: getattr(math, name) for name in ("exp", "log", "log2", "log10", "sqrt")},
    **{
        inverse + name + hyperbolic: getattr(math, inverse + name + hyperbolic)
        for inverse in ("", "a")
        for name in ("sin", "cos", "tan")
        for hyperbolic in ("", "h")
    },
    "abs": abs,
    "dnorm": _NORMAL.pdf,
    "pnorm": _NORMAL.cdf,
    "qnorm": _NORMAL.inv_cdf,
    "plogis": lambda x: 1 / (1 + math.exp(-x)),
    "qlogis": lambda x: math.log(x / (1 - x)),
}
# The functions of several numbers, each with the key in `_BINARY` that folds its arguments.
REDUCTIONS = {"sum": "+", "mean": "+", "prod": "*", "max": "max", "min": "min"}
CONSTANTS = {"pi": math.pi}  # A label with the same name takes precedence.
_BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    # Written with abs(), these two work on tensors as well as on floats.
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
}

Value = TypeVar("Value")


@dataclass(frozen=True)
class Expression:
    """A parsed arithmetic expression in parameters' labels and numbers.

    Attributes:
        steps: (kind, text) pairs in postfix order. A "label" or a "number" pushes a value on the
            stack, a "call" applies a function (or "neg") to the top value, and a "binary" step
            combines the top two.
        text: The expression as model syntax. For a parsed expression it parses to the same steps.
    """

    steps: tuple[tuple[str, str], ...]
    text: str

    @property
    def labels(self) -> list[str]:
        """The names in the expression, in order and with repeats. "pi" counts as one."""
        return [text for kind, text in self.steps if kind == "label"]

    def evaluate(
        self,
        labels: Mapping[str, Value],
        constant: Callable[[float], Value],
        call: Callable[[str, Value], Value],
    ) -> Value:
        """Evaluate the expression on any type that has arithmetic, such as tensors.

        Args:
            labels: The value of each label.
            constant: Converts a float to that type.
            call: Applies a function, given as a key of `FUNCTIONS` or "neg", to a value.
        """
        stack: list[Value] = []
        for kind, text in self.steps:
            if kind == "label":
                stack.append(labels[text] if text in labels else constant(CONSTANTS[text]))
            elif kind == "number":
                stack.append(constant(float(text)))
            elif kind == "call":
                stack.append(call(text, stack.pop()))
            else:
                right = stack.pop()
                stack.append(_BINARY[text](stack.pop(), right))
        return stack[0]

    def value(self, labels: Mapping[str, float]) -> float:
        """Evaluate the expression on floats. The result is NaN where it is not defined."""
        try:
            return float(
                self.evaluate(labels, float, lambda f, x: -x if f == "neg" else FUNCTIONS[f](x))
            )
        except (ArithmeticError, TypeError, ValueError):
            return math.nan

    @staticmethod
    def of_sum(names: Sequence[str]) -> "Expression":
        """The sum of one or more labels."""
        steps = [step for name in names for step in (("label", name), ("binary", "+"))]
        # steps[1] is dropped, because the first label has nothing to be added to.
        return Expression((steps[0], *steps[2:]), " + ".join(map(quote, names)))

    @staticmethod
    def of_number(number: float) -> "Expression":
        """A constant. Its `text` is rounded to six significant digits, but its step is exact."""
        return Expression((("number", repr(number)),), f"{number:g}")


class _Reader:
    """A recursive-descent parser. Each method reads one rule, and appends to `steps` and `text`.

        sum     = product {("+" | "-") product}
        product = signed {("*" | "/") signed}
        signed  = ("+" | "-") signed | atom ["^" signed]
        atom    = number | label | "(" sum ")" | function "(" arguments ")"

    `depth` counts the levels of nesting around the rule.
    """

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.steps: list[tuple[str, str]] = []
        self.text: list[str] = []

    def sum(self, depth: int) -> None:
        self.chain(self.product, ("+", "-"), depth)

    def product(self, depth: int) -> None:
        self.chain(self.signed, ("*", "/"), depth)

    def chain(self, operand: Callable[[int], None], operators: Sequence[str], depth: int) -> None:
        """Read operands with any of these operators between them. They associate to the left."""
        operand(depth)
        while token := self.tokens.accept(*operators):
            self.text.append(token.kind)
            operand(depth)
            self.steps.append(("binary", token.kind))

    def signed(self, depth: int) -> None:
        if depth > MAX_NESTING:
            message = f"The expression is nested more than {MAX_NESTING} deep."
            raise self.tokens.error(message, self.tokens.peek().start)
        if token := self.tokens.accept("-", "+"):
            self.text.append(token.kind)
            self.signed(depth + 1)
            if token.kind == "-":
                self.steps.append(("call", "neg"))
            return
        self.atom(depth)
        if self.tokens.accept("^", "**"):
            self.text.append("^")
            self.signed(depth + 1)
            self.steps.append(("binary", "^"))

    def atom(self, depth: int) -> None:
        token = self.tokens.peek()
        if token.kind == "(":
            self.bracketed(depth)
        elif token.kind == "number":
            read_number(self.tokens)
            self.steps.append(("number", token.text))
            self.text.append(token.text)
        elif token.kind == "name" and self.tokens.peek(1).kind == "(":
            if token.text not in FUNCTIONS and token.text not in REDUCTIONS:
                known = ", ".join(sorted([*FUNCTIONS, *REDUCTIONS]))
                raise self.tokens.error(
                    f"Unknown function {token.text!r}; use {known}.", token.start
                )
            self.text.append(self.tokens.take().text)
            if token.text in FUNCTIONS:
                self.bracketed(depth)
                self.steps.append(("call", token.text))
                return
            if token.text == "mean" and self.tokens.peek(1)[:2] != ("name", "c"):
                raise self.tokens.error("As in R, write mean(c(a, b)).", token.start)
            count = self.listed(REDUCTIONS[token.text], depth)
            if token.text == "mean":
                self.steps += [("number", str(count)), ("binary", "/")]
        elif token.kind in ("name", "quoted"):
            self.steps.append(("label", self.tokens.take().text))
            self.text.append(quote(token.text))
        else:
            raise self.tokens.expected("a label, a number or '('")

    def listed(self, join: str, depth: int) -> int:
        """Read a reduction's arguments, `(a, b)` or `(c(a, b))`, and return how many there are.

        The arguments are folded with the binary step `join`.
        """
        self.tokens.accept("(")
        self.text.append("(")
        if (
            self.tokens.peek()[:2] == ("name", "c")
            and self.tokens.peek(1).kind == "("
            and depth < MAX_NESTING
        ):
            self.text.append(self.tokens.take().text)
            count = self.listed(join, depth + 1)
        else:
            self.sum(depth + 1)
            count = 1
            while self.tokens.accept(","):
                self.text.append(",")
                self.sum(depth + 1)
                self.steps.append(("binary", join))
                count += 1
        self.tokens.close()
        self.text.append(")")
        return count

    def bracketed(self, depth: int) -> None:
        self.tokens.accept("(")
        self.text.append("(")
        self.sum(depth + 1)
        self.tokens.close()
        self.text.append(")")


def read_number(tokens: Tokens) -> float:
    """Consume a number token and return its value, which must be finite."""
    if tokens.peek().kind != "number":
        raise tokens.expected("a number")
    token = tokens.take()
    if not math.isfinite(float(token.text)):
        raise tokens.error("The number is too large.", token.start)
    return float(token.text)


def read_expression(tokens: Tokens) -> Expression:
    """Consume the longest arithmetic expression that starts at the next token."""
    reader = _Reader(tokens)
    reader.sum(0)
    return Expression(tuple(reader.steps), "".join(reader.text))


def read_operand(tokens: Tokens) -> Expression:
    """Consume the arithmetic of a modifier, such as the `1/3` of `1/3*x`.

    Outside parentheses it ends at `*`, `+` or `-`, since the first two belong to the formula.
    """
    reader = _Reader(tokens)
    reader.chain(reader.signed, ("/",), 0)
    return Expression(tuple(reader.steps), "".join(reader.text))
