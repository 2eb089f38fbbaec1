"""`interpret`: from the statements of model syntax to a `ParsedModel`.

Statements are checked against each other, and repeated mentions of a parameter are merged. No
defaults are added yet. A parameter is (lhs, op, rhs), with lavaan's operators: `=~` a loading, `~`
a regression, `~~` a variance or covariance, `~1` an intercept, `|` a threshold and `~*~` a scale
factor. `fault(message, position)` builds the exception for an error in the syntax.
"""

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
from torchsem._spec.random_slopes import with_slope_factors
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

MAX_VARIABLES = 100_000  # Refuses absurd syntax before it can exhaust memory.
ONE_ROTATION = "A model has one rotation for all its efa blocks, and this one names two."

Key = tuple[str, str, str]


def key_of(lhs: str, op: str, rhs: str) -> Key:
    """One key for all the spellings of a parameter: `f =~ x` is `x ~ f`, `a ~~ b` is `b ~~ a`."""
    if op == "=~":
        return (rhs, "~", lhs)
    return (rhs, op, lhs) if op == "~~" and rhs < lhs else (lhs, op, rhs)


def describe(lhs: str, op: str, rhs: str) -> str:
    """A parameter written in model syntax, such as "f =~ x1" or "x1 ~ 1"."""
    return f"{lhs} ~ 1" if op == "~1" else f"{lhs} {op} {rhs}"


@dataclass(slots=True)
class StatedParameter:
    """A parameter of the model, with all the modifiers that the syntax gives it."""

    lhs: str
    op: str
    rhs: str
    modifiers: tuple[Modifier, ...] = ()
    is_weight: bool = False  # of a composite: a regression that was written with `<~`
    is_written: bool = True  # False for one that is added by default

    @property
    def has_number(self) -> bool:
        """Whether the syntax fixes this parameter at a number, in any group."""
        settings = (
            setting
            for modifier in self.modifiers
            if modifier.kind == "set"
            for setting in modifier.values
        )
        return any(isinstance(setting, float) for setting in settings)


@dataclass(frozen=True)
class ParsedModel:
    """What model syntax says: its variables, parameters, `:=` definitions and constraints.

    With `group:` blocks, the fields describe all the blocks together.
    """

    observed: tuple[str, ...]
    factors: tuple[str, ...]
    parameters: Mapping[Key, StatedParameter]
    definitions: tuple[Definition, ...] = ()  # each after those it uses
    equalities: tuple[Equality, ...] = ()  # `a == b` or `a == 1`, met by merging or fixing rows
    constraints: tuple[Constraint, ...] = ()  # all others, which the solver must meet
    # Each efa block's factors, and each `group:` block's own model.
    exploratory: dict[str, tuple[str, ...]] = field(default_factory=dict)
    blocks: dict[str, "ParsedModel"] = field(default_factory=dict)
    rotation: str = ""  # if an efa() states one
    between: frozenset[str] = frozenset()  # the variables and factors of level 2
    interactions: tuple[Interaction, ...] = ()

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that the data must have: `observed` without products or level suffixes."""
        if self.between:
            return tuple(dict.fromkeys(map(plain_name, self.observed)))
        product_indicators = {
            indicator_name(pair)
            for interaction in self.interactions
            for pair in interaction.indicators
        }
        return tuple(name for name in self.observed if name not in product_indicators)

    @property
    def has_made_variables(self) -> bool:
        """Whether `observed` has variables made from the columns: products, or parts by level."""
        return bool(self.between or self.interactions)

    @cached_property
    def product_factors(self) -> set[str]:
        """The names of the latent products, such as "f:g"."""
        return {interaction.name for interaction in self.interactions}

    def varying_by(self, kind: str) -> tuple[str, ...]:
        """The names that the modifiers of this kind give: columns for "data", slopes for "rv"."""
        stated = (
            self.parameters.sample
            if isinstance(self.parameters, GridParameters)
            else self.parameters
        )
        modifiers = (modifier for parameter in stated.values() for modifier in parameter.modifiers)
        return tuple(dict.fromkeys(str(x.values[0]) for x in modifiers if x.kind == kind))

    def needs_means(self, ordered: Sequence[str], group_equal: Iterable[str]) -> bool:
        """Whether the syntax or the options call for a mean structure."""
        has_intercepts = any(parameter.op == "~1" for parameter in self.parameters.values())
        has_equal_means = not {"intercepts", "means"}.isdisjoint(group_equal)
        return has_intercepts or has_equal_means or bool(ordered or self.between)

    @cached_property
    def composites(self) -> set[str]:
        """The factors that `<~` defines as weighted sums of their indicators."""
        return {parameter.lhs for parameter in self.parameters.values() if parameter.is_weight}

    @property
    def thresholded(self) -> set[str]:
        """The variables that the syntax marks as ordered items, by naming a threshold."""
        return {parameter.lhs for parameter in self.parameters.values() if parameter.op == "|"}

    @cached_property
    def exogenous(self) -> tuple[str, ...]:
        """The observed predictors that nothing explains.

        As in lavaan, a predictor stops counting once the syntax names a moment of it: a variance,
        covariance, intercept or threshold.
        """
        stated = self.parameters.values()
        if not (predictors := {parameter.rhs for parameter in stated if parameter.op == "~"}):
            return ()
        explained = {key[0] for key in self.parameters if key[1] == "~"}
        modelled = {
            name
            for parameter in stated
            if parameter.op in ("~~", "~1", "|")
            for name in (parameter.lhs, parameter.rhs)
        }
        chosen = predictors - explained - modelled
        return tuple(name for name in self.observed if name in chosen)


def _grid_parameters(grid: LoadingGrid) -> dict[Key, StatedParameter]:
    """List a grid's loadings one by one, under their keys."""
    return {
        (item, "~", factor): StatedParameter(factor, "=~", item)
        for item in grid.items
        for factor in grid.factors
    }


def _as_grid(statements: Sequence[Statement]) -> ParsedModel | None:
    """The model with its loadings kept as a lazy grid, or None if it cannot be.

    It must be one exploratory block of distinct names, without modifiers, and nothing else.
    """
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
    """Check the statements against each other, and gather them into one model."""
    if (exploratory := _as_grid(statements)) is not None:
        return exploratory
    between: frozenset[str] = frozenset()
    statements = with_slope_factors(statements, fault)
    if any(isinstance(statement, LevelBlock) for statement in statements):
        statements, between = as_one_model(statements, fault)
    model = _of_formulas(
        [statement for statement in statements if isinstance(statement, Formula)], fault
    )
    model = replace(model, between=between)
    if between:
        _check_levels(model, fault)
    labels = {
        setting
        for parameter in model.parameters.values()
        for modifier in parameter.modifiers
        for setting in modifier.values
        if isinstance(setting, str) and modifier.kind == "set"
    }
    definitions = _in_dependency_order(
        [statement for statement in statements if isinstance(statement, Definition)], labels, fault
    )
    known = labels | {definition.name for definition in definitions}
    equalities = []
    constraints = []
    for statement in statements:
        if not isinstance(statement, Equality | Constraint):
            continue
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
    )


def _check_levels(model: ParsedModel, fault: Fault) -> None:
    """Refuse what a two-level model cannot have: latent interactions, or a name in two roles."""
    factors = set(map(plain_name, model.factors))
    if reused := [name for name in model.varying_by("rv") if name not in model.between]:
        raise fault(f"The random slope {reused[0]} needs a name that level 1 does not use.", 0)
    if mixed := [name for name in map(plain_name, model.observed) if name in factors]:
        raise fault(f"{mixed[0]} is a factor at one level and observed at the other.", 0)
    if (
        any(factors.intersection(plain_name(name).split(":")) for name in model.observed)
        or model.interactions
    ):
        raise fault("Latent interactions cannot be combined with two levels.", 0)


def _of_formulas(formulas: Sequence[Formula], fault: Fault) -> ParsedModel:
    """The variables and parameters that formulas state, with those that latent products add."""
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
                _add_parameter(parameters, lhs, formula, term, fault)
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


def _add_parameter(
    parameters: dict[Key, StatedParameter], lhs: str, formula: Formula, term: Term, fault: Fault
) -> None:
    """Add the parameter of one term to `parameters`, or add its modifiers to an earlier mention."""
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
    """The model of each `group:` block, by label. Each must have all the variables of `whole`."""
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
    blocks = {}
    names = {*whole.observed, *whole.factors}
    for block, block_formulas in formulas.items():
        model = _of_formulas(block_formulas, fault) if block_formulas else None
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


def _in_dependency_order(
    definitions: Sequence[Definition], labels: set[str], fault: Fault
) -> tuple[Definition, ...]:
    """Check the `:=` definitions, and sort them so that each comes after those it uses."""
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
        needs[definition.name] = [name for name in definition.expression.labels if name in by_name]
    try:
        return tuple(by_name[name] for name in graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][:-1]
        message = f"The definition of {listing(circle)} depends on itself."
        raise fault(message, by_name[circle[0]].position) from None
