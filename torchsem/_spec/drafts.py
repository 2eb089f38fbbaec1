"""Rows with their modifiers read, and then with their ties resolved."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from torchsem._spec.parsed import ParsedModel, StatedParameter, describe
from torchsem._spec.syntax.statements import Equality
from torchsem._spec.table import DERIVED, FIXED, Row
from torchsem.errors import SpecError


@dataclass(slots=True)
class Draft:
    """A row before ties are resolved. `stated` means the text fixed or freed it."""

    lhs: str
    op: str
    rhs: str
    group: int
    is_written: bool  # The text names it, with or without a modifier.
    value: float | None = None
    stated: bool = False
    label: str = ""
    start: float | None = None
    tie: object = None
    is_derived: bool = False
    limits: tuple[tuple[str, float], ...] = ()  # from lower() and upper()

    @property
    def name(self) -> str:
        return describe(self.lhs, self.op, self.rhs)


def draft_of(parameter: StatedParameter, group: int, group_count: int) -> Draft:
    draft = Draft(parameter.lhs, parameter.op, parameter.rhs, group, parameter.is_written)
    for modifier in parameter.modifiers:
        if len(modifier.values) not in (1, group_count):
            raise SpecError(
                f"{modifier} in '{draft.name}' has {len(modifier.values)} values, and the model "
                f"has {group_count} group(s). Give the group labels with groups=."
            )
        setting = modifier.values[group % len(modifier.values)]
        if modifier.kind in ("lower", "upper") and isinstance(setting, float):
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
            draft.value, draft.stated = value, True
        if clash:
            given = " and ".join(map(str, parameter.modifiers))
            raise SpecError(f"'{draft.name}' has modifiers that contradict each other: {given}.")
    return draft


def _name_the_targets(drafts: Sequence[Draft]) -> list[Equality]:
    """A label such as "f=~x2", as `equal()` gives, ties a parameter to the one of that name."""
    wanted = {"".join(d.label.split()): d.label for d in drafts if "~" in d.label or "|" in d.label}
    ties = []
    for draft in drafts if wanted else ():
        suffix = f".g{draft.group + 1}" if draft.group > 0 else ""
        sides = [(draft.lhs, draft.rhs), (draft.rhs, draft.lhs)][: 1 + (draft.op == "~~")]
        for label in filter(
            None, (wanted.pop(f"{a}{draft.op}{b}{suffix}", None) for a, b in sides)
        ):
            draft.label = draft.label or label
            ties.append(Equality(draft.label, label))
    used = Counter(draft.label for draft in drafts)
    if lone := [label for label in wanted.values() if used[label] == 1]:
        raise SpecError(f"The model has no parameter {lone[0]!r} to be equal to.")
    return ties


def resolved_rows(drafts: Sequence[Draft], parsed: ParsedModel) -> tuple[Row, ...]:
    """Number the free parameters. A row tied to a fixed one is fixed at the same value."""
    same: dict[str, str] = {}

    def root(label: str) -> str:
        while label in same:
            same[label] = same.get(same[label], same[label])
            label = same[label]
        return label

    for equality in (*parsed.equalities, *_name_the_targets(drafts)):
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
        if draft.is_derived:
            index = DERIVED
        else:
            index = FIXED if value is not None else indices.setdefault(tie, len(indices))
        where = (draft.lhs, draft.op, draft.rhs, draft.group)
        rows.append(Row(*where, index, value or 0.0, draft.label, draft.start))
    return tuple(rows)
