"""The parameter table: the one description of a model that every other layer reads."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torchsem._notes import suggestion
from torchsem._spec.parsed import Key, describe, key_of
from torchsem._spec.statements import Definition
from torchsem.errors import OptionError

FIXED = -1
DERIVED = -2  # The residual variance of an ordered item: whatever makes its total variance 1.


class Row(NamedTuple):
    """One parameter in one group. Tied rows have the same `index` into θ."""

    lhs: str
    op: str  # =~, ~, ~~, ~1, or | for a threshold
    rhs: str
    group: int
    index: int  # type: ignore[assignment]  # a position in θ, FIXED or DERIVED
    value: float = 0.0  # when fixed
    label: str = ""
    start: float | None = None

    @property
    def key(self) -> Key:
        return key_of(self.lhs, self.op, self.rhs)

    @property
    def is_zero(self) -> bool:
        return self.index == FIXED and self.value == 0

    @property
    def is_variance(self) -> bool:
        return self.op == "~~" and self.lhs == self.rhs


@dataclass(frozen=True)
class ParameterTable:
    observed: tuple[str, ...]
    factors: tuple[str, ...]
    rows: tuple[Row, ...]
    definitions: tuple[Definition, ...] = ()
    groups: tuple[object, ...] = ()
    ordered: tuple[str, ...] = ()
    means: bool = False
    identification: str = "variance"
    exogenous: tuple[str, ...] = ()  # observed predictors whose moments the model leaves alone

    @property
    def group_count(self) -> int:
        return len(self.groups) or 1

    @cached_property
    def first_rows(self) -> tuple[int, ...]:
        """For each element of θ, the first row that it fills."""
        first = {row.index: i for i, row in reversed(list(enumerate(self.rows))) if row.index >= 0}
        return tuple(first[k] for k in range(len(first)))

    @property
    def size(self) -> int:
        """The length of θ."""
        return len(self.first_rows)

    @cached_property
    def moment_count(self) -> int:
        p, ordinal = len(self.observed), len(self.ordered)
        thresholds = sum(row.op == "|" for row in self.rows)
        means = p - ordinal if self.means else 0
        return self.group_count * (p * (p + 1) // 2 - ordinal + means) + thresholds

    @property
    def df(self) -> int:
        return self.moment_count - self.size

    def in_group(self, group: int) -> str:
        """Words that place a message in a group, if there are groups."""
        return f" in the group {self.groups[group]!r}" if self.groups else ""

    def name(self, position: int) -> str:
        row = self.rows[position]
        text = describe(row.lhs, row.op, row.rhs)
        return f"{text} [{self.groups[row.group]}]" if len(self.groups) > 1 else text

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.name(position) for position in self.first_rows)

    @cached_property
    def labels(self) -> dict[str, int]:
        """The first row with each label."""
        return {row.label: i for i, row in reversed(list(enumerate(self.rows))) if row.label}

    @cached_property
    def _positions(self) -> dict[str, int]:
        found = {}
        for i, row in enumerate(self.rows):
            name = self.name(i)
            found[name] = i
            if row.op == "~~":
                forward = describe(row.lhs, "~~", row.rhs)
                found[describe(row.rhs, "~~", row.lhs) + name[len(forward) :]] = i
        found.update(self.labels)
        found.update({d.name: len(self.rows) + i for i, d in enumerate(self.definitions)})
        return found

    def position(self, name: str) -> int:
        """Where a label, a `:=` name or text such as `f3 ~ f1` is, among rows then definitions."""
        if name in self._positions:
            return self._positions[name]
        bare = "".join(str(name).split()).replace("`", "")
        for known, position in self._positions.items():
            if "".join(known.split()) == bare:
                return position
        raise OptionError(
            f"The model has no parameter {name!r}.{suggestion(name, self._positions)}"
        )

    def freed(self, positions: Sequence[int]) -> "ParameterTable":
        """The table with these fixed rows set free; they go at the end of θ."""
        rows = list(self.rows)
        for offset, position in enumerate(positions):
            rows[position] = rows[position]._replace(index=self.size + offset)
        return replace(self, rows=tuple(rows))

    def with_zeros(self, indices: Collection[int]) -> "ParameterTable":
        """The table with these elements of θ fixed at 0. The others keep their order."""
        kept = (index for index in range(self.size) if index not in indices)
        new = {old: index for index, old in enumerate(kept)} | dict.fromkeys(indices, FIXED)
        rows = (row._replace(index=new.get(row.index, row.index)) for row in self.rows)
        return replace(self, rows=tuple(rows))

    def extended(self, extra: Iterable[Row]) -> "ParameterTable":
        """The table with further free rows; they go at the end of θ."""
        rows = tuple(row._replace(index=self.size + i) for i, row in enumerate(extra))
        return replace(self, rows=self.rows + rows)

    def without_means(self) -> "ParameterTable":
        """The covariance structure alone. The parameters that remain keep their order."""
        rows = [row for row in self.rows if row.op != "~1"]
        kept = {old: new for new, old in enumerate(sorted({r.index for r in rows if r.index >= 0}))}
        renumbered = tuple(row._replace(index=kept.get(row.index, row.index)) for row in rows)
        return replace(self, rows=renumbered, definitions=(), means=False)

    def with_thresholds(self, counts: Mapping[str, int]) -> "ParameterTable":
        """The table with the thresholds that the data's categories call for."""
        if not counts:
            return self
        return self.extended(
            Row(name, "|", f"t{k + 1}", group, FIXED)
            for group in range(self.group_count)
            for name, count in counts.items()
            for k in range(count)
        )
