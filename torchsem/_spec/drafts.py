"""Drafts: the rows of a parameter table while they can still be changed.

`draft_of` reads a parameter's modifiers, such as `2*`, `a*` or `start(1)*`, for one group. Once
defaults have been applied, `resolved_rows` resolves the equality constraints and gives each free
parameter its position in θ, the vector of free parameters.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from torchsem._spec.parsed import ParsedModel, StatedParameter, describe
from torchsem._spec.syntax.statements import VARYING_MODIFIERS, Equality
from torchsem._spec.table import DERIVED, FIXED, Row
from torchsem._wording import option
from torchsem.errors import SpecError


@dataclass(slots=True)
class Draft:
    """One parameter in one group, before equality constraints are resolved."""

    lhs: str
    op: str
    rhs: str
    group: int
    is_written: bool  # The syntax names it, with or without a modifier.
    value: float | None = None  # None if it is free
    stated: bool = False  # The syntax fixed or freed it, so no default applies.
    label: str = ""
    start: float | None = None
    tie: object = None  # Unlabelled drafts with the same key here are equal across groups.
    is_derived: bool = False  # The other parameters determine it.
    limits: tuple[tuple[str, float], ...] = ()  # from lower() and upper()
    varies_by: str = ""  # as in `Row`

    @property
    def name(self) -> str:
        return describe(self.lhs, self.op, self.rhs)


def draft_of(parameter: StatedParameter, group: int, group_count: int) -> Draft:
    """The draft of a parameter in one group. Raises `SpecError` if its modifiers contradict.

    A modifier has one value for all groups, or one for each.
    """
    draft = Draft(parameter.lhs, parameter.op, parameter.rhs, group, parameter.is_written)
    for modifier in parameter.modifiers:
        if len(modifier.values) not in (1, group_count):
            raise SpecError(
                f"{modifier} in '{draft.name}' has {len(modifier.values)} values, and the model "
                f"has {group_count} group(s). Give the group labels with {option('groups')}."
            )
        setting = modifier.values[group % len(modifier.values)]
        if modifier.kind in VARYING_MODIFIERS:
            clash = len(parameter.modifiers) > 1 or parameter.op in ("|", "~*~")
            draft.varies_by = str(setting)
            draft.value = float(modifier.kind == "data")
            draft.stated = True
        elif modifier.kind in ("lower", "upper") and isinstance(setting, float):
            draft.limits = (*draft.limits, (">" if modifier.kind == "lower" else "<", setting))
            clash = False
        elif isinstance(setting, str):
            clash = bool(setting) and draft.label not in ("", setting)
            draft.label = setting or draft.label
        elif modifier.kind == "start" and isinstance(setting, float):
            clash = draft.start not in (None, setting)
            draft.start = setting
        else:
            value = setting if isinstance(setting, float) else None
            clash = draft.stated and draft.value != value
            draft.value = value
            draft.stated = True
        if clash:
            given = " and ".join(map(str, parameter.modifiers))
            raise SpecError(f"'{draft.name}' has modifiers that contradict each other: {given}.")
    return draft


def _equalities_by_name(drafts: Sequence[Draft]) -> list[Equality]:
    """The equalities from labels that name a parameter, as `equal("f=~x2")` gives.

    The named parameter's draft gets that label, in place, if it has none. As in lavaan, a name that
    ends in ".g2" means the second group.
    """
    wanted = {
        "".join(draft.label.split()): draft.label
        for draft in drafts
        if "~" in draft.label or "|" in draft.label
    }
    equalities = []
    for draft in drafts if wanted else ():
        suffix = f".g{draft.group + 1}" if draft.group > 0 else ""
        spellings = [(draft.lhs, draft.rhs), (draft.rhs, draft.lhs)][: 1 + (draft.op == "~~")]
        for label in filter(
            None, (wanted.pop(f"{a}{draft.op}{b}{suffix}", None) for a, b in spellings)
        ):
            draft.label = draft.label or label
            equalities.append(Equality(draft.label, label))
    used = Counter(draft.label for draft in drafts)
    if lone := [label for label in wanted.values() if used[label] == 1]:
        raise SpecError(f"The model has no parameter {lone[0]!r} to be equal to.")
    return equalities


def resolved_rows(drafts: Sequence[Draft], parsed: ParsedModel) -> tuple[Row, ...]:
    """Turn drafts into rows, numbering the free parameters in order of appearance.

    Rows that are constrained equal share one index. If one of them is fixed, all are fixed at its
    value.
    """
    parent: dict[str, str] = {}  # A union-find forest of the labels that are constrained equal.

    def representative(label: str) -> str:
        while label in parent:
            parent[label] = parent.get(parent[label], parent[label])
            label = parent[label]
        return label

    for equality in (*parsed.equalities, *_equalities_by_name(drafts)):
        if isinstance(equality.other, str) and representative(equality.label) != representative(
            equality.other
        ):
            parent[representative(equality.label)] = representative(equality.other)
    pinned = [
        (draft.label, draft.value) for draft in drafts if draft.label and draft.value is not None
    ]
    pinned += [
        (equality.label, equality.other)
        for equality in parsed.equalities
        if isinstance(equality.other, float)
    ]
    fixed_values: dict[object, float] = {}
    for label, number in pinned:
        if fixed_values.setdefault(representative(label), number) != number:
            raise SpecError(
                f"The label {label} is fixed at both {fixed_values[representative(label)]} "
                f"and {number}."
            )
    indices: dict[object, int] = {}
    rows = []
    for position, draft in enumerate(drafts):
        equality_class = representative(draft.label) if draft.label else draft.tie or position
        value = fixed_values.get(equality_class, draft.value)
        if draft.is_derived:
            index = DERIVED
        else:
            index = FIXED if value is not None else indices.setdefault(equality_class, len(indices))
        where = (draft.lhs, draft.op, draft.rhs, draft.group)
        rows.append(Row(*where, index, value or 0.0, draft.label, draft.start, draft.varies_by))
    return tuple(rows)
