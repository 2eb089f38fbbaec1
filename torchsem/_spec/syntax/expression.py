"""Arithmetic on labels, for `:=`. It is held as a list of stack operations, never as code."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TypeVar

from torchsem._spec.syntax.lexer import Tokens, quote

MAX_NESTING = 50
_NORMAL = NormalDist()
# R's names, with each function of one number.
FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{name: getattr(math, name) for name in ("exp", "log", "log2", "log10", "sqrt")},
    **{
        a + b + c: getattr(math, a + b + c)
        for a in ("", "a")
        for b in ("sin", "cos", "tan")
        for c in ("", "h")
    },
    "abs": abs,
    "dnorm": _NORMAL.pdf,
    "pnorm": _NORMAL.cdf,
    "qnorm": _NORMAL.inv_cdf,
    "plogis": lambda x: 1 / (1 + math.exp(-x)),
    "qlogis": lambda x: math.log(x / (1 - x)),
}
# Functions of several numbers, with the step that joins two.
REDUCTIONS = {"sum": "+", "mean": "+", "prod": "*", "max": "max", "min": "min"}
CONSTANTS = {"pi": math.pi}  # unless a label has that name
_BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
}

Value = TypeVar("Value")


@dataclass(frozen=True)
class Expression:
    """`steps` are (kind, text) pairs in postfix order; `text` parses back to the same steps."""

    steps: tuple[tuple[str, str], ...]
    text: str

    @property
    def labels(self) -> list[str]:
        return [text for kind, text in self.steps if kind == "label"]

    def evaluate(
        self,
        labels: Mapping[str, Value],
        constant: Callable[[float], Value],
        call: Callable[[str, Value], Value],
    ) -> Value:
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
        """For plain numbers; NaN where it is not defined."""
        try:
            return float(
                self.evaluate(labels, float, lambda f, x: -x if f == "neg" else FUNCTIONS[f](x))
            )
        except (ArithmeticError, TypeError, ValueError):
            return math.nan

    @staticmethod
    def of_sum(names: Sequence[str]) -> "Expression":
        steps = [step for name in names for step in (("label", name), ("binary", "+"))]
        return Expression((steps[0], *steps[2:]), " + ".join(map(quote, names)))

    @staticmethod
    def of_number(number: float) -> "Expression":
        return Expression((("number", repr(number)),), f"{number:g}")


class _Reader:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.steps: list[tuple[str, str]] = []
        self.text: list[str] = []

    def sum(self, depth: int) -> None:
        self.chain(self.product, ("+", "-"), depth)

    def product(self, depth: int) -> None:
        self.chain(self.signed, ("*", "/"), depth)

    def chain(self, operand: Callable[[int], None], operators: Sequence[str], depth: int) -> None:
        """Operands with any of these operators between them, from the left."""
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
        """Arguments in brackets, or in `c()` inside those. Returns how many."""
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
    if tokens.peek().kind != "number":
        raise tokens.expected("a number")
    token = tokens.take()
    if not math.isfinite(float(token.text)):
        raise tokens.error("The number is too large.", token.start)
    return float(token.text)


def read_expression(tokens: Tokens) -> Expression:
    reader = _Reader(tokens)
    reader.sum(0)
    return Expression(tuple(reader.steps), "".join(reader.text))


def read_operand(tokens: Tokens) -> Expression:
    """Arithmetic up to the next `*` or `+`, as a modifier has."""
    reader = _Reader(tokens)
    reader.chain(reader.signed, ("/",), 0)
    return Expression(tuple(reader.steps), "".join(reader.text))
