"""The grammar of model text."""

import itertools
import math
import re
from collections.abc import Sequence

from torchsem._notes import listing
from torchsem._spec.conventions import NOT_OF_COVARIANCES, ROTATIONS
from torchsem._spec.parsed import ONE_ROTATION
from torchsem._spec.syntax.expression import FUNCTIONS, Expression, read_expression, read_operand
from torchsem._spec.syntax.lexer import Tokens
from torchsem._spec.syntax.statements import (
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
from torchsem.errors import ModelSyntaxError, SizeError

MAX_PARAMETERS = 1_000_000

_NAMES = ("name", "quoted")
_ENDS = ("newline", ";", "end")
_OPERATORS = ("=~", "<~", "~", "~~", "|", "~*~", ":=")
_RELATIONS = ("==", ">", "<")
_NUMBER_MODIFIERS = ("start", "lower", "upper")
_LABEL_MODIFIERS = ("label", "equal")
_LEVELS = {"1": 1, "within": 1, "2": 2, "between": 2}
_SEMOPY_COMMANDS = {
    "DEFINE": 'A factor needs only its "=~" line, and ordinal items go in ordered=[...].',
    "START": "Write a start value before its variable, as in y ~ start(1.5)*x.",
    "BOUND": "Write the limits as constraints on a label, as in a > 0; a < 1.",
    "CONSTRAINT": "Write the constraint on a line of its own, as in a == 2*b.",
}
_MAX_LIST_DEPTH = 3  # Of c() and rep() inside each other.
_BACKTICKS = " A name with spaces or symbols goes in backticks, as in `sleep hours` or `item-1`."


def read_statements(tokens: Tokens) -> tuple[Statement, ...]:
    statements: list[Statement] = []
    size, levels = 0, dict[str, int]()
    while (kind := tokens.peek().kind) != "end":
        if kind in _ENDS:
            tokens.take()
            continue
        statement = _statement(tokens, levels)
        if tokens.peek().kind not in _ENDS:
            arithmetic = not isinstance(statement, Formula)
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
    if token.kind == "=":
        return tokens.error(
            "'=' is not an operator; use '=~', '~', '~~', ':=' or '=='.", token.start
        )
    plain = token.kind in (*_ENDS, "+", "*", *_OPERATORS, *_RELATIONS)
    return tokens.expected(wanted, "" if plain else _BACKTICKS)


def _name(tokens: Tokens) -> str:
    token = tokens.peek()
    if token.kind not in _NAMES:
        raise _stray(tokens, "a name")
    if token.kind == "name" and token.text == "NA":
        raise tokens.error("NA is not a name; a variable called NA needs backticks.", token.start)
    return tokens.take().text


def _variable(tokens: Tokens) -> str:
    """A name, or a product such as `a:b`, which is one variable."""
    parts = [_name(tokens)]
    while tokens.peek().kind == ":":
        tokens.take()
        parts.append(_name(tokens))
    return ":".join(parts)


def _is_call(tokens: Tokens, *names: str) -> bool:
    return (
        tokens.peek().kind == "name" and tokens.peek().text in names and tokens.peek(1).kind == "("
    )


def _first_of(tokens: Tokens, kinds: Sequence[str]) -> str:
    """The kind of the next token that is an operator, a relation, or of these kinds."""
    ahead = (tokens.peek(k).kind for k in itertools.count())
    return next(kind for kind in ahead if kind in (*_OPERATORS, *_RELATIONS, *kinds))


def _level_block(tokens: Tokens, levels: dict[str, int]) -> LevelBlock:
    """`levels` has the labels so far. Of two names, the first is within and the second between."""
    start, _, label = tokens.take().start, tokens.take(), tokens.take()
    name = label.text.lower()
    unused = [level for level in (1, 2) if level not in levels.values()]
    if name not in _LEVELS and name not in levels and (label.kind == "number" or not unused):
        message = (
            f"A model has two levels, 1 (within) and 2 (between), and {label.text!r} is a third."
        )
        raise tokens.error(f"{message} Three levels are not supported.", start)
    level = _LEVELS.get(name) or levels.get(name) or unused[0]
    if any(own == level and (x in _LEVELS) != (name in _LEVELS) for x, own in levels.items()):
        raise tokens.error("Name the level within clusters first, or write 1 and 2.", start)
    levels[name] = level
    return LevelBlock(level, start)


def _statement(tokens: Tokens, levels: dict[str, int]) -> Statement:
    """`levels` has the labels of the `level:` blocks so far."""
    first = tokens.peek()
    if _is_call(tokens, *_SEMOPY_COMMANDS):
        message = f"{first.text}() is semopy's. {_SEMOPY_COMMANDS[first.text]}"
        raise tokens.error(message, first.start)
    heading = first.text.lower() if tokens.peek(1).kind == ":" else ""
    is_block = bool(heading) and first.kind == "name" and tokens.peek(3).kind in _ENDS
    if heading == "level" and (is_block or tokens.peek(2).kind == "number"):
        return _level_block(tokens, levels)
    if heading == "class" and is_block:
        raise tokens.error(f"Mixtures ('class:') {NOT_OF_COVARIANCES}", first.start)
    if heading == "group" and _first_of(tokens, _ENDS) in _ENDS:
        return _group_block(tokens)
    if _first_of(tokens, (";", "end")) in _RELATIONS:
        return _constraint(tokens)
    calls, lhs = [_efa_block(tokens)], [_variable(tokens)]
    while tokens.accept("+", ","):  # semopy separates them by commas.
        calls.append(_efa_block(tokens))
        lhs.append(_variable(tokens))
    blocks, rotations = {block for block, _ in calls}, {each for _, each in calls if each}
    if len(rotations) > 1:
        raise tokens.error(ONE_ROTATION, first.start)
    operator = tokens.accept(*_OPERATORS)
    if operator is None:
        raise _stray(tokens, "an operator (=~, ~, ~~, := or ==)")
    if len(blocks) > 1 or (blocks != {""} and operator.kind != "=~"):
        raise tokens.error("efa() goes before each factor of one block, left of '=~'.", first.start)
    if operator.kind == ":=":
        if len(lhs) > 1:
            raise tokens.error("':=' takes one name on its left.", first.start)
        return Definition(lhs[0], read_expression(tokens), first.start)
    rhs = _terms(tokens, operator.kind, len(lhs))
    return Formula(tuple(lhs), operator.kind, rhs, first.start, blocks.pop(), "".join(rotations))


def _group_block(tokens: Tokens) -> GroupBlock:
    """The label is the rest of the line, so it may hold spaces and hyphens."""
    start, _, parts = tokens.take().start, tokens.take(), []
    while tokens.peek().kind not in _ENDS:
        parts.append(tokens.take())
    label = (
        tokens.source[parts[0].start : parts[-1].stop]
        if len(parts) > 1
        else "".join(x.text for x in parts)
    )
    if not label or "`" in label:
        raise tokens.error("'group:' takes a group's label, without backticks in it.", start)
    return GroupBlock(label, start)


def _efa_block(tokens: Tokens) -> tuple[str, str]:
    """The block's name and its rotation, from `efa(name)*` or `efa(name, rotation = "none")*`."""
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
        raise _stray(tokens, "'*' after efa()")
    return name.text, rotation


def _constraint(tokens: Tokens) -> Equality | Constraint:
    position, left = tokens.peek().start, read_expression(tokens)
    relation = tokens.accept(*_RELATIONS)
    if relation is None:
        raise _stray(tokens, "'==', '>' or '<'")
    if relation.kind != "==":
        tokens.accept("=")  # A limit may be reached either way.
    right = read_expression(tokens)
    if relation.kind == "==" and [kind for kind, _ in left.steps] == ["label"]:
        if [kind for kind, _ in right.steps] == ["label"]:
            return Equality(left.labels[0], right.labels[0], position)
        if not right.labels and math.isfinite(value := right.value({})):
            return Equality(left.labels[0], value, position)
    return Constraint(left, relation.kind, right, position)


def _terms(tokens: Tokens, op: str, repeats: int) -> tuple[Term, ...]:
    """`f =~ 0` has none: it declares a factor without indicators."""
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
            if tokens.peek().kind == "~":  # As Mplus writes one: s | y ~ x.
                raise tokens.error(f"Random slopes {NOT_OF_COVARIANCES}", start)
            raise tokens.error("Thresholds are named t1, t2 and so on.", start)
        check_size(repeats * len(terms))
    return tuple(terms)


def _term(tokens: Tokens, op: str) -> Term:
    modifiers: list[Modifier] = []
    while True:
        token, after = tokens.peek(), tokens.peek(1)
        follows = tokens.peek(2).kind if after.kind == "newline" else after.kind
        if token.kind in _NAMES and follows not in ("*", "?") and after.kind != "(":
            return Term(_variable(tokens), tuple(modifiers))
        if token.kind == "number" and follows not in ("*", "?", "/", "^"):
            if after.kind in _NAMES:
                tokens.take()
                raise _stray(tokens, "'*' after the number")
            if op != "~" or float(token.text) not in (0, 1):
                message = "A number here needs '*' and a name; an intercept is written 'y ~ 1'."
                raise tokens.error(message, token.start)
            zero = [Modifier("set", (0.0,))] if float(tokens.take().text) == 0 else []
            return Term("", (*modifiers, *[each for each in zero if each not in modifiers]))
        modifier = _modifier(tokens)
        if tokens.accept("?"):
            modifier = _checked(Modifier("start", modifier.values), float, tokens, token.start)
        elif not tokens.accept("*"):
            raise _stray(tokens, "'*' after the modifier")
        if modifiers and (product := _product(modifiers[-1], modifier)):
            modifier = _checked(product, float, tokens, token.start)
            modifiers.pop()
        modifiers.append(modifier)


def _product(first: Modifier, second: Modifier) -> Modifier | None:
    """Numbers in a row multiply, as in `0.2*1.35*x`."""
    numbers = [x for x in (*first.values, *second.values) if isinstance(x, float)]
    is_plain = first.kind == second.kind == "set" and len(first.values) == len(second.values) == 1
    return Modifier("set", (math.prod(numbers),)) if is_plain and len(numbers) == 2 else None


def _checked(modifier: Modifier, wanted: type, tokens: Tokens, position: int) -> Modifier:
    values = modifier.values
    if not all(isinstance(x, wanted) and x not in (math.inf, -math.inf) for x in values):
        raise tokens.error(
            f"This takes {'names' if wanted is str else 'finite numbers'}.", position
        )
    return modifier


def _modifier(tokens: Tokens) -> Modifier:
    token = tokens.peek()
    if token.kind != "name" or tokens.peek(1).kind != "(" or token.text in ("c", "rep", *FUNCTIONS):
        return Modifier("set", _settings(tokens, in_brackets=False))
    if token.text == "rv":
        raise tokens.error(f"Random slopes (rv()) {NOT_OF_COVARIANCES}", token.start)
    if token.text not in (*_NUMBER_MODIFIERS, *_LABEL_MODIFIERS):
        known = ", ".join(f"{name}()" for name in (*_NUMBER_MODIFIERS, *_LABEL_MODIFIERS))
        message = f"The modifier {token.text}() is not supported; use {known} or c()."
        raise tokens.error(message, token.start)
    tokens.take()
    tokens.accept("(")
    values = _listed(tokens, 0)
    if token.text in _LABEL_MODIFIERS:
        return _checked(Modifier("set", values), str, tokens, token.start)
    return _checked(Modifier(token.text, values), float, tokens, token.start)  # type: ignore[arg-type]


def _listed(tokens: Tokens, depth: int) -> tuple[Setting, ...]:
    """Settings with commas between them, and the closing bracket."""
    values = list(_settings(tokens, True, depth))
    while tokens.accept(","):
        values += _settings(tokens, True, depth)
        check_size(len(values))
    tokens.close()
    return tuple(values)


def _settings(tokens: Tokens, in_brackets: bool, depth: int = 0) -> tuple[Setting, ...]:
    if not _is_call(tokens, "c", "rep") or depth > _MAX_LIST_DEPTH:
        return (_setting(tokens, in_brackets),)
    call = tokens.take()
    tokens.accept("(")
    values = _listed(tokens, depth + 1)
    if call.text == "c":
        return values
    if not isinstance(times := values[-1], float) or times < 1 or times % 1 or len(values) < 2:
        raise tokens.error("rep() takes values and then a count.", call.start)
    check_size(len(values) * int(times))
    return values[:-1] * int(times)


def _setting(tokens: Tokens, in_brackets: bool) -> Setting:
    token = tokens.peek()
    if token.kind == "string" or (token.kind in _NAMES and tokens.peek(1).kind != "("):
        if "`" in token.text:
            raise tokens.error("A label cannot hold a backtick.", token.start)
        tokens.take()
        return Free if token.text == "NA" else token.text
    if token.kind == "-" and tokens.peek(1).kind in _NAMES and tokens.peek(2).kind != "(":
        raise tokens.error("A name cannot be negated; write -1*name.", token.start)
    if token.kind not in ("number", "-", "+", "(", "name"):
        raise _stray(tokens, "a name")
    expression = read_expression(tokens) if in_brackets else read_operand(tokens)
    if [kind for kind, _ in expression.steps] == ["label"]:  # As in (a)*x.
        return Free if expression.labels == ["NA"] else expression.labels[0]
    if set(expression.labels) - {"pi"}:
        raise tokens.error("Only numbers can stand here, not labels.", token.start)
    if not math.isfinite(value := expression.value({})):
        raise tokens.error("This does not give a finite number.", token.start)
    return value
