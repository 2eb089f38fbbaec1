"""Arithmetic on labels, for `:=`. It is held as a list of stack operations, never as code."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from torchsem._spec.lexer import Tokens, quote

MAX_NESTING = 50
FUNCTIONS = ("abs", "atanh", "cos", "exp", "log", "sin", "sqrt", "tanh")
_BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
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
                stack.append(labels[text])
            elif kind == "number":
                stack.append(constant(float(text)))
            elif kind == "call":
                stack.append(call(text, stack.pop()))
            else:
                right = stack.pop()
                stack.append(_BINARY[text](stack.pop(), right))
        return stack[0]


class _Reader:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.steps: list[tuple[str, str]] = []
        self.text: list[str] = []

    def sum(self, depth: int) -> None:
        self.product(depth)
        while token := self.tokens.accept("+", "-"):
            self.text.append(token.kind)
            self.product(depth)
            self.steps.append(("binary", token.kind))

    def product(self, depth: int) -> None:
        self.signed(depth)
        while token := self.tokens.accept("*", "/"):
            self.text.append(token.kind)
            self.signed(depth)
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
            if token.text not in FUNCTIONS:
                message = f"Unknown function {token.text!r}; use {', '.join(FUNCTIONS)}."
                raise self.tokens.error(message, token.start)
            self.text.append(self.tokens.take().text)
            self.bracketed(depth)
            self.steps.append(("call", token.text))
        elif token.kind in ("name", "quoted"):
            self.steps.append(("label", self.tokens.take().text))
            self.text.append(quote(token.text))
        else:
            raise self.tokens.expected("a label, a number or '('")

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


def read_constant(tokens: Tokens) -> float:
    """The value of arithmetic on numbers alone, such as `1/3`."""
    start = tokens.peek().start
    expression = read_expression(tokens)
    if expression.labels:
        raise tokens.error("Only numbers can stand here, not labels.", start)

    def call(name: str, x: float) -> float:
        return -x if name == "neg" else abs(x) if name == "abs" else getattr(math, name)(x)

    try:
        value = float(expression.evaluate({}, float, call))
    except (ArithmeticError, TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise tokens.error("This does not give a finite number.", start)
    return value
