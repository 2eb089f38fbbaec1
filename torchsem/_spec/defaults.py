"""From what the text says to a full table, with the defaults of lavaan's `sem()`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

from torchsem._notes import check_choice, listing, suggestion
from torchsem._spec.groups import GroupTies, group_labels
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import ParsedModel, StatedParameter, describe, key_of
from torchsem._spec.parser import check_size
from torchsem._spec.scaling import scale_constraints, unit_setting_rows
from torchsem._spec.statements import Free
from torchsem._spec.table import DERIVED, FIXED, ParameterTable, Row
from torchsem.errors import OptionError, SpecError


@dataclass(slots=True)
class _Draft:
    """A row before ties are resolved. `stated` means the text fixed or freed it."""

    lhs: str
    op: str
    rhs: str
    group: int
    value: float | None = None
    stated: bool = False
    label: str = ""
    start: float | None = None
    tie: object = None

    @property
    def name(self) -> str:
        return describe(self.lhs, self.op, self.rhs)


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
) -> ParameterTable:
    parsed = spec.parsed
    check_choice("identification", identification, ("auto", "variance", "marker"))
    check_choice("means", means, (None, True, False))
    labels = group_labels(groups, group_equal, group_partial)
    order = _column_order(parsed, observed)
    ordinal = _ordinal(order, ordered)
    asks_for_means = any(parameter.op == "~1" for parameter in parsed.parameters.values())
    needs_means = asks_for_means or bool(ordinal or {"intercepts", "means"} & set(group_equal))
    if means is False and needs_means:
        raise OptionError("means=False contradicts '~ 1', ordered items or equal intercepts.")
    means = needs_means or bool(labels) if means is None else means
    parameters = _with_defaults(parsed, means)
    check_size(len(parameters) * (len(labels) or 1))
    frame = ParameterTable(order, parsed.factors, (), parsed.definitions, labels, ordinal, means)
    frame = replace(frame, exogenous=parsed.exogenous)
    shared = ties(parsed, parameters, group_equal, group_partial)

    def table(rule: str) -> ParameterTable:
        drafts = [
            _draft(m, g, frame.group_count) for g in range(frame.group_count) for m in parameters
        ]
        _fix_defaults(drafts, parsed, rule, shared, ordinal)
        for draft in drafts if group_equal else ():
            # A label replaces the automatic tie, as in lavaan: c(a, b)* keeps the groups apart.
            if draft.value is None and not draft.label:
                draft.tie = shared.tie(draft.lhs, draft.op, draft.rhs)
        return replace(frame, rows=_resolve(drafts, parsed, ordinal), identification=rule)

    if identification != "auto":
        return table(identification)
    # Without modifiers or ties between groups, no constraint can depend on a factor's scale.
    plain = not group_equal and not any(parameter.modifiers for parameter in parameters)
    if plain and not _sole_indicators(parsed).intersection(parsed.factors):
        return table("variance")
    marker = table("marker")
    return table("variance") if _scales_are_arbitrary(marker, parsed) else marker


def _column_order(parsed: ParsedModel, observed: Sequence[str] | None) -> tuple[str, ...]:
    if observed is None:
        return parsed.observed
    given, known = Counter(observed), set(parsed.observed)
    if repeated := [name for name, count in given.items() if count > 1]:
        raise SpecError(f"observed repeats {listing(repeated)}.")
    if absent := [name for name in parsed.observed if name not in given]:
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


def _with_defaults(parsed: ParsedModel, means: bool) -> list[StatedParameter]:
    """The parameters that the text names, then those that it leaves understood."""
    said = list(parsed.parameters.values())
    indicators = {m.rhs for m in said if m.op == "=~"}
    outcomes = {m.lhs for m in said if m.op == "~"}
    predictors = {m.rhs for m in said if m.op == "~"}
    caused = indicators | outcomes
    names = (*parsed.observed, *parsed.factors)
    pure_outcomes = outcomes - predictors - indicators
    covarying = (
        [f for f in parsed.factors if f not in caused],
        [v for v in (*parsed.factors, *parsed.observed) if v in pure_outcomes],
        parsed.exogenous,
    )
    check_size(sum(len(block) * (len(block) - 1) // 2 for block in covarying))
    understood = [(name, "~~", name) for name in names]
    understood += [(a, "~~", b) for block in covarying for a, b in combinations(block, 2)]
    understood += [(name, "~1", "") for name in names if means]
    return said + [
        StatedParameter(*row) for row in understood if key_of(*row) not in parsed.parameters
    ]


def _draft(parameter: StatedParameter, group: int, group_count: int) -> _Draft:
    draft = _Draft(parameter.lhs, parameter.op, parameter.rhs, group)
    for modifier in parameter.modifiers:
        if len(modifier.values) not in (1, group_count):
            raise SpecError(
                f"{modifier} in '{draft.name}' has {len(modifier.values)} values, and the model "
                f"has {group_count} group(s). Give the group labels with groups=."
            )
        setting = modifier.values[group % len(modifier.values)]
        if isinstance(setting, str):
            clash = draft.label not in ("", setting)
            draft.label = setting
        elif modifier.kind == "start" and isinstance(setting, float):
            clash = draft.start not in (None, setting)
            draft.start = setting
        else:
            value = setting if isinstance(setting, float) else None
            clash = draft.stated and draft.value != value
            draft.value, draft.stated = value, True
        if clash:
            given = " and ".join(map(str, parameter.modifiers))
            raise SpecError(f"'{draft.name}' has modifiers that contradict each other: {given}.")
    return draft


def _sole_indicators(parsed: ParsedModel) -> set[str]:
    """Variables that are the only indicator of their only factor, with no variance written."""
    loadings = [m for m in parsed.parameters.values() if m.op == "=~"]
    per_factor, per_item = Counter(m.lhs for m in loadings), Counter(m.rhs for m in loadings)
    sole = {m.rhs for m in loadings if per_factor[m.lhs] == per_item[m.rhs] == 1}
    return {name for name in sole if (name, "~~", name) not in parsed.parameters}


def _fix_defaults(
    drafts: Iterable[_Draft],
    parsed: ParsedModel,
    rule: str,
    shared: GroupTies,
    ordinal: Sequence[str],
) -> None:
    factors, sole = set(parsed.factors), _sole_indicators(parsed)
    marked: set[tuple[int, str]] = set()
    for draft in drafts:
        default = None
        if draft.op == "=~":
            if rule == "marker" and (draft.group, draft.lhs) not in marked:
                default = 1.0 if draft.start is None else draft.start
            marked.add((draft.group, draft.lhs))
        elif draft.op == "~~" and draft.lhs == draft.rhs:
            if draft.lhs in sole and draft.lhs not in ordinal:
                default = 0.0
            elif rule == "variance" and draft.lhs in factors:
                default = None if draft.group and shared.frees_variances else 1.0
        elif draft.op == "~1" and (draft.lhs, "~1", "") not in parsed.parameters:
            if draft.lhs in factors:
                default = None if draft.group and shared.frees_mean(draft.lhs) else 0.0
            elif draft.lhs in ordinal:
                default = 0.0
        if not draft.stated:
            draft.value = default


def _resolve(
    drafts: Sequence[_Draft], parsed: ParsedModel, ordinal: Sequence[str]
) -> tuple[Row, ...]:
    """Number the free parameters. A row tied to a fixed one is fixed at the same value."""
    same: dict[str, str] = {}

    def root(label: str) -> str:
        while label in same:
            same[label] = same.get(same[label], same[label])
            label = same[label]
        return label

    for equality in parsed.equalities:
        if isinstance(equality.other, str) and root(equality.label) != root(equality.other):
            same[root(equality.label)] = root(equality.other)
    pinned = [(d.label, d.value) for d in drafts if d.label and d.value is not None]
    pinned += [(e.label, e.other) for e in parsed.equalities if isinstance(e.other, float)]
    values: dict[object, float] = {}
    for label, number in pinned:
        if values.setdefault(root(label), number) != number:
            raise SpecError(
                f"The label {label} is fixed at both {values[root(label)]} and {number}."
            )
    indices: dict[object, int] = {}
    rows = []
    for position, draft in enumerate(drafts):
        tie = root(draft.label) if draft.label else draft.tie or position
        value = values.get(tie, draft.value)
        if ordinal and draft.op == "~~" and draft.lhs == draft.rhs and draft.lhs in ordinal:
            if draft.stated or draft.label:
                raise SpecError(
                    f"'{draft.name}' cannot be fixed, freed or labelled: an ordered item's "
                    "residual variance is whatever makes its total variance 1."
                )
            index = DERIVED
        else:
            index = FIXED if value is not None else indices.setdefault(tie, len(indices))
        where = (draft.lhs, draft.op, draft.rhs, draft.group)
        rows.append(Row(*where, index, value or 0.0, draft.label, draft.start))
    return tuple(rows)


def _scales_are_arbitrary(marker: ParameterTable, parsed: ParsedModel) -> bool:
    """Whether unit disturbance variances give the model that `marker` does."""
    unit_rows, constraints = unit_setting_rows(marker), scale_constraints(marker)
    variances = {(row.group, row.lhs): row for row in marker.rows if row.is_variance}
    labels = Counter(row.label for row in marker.rows if row.label)
    labels.update(str(side) for e in parsed.equalities for side in (e.label, e.other))
    first: dict[str, StatedParameter] = {}
    for parameter in parsed.parameters.values():
        if parameter.op == "=~":
            first.setdefault(parameter.lhs, parameter)
    for group in range(marker.group_count):
        for factor in marker.factors:
            loading = _draft(first[factor], group, marker.group_count)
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
    cells += [(a, "~~", b) for a, b in combinations(table.exogenous, 2)]
    cells += [(name, "~1", "") for name in table.observed if table.means]
    cells += [(row.lhs, row.op, row.rhs) for row in table.rows if row.op == "|" and not row.group]
    rows, size = [], 0
    for group in range(table.group_count):
        for lhs, op, rhs in cells:
            if lhs in table.ordered and op != "|" and rhs in (lhs, ""):
                index = DERIVED if rhs else FIXED
            else:
                index, size = size, size + 1
            rows.append(Row(lhs, op, rhs, group, index))
    return replace(table, factors=(), rows=tuple(rows), definitions=())
