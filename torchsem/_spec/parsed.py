"""Statements checked against each other, with repeated mentions of a parameter merged."""

import graphlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torchsem._notes import listing, suggestion
from torchsem._spec.statements import Definition, Equality, Formula, Modifier, Statement
from torchsem.errors import SEMError, SizeError

MAX_VARIABLES = 100_000

Key = tuple[str, str, str]
Fault = Callable[[str, int], SEMError]


def key_of(lhs: str, op: str, rhs: str) -> Key:
    """One key for all the spellings of a parameter: `f =~ x` is `x ~ f`, `a ~~ b` is `b ~~ a`."""
    if op == "=~":
        return (rhs, "~", lhs)
    return (rhs, op, lhs) if op == "~~" and rhs < lhs else (lhs, op, rhs)


def describe(lhs: str, op: str, rhs: str) -> str:
    return f"{lhs} ~ 1" if op == "~1" else f"{lhs} {op} {rhs}"


@dataclass
class StatedParameter:
    """A parameter that the text names, with all the modifiers it is given."""

    lhs: str
    op: str
    rhs: str
    modifiers: list[Modifier] = field(default_factory=list)


@dataclass(frozen=True)
class ParsedModel:
    observed: tuple[str, ...]
    factors: tuple[str, ...]
    parameters: dict[Key, StatedParameter]
    definitions: tuple[Definition, ...]  # each after those it uses
    equalities: tuple[Equality, ...]

    @property
    def exogenous(self) -> tuple[str, ...]:
        """The observed predictors that nothing explains.

        As in lavaan, one stops counting once the text gives it a moment of its own.
        """
        said = self.parameters.values()
        predictors = {m.rhs for m in said if m.op == "~"}
        explained = {key[0] for key in self.parameters if key[1] == "~"}
        modelled = {name for m in said if m.op in ("~~", "~1") for name in (m.lhs, m.rhs)}
        chosen = predictors - explained - modelled
        return tuple(name for name in self.observed if name in chosen)


def interpret(statements: Sequence[Statement], fault: Fault) -> ParsedModel:
    formulas = [s for s in statements if isinstance(s, Formula)]
    if not formulas:
        raise fault("The model has no statement with =~, ~ or ~~.", 0)
    names: dict[str, None] = {}
    factors: dict[str, None] = {}
    parameters: dict[Key, StatedParameter] = {}
    labels: set[str] = set()
    for formula in formulas:
        names.update(dict.fromkeys(formula.lhs))
        names.update(dict.fromkeys(term.name for term in formula.rhs if term.name))
        if len(names) > MAX_VARIABLES:
            raise SizeError(f"The model has more than {MAX_VARIABLES:,} variables, the limit.")
        if formula.op == "=~":
            factors.update(dict.fromkeys(formula.lhs))
        for term in formula.rhs:
            labels.update(v for m in term.modifiers for v in m.values if isinstance(v, str))
            if len(term.modifiers) > 8:
                raise fault(f"{term.name} has more than 8 modifiers.", formula.position)
            for lhs in formula.lhs:
                op = formula.op if term.name else "~1"
                if lhs == term.name and op != "~~":
                    role = "an indicator of" if op == "=~" else "regressed on"
                    raise fault(f"{lhs} cannot be {role} itself.", formula.position)
                parameter = parameters.setdefault(
                    key_of(lhs, op, term.name), StatedParameter(lhs, op, term.name)
                )
                if parameter.op != op:
                    first = describe(parameter.lhs, parameter.op, parameter.rhs)
                    message = f"'{describe(lhs, op, term.name)}' is the same path as '{first}'."
                    raise fault(message, formula.position)
                parameter.modifiers.extend(term.modifiers)
    observed = tuple(name for name in names if name not in factors)
    if not observed:
        raise fault("The model has no observed variable.", 0)
    equalities = tuple(s for s in statements if isinstance(s, Equality))
    for equality in equalities:
        for label in (equality.label, equality.other):
            if isinstance(label, str) and label not in labels:
                message = f"{label!r} in '{equality}' is not a parameter's label."
                raise fault(message + suggestion(label, labels), equality.position)
    definitions = [s for s in statements if isinstance(s, Definition)]
    return ParsedModel(
        observed, tuple(factors), parameters, _in_order(definitions, labels, fault), equalities
    )


def _in_order(
    definitions: Sequence[Definition], labels: set[str], fault: Fault
) -> tuple[Definition, ...]:
    by_name: dict[str, Definition] = {}
    for definition in definitions:
        if definition.name in by_name or definition.name in labels:
            raise fault(f"The name {definition.name!r} is already in use.", definition.position)
        by_name[definition.name] = definition
    needs: dict[str, list[str]] = {}
    for definition in definitions:
        for label in definition.expression.labels:
            if label not in labels and label not in by_name:
                hint = suggestion(label, [*labels, *by_name])
                raise fault(f"{label!r} is not a label in this model.{hint}", definition.position)
        needs[definition.name] = [n for n in definition.expression.labels if n in by_name]
    try:
        return tuple(by_name[name] for name in graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][:-1]
        message = f"The definition of {listing(circle)} depends on itself."
        raise fault(message, by_name[circle[0]].position) from None
