"""The estimates as every report reads them: in rows, with a panel for each level of each group.

Within a two-level model, a name that both levels have carries a *level tag* at level 2: the suffix
"@2". Reports leave it out.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchsem._spec.levels import plain_name


class Estimate(NamedTuple):
    """A row of the table of estimates, and what reports add to it. The names are lavaan's."""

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
    std_lv: float = math.nan  # the estimate with the factors standardised
    std_all: float = math.nan  # the estimate with every variable standardised
    std_lower: float = math.nan  # the confidence limits of `std_all`
    std_upper: float = math.nan

    @property
    def kind(self) -> str:
        """The operator, or "variance"."""
        return "variance" if self.op == "~~" and self.lhs == self.rhs else self.op

    @property
    def is_zero(self) -> bool:
        """Whether the parameter is fixed at 0."""
        return self.fixed and self.est == 0

    @property
    def varies(self) -> bool:
        """Whether the coefficient differs between rows or clusters, and so has no one estimate.

        `label` then names the column or the random slope that gives its values.
        """
        return self.fixed and math.isnan(self.est) and bool(self.label)


def explained_by(rows: Iterable[Estimate]) -> set[str]:
    """The variables that these rows explain, and not their predictors.

    They are the indicators, the composites and the variables regressed on others.
    """
    paths = (row for row in rows if row.op in ("=~", "~", "<~"))
    return {row.rhs if row.op == "=~" else row.lhs for row in paths}


class Block(NamedTuple):
    """Exploratory factors and their items."""

    factors: Sequence[str]
    items: Sequence[str]


class Panel(NamedTuple):
    """The estimates of one level of one group.

    `group` and `level` count from 1, and are 0 in the panel of defined parameters. The names in
    `observed`, `factors` and `blocks` carry no level tag, like those in `rows`.
    """

    group: int
    level: int
    title: str
    rows: Sequence[Estimate]
    observed: Sequence[str] = ()
    factors: Sequence[str] = ()
    blocks: Sequence[Block] = ()


class Outline(NamedTuple):
    """The facts about a model that reports need and the table of estimates lacks."""

    observed: Sequence[str]
    factors: Sequence[str]
    groups: Sequence[Any]
    fixed: Sequence[bool]  # for each row of the estimates
    blocks: Sequence[tuple[Sequence[str], Sequence[str]]] = ()  # exploratory factors and items
    between: Sequence[str] = ()  # the variables and factors of level 2

    def panels(self, rows: Sequence[Estimate]) -> list[Panel]:
        """Split the rows into a panel for each level of each group, and a last for definitions."""
        rows_by_panel: dict[tuple[int, int], list[Estimate]] = defaultdict(list)
        for row in rows:
            rows_by_panel[row.group, row.level if row.group else 0].append(row)
        levels = {1: "level 1", 2: "level 2"} if self.between else {1: ""}
        has_classes = any(row.op == "logit" for row in rows)
        panels = []
        for group, label in enumerate(self.groups or [""], 1):
            group_title = f"class {label}" if has_classes else str(label)
            for level, level_title in levels.items():
                title = ", ".join(filter(None, (group_title, level_title)))
                panels.append(
                    Panel(group, level, title, rows_by_panel[group, level], *self._names(level))
                )
        return [*panels, Panel(0, 0, "", rows_by_panel[0, 0])]

    def _names(self, level: int) -> tuple[Sequence[str], Sequence[str], list[Block]]:
        """The observed variables, factors and exploratory blocks of one level, without its tag."""

        def at_level(names: Sequence[str]) -> Sequence[str]:
            if not self.between:
                return names
            return [plain_name(name) for name in names if (name in self.between) == (level == 2)]

        blocks = (Block(at_level(factors), at_level(items)) for factors, items in self.blocks)
        return (
            at_level(self.observed),
            at_level(self.factors),
            [block for block in blocks if block.factors],
        )
