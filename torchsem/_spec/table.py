"""The parameter table: the one description of a model that every other layer reads.

As in lavaan, it has a row for each parameter in each group, whether free or fixed. θ is the vector
of free parameters, and p the number of observed variables. An "index" is a position in θ, while a
"position" or "place" is that of a row in the table.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from torchsem._notes import suggestion
from torchsem._spec.conventions import BIFACTOR_ROTATIONS, RotationOptions
from torchsem._spec.interactions import Interaction, indicator_name
from torchsem._spec.levels import BETWEEN
from torchsem._spec.loading_grid import GridRows, LoadingGrid
from torchsem._spec.parsed import Key, describe, key_of
from torchsem._spec.syntax.statements import Constraint, Definition
from torchsem._wording import worded
from torchsem.errors import DataError, OptionError

# The index of a row that is not in θ. A FIXED row has a given value. A DERIVED one follows from the
# others: an ordered item's residual variance from its scale factor, or the other way round.
FIXED = -1
DERIVED = -2
# The operators of rows that model syntax cannot write. "f =~ x2" by "age" is a moderator's slope.
# "class" logit "1" is a class's log odds against the first, and "class" logit "age" their slope.
MODERATED = "by"
LOGIT = "logit"


class Row(NamedTuple):
    """One parameter in one group. Rows that are constrained equal have the same `index` into θ."""

    lhs: str
    op: str  # =~, ~, ~~, ~1, | for a threshold, or ~*~ for a scale factor
    rhs: str
    group: int
    index: int  # type: ignore[assignment]  # a position in θ, FIXED or DERIVED
    value: float = 0.0  # when fixed
    label: str = ""
    start: float | None = None
    # The column that gives each row of data its value, or the random slope that gives each cluster
    # its value. The row is then FIXED, at a typical value or at 0.
    varies_by: str = ""

    @property
    def key(self) -> Key:
        return key_of(self.lhs, self.op, self.rhs)

    @property
    def is_zero(self) -> bool:
        return self.index == FIXED and self.value == 0

    @property
    def is_variance(self) -> bool:
        return self.op == "~~" and self.lhs == self.rhs


class Rotation(NamedTuple):
    """An exploratory block in one group, and how it is rotated."""

    factors: tuple[str, ...]
    items: tuple[str, ...]
    group: int
    copies: tuple[tuple[int, tuple[str, ...]], ...]  # (group, factors) that rotate with it
    criterion: str
    orthogonal: bool
    kaiser: bool  # Kaiser normalisation: each item is scaled to a communality of 1.
    options: RotationOptions
    # As in lavaan, standard errors then weigh the items as if the factors were uncorrelated.
    bordered: bool
    target: tuple[tuple[float, ...], ...]  # for each item and factor, with NaN for any loading

    @property
    def is_bifactor(self) -> bool:
        return self.criterion in BIFACTOR_ROTATIONS

    @property
    def equalities(self) -> int:
        """How many equality constraints it takes to single out one rotation."""
        pairs = len(self.factors) * (len(self.factors) - 1)
        return pairs // 2 if self.orthogonal else pairs


class SharedOrigin(NamedTuple):
    """Equalities that measure a latent product, in a later group, from the first group's means."""

    interaction: Interaction
    group: int
    anchors: tuple[str, str]  # the observed variable whose mean locates each of the two parts

    @property
    def equalities(self) -> int:
        """The number of equalities: one for each path from a part, and one for the mean."""
        return len(self.interaction.indicators) * len(set(self.interaction.parts)) + 1


def _grid_rows(grid: LoadingGrid) -> list[Row]:
    """List a grid's loadings as rows, which take the first indices of θ."""
    cells = enumerate(itertools.product(grid.items, grid.factors))
    return [Row(factor, "=~", item, 0, index) for index, (item, factor) in cells]


@dataclass(frozen=True)
class ParameterTable:
    """A model's variables, its parameters as rows, and the constraints on them. It is immutable."""

    observed: tuple[str, ...]
    factors: tuple[str, ...]
    rows: Sequence[Row]
    definitions: tuple[Definition, ...] = ()  # from `:=`, each after those it uses
    groups: tuple[object, ...] = ()  # their labels; empty for a model without groups
    ordered: tuple[str, ...] = ()  # the observed variables with ordered categories
    link: str = ""  # "probit" or "logit", if the user chose one for those
    means: bool = False  # The model has a mean structure.
    identification: str = "variance"  # or "marker": what sets the factors' units by default
    exogenous: tuple[str, ...] = ()  # observed predictors whose moments the model leaves alone
    fixed_x: bool = False  # Those moments count as known.
    conditional: bool = False  # The ordered items' moments are given the predictors.
    constraints: tuple[Constraint, ...] = ()  # the equalities first
    independent_equalities: int = 0  # among those
    rotations: tuple[Rotation, ...] = ()
    weights_of_composites: frozenset[Key] = frozenset()  # the regressions written with `<~`
    # For thresholds that the syntax does not name: None if it must name all, and otherwise whether
    # they are equal across groups. The exempt ones never are.
    shared_thresholds: bool | None = False
    exempt_thresholds: frozenset[Key] = frozenset()
    between: frozenset[str] = frozenset()  # the variables and factors of level 2, if there is one
    interactions: tuple[Interaction, ...] = ()
    source_columns: tuple[str, ...] = ()  # of the data, if `observed` are made from them
    origins: tuple[SharedOrigin, ...] = ()
    covariates: tuple[str, ...] = ()  # the columns that change each row's parameters or class
    classes: int = 0  # If there are latent classes, `groups` numbers them from 1.
    # The arguments of `SEMModule`, as (keyword, value), that select a further kind of data.
    data_options: tuple[tuple[str, Any], ...] = ()

    @property
    def grid(self) -> LoadingGrid | None:
        """The loadings that the first rows hold, if the model is wholly exploratory."""
        return self.rows.grid if isinstance(self.rows, GridRows) else None

    @property
    def listed_rows(self) -> Sequence[Row]:
        """The rows after any `grid`. They are enough for what does not concern loadings."""
        return self.rows.rest if isinstance(self.rows, GridRows) else self.rows

    def with_grid(self, grid: LoadingGrid) -> "ParameterTable":
        """The table with the grid in place of its own loadings, which must be free and first."""
        rest = [row for row in self.rows if row.op != "=~"]
        shift = grid.size - (len(self.rows) - len(rest))
        rest = [
            Row(*row[:4], row.index + shift, *row[5:]) if row.index >= 0 else row for row in rest
        ]
        return replace(self, rows=GridRows(grid, _grid_rows, rest))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the data must have, in the order that unnamed columns are read in."""
        return self.source_columns or self.observed

    @property
    def data_groups(self) -> tuple[object, ...]:
        """The groups whose labels the data must give."""
        return () if self.classes else self.groups

    @cached_property
    def random_slopes(self) -> tuple[str, ...]:
        """The factors of level 2 that are slopes at level 1."""
        names = {row.varies_by for row in self.listed_rows} if self.between else set()
        return tuple(name for name in self.factors if name in names)

    @cached_property
    def moderated_rows(self) -> dict[int, int]:
        """For the position of each moderator's slope, that of the row which it moderates."""
        if not self.covariates:
            return {}
        places = {(describe(*row[:3]), row.group): k for k, row in enumerate(self.rows)}
        slopes = ((k, row) for k, row in enumerate(self.rows) if row.op == MODERATED)
        return {k: places[row.lhs, row.group] for k, row in slopes}

    @property
    def has_one_distribution(self) -> bool:
        """Whether each group of the data has one covariance matrix."""
        return not (self.covariates or self.classes or self.random_slopes)

    def with_typical_values(self, means: Mapping[str, float]) -> "ParameterTable":
        """The table with each coefficient from `data()` fixed at its column's mean."""
        # A value of exactly 0 would take the parameter out of the model.
        rows = (
            row._replace(value=means[row.varies_by] or 1e-9) if row.varies_by in means else row
            for row in self.rows
        )
        return replace(self, rows=tuple(rows)) if means else self

    def level_of(self, name: str) -> int:
        return 2 if name in self.between else 1

    @cached_property
    def split(self) -> tuple[str, ...]:
        """The variables at both levels, by the names of their parts within clusters."""
        return tuple(name for name in self.observed if name + BETWEEN in self.between)

    @cached_property
    def products(self) -> dict[str, tuple[str, str]]:
        """The latent products' indicators, each with the two observed variables multiplied."""
        return {
            indicator_name(pair): pair
            for interaction in self.interactions
            for pair in interaction.indicators
        }

    def is_shown(self, lhs: str, op: str, rhs: str) -> bool:
        """Whether reports show a parameter. They hide all that a product adds but its effects."""
        factors = {interaction.name for interaction in self.interactions}
        return not (
            {lhs, rhs} & self.products.keys() or lhs in factors or (rhs in factors and op != "~")
        )

    def _pairs_across_levels(self, names: Sequence[str]) -> int:
        """How many pairs of these variables have one at each level, and so cannot covary."""
        count = len(self.between.intersection(names))
        return count * (len(names) - count)

    @property
    def given(self) -> tuple[str, ...]:
        """The predictors that the moments are conditional on, in the order of `observed`."""
        return tuple(name for name in self.observed if self.conditional and name in self.exogenous)

    @property
    def has_scale_factors(self) -> bool:
        """Whether the ordered items have `~*~` rows, and so may have variances other than 1."""
        return bool(self.ordered) and any(row.op == "~*~" for row in self.listed_rows)

    def in_order_of(self, other: "ParameterTable") -> "ParameterTable":
        """The table with its variables in the order that another model of them has."""
        return replace(self, observed=other.observed, ordered=other.ordered)

    @property
    def fixed_predictors(self) -> tuple[str, ...]:
        """The exogenous predictors if their moments count as known, and otherwise none."""
        return self.exogenous if self.fixed_x else ()

    @property
    def is_constrained(self) -> bool:
        return bool(self.constraints) or self.implicit_equalities > 0

    @property
    def implicit_equalities(self) -> int:
        """How many equality constraints the rotations and `origins` add to the stated ones."""
        rotations = sum(rotation.equalities for rotation in self.rotations)
        return rotations + sum(origin.equalities for origin in self.origins)

    def unconstrained(self) -> "ParameterTable":
        """The table without constraints, rotations and origins. Rows keep their shared indices."""
        return replace(self, constraints=(), independent_equalities=0, rotations=(), origins=())

    @property
    def origin_indices(self) -> set[int]:
        """The elements of θ that `origins` determine."""
        products = {origin.interaction.name for origin in self.origins}
        paths = [row for row in self.rows if row.op == "~" and row.lhs in self.products]
        means = [row for row in self.rows if row.op == "~1" and row.lhs in products]
        return {row.index for row in (*paths, *means) if row.index >= 0}

    @property
    def equality_count(self) -> int:
        """The number of independent equality constraints on θ, stated or implicit."""
        return self.independent_equalities + self.implicit_equalities

    @cached_property
    def constrained_rows(self) -> list[int]:
        """The positions of the rows that a constraint names, directly or by way of `:=`."""
        names = {name for constraint in self.constraints for name in constraint.labels}
        for definition in reversed(self.definitions):
            if definition.name in names:
                names = names - {definition.name} | set(definition.expression.labels)
        return sorted(self._positions[name] for name in names if name in self._positions)

    @cached_property
    def predictor_indices(self) -> list[int]:
        """The elements of θ that are the exogenous predictors' own moments."""
        rows = (self.rows[place] for place in self.first_rows)
        return [row.index for row in rows if row.lhs in self.exogenous and row.op in ("~~", "~1")]

    @property
    def parameter_count(self) -> int:
        """The number of parameters as AIC counts them: θ less equalities and known moments."""
        return self.size - self.equality_count - self.fixed_x * len(self.predictor_indices)

    @property
    def group_count(self) -> int:
        return len(self.groups) or 1

    @property
    def group_shape(self) -> tuple[int, ...]:
        """The dimension that users' tensors have for the groups, if there are any."""
        return (len(self.groups),) if self.groups else ()

    @cached_property
    def first_rows(self) -> tuple[int, ...]:
        """For each element of θ, the first row that it fills."""
        rows = self.listed_rows
        start = len(self.rows) - len(self.listed_rows)
        first = {index: i for i in reversed(range(len(rows))) if (index := rows[i].index) >= 0}
        return (*range(start), *(start + first[start + k] for k in range(len(first))))

    @property
    def size(self) -> int:
        """The length of θ."""
        return len(self.first_rows)

    @cached_property
    def moment_count(self) -> int:
        """The number of sample statistics in all groups: covariances, means and thresholds.

        Ordered items have no variance or mean. With two levels, covariances across the levels and
        means of within-cluster parts are 0 by construction, and do not count.
        """
        p = len(self.observed)
        ordinal = len(self.ordered)
        thresholds = sum(row.op == "|" for row in self.listed_rows)
        means = p - ordinal if self.means else 0
        zeros = self._pairs_across_levels(self.observed) + len(self.split) * self.means
        return self.group_count * (p * (p + 1) // 2 - ordinal + means - zeros) + thresholds

    @property
    def df(self) -> int:
        """The model's degrees of freedom."""
        return self.moment_count - self.size + self.equality_count

    @property
    def independence_df(self) -> int:
        """The independence model's degrees of freedom: the pairs that it leaves unrelated."""
        p = len(self.observed)
        predictor_count = len(self.exogenous)
        related = math.comb(predictor_count, 2) + self.conditional * predictor_count * (
            p - predictor_count
        )
        related += self._pairs_across_levels(self.observed)
        related -= self._pairs_across_levels(self.exogenous)
        return self.group_count * (math.comb(p, 2) - related)

    def written_op(self, row: Row) -> str:
        """A row's operator as the user wrote it: `<~` for a composite's weight, stored as `~`."""
        weights = self.weights_of_composites
        return "<~" if weights and row.key in weights else row.op

    def in_group(self, group: int) -> str:
        """Words that place a message in a group, if there are groups."""
        return f" in the group {self.groups[group]!r}" if self.groups else ""

    def name(self, position: int) -> str:
        """A row in model syntax, with its group if there are several: "f =~ x2 [boys]"."""
        row = self.rows[position]
        text = describe(row.lhs, row.op, row.rhs)
        return f"{text} [{self.groups[row.group]}]" if len(self.groups) > 1 else text

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The name of each element of θ, which is that of its first row."""
        return tuple(self.name(position) for position in self.first_rows)

    @cached_property
    def row_places(self) -> dict[tuple[str, str, str, int], int]:
        """Where each row is, by its two sides, its operator and its group."""
        return {row[:4]: place for place, row in enumerate(self.rows)}

    def indices_in(self, larger: "ParameterTable") -> list[int]:
        """Where each element of θ is in the θ of the same model with further parameters."""
        rows = (self.rows[place][:4] for place in self.first_rows)
        return [larger.rows[larger.row_places[row]].index for row in rows]

    @cached_property
    def labels(self) -> dict[str, int]:
        """The first row with each label."""
        return {label: i for i in reversed(range(len(self.rows))) if (label := self.rows[i].label)}

    @cached_property
    def _positions(self) -> dict[str, int]:
        """The position for each row's name, label and `:=` name. `a ~~ b` is also `b ~~ a`."""
        positions = {}
        for i, row in enumerate(self.rows):
            name = self.name(i)
            positions[name] = i
            if row.op == "~~":
                forward = describe(row.lhs, "~~", row.rhs)
                positions[describe(row.rhs, "~~", row.lhs) + name[len(forward) :]] = i
        positions.update(self.labels)
        positions.update(
            {definition.name: len(self.rows) + i for i, definition in enumerate(self.definitions)}
        )
        return positions

    def position(self, name: str) -> int:
        """The position of a label, a `:=` name or syntax such as `f3 ~ f1`.

        Definitions are numbered after the rows. Spaces and backticks are ignored, and an unknown
        name raises `OptionError`.
        """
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
        rows = [row._replace(index=FIXED) if row.index in indices else row for row in self.rows]
        return self._with_rows(rows)[0]

    def extended(self, extra: Iterable[Row]) -> "ParameterTable":
        """The table with further free rows; they go at the end of θ."""
        rows = tuple(row._replace(index=self.size + i) for i, row in enumerate(extra))
        return replace(self, rows=(*self.rows, *rows))

    @property
    def exploratory_blocks(self) -> list[tuple[str, ...]]:
        """The factors of each rotation, and of each block that rotates with it."""
        return [
            block
            for rotation in self.rotations
            for block in (rotation.factors, *(factors for _, factors in rotation.copies))
        ]

    @property
    def only_explored(self) -> set[str]:
        """The continuous variables that do nothing but load on exploratory factors."""
        factors = {name for block in self.exploratory_blocks for name in block}
        if self.constraints or self.source_columns:
            return set()
        candidates = set(self.observed) - set(self.ordered)
        explored = set()
        for row in self.rows:
            if row.op == "=~" and row.lhs in factors:
                explored.add(row.rhs)
            is_plain = (row.op == "=~" and row.lhs in factors) or row.is_variance or row.op == "~1"
            if not is_plain or row.label or row.index == FIXED:
                candidates -= {row.lhs, row.rhs}
        return candidates & explored

    def without(self, names: Collection[str]) -> tuple["ParameterTable", list[int]]:
        """Drop variables that are in `only_explored`. Returns the table and the indices kept."""
        rows = [row for row in self.rows if row.lhs not in names and row.rhs not in names]
        rotations = []
        for rotation in self.rotations:
            kept = [item not in names for item in rotation.items]
            items, target = (
                tuple(itertools.compress(by_item, kept))
                for by_item in (rotation.items, rotation.target)
            )
            rotations.append(rotation._replace(items=items, target=target))  # type: ignore[arg-type]
        observed = tuple(name for name in self.observed if name not in names)
        rest, indices = self._with_rows(rows)
        return replace(rest, observed=observed, rotations=tuple(rotations)), indices

    def _with_rows(self, rows: Sequence[Row]) -> tuple["ParameterTable", list[int]]:
        """Return the table with these rows, renumbered in order, and their old indices in θ."""
        indices = sorted({row.index for row in rows if row.index >= 0})
        new_index = {old: index for index, old in enumerate(indices)}
        renumbered = (Row(*row[:4], new_index.get(row.index, row.index), *row[5:]) for row in rows)
        return replace(self, rows=tuple(renumbered)), indices

    def first_group_alone(self) -> "ParameterTable | None":
        """The first group's model, if every group has a copy of it that shares nothing.

        θ then holds the groups' own parameters, one group after another.
        """
        count = self.group_count
        length = len(self.rows) // count
        if count == 1 or self.constraints or self.source_columns or len(self.rows) % count:
            return None
        first = self.rows[:length]
        size = self.size // count
        for group in range(count):
            for row, template in zip(self.rows[group * length :], first, strict=False):
                index = template.index + group * size if template.index >= 0 else template.index
                if row[:6] != (*template[:3], group, index, template.value):
                    return None
        rotations = tuple(rotation for rotation in self.rotations if rotation.group == 0)
        return replace(self, rows=first, groups=(), definitions=(), rotations=rotations)

    def without_means(self) -> "ParameterTable":
        """The covariance structure alone. The parameters that remain keep their order."""
        rest = self._with_rows([row for row in self.rows if row.op != "~1"])[0]
        return replace(rest, definitions=(), constraints=(), means=False)

    def with_thresholds(self, counts: Mapping[str, int]) -> "ParameterTable":
        """The table with the thresholds that the syntax does not name added at the end of θ.

        `counts` gives each ordered item's number of thresholds, one fewer than its categories.
        """
        if not counts:
            return self
        stated = {(row.key, row.group) for row in self.rows if row.op == "|"}
        for name, _, number in sorted(key for key, _ in stated):
            if int(number[1:]) > counts[name]:
                raise DataError(
                    f"There is no '{name} | {number}': {name} has {counts[name] + 1} categories."
                )
        rows = list(self.rows)
        indices = dict[object, int]()
        keys = [(name, "|", f"t{k + 1}") for name, count in counts.items() for k in range(count)]
        for group, key in itertools.product(range(self.group_count), keys):
            if (key, group) in stated:
                continue
            if self.shared_thresholds is None:
                switch = worded("auto_th=True", "--set auto_th=true")
                raise OptionError(f"The text lacks '{describe(*key)}'. Write it, or pass {switch}.")
            equality_class = (
                key
                if self.shared_thresholds and key not in self.exempt_thresholds
                else (key, group)
            )
            rows.append(
                Row(*key, group, indices.setdefault(equality_class, self.size + len(indices)))
            )
        return replace(self, rows=tuple(rows))
