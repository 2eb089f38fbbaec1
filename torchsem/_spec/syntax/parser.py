"""A recursive-descent parser for lavaan's model syntax (Rosseel 2012), from tokens to statements.

Statements are separated by line breaks or semicolons. In outline, the grammar is

    statement  = formula | definition | constraint | "group:" label | "level:" label
    formula    = variable {"+" variable} operator term {"+" term}      f =~ x1 + a*x2
    term       = {modifier "*"} (variable | "1")                       start(0.5)*x
    definition = name ":=" expression                                  ab := a*b
    constraint = expression ("==" | ">" | "<") expression              a == 2*b

A modifier fixes, frees, labels or bounds a parameter, or gives its start value. Its values, one for
all groups or one for each, are *settings*: numbers, labels or `NA`, which frees. The parser checks
only the form of each statement: what the statements mean together is for `_spec/parsed.py`. Its
functions consume what they read from a shared `Tokens`, and raise `ModelSyntaxError` on bad syntax.
"""

import itertools
import math
import re
from collections.abc import Sequence

from torchsem._notes import listing
from torchsem._spec.conventions import ROTATIONS
from torchsem._spec.parsed import ONE_ROTATION
from torchsem._spec.syntax.expression import FUNCTIONS, Expression, read_expression, read_operand
from torchsem._spec.syntax.lexer import Tokens
from torchsem._spec.syntax.statements import (
    VARYING_MODIFIERS,
    Constraint,
    Definition,
    Equality,
    Formula,
    Free,
    GroupBlock,
    LevelBlock,
    Modifier,
    Setting,
    Statement,
    Term,
)
from torchsem._wording import worded
from torchsem.errors import ModelSyntaxError, SizeError

# Short syntax can describe a huge model, so its size is checked before anything is expanded.
MAX_PARAMETERS = 1_000_000

# Kinds of token. A "quoted" token is a name in backticks.
_NAMES = ("name", "quoted")
_ENDS = ("newline", ";", "end")
# In order: loadings, a composite's weights, regressions, covariances, thresholds, ordered items'
# scale factors, and definitions.
_OPERATORS = ("=~", "<~", "~", "~~", "|", "~*~", ":=")
_RELATIONS = ("==", ">", "<")
# The modifiers that are written as calls, by what their arguments are.
_NUMBER_MODIFIERS = ("start", "lower", "upper")
_LABEL_MODIFIERS = ("label", "equal")
_LEVELS = {"1": 1, "within": 1, "2": 2, "between": 2}
# Commands of the semopy package are refused, each with advice on what to write instead.
_SEMOPY_COMMANDS = {
    "DEFINE": 'A factor needs only its "=~" line, and ordinal items go in {ordered}.',
    "START": "Write a start value before its variable, as in y ~ start(1.5)*x.",
    "BOUND": "Write the limits as constraints on a label, as in a > 0; a < 1.",
    "CONSTRAINT": "Write the constraint on a line of its own, as in a == 2*b.",
}
_MAX_LIST_DEPTH = 3  # Limits the recursion when c() and rep() are nested in each other.
_BACKTICKS = " A name with spaces or symbols goes in backticks, as in `sleep hours` or `item-1`."


def read_statements(tokens: Tokens) -> tuple[Statement, ...]:
    """Parse a whole model. Raises `SizeError` if it states more than `MAX_PARAMETERS`."""
    statements: list[Statement] = []
    parameter_count = 0
    levels: dict[str, int] = {}
    while (kind := tokens.peek().kind) != "end":
        if kind in _ENDS:
            tokens.take()
            continue
        statement = _statement(tokens, levels)
        if tokens.peek().kind not in _ENDS:
            is_arithmetic = not isinstance(statement, Formula)
            raise _unexpected_token(
                tokens, "an operator" if is_arithmetic else "'+' or the end of the line"
            )
        statements.append(statement)
        parameter_count += (
            len(statement.lhs) * len(statement.rhs) if isinstance(statement, Formula) else 1
        )
        check_size(parameter_count)
    return tuple(statements)


def read_constraints(text: str) -> list[tuple[Expression, Expression]]:
    """Parse one or more lines of `expression == expression`, as for a Wald test, into pairs."""
    tokens = Tokens(text)
    equalities: list[tuple[Expression, Expression]] = []
    while (kind := tokens.peek().kind) != "end" or not equalities:
        if kind in ("newline", ";"):
            tokens.take()
            continue
        left = read_expression(tokens)
        if not tokens.accept("=="):
            raise _unexpected_token(tokens, "'=='")
        equalities.append((left, read_expression(tokens)))
        if tokens.peek().kind not in _ENDS:
            raise _unexpected_token(tokens, "an operator")
    return equalities


def check_size(parameters: int) -> None:
    """Raise `SizeError` if a count of parameters is above `MAX_PARAMETERS`."""
    if parameters > MAX_PARAMETERS:
        raise SizeError(f"The model has more than {MAX_PARAMETERS:,} parameters, the limit.")


def _unexpected_token(tokens: Tokens, wanted: str) -> ModelSyntaxError:
    """The error for a next token that is not `wanted`, with advice on its likely cause."""
    token = tokens.peek()
    if token.kind == "=":
        return tokens.error(
            "'=' is not an operator; use '=~', '~', '~~', ':=' or '=='.", token.start
        )
    is_known_symbol = token.kind in (*_ENDS, "+", "*", *_OPERATORS, *_RELATIONS)
    return tokens.expected(wanted, "" if is_known_symbol else _BACKTICKS)


def _name(tokens: Tokens) -> str:
    token = tokens.peek()
    if token.kind not in _NAMES:
        raise _unexpected_token(tokens, "a name")
    if token.kind == "name" and token.text == "NA":
        raise tokens.error("NA is not a name; a variable called NA needs backticks.", token.start)
    return tokens.take().text


def _variable(tokens: Tokens) -> str:
    """Read a variable: a name, or an interaction such as `a:b`, which counts as one variable."""
    parts = [_name(tokens)]
    while tokens.peek().kind == ":":
        tokens.take()
        parts.append(_name(tokens))
    return ":".join(parts)


def _is_call(tokens: Tokens, *names: str) -> bool:
    """Whether the next tokens are one of these names and an opening parenthesis."""
    return (
        tokens.peek().kind == "name" and tokens.peek().text in names and tokens.peek(1).kind == "("
    )


def _next_operator_or(tokens: Tokens, kinds: Sequence[str]) -> str:
    """Look ahead to the first operator, relation or token of these `kinds`, and return its kind."""
    ahead = (tokens.peek(k).kind for k in itertools.count())
    return next(kind for kind in ahead if kind in (*_OPERATORS, *_RELATIONS, *kinds))


def _level_block(tokens: Tokens, levels: dict[str, int]) -> LevelBlock:
    """Read a `level: label` heading, and record its label in `levels`.

    `levels` maps the labels seen so far to 1 (within clusters) or 2 (between). A label that is not
    in `_LEVELS`, such as "pupil", gets the lowest level that is still unused.
    """
    start = tokens.take().start
    tokens.take()  # the colon
    label = tokens.take()
    name = label.text.lower()
    unused = [level for level in (1, 2) if level not in levels.values()]
    if name not in _LEVELS and name not in levels and (label.kind == "number" or not unused):
        message = (
            f"A model has two levels, 1 (within) and 2 (between), and {label.text!r} is a third."
        )
        raise tokens.error(f"{message} Three levels are not supported.", start)
    level = _LEVELS.get(name) or levels.get(name) or unused[0]
    # One level may not have both a standard label and a label of the user's own. That happens if
    # "level: school" comes first, and so becomes level 1, and "level: within" follows.
    if any(
        earlier_level == level and (earlier_name in _LEVELS) != (name in _LEVELS)
        for earlier_name, earlier_level in levels.items()
    ):
        raise tokens.error("Name the level within clusters first, or write 1 and 2.", start)
    levels[name] = level
    return LevelBlock(level, start)


def _statement(tokens: Tokens, levels: dict[str, int]) -> Statement:
    """Read one statement of any kind. `levels` has the labels of the `level:` headings so far."""
    first = tokens.peek()
    if _is_call(tokens, *_SEMOPY_COMMANDS):
        advice = _SEMOPY_COMMANDS[first.text].format(ordered=worded("ordered=[...]", "--ordered"))
        message = f"{first.text}() is semopy's. {advice}"
        raise tokens.error(message, first.start)
    # "level:x" may also begin an interaction of a variable called level, so look further ahead.
    heading = first.text.lower() if tokens.peek(1).kind == ":" else ""
    is_heading = bool(heading) and first.kind == "name" and tokens.peek(3).kind in _ENDS
    if heading == "level" and (is_heading or tokens.peek(2).kind == "number"):
        return _level_block(tokens, levels)
    if heading == "class" and is_heading:
        raise tokens.error(
            "There are no 'class:' blocks. For a mixture, pass classes=.", first.start
        )
    if heading == "group" and _next_operator_or(tokens, _ENDS) in _ENDS:
        return _group_block(tokens)
    if _next_operator_or(tokens, (";", "end")) in _RELATIONS:
        return _constraint(tokens)
    # What remains is a formula or a definition. Both begin with names.
    efa_prefixes = [_efa_prefix(tokens)]
    lhs = [_variable(tokens)]
    while tokens.accept("+", ","):  # semopy's syntax separates the names by commas.
        efa_prefixes.append(_efa_prefix(tokens))
        lhs.append(_variable(tokens))
    efa_names = {efa_name for efa_name, _ in efa_prefixes}
    rotations = {rotation for _, rotation in efa_prefixes if rotation}
    if len(rotations) > 1:
        raise tokens.error(ONE_ROTATION, first.start)
    operator = tokens.accept(*_OPERATORS)
    if operator is None:
        raise _unexpected_token(tokens, "an operator (=~, ~, ~~, := or ==)")
    if len(efa_names) > 1 or (efa_names != {""} and operator.kind != "=~"):
        raise tokens.error("efa() goes before each factor of one block, left of '=~'.", first.start)
    if operator.kind == ":=":
        if len(lhs) > 1:
            raise tokens.error("':=' takes one name on its left.", first.start)
        return Definition(lhs[0], read_expression(tokens), first.start)
    rhs = _terms(tokens, operator.kind, len(lhs))
    return Formula(tuple(lhs), operator.kind, rhs, first.start, efa_names.pop(), "".join(rotations))


def _group_block(tokens: Tokens) -> GroupBlock:
    """Read a `group: label` heading. The label runs to the statement's end, spaces and all."""
    start = tokens.take().start
    tokens.take()  # the colon
    parts = []
    while tokens.peek().kind not in _ENDS:
        parts.append(tokens.take())
    label = (
        tokens.source[parts[0].start : parts[-1].stop]
        if len(parts) > 1
        else "".join(part.text for part in parts)
    )
    if not label or "`" in label:
        raise tokens.error("'group:' takes a group's label, without backticks in it.", start)
    return GroupBlock(label, start)


def _efa_prefix(tokens: Tokens) -> tuple[str, str]:
    """Read `efa(name)*` or `efa(name, rotation = "...")*`, which marks an exploratory factor.

    Returns the name of its block and the rotation, with "" for whichever is not stated.
    """
    if not _is_call(tokens, "efa"):
        return "", ""
    start = tokens.take().start
    tokens.accept("(")
    name = tokens.take()
    if name.kind not in (*_NAMES, "string", "number") or not name.text or "`" in name.text:
        raise tokens.error("efa() takes the block's name.", start)
    rotation = ""
    if tokens.accept(","):
        option = tokens.accept("name")
        is_named = option is not None and option.text == "rotation" and tokens.accept("=")
        rotation = tokens.take().text if is_named else ""
        if rotation not in ROTATIONS:
            message = f'After the name, efa() takes rotation = "...": {listing(ROTATIONS)}.'
            raise tokens.error(message, start)
    tokens.close()
    if not tokens.accept("*"):
        raise _unexpected_token(tokens, "'*' after efa()")
    return name.text, rotation


def _constraint(tokens: Tokens) -> Equality | Constraint:
    """Read a constraint. `label == label` and `label == constant` give an `Equality`."""
    position = tokens.peek().start
    left = read_expression(tokens)
    relation = tokens.accept(*_RELATIONS)
    if relation is None:
        raise _unexpected_token(tokens, "'==', '>' or '<'")
    if relation.kind != "==":
        tokens.accept("=")  # ">=" means the same as ">": both allow equality.
    right = read_expression(tokens)
    if relation.kind == "==" and [kind for kind, _ in left.steps] == ["label"]:
        if [kind for kind, _ in right.steps] == ["label"]:
            return Equality(left.labels[0], right.labels[0], position)
        if not right.labels and math.isfinite(value := right.value({})):
            return Equality(left.labels[0], value, position)
    return Constraint(left, relation.kind, right, position)


def _terms(tokens: Tokens, op: str, lhs_count: int) -> tuple[Term, ...]:
    """Read the right side of a formula with operator `op` and `lhs_count` names on its left.

    `f =~ 0` has no terms: it declares a factor without indicators.
    """
    if op == "=~" and tokens.peek()[:2] == ("number", "0") and tokens.peek(1).kind in _ENDS:
        tokens.take()
        return ()
    terms: list[Term] = []
    while not terms or tokens.accept("+"):
        while tokens.accept("+"):  # R reads a second plus as a sign.
            pass
        start = tokens.peek().start
        terms.append(_term(tokens, op))
        if op == "|" and not re.fullmatch("t[1-9][0-9]?", terms[-1].name):
            if tokens.peek().kind == "~":  # Mplus writes a random slope as s | y ~ x.
                raise tokens.error('Write a random slope as y ~ rv("s")*x.', start)
            raise tokens.error("Thresholds are named t1, t2 and so on.", start)
        check_size(lhs_count * len(terms))
    return tuple(terms)


def _term(tokens: Tokens, op: str) -> Term:
    """Read any modifiers, and then the variable or the intercept that they apply to.

    `y ~ 1` is an intercept, and `y ~ 0` is one fixed at 0. `0.5?x` is short for `start(0.5)*x`.
    """
    modifiers: list[Modifier] = []
    while True:
        token = tokens.peek()
        after = tokens.peek(1)
        # What follows a name or a number tells whether it is a modifier or ends the term.
        next_kind = tokens.peek(2).kind if after.kind == "newline" else after.kind
        if token.kind in _NAMES and next_kind not in ("*", "?") and after.kind != "(":
            return Term(_variable(tokens), tuple(modifiers))
        if token.kind == "number" and next_kind not in ("*", "?", "/", "^"):
            if after.kind in _NAMES:
                tokens.take()
                raise _unexpected_token(tokens, "'*' after the number")
            if op != "~" or float(token.text) not in (0, 1):
                message = "A number here needs '*' and a name; an intercept is written 'y ~ 1'."
                raise tokens.error(message, token.start)
            fixed_at_zero = [Modifier("set", (0.0,))] if float(tokens.take().text) == 0 else []
            return Term("", (*modifiers, *[fix for fix in fixed_at_zero if fix not in modifiers]))
        modifier = _modifier(tokens)
        if tokens.accept("?"):
            modifier = _checked_values(
                Modifier("start", modifier.values), float, tokens, token.start
            )
        elif not tokens.accept("*"):
            raise _unexpected_token(tokens, "'*' after the modifier")
        if modifiers and (product := _multiplied(modifiers[-1], modifier)):
            modifier = _checked_values(product, float, tokens, token.start)
            modifiers.pop()
        modifiers.append(modifier)


def _multiplied(first: Modifier, second: Modifier) -> Modifier | None:
    """The product of two modifiers that are single numbers, as in `0.2*1.35*x`; otherwise None."""
    numbers = [value for value in (*first.values, *second.values) if isinstance(value, float)]
    is_plain = first.kind == second.kind == "set" and len(first.values) == len(second.values) == 1
    return Modifier("set", (math.prod(numbers),)) if is_plain and len(numbers) == 2 else None


def _checked_values(modifier: Modifier, wanted: type, tokens: Tokens, position: int) -> Modifier:
    """Return the modifier if its values are all of type `wanted` and not infinite, or raise."""
    values = modifier.values
    if not all(
        isinstance(value, wanted) and value not in (math.inf, -math.inf) for value in values
    ):
        raise tokens.error(
            f"This takes {'names' if wanted is str else 'finite numbers'}.", position
        )
    return modifier


def _modifier(tokens: Tokens) -> Modifier:
    """Read one modifier, without the `*` after it: settings, or a call such as `start(...)`."""
    token = tokens.peek()
    if token.kind != "name" or tokens.peek(1).kind != "(" or token.text in ("c", "rep", *FUNCTIONS):
        return Modifier("set", _settings(tokens, in_brackets=False))
    calls = (*_NUMBER_MODIFIERS, *_LABEL_MODIFIERS, *VARYING_MODIFIERS)
    if token.text not in calls:
        known = ", ".join(f"{name}()" for name in calls)
        message = f"The modifier {token.text}() is not supported; use {known} or c()."
        raise tokens.error(message, token.start)
    tokens.take()
    tokens.accept("(")
    values = _setting_list(tokens, 0)
    if token.text in VARYING_MODIFIERS:
        if len(values) != 1 or not (isinstance(values[0], str) and values[0]):
            raise tokens.error(
                f'{token.text}() takes one name, as in {token.text}("a").', token.start
            )
        return Modifier(token.text, values)  # type: ignore[arg-type]
    if token.text in _LABEL_MODIFIERS:
        return _checked_values(Modifier("set", values), str, tokens, token.start)
    return _checked_values(Modifier(token.text, values), float, tokens, token.start)  # type: ignore[arg-type]


def _setting_list(tokens: Tokens, depth: int) -> tuple[Setting, ...]:
    """Read settings separated by commas, and the closing parenthesis after them."""
    values = list(_settings(tokens, True, depth))
    while tokens.accept(","):
        values += _settings(tokens, True, depth)
        check_size(len(values))
    tokens.close()
    return tuple(values)


def _settings(tokens: Tokens, in_brackets: bool, depth: int = 0) -> tuple[Setting, ...]:
    """Read one setting, or one for each group from R's `c(a, b, ...)` or `rep(a, ..., count)`.

    `depth` counts the calls of c() and rep() around this one.
    """
    if not _is_call(tokens, "c", "rep") or depth > _MAX_LIST_DEPTH:
        return (_setting(tokens, in_brackets),)
    call = tokens.take()
    tokens.accept("(")
    values = _setting_list(tokens, depth + 1)
    if call.text == "c":
        return values
    if not isinstance(times := values[-1], float) or times < 1 or times % 1 or len(values) < 2:
        raise tokens.error("rep() takes values and then a count.", call.start)
    check_size(len(values) * int(times))
    return values[:-1] * int(times)


def _setting(tokens: Tokens, in_brackets: bool) -> Setting:
    """Read a label, `NA`, or arithmetic on numbers, which is evaluated at once.

    Unless `in_brackets`, the arithmetic stops at a `*` or `+`, which belongs to the formula.
    """
    token = tokens.peek()
    if token.kind == "string" or (token.kind in _NAMES and tokens.peek(1).kind != "("):
        if "`" in token.text:
            raise tokens.error("A label cannot hold a backtick.", token.start)
        tokens.take()
        return Free if token.text == "NA" else token.text
    if token.kind == "-" and tokens.peek(1).kind in _NAMES and tokens.peek(2).kind != "(":
        raise tokens.error("A name cannot be negated; write -1*name.", token.start)
    if token.kind not in ("number", "-", "+", "(", "name"):
        raise _unexpected_token(tokens, "a name")
    expression = read_expression(tokens) if in_brackets else read_operand(tokens)
    if [kind for kind, _ in expression.steps] == ["label"]:  # As in (a)*x.
        return Free if expression.labels == ["NA"] else expression.labels[0]
    if set(expression.labels) - {"pi"}:
        raise tokens.error("Only numbers can stand here, not labels.", token.start)
    if not math.isfinite(value := expression.value({})):
        raise tokens.error("This does not give a finite number.", token.start)
    return value
