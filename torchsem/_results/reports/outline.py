"""The estimates as every report reads them: in rows, with a panel for each level of each group."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchsem._spec.levels import plain_name


class Estimate(NamedTuple):
    """A row of the table of estimates, and what reports add to it."""

    lhs: str
    op: str
    rhs: str
    group: int
    label: str
    est: float
    se: float
    z: float
    pvalue: float
    ci_lower: float
    ci_upper: float
    fixed: bool
    level: int = 1
    std_lv: float = math.nan
    std_all: float = math.nan
    std_lower: float = math.nan  # the limits of `std_all`
    std_upper: float = math.nan

    @property
    def kind(self) -> str:
        """The operator, or "variance"."""
        return "variance" if self.op == "~~" and self.lhs == self.rhs else self.op

    @property
    def is_zero(self) -> bool:
        return self.fixed and self.est == 0


def explained_by(rows: Iterable[Estimate]) -> set[str]:
    """The variables that these rows' paths lead to."""
    paths = (row for row in rows if row.op in ("=~", "~", "<~"))
    return {row.rhs if row.op == "=~" else row.lhs for row in paths}


class Block(NamedTuple):
    """Exploratory factors and their items."""

    factors: Sequence[str]
    items: Sequence[str]


class Panel(NamedTuple):
    """One level of one group, with its names as its rows spell them. Both count from 1."""

    group: int
    level: int
    title: str
    rows: Sequence[Estimate]
    observed: Sequence[str] = ()
    factors: Sequence[str] = ()
    blocks: Sequence[Block] = ()


class Outline(NamedTuple):
    """What the table of estimates does not say of the model."""

    observed: Sequence[str]
    factors: Sequence[str]
    groups: Sequence[Any]
    fixed: Sequence[bool]  # for each row of the estimates
    blocks: Sequence[tuple[Sequence[str], Sequence[str]]] = ()  # exploratory factors and items
    between: Sequence[str] = ()  # the variables and factors of level 2

    def panels(self, rows: Iterable[Estimate]) -> list[Panel]:
        """Each group's levels in order, and last the defined parameters, which have group 0."""
        own: dict[tuple[int, int], list[Estimate]] = defaultdict(list)
        for row in rows:
            own[row.group, row.level if row.group else 0].append(row)
        levels = {1: "level 1", 2: "level 2"} if self.between else {1: ""}
        found = []
        for group, label in enumerate(self.groups or [""], 1):
            for level, words in levels.items():
                title = ", ".join(filter(None, (str(label), words)))
                found.append(Panel(group, level, title, own[group, level], *self._names(level)))
        return [*found, Panel(0, 0, "", own[0, 0])]

    def _names(self, level: int) -> tuple[Sequence[str], Sequence[str], list[Block]]:
        def at_level(names: Sequence[str]) -> Sequence[str]:
            if not self.between:
                return names
            return [plain_name(x) for x in names if (x in self.between) == (level == 2)]

        blocks = (Block(at_level(factors), at_level(items)) for factors, items in self.blocks)
        return at_level(self.observed), at_level(self.factors), [x for x in blocks if x.factors]
