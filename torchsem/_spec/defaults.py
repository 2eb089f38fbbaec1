"""`build_table`: from a parsed model to its full parameter table, with lavaan's `sem()` defaults.

The steps are to add the parameters that the syntax leaves unsaid (`understood`), to fix or free
each one in each group (`drafts`, `groups`), to number the free ones, and to attach constraints and
rotations. A factor's scale is identified by the rule "marker", which fixes its first loading at 1,
or "variance", which fixes the variance of its disturbance at 1.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

from torchsem._notes import check_choice, check_count, listing, suggestion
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
from torchsem._spec.varying import with_covariates
from torchsem._wording import option, worded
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
    moderators: Mapping[str, Sequence[str]] | None = None,
    classes: int | None = None,
    class_predictors: Sequence[str] = (),
    **switches: Any,
) -> ParameterTable:
    """Build the parameter table of `spec`. Most arguments are `SEMModule`'s of the same name.

    `identification="auto"` chooses "variance" where that gives the same model as "marker", and
    otherwise "marker". `ties` is the class that decides which parameters are equal across groups;
    states saved in older formats pass a subclass. `switches` are the fields of `Conventions`.
    Unwritten thresholds are added later, by `with_thresholds`, when the categories are known.
    """
    check_names("SEMModule", switches, CONVENTIONS)
    parsed = spec.parsed
    covariates = {*parsed.varying_by("data"), *(moderators or ()), *class_predictors}
    by_likelihood = bool(covariates or classes is not None or parsed.varying_by("rv"))
    if by_likelihood:
        groups = _groups_or_classes(groups, classes)
        switches = _for_likelihood(parsed, switches, bool(ordered or parsed.thresholded), classes)
        if means is False:
            raise OptionError(
                f"{option('means', False)} cannot be combined with data(), rv(), moderators or "
                "classes."
            )
        means = True
    grid = None
    is_plain = groups is None and not switches.get("effect_coding") and not by_likelihood
    if isinstance(parsed.parameters, GridParameters) and is_plain:
        # Build the table from a sample of the loadings, and put the whole grid in afterwards.
        grid = parsed.parameters.grid
        parsed = replace(parsed, parameters=parsed.parameters.sample)
    if parsed.rotation:
        switches.setdefault("rotation", parsed.rotation)
    if switches.get("link"):
        switches.setdefault("parameterization", "theta")
    conventions = Conventions(**switches)
    check_choice("identification", identification, choices(Identification))
    check_choice("means", means, (None, True, False))
    labels = group_labels(
        [*parsed.blocks] if groups is None and parsed.blocks else groups, group_equal, group_partial
    )
    only_covariates = covariates - set(parsed.columns)
    order = _column_order(parsed, observed and [x for x in observed if x not in only_covariates])
    ordinal = _ordinal(order, [*ordered, *parsed.thresholded])
    if conventions.link and not ordinal:
        raise OptionError(
            f"{option('link')} is for ordered items; name them in {option('ordered')}."
        )
    if any(block.interactions != parsed.interactions for block in parsed.blocks.values()):
        raise OptionError(
            "'group:' blocks with different products cannot be combined with a latent interaction."
        )
    if means is False and parsed.between:
        raise OptionError(f"{option('means', False)} cannot be combined with two levels.")
    needs_means = parsed.needs_means(ordinal, group_equal)
    if means is False and needs_means:
        raise OptionError(
            f"{option('means', False)} contradicts '~ 1', ordered items or equal intercepts."
        )
    means = needs_means or bool(labels) if means is None else means

    exogenous = parsed.exogenous
    if conventions.conditional_x:
        exogenous = tuple(name for name in exogenous if name not in ordinal)
    conditional = conventions.conditional_x and bool(exogenous)
    if conditional and not ordinal:
        raise OptionError(
            f"{worded('conditional_x=True', '--set conditional_x=true')} is for ordered items. "
            f"For ML, {option('fixed_x', True)} is the same."
        )
    has_scales = _needs_scales(parsed, ordinal, conventions, group_equal)
    models = _models_of_groups(parsed, labels)
    # Groups without blocks of their own share one model, which is completed only once.
    distinct = {id(model): model for model in models}
    completed = {
        key: with_defaults(model, parsed.between, means, conventions, ordinal if has_scales else ())
        for key, model in distinct.items()
    }
    by_group = [(model, completed[id(model)]) for model in models]
    check_size(sum(len(parameters) for _, parameters in by_group))
    all_parameters = [parameter for parameters in completed.values() for parameter in parameters]
    group_ties = ties(parsed, all_parameters, group_equal, group_partial, ordinal)
    shares_origins = means and group_ties.shares_origins
    frame = ParameterTable(
        observed=parsed.observed if parsed.has_made_variables else order,
        factors=parsed.factors,
        rows=(),
        definitions=parsed.definitions,
        groups=labels,
        ordered=ordinal,
        link=conventions.link or "",
        means=means,
        exogenous=exogenous,
        fixed_x=conventions.fixed_x or conditional,
        conditional=conditional,
        weights_of_composites=frozenset(
            key for key, parameter in parsed.parameters.items() if parameter.is_weight
        ),
        shared_thresholds=group_ties.frees_scales if conventions.auto_th else None,
        exempt_thresholds=frozenset(key for key in group_ties.exempt if key[1] == "|"),
        between=parsed.between,
        interactions=parsed.interactions,
        classes=classes or 0,
        source_columns=order if parsed.has_made_variables else (),
    )

    def identified_by(rule: str) -> ParameterTable:
        """The table under the identification rule "marker" or "variance"."""
        drafts = []
        for group, (model, parameters) in enumerate(by_group):
            in_group = [draft_of(parameter, group, frame.group_count) for parameter in parameters]
            Defaults(model, replace(frame, identification=rule), conventions, group_ties).apply(
                in_group
            )
            drafts += in_group
            drafts += (
                paths_from_parts(parsed.interactions, group) if group and shares_origins else []
            )
        for draft in drafts if group_equal else ():
            # A label overrides `group_equal`, as in lavaan: c(a, b)* keeps the groups apart.
            if draft.value is None and not draft.label:
                draft.tie = group_ties.tie(draft.lhs, draft.op, draft.rhs)
        table = replace(frame, rows=resolved_rows(drafts, parsed), identification=rule)
        table = table if grid is None else table.with_grid(grid)
        table = replace(table, origins=tuple(shared_origins(table))) if shares_origins else table
        table = _constrained(table, drafts, parsed, conventions, group_equal)
        return with_covariates(table, moderators or {}, class_predictors, observed)

    if identification != "auto":
        return identified_by(identification)
    has_own_units = parsed.constraints or parsed.blocks or parsed.exploratory
    unmeasured = set(parsed.factors) - {
        parameter.lhs for parameter in all_parameters if parameter.op == "=~"
    }
    if (
        has_own_units
        or (has_scales and not conventions.link)
        or parsed.interactions
        or parsed.varying_by("data")
        or unmeasured
        or not conventions.auto_fix_first
        or conventions.effect_coded
        or not conventions.auto_var
    ):
        return identified_by("marker")
    # Without modifiers or equalities across groups, no constraint can depend on a factor's scale.
    has_no_restrictions = not group_equal and not any(
        parameter.modifiers for parameter in all_parameters
    )
    if has_no_restrictions and not sole_indicators(parsed).intersection(parsed.factors):
        return identified_by("variance")
    marker = identified_by("marker")
    if marker.constraints or not _scales_are_arbitrary(marker, parsed):
        return marker
    return identified_by("variance")


def _groups_or_classes(
    groups: Sequence[object] | None, classes: int | None
) -> Sequence[object] | None:
    if classes is None:
        return groups
    check_count("classes", classes)
    if groups is not None:
        raise OptionError(f"{option('classes')} cannot be combined with {option('groups')}.")
    check_size(classes)
    return range(1, classes + 1)


def _for_likelihood(
    parsed: ParsedModel, switches: Mapping[str, Any], has_items: bool, classes: int | None
) -> dict[str, Any]:
    """The switches of a model that has no single covariance matrix.

    Ordered items get a link. Classes and random slopes are conditional on their predictors, whose
    own distribution would otherwise help to form the classes.
    """
    changed = {**switches, "conditional_x": False}
    if has_items:
        changed["link"] = switches.get("link") or "probit"
        if switches.get("parameterization", "theta") != "theta":
            raise OptionError(
                f"Items whose parameters vary need {option('parameterization', 'theta')}."
            )
    return changed | ({"fixed_x": True} if classes or parsed.varying_by("rv") else {})


def _units_of_products(table: ParameterTable) -> Iterator[Constraint]:
    """Yield constraints that set the unit of each latent product whose first loading is free.

    That loading must equal the product of the loadings of the two items behind its indicator.
    """
    for place, row in enumerate(table.rows if table.interactions else ()):
        for interaction in table.interactions:
            if (
                row[:3] == (interaction.name, "=~", indicator_name(interaction.indicators[0]))
                and row.index >= 0
            ):
                item_loadings = {
                    (part, "=~", item, row.group)
                    for part, item in zip(interaction.parts, interaction.indicators[0], strict=True)
                }
                names = [
                    f"`{table.name(position)}`"
                    for position, other in enumerate(table.rows)
                    if other[:4] in item_loadings
                ]
                product = " * ".join(
                    names * 2 if interaction.parts[0] == interaction.parts[1] else names
                )
                ((left, right),) = read_constraints(f"`{table.name(place)}` == {product}")
                yield Constraint(left, "==", right)


def _models_of_groups(parsed: ParsedModel, labels: Sequence[object]) -> list[ParsedModel]:
    """Each group's model. `group:` blocks match groups by label, or else by number from 1."""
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
    """Whether ordered items need scale factors, since their variances may be other than 1."""
    stated = {parameter.lhs for parameter in parsed.parameters.values() if parameter.op == "~*~"}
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
    """The table with its rotations and all its constraints, the equalities first.

    Constraints come from the syntax, effect coding, `lower()` and `upper()`, and latent products.
    """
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
        constraints=tuple(sorted(constraints, key=lambda constraint: constraint.op != "==")),
        rotations=tuple(rotations(table, parsed, conventions)),
    )
    return replace(table, independent_equalities=equality_rank(table))


def _column_order(parsed: ParsedModel, observed: Sequence[str] | None) -> tuple[str, ...]:
    """The data's columns in the order of `observed`, which must list each of the model's once."""
    if observed is None:
        return parsed.columns
    given = Counter(observed)
    known = set(parsed.columns)
    if repeated := [name for name, count in given.items() if count > 1]:
        raise SpecError(f"observed repeats {listing(repeated)}.")
    if absent := [name for name in parsed.columns if name not in given]:
        hint = suggestion(absent[0], given.keys() - known)
        raise SpecError(f"The model uses {listing(absent)}, which observed lacks.{hint}")
    if unused := [name for name in given if name not in known]:
        raise SpecError(f"observed lists {listing(unused)}, which the model does not observe.")
    return tuple(observed)


def _ordinal(observed: Sequence[str], ordered: Sequence[str]) -> tuple[str, ...]:
    """The names in `ordered`, checked and put in the order of `observed`."""
    for name in ordered:
        if name not in observed:
            hint = suggestion(name, observed)
            argument = worded("ordered", "--ordered")
            raise SpecError(f"{argument} lists {name!r}, which the model does not observe.{hint}")
    return tuple(name for name in observed if name in ordered) if ordered else ()


def _scales_are_arbitrary(marker: ParameterTable, parsed: ParsedModel) -> bool:
    """Whether fixing the disturbance variances at 1 gives the same model as the table `marker`.

    It does not if a fixed value, a label or a start value depends on the unit of some factor.
    """
    unit_rows = unit_setting_rows(marker)
    constraints = scale_constraints(marker)
    if any(marker.rows[place].op == "~" for place in unit_rows.values()):
        return False  # A fixed path passes its predictor's unit on.
    variances = {(row.group, row.lhs): row for row in marker.rows if row.is_variance}
    label_counts = Counter(row.label for row in marker.rows if row.label)
    label_counts.update(
        str(side) for equality in parsed.equalities for side in (equality.label, equality.other)
    )
    first_loadings: dict[str, StatedParameter] = {}
    for parameter in parsed.parameters.values():
        if parameter.op == "=~":
            first_loadings.setdefault(parameter.lhs, parameter)
    for group in range(marker.group_count):
        for factor in marker.factors:
            loading = draft_of(first_loadings[factor], group, marker.group_count)
            written = parsed.parameters.get((factor, "~~", factor))
            variance = variances[group, factor]
            if loading.stated:  # There is no automatic marker to give up.
                unscaled = (group, factor) not in constraints and variance.index >= 0
                wanted_free = written and any(
                    Free in modifier.values for modifier in written.modifiers
                )
                is_same_model = (unscaled and not wanted_free) or variance.index == FIXED
            else:
                untouched = not (written and written.modifiers) and variance.index >= 0
                alone = loading.start is None and label_counts[loading.label] <= 1
                is_same_model = (group, factor) in unit_rows and untouched and alone
            if not is_same_model:
                return False
    return True


def independence_table(table: ParameterTable) -> ParameterTable:
    """The table of the independence model, the baseline of incremental fit indices such as CFI.

    Variances, means and thresholds are free, and only exogenous predictors covary.
    """
    cells = [(name, "~~", name) for name in table.observed]
    pairs = combinations(table.exogenous, 2)
    cells += [(a, "~~", b) for a, b in pairs if table.level_of(a) == table.level_of(b)]
    cells += [(name, "~1", "") for name in table.observed if table.means]
    cells += [(row.lhs, row.op, row.rhs) for row in table.rows if row.op == "|" and not row.group]
    if table.conditional:  # As in lavaan, the predictors keep their effects.
        outcomes = [name for name in table.observed if name not in table.exogenous]
        cells += [(name, "~", predictor) for name in outcomes for predictor in table.exogenous]
    rows = []
    size = 0
    for group in range(table.group_count):
        for lhs, op, rhs in cells:
            if lhs in table.ordered and op != "|" and rhs in (lhs, ""):
                index = DERIVED if rhs else FIXED
            elif op == "~1" and lhs in table.split:
                index = FIXED
            else:
                index = size
                size += 1
            rows.append(Row(lhs, op, rhs, group, index))
    return replace(
        table.unconstrained(), factors=(), rows=tuple(rows), definitions=(), interactions=()
    )
