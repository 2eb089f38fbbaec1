"""From what the text says to a full table, with the defaults of lavaan's `sem()`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

from torchsem._notes import check_choice, listing, suggestion
from torchsem._options import Identification, choices
from torchsem._spec.constraints import effect_coding, equality_rank
from torchsem._spec.conventions import CONVENTIONS, Conventions, check_names
from torchsem._spec.drafts import Draft, draft_of, resolved_rows
from torchsem._spec.groups import GroupTies, group_labels
from torchsem._spec.interactions import indicator_name
from torchsem._spec.loading_grid import GridParameters
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.origins import paths_from_parts, shared_origins
from torchsem._spec.parsed import ParsedModel, StatedParameter
from torchsem._spec.rotations import rotations
from torchsem._spec.scaling import scale_constraints, unit_setting_rows
from torchsem._spec.syntax.expression import Expression
from torchsem._spec.syntax.parser import check_size, read_constraints
from torchsem._spec.syntax.statements import Constraint, Free
from torchsem._spec.table import DERIVED, FIXED, ParameterTable, Row
from torchsem._spec.understood import Defaults, sole_indicators, with_defaults
from torchsem.errors import OptionError, SpecError


def build_table(
    spec: ModelSpec,
    observed: Sequence[str] | None = None,
    identification: str = "auto",
    groups: Sequence[object] | None = None,
    group_equal: Sequence[str] = (),
    group_partial: Sequence[str] = (),
    ordered: Sequence[str] = (),
    means: bool | None = None,
    ties: type[GroupTies] = GroupTies,
    **switches: Any,
) -> ParameterTable:
    """`switches` are the fields of `Conventions`."""
    check_names("SEMModule", switches, CONVENTIONS)
    parsed, grid = spec.parsed, None
    is_plain = groups is None and not switches.get("effect_coding")
    if isinstance(parsed.parameters, GridParameters) and is_plain:
        grid, parsed = parsed.parameters.grid, replace(parsed, parameters=parsed.parameters.sample)
    if parsed.rotation:
        switches.setdefault("rotation", parsed.rotation)
    conventions = Conventions(**switches)
    check_choice("identification", identification, choices(Identification))
    check_choice("means", means, (None, True, False))
    labels = group_labels(
        [*parsed.blocks] if groups is None and parsed.blocks else groups, group_equal, group_partial
    )
    order = _column_order(parsed, observed)
    ordinal = _ordinal(order, [*ordered, *parsed.thresholded])
    if any(block.interactions != parsed.interactions for block in parsed.blocks.values()):
        raise OptionError(
            "'group:' blocks with different products cannot be combined with a latent interaction."
        )
    if means is False and parsed.between:
        raise OptionError("means=False cannot be combined with two levels.")
    needs_means = parsed.needs_means(ordinal, group_equal)
    if means is False and needs_means:
        raise OptionError("means=False contradicts '~ 1', ordered items or equal intercepts.")
    means = needs_means or bool(labels) if means is None else means

    exogenous = parsed.exogenous
    if conventions.conditional_x:
        exogenous = tuple(name for name in exogenous if name not in ordinal)
    conditional = conventions.conditional_x and bool(exogenous)
    if conditional and not ordinal:
        raise OptionError(
            "conditional_x=True is for ordered items. For ML, fixed_x=True is the same."
        )
    has_scales = _needs_scales(parsed, ordinal, conventions, group_equal)
    models = _models_of_groups(parsed, labels)
    distinct = {id(own): own for own in models}
    completed = {
        key: with_defaults(own, parsed.between, means, conventions, ordinal if has_scales else ())
        for key, own in distinct.items()
    }
    by_group = [(own, completed[id(own)]) for own in models]
    check_size(sum(len(parameters) for _, parameters in by_group))
    every = [parameter for parameters in completed.values() for parameter in parameters]
    shared = ties(parsed, every, group_equal, group_partial, ordinal)
    shares_origins = means and shared.shares_origins
    frame = ParameterTable(
        observed=parsed.observed if parsed.has_made_variables else order,
        factors=parsed.factors,
        rows=(),
        definitions=parsed.definitions,
        groups=labels,
        ordered=ordinal,
        means=means,
        exogenous=exogenous,
        fixed_x=conventions.fixed_x or conditional,
        conditional=conditional,
        weights_of_composites=frozenset(k for k, m in parsed.parameters.items() if m.is_weight),
        shared_thresholds=shared.frees_scales if conventions.auto_th else None,
        exempt_thresholds=frozenset(key for key in shared.exempt if key[1] == "|"),
        between=parsed.between,
        interactions=parsed.interactions,
        source_columns=order if parsed.has_made_variables else (),
    )

    def table(rule: str) -> ParameterTable:
        drafts = []
        for g, (own, parameters) in enumerate(by_group):
            in_group = [draft_of(m, g, frame.group_count) for m in parameters]
            Defaults(own, replace(frame, identification=rule), conventions, shared).apply(in_group)
            drafts += in_group
            drafts += paths_from_parts(parsed.interactions, g) if g and shares_origins else []
        for draft in drafts if group_equal else ():
            # A label replaces the automatic tie, as in lavaan: c(a, b)* keeps the groups apart.
            if draft.value is None and not draft.label:
                draft.tie = shared.tie(draft.lhs, draft.op, draft.rhs)
        found = replace(frame, rows=resolved_rows(drafts, parsed), identification=rule)
        found = found if grid is None else found.with_grid(grid)
        found = replace(found, origins=tuple(shared_origins(found))) if shares_origins else found
        return _constrained(found, drafts, parsed, conventions, group_equal)

    if identification != "auto":
        return table(identification)
    has_own_units = parsed.constraints or parsed.blocks or parsed.exploratory or has_scales
    unmeasured = set(parsed.factors) - {m.lhs for m in every if m.op == "=~"}
    if (
        has_own_units
        or parsed.interactions
        or unmeasured
        or not conventions.auto_fix_first
        or conventions.effect_coded
        or not conventions.auto_var
    ):
        return table("marker")
    # Without modifiers or ties between groups, no constraint can depend on a factor's scale.
    plain = not group_equal and not any(parameter.modifiers for parameter in every)
    if plain and not sole_indicators(parsed).intersection(parsed.factors):
        return table("variance")
    marker = table("marker")
    if marker.constraints or not _scales_are_arbitrary(marker, parsed):
        return marker
    return table("variance")


def _units_of_products(table: ParameterTable) -> Iterator[Constraint]:
    """Where an item's loading is free, that of its product must follow it."""
    for place, row in enumerate(table.rows if table.interactions else ()):
        for each in table.interactions:
            if row[:3] == (each.name, "=~", indicator_name(each.indicators[0])) and row.index >= 0:
                items = {
                    (f, "=~", x, row.group)
                    for f, x in zip(each.parts, each.indicators[0], strict=True)
                }
                names = [f"`{table.name(k)}`" for k, x in enumerate(table.rows) if x[:4] in items]
                product = " * ".join(names * 2 if each.parts[0] == each.parts[1] else names)
                ((left, right),) = read_constraints(f"`{table.name(place)}` == {product}")
                yield Constraint(left, "==", right)


def _models_of_groups(parsed: ParsedModel, labels: Sequence[object]) -> list[ParsedModel]:
    """Blocks go with the groups of the same label; or if they are numbered, in that order."""
    if not parsed.blocks:
        return [parsed] * (len(labels) or 1)
    for names in ([*map(str, labels)], [str(k + 1) for k in range(len(labels))]):
        if sorted(names) == sorted(parsed.blocks):
            return [parsed.blocks[name] for name in names]
    raise SpecError(
        f"The text has blocks for {listing(parsed.blocks)}, and the groups are {listing(labels)}."
    )


def _needs_scales(
    parsed: ParsedModel,
    ordinal: Sequence[str],
    conventions: Conventions,
    group_equal: Sequence[str],
) -> bool:
    """Whether an ordered item's variance may be other than 1."""
    stated = {m.lhs for m in parsed.parameters.values() if m.op == "~*~"}
    if continuous := stated - set(ordinal):
        raise SpecError(
            f"'~*~' is for ordered items, and {listing(sorted(continuous))} is not ordered."
        )
    is_theta = conventions.parameterization == "theta"
    return bool(ordinal) and bool(stated or is_theta or "thresholds" in group_equal)


def _constrained(
    table: ParameterTable,
    drafts: Sequence[Draft],
    parsed: ParsedModel,
    conventions: Conventions,
    group_equal: Sequence[str],
) -> ParameterTable:
    coded_once = group_equal if conventions.effect_coding_once else ()
    limits = [
        Constraint(Expression.of_sum([table.name(place)]), op, Expression.of_number(limit))
        for place, draft in enumerate(drafts)
        for op, limit in draft.limits
    ]
    constraints = [
        *parsed.constraints,
        *effect_coding(table, conventions.effect_coded, coded_once),
        *limits,
        *_units_of_products(table),
    ]
    if not constraints and not parsed.exploratory:
        return table
    table = replace(
        table,
        constraints=tuple(sorted(constraints, key=lambda each: each.op != "==")),
        rotations=tuple(rotations(table, parsed, conventions)),
    )
    return replace(table, independent_equalities=equality_rank(table))


def _column_order(parsed: ParsedModel, observed: Sequence[str] | None) -> tuple[str, ...]:
    if observed is None:
        return parsed.columns
    given, known = Counter(observed), set(parsed.columns)
    if repeated := [name for name, count in given.items() if count > 1]:
        raise SpecError(f"observed repeats {listing(repeated)}.")
    if absent := [name for name in parsed.columns if name not in given]:
        hint = suggestion(absent[0], given.keys() - known)
        raise SpecError(f"The model uses {listing(absent)}, which observed lacks.{hint}")
    if unused := [name for name in given if name not in known]:
        raise SpecError(f"observed lists {listing(unused)}, which the model does not observe.")
    return tuple(observed)


def _ordinal(observed: Sequence[str], ordered: Sequence[str]) -> tuple[str, ...]:
    for name in ordered:
        if name not in observed:
            hint = suggestion(name, observed)
            raise SpecError(f"ordered lists {name!r}, which the model does not observe.{hint}")
    return tuple(name for name in observed if name in ordered) if ordered else ()


def _scales_are_arbitrary(marker: ParameterTable, parsed: ParsedModel) -> bool:
    """Whether unit disturbance variances give the model that `marker` does."""
    unit_rows, constraints = unit_setting_rows(marker), scale_constraints(marker)
    if any(marker.rows[place].op == "~" for place in unit_rows.values()):
        return False  # A fixed path passes its predictor's unit on.
    variances = {(row.group, row.lhs): row for row in marker.rows if row.is_variance}
    labels = Counter(row.label for row in marker.rows if row.label)
    labels.update(str(side) for e in parsed.equalities for side in (e.label, e.other))
    first: dict[str, StatedParameter] = {}
    for parameter in parsed.parameters.values():
        if parameter.op == "=~":
            first.setdefault(parameter.lhs, parameter)
    for group in range(marker.group_count):
        for factor in marker.factors:
            loading = draft_of(first[factor], group, marker.group_count)
            written = parsed.parameters.get((factor, "~~", factor))
            variance = variances[group, factor]
            if loading.stated:  # There is no automatic marker to give up.
                unscaled = (group, factor) not in constraints and variance.index >= 0
                wanted_free = written and any(Free in m.values for m in written.modifiers)
                same = (unscaled and not wanted_free) or variance.index == FIXED
            else:
                untouched = not (written and written.modifiers) and variance.index >= 0
                alone = loading.start is None and labels[loading.label] <= 1
                same = (group, factor) in unit_rows and untouched and alone
            if not same:
                return False
    return True


def independence_table(table: ParameterTable) -> ParameterTable:
    """The baseline of the incremental fit indices: only exogenous predictors covary."""
    cells = [(name, "~~", name) for name in table.observed]
    pairs = combinations(table.exogenous, 2)
    cells += [(a, "~~", b) for a, b in pairs if table.level_of(a) == table.level_of(b)]
    cells += [(name, "~1", "") for name in table.observed if table.means]
    cells += [(row.lhs, row.op, row.rhs) for row in table.rows if row.op == "|" and not row.group]
    if table.conditional:  # As in lavaan, the predictors keep their effects.
        outcomes = [name for name in table.observed if name not in table.exogenous]
        cells += [(name, "~", predictor) for name in outcomes for predictor in table.exogenous]
    rows, size = [], 0
    for group in range(table.group_count):
        for lhs, op, rhs in cells:
            if lhs in table.ordered and op != "|" and rhs in (lhs, ""):
                index = DERIVED if rhs else FIXED
            elif op == "~1" and lhs in table.split:
                index = FIXED
            else:
                index, size = size, size + 1
            rows.append(Row(lhs, op, rhs, group, index))
    return replace(
        table.unconstrained(), factors=(), rows=tuple(rows), definitions=(), interactions=()
    )
