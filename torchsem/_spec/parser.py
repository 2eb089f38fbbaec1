"""The grammar of model text."""

from torchsem._spec.expression import Expression, read_constant, read_expression, read_number
from torchsem._spec.lexer import Tokens
from torchsem._spec.statements import (
    Definition,
    Equality,
    Formula,
    Free,
    Modifier,
    Setting,
    Statement,
    Term,
)
from torchsem.errors import ModelSyntaxError, SizeError

MAX_PARAMETERS = 1_000_000

_NAMES = ("name", "quoted")
_ENDS = ("newline", ";", "end")
_UNSUPPORTED = {
    "<~": "Composites ('<~') are not supported.",
    "|": "Threshold syntax ('|') is not supported; thresholds of ordered items are always free.",
    "~*~": "Scaling factors ('~*~') are not supported.",
    "<": "Inequality constraints are not supported.",
    ">": "Inequality constraints are not supported.",
    ":": "Interactions and 'group:' or 'level:' blocks are not supported.",
    "?": "The '?' modifier is not supported; write start(value)*name.",
    "=": "'=' is not an operator; use '=~', '~', '~~', ':=' or '=='.",
}
_BACKTICKS = " A name with spaces or symbols goes in backticks, as in `sleep hours` or `item-1`."


def read_statements(tokens: Tokens) -> tuple[Statement, ...]:
    statements: list[Statement] = []
    size = 0
    while (kind := tokens.peek().kind) != "end":
        if kind in _ENDS:
            tokens.take()
            continue
        statement = _statement(tokens)
        if tokens.peek().kind not in _ENDS:
            arithmetic = isinstance(statement, Definition)
            raise _stray(tokens, "an operator" if arithmetic else "'+' or the end of the line")
        statements.append(statement)
        size += len(statement.lhs) * len(statement.rhs) if isinstance(statement, Formula) else 1
        check_size(size)
    return tuple(statements)


def read_constraints(text: str) -> list[tuple[Expression, Expression]]:
    """Lines of the form `expression == expression`, for a Wald test."""
    tokens = Tokens(text)
    found: list[tuple[Expression, Expression]] = []
    while (kind := tokens.peek().kind) != "end" or not found:
        if kind in ("newline", ";"):
            tokens.take()
            continue
        left = read_expression(tokens)
        if not tokens.accept("=="):
            raise _stray(tokens, "'=='")
        found.append((left, read_expression(tokens)))
        if tokens.peek().kind not in _ENDS:
            raise _stray(tokens, "an operator")
    return found


def check_size(parameters: int) -> None:
    if parameters > MAX_PARAMETERS:
        raise SizeError(f"The model has more than {MAX_PARAMETERS:,} parameters, the limit.")


def _stray(tokens: Tokens, wanted: str) -> ModelSyntaxError:
    token = tokens.peek()
    if token.kind in _UNSUPPORTED:
        return tokens.error(_UNSUPPORTED[token.kind], token.start)
    plain = token.kind in (*_ENDS, "+", "*", "~", "~~", "=~", ":=", "==")
    return tokens.expected(wanted, "" if plain else _BACKTICKS)


def _name(tokens: Tokens) -> str:
    token = tokens.peek()
    if token.kind not in _NAMES:
        raise _stray(tokens, "a name")
    if token.kind == "name" and token.text == "NA":
        raise tokens.error("NA is not a name; a variable called NA needs backticks.", token.start)
    return tokens.take().text


def _statement(tokens: Tokens) -> Statement:
    position = tokens.peek().start
    lhs = [_name(tokens)]
    while tokens.accept("+"):
        lhs.append(_name(tokens))
    operator = tokens.accept("=~", "~", "~~", ":=", "==")
    if operator is None:
        raise _stray(tokens, "an operator (=~, ~, ~~, := or ==)")
    if operator.kind in (":=", "=="):
        if len(lhs) > 1:
            raise tokens.error(f"'{operator.kind}' takes one name on its left.", position)
        if operator.kind == ":=":
            return Definition(lhs[0], read_expression(tokens), position)
        return Equality(lhs[0], _equal_to(tokens), position)
    rhs = [_term(tokens, operator.kind)]
    while tokens.accept("+"):
        rhs.append(_term(tokens, operator.kind))
        check_size(len(lhs) * len(rhs))
    return Formula(tuple(lhs), operator.kind, tuple(rhs), position)


def _equal_to(tokens: Tokens) -> str | float:
    start = tokens.peek().start
    other = _name(tokens) if tokens.peek().kind in _NAMES else _signed_number(tokens)
    if tokens.peek().kind not in _ENDS:
        raise tokens.error("'==' takes one label or one number on its right.", start)
    return other


def _signed_number(tokens: Tokens) -> float:
    return -read_number(tokens) if tokens.accept("-") else read_number(tokens)


def _term(tokens: Tokens, op: str) -> Term:
    modifiers: list[Modifier] = []
    while True:
        token, after = tokens.peek(), tokens.peek(1)
        follows = tokens.peek(2).kind if after.kind == "newline" else after.kind
        if token.kind in _NAMES and follows != "*" and after.kind != "(":
            return Term(_name(tokens), tuple(modifiers))
        if token.kind == "number" and follows != "*":
            if after.kind in _NAMES or after.kind == "?":
                tokens.take()
                raise _stray(tokens, "'*' after the number")
            if op != "~" or float(token.text) != 1:
                message = "A number here needs '*' and a name; an intercept is written 'y ~ 1'."
                raise tokens.error(message, token.start)
            tokens.take()
            return Term("", tuple(modifiers))
        modifiers.append(_modifier(tokens))
        if not tokens.accept("*"):
            raise _stray(tokens, "'*' after the modifier")


def _modifier(tokens: Tokens) -> Modifier:
    token = tokens.peek()
    if token.kind != "name" or tokens.peek(1).kind != "(" or token.text == "c":
        return Modifier("set", _settings(tokens))
    if token.text not in ("start", "label"):
        message = f"The modifier {token.text}() is not supported; use start(), label() or c()."
        raise tokens.error(message, token.start)
    tokens.take()
    tokens.accept("(")
    values = _settings(tokens)
    tokens.close()
    wanted, what = (float, "numbers") if token.text == "start" else (str, "names")
    if not all(isinstance(value, wanted) for value in values):
        raise tokens.error(f"{token.text}() takes {what}.", token.start)
    return Modifier("start" if token.text == "start" else "set", values)


def _settings(tokens: Tokens) -> tuple[Setting, ...]:
    if tokens.peek()[:2] != ("name", "c") or tokens.peek(1).kind != "(":
        return (_setting(tokens),)
    tokens.take()
    tokens.accept("(")
    values = [_setting(tokens)]
    while tokens.accept(","):
        values.append(_setting(tokens))
    tokens.close()
    return tuple(values)


def _setting(tokens: Tokens) -> Setting:
    token = tokens.peek()
    if token.kind in ("number", "-"):
        if token.kind == "-" and tokens.peek(1).kind in _NAMES:
            raise tokens.error("A name cannot be negated; write -1*name.", token.start)
        return _signed_number(tokens)
    if tokens.accept("("):
        value = read_constant(tokens)
        tokens.close()
        return value
    if token.kind not in (*_NAMES, "string"):
        raise _stray(tokens, "a name")
    if not token.text or "`" in token.text:
        raise tokens.error("A label cannot be empty or hold a backtick.", token.start)
    tokens.take()
    return Free if token.text == "NA" else token.text
