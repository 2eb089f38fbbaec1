"""Statements checked against each other, with repeated mentions of a parameter merged."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from torchsem._notes import listing, suggestion
from torchsem._spec.interactions import (
    Interaction,
    find_interactions,
    implied_formulas,
    indicator_name,
)
from torchsem._spec.levels import as_one_model, plain_name
from torchsem._spec.loading_grid import GridParameters, LoadingGrid
from torchsem._spec.syntax.expression import CONSTANTS
from torchsem._spec.syntax.statements import (
    Constraint,
    Definition,
    Equality,
    Fault,
    Formula,
    GroupBlock,
    LevelBlock,
    Modifier,
    Statement,
    Term,
)
from torchsem.errors import SizeError

MAX_VARIABLES = 100_000
ONE_ROTATION = "A model has one rotation for all its efa blocks, and this one names two."

Key = tuple[str, str, str]


def key_of(lhs: str, op: str, rhs: str) -> Key:
    """One key for all the spellings of a parameter: `f =~ x` is `x ~ f`, `a ~~ b` is `b ~~ a`."""
    if op == "=~":
        return (rhs, "~", lhs)
    return (rhs, op, lhs) if op == "~~" and rhs < lhs else (lhs, op, rhs)


def describe(lhs: str, op: str, rhs: str) -> str:
    return f"{lhs} ~ 1" if op == "~1" else f"{lhs} {op} {rhs}"


@dataclass(slots=True)
class StatedParameter:
    """A parameter that the text names, with all the modifiers it is given."""

    lhs: str
    op: str
    rhs: str
    modifiers: tuple[Modifier, ...] = ()
    is_weight: bool = False  # of a composite: a regression that was written with `<~`
    is_written: bool = True  # False for one that the text leaves understood

    @property
    def has_number(self) -> bool:
        """Whether the text fixes it, in any group."""
        settings = (x for each in self.modifiers if each.kind == "set" for x in each.values)
        return any(isinstance(setting, float) for setting in settings)


@dataclass(frozen=True)
class ParsedModel:
    observed: tuple[str, ...]
    factors: tuple[str, ...]
    parameters: Mapping[Key, StatedParameter]
    definitions: tuple[Definition, ...] = ()  # each after those it uses
    equalities: tuple[Equality, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    # Each efa block's factors, and each `group:` block's own model.
    exploratory: dict[str, tuple[str, ...]] = field(default_factory=dict)
    blocks: dict[str, "ParsedModel"] = field(default_factory=dict)
    rotation: str = ""  # if an efa() states one
    between: frozenset[str] = frozenset()  # the variables and factors of level 2
    interactions: tuple[Interaction, ...] = ()

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """What the data must have."""
        if self.between:
            return tuple(dict.fromkeys(map(plain_name, self.observed)))
        made = {indicator_name(pair) for each in self.interactions for pair in each.indicators}
        return tuple(name for name in self.observed if name not in made)

    @property
    def has_made_variables(self) -> bool:
        """Whether some of `observed` are made from the data's columns, and are not columns."""
        return bool(self.between or self.interactions)

    @cached_property
    def product_factors(self) -> set[str]:
        return {each.name for each in self.interactions}

    def needs_means(self, ordered: Sequence[str], group_equal: Iterable[str]) -> bool:
        in_text = any(parameter.op == "~1" for parameter in self.parameters.values())
        are_tied = not {"intercepts", "means"}.isdisjoint(group_equal)
        return in_text or are_tied or bool(ordered or self.between)

    @cached_property
    def composites(self) -> set[str]:
        return {m.lhs for m in self.parameters.values() if m.is_weight}

    @property
    def thresholded(self) -> set[str]:
        """The variables that the text itself treats as ordered items."""
        return {m.lhs for m in self.parameters.values() if m.op == "|"}

    @cached_property
    def exogenous(self) -> tuple[str, ...]:
        """The observed predictors that nothing explains.

        As in lavaan, one stops counting once the text gives it a moment of its own.
        """
        said = self.parameters.values()
        if not (predictors := {m.rhs for m in said if m.op == "~"}):
            return ()
        explained = {key[0] for key in self.parameters if key[1] == "~"}
        modelled = {name for m in said if m.op in ("~~", "~1", "|") for name in (m.lhs, m.rhs)}
        chosen = predictors - explained - modelled
        return tuple(name for name in self.observed if name in chosen)


def _grid_parameters(grid: LoadingGrid) -> dict[Key, StatedParameter]:
    return {(x, "~", f): StatedParameter(f, "=~", x) for x in grid.items for f in grid.factors}


def _as_grid(statements: Sequence[Statement]) -> ParsedModel | None:
    """The model, if it is one exploratory block of plain, distinct names and nothing else."""
    formula = statements[0] if len(statements) == 1 else None
    if not (isinstance(formula, Formula) and formula.efa):
        return None
    grid = LoadingGrid(formula.lhs, tuple(term.name for term in formula.rhs))
    names = {*grid.factors, *grid.items}
    is_plain = all(name and ":" not in name for name in names)
    is_plain &= not any(term.modifiers for term in formula.rhs)
    are_distinct = len(names) == len(grid.factors) + len(grid.items) <= MAX_VARIABLES
    if not (is_plain and are_distinct and len(grid.items) > len(grid.factors)):
        return None
    return ParsedModel(
        grid.items,
        grid.factors,
        GridParameters(grid, _grid_parameters),
        exploratory={formula.efa: grid.factors},
        rotation=formula.rotation,
    )


def interpret(statements: Sequence[Statement], fault: Fault) -> ParsedModel:
    if (exploratory := _as_grid(statements)) is not None:
        return exploratory
    between: frozenset[str] = frozenset()
    if any(isinstance(statement, LevelBlock) for statement in statements):
        statements, between = as_one_model(statements, fault)
    model = _of_formulas([s for s in statements if isinstance(s, Formula)], fault)
    if between:
        _check_levels(model, fault)
    labels = {
        v
        for m in model.parameters.values()
        for each in m.modifiers
        for v in each.values
        if isinstance(v, str)
    }
    definitions = _in_order([s for s in statements if isinstance(s, Definition)], labels, fault)
    known, equalities, constraints = labels | {d.name for d in definitions}, [], []
    for statement in (s for s in statements if isinstance(s, Equality | Constraint)):
        constraint = statement.as_constraint() if isinstance(statement, Equality) else statement
        for label in constraint.labels:
            if label not in known and label not in CONSTANTS:
                message = f"{label!r} in '{statement}' is not a parameter's label."
                raise fault(message + suggestion(label, known), statement.position)
        if isinstance(statement, Equality) and labels.issuperset(constraint.labels):
            equalities.append(statement)
        else:
            constraints.append(constraint)
    return replace(
        model,
        definitions=definitions,
        equalities=tuple(equalities),
        constraints=tuple(constraints),
        blocks=_group_blocks(statements, model, fault),
        between=between,
    )


def _check_levels(model: ParsedModel, fault: Fault) -> None:
    factors = set(map(plain_name, model.factors))
    if mixed := [name for name in map(plain_name, model.observed) if name in factors]:
        raise fault(f"{mixed[0]} is a factor at one level and observed at the other.", 0)
    if (
        any(factors.intersection(plain_name(x).split(":")) for x in model.observed)
        or model.interactions
    ):
        raise fault("Latent interactions cannot be combined with two levels.", 0)


def _of_formulas(formulas: Sequence[Formula], fault: Fault) -> ParsedModel:
    if not formulas:
        raise fault("The model has no statement with =~, ~ or ~~.", 0)
    interactions = find_interactions(formulas, fault)
    formulas = [*formulas, *implied_formulas(interactions, formulas)]
    names: dict[str, int] = {}  # with where each first appears
    factors: dict[str, None] = {}
    parameters: dict[Key, StatedParameter] = {}
    exploratory: dict[str, tuple[str, ...]] = {}
    rotation = ""
    for formula in formulas:
        variables = [term.name for term in formula.rhs if term.name and formula.op != "|"]
        for name in (*formula.lhs, *variables):
            names.setdefault(name, formula.position)
        if len(names) > MAX_VARIABLES:
            raise SizeError(f"The model has more than {MAX_VARIABLES:,} variables, the limit.")
        if formula.op in ("=~", "<~"):
            factors.update(dict.fromkeys(formula.lhs))
        if formula.rotation and rotation not in ("", formula.rotation):
            raise fault(ONE_ROTATION, formula.position)
        rotation = rotation or formula.rotation
        if formula.efa:
            exploratory[formula.efa] = tuple(
                dict.fromkeys(exploratory.get(formula.efa, ()) + formula.lhs)
            )
        for term in formula.rhs:
            for lhs in formula.lhs:
                _add(parameters, lhs, formula, term, fault)
    for parameter in parameters.values():
        if parameter.op in ("|", "~*~") and parameter.lhs in factors:
            message = f"{parameter.lhs} is a factor, and '{parameter.op}' is for ordered items."
            raise fault(message, names[parameter.lhs])
    observed = tuple(name for name in names if name not in factors)
    if not observed:
        raise fault("The model has no observed variable.", 0)
    return ParsedModel(
        observed,
        tuple(factors),
        parameters,
        exploratory=exploratory,
        rotation=rotation,
        interactions=interactions,
    )


def _add(
    parameters: dict[Key, StatedParameter], lhs: str, formula: Formula, term: Term, fault: Fault
) -> None:
    op = "~1" if not term.name else "~" if formula.op == "<~" else formula.op
    if len(term.modifiers) > 8:
        raise fault(f"{term.name} has more than 8 modifiers.", formula.position)
    if lhs == term.name and op in ("=~", "~"):
        role = "an indicator of" if op == "=~" else "regressed on"
        raise fault(f"{lhs} cannot be {role} itself.", formula.position)
    if op == "~*~" and lhs != term.name:
        raise fault(f"A scale factor is written '{lhs} ~*~ {lhs}'.", formula.position)
    stated = StatedParameter(lhs, op, term.name, (), formula.op == "<~")
    parameter = parameters.setdefault(key_of(lhs, op, term.name), stated)
    if parameter.op != op:
        first = describe(parameter.lhs, parameter.op, parameter.rhs)
        raise fault(
            f"'{describe(lhs, op, term.name)}' is the same path as '{first}'.", formula.position
        )
    parameter.modifiers += term.modifiers


def _group_blocks(
    statements: Sequence[Statement], whole: ParsedModel, fault: Fault
) -> dict[str, ParsedModel]:
    if not any(isinstance(statement, GroupBlock) for statement in statements):
        return {}
    formulas: dict[GroupBlock, list[Formula]] = {}
    for statement in statements:
        if isinstance(statement, GroupBlock):
            if statement in formulas:
                raise fault(f"There are two blocks for '{statement}'.", statement.position)
            formulas[statement] = []
        elif isinstance(statement, Formula):
            if not formulas:
                raise fault("With 'group:' blocks, each formula goes in one.", statement.position)
            formulas[next(reversed(formulas))].append(statement)
    blocks, names = {}, {*whole.observed, *whole.factors}
    for block, own in formulas.items():
        model = _of_formulas(own, fault) if own else None
        if (
            model is None
            or (absent := names - {*model.observed, *model.factors})
            or (absent := {*whole.factors} - {*model.factors})
        ):
            lacks = listing(sorted(absent)) if model else "formulas"
            message = (
                f"Every group needs the same variables and factors, and '{block}' lacks {lacks}."
            )
            raise fault(message, block.position)
        blocks[block.label] = model
    return blocks


def _in_order(
    definitions: Sequence[Definition], labels: set[str], fault: Fault
) -> tuple[Definition, ...]:
    by_name: dict[str, Definition] = {}
    definitions = list(dict.fromkeys(definitions))  # Saying one twice changes nothing.
    for definition in definitions:
        if definition.name in by_name or definition.name in labels:
            raise fault(f"The name {definition.name!r} is already in use.", definition.position)
        by_name[definition.name] = definition
    needs: dict[str, list[str]] = {}
    for definition in definitions:
        for label in definition.expression.labels:
            if label not in labels and label not in by_name and label not in CONSTANTS:
                hint = suggestion(label, [*labels, *by_name])
                raise fault(f"{label!r} is not a label in this model.{hint}", definition.position)
        needs[definition.name] = [n for n in definition.expression.labels if n in by_name]
    try:
        return tuple(by_name[name] for name in graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][:-1]
        message = f"The definition of {listing(circle)} depends on itself."
        raise fault(message, by_name[circle[0]].position) from None
