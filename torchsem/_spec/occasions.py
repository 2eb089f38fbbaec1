"""Model syntax for invariance over time: the same items, answered at several occasions.

The model has a factor for each occasion, and those factors list the same items in the same order.
A "series" is one parameter at all the occasions, such as the second item's intercepts. Shared
labels make a series equal, and with groups they make it equal in all the groups too.

Parameters that identify the model are fixed, such as a marker's loading. Making those equal is a
matter of fixing them at one value. They get a label all the same, so that they have score tests.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from torchsem._notes import listing, suggestion
from torchsem._spec.editing import with_lines
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import Key, ParsedModel, describe, key_of
from torchsem._spec.syntax.lexer import quote
from torchsem.errors import OptionError, SpecError

Names = tuple[str, ...]  # one factor or one item, by its name at each occasion
Series = Sequence[tuple[str, str, str]]  # (lhs, op, rhs) at each occasion


@dataclass(frozen=True)
class Occasions:
    """A model's repeated factors and their items.

    Attributes:
        indicators: For each repeated factor, its repeated items. The first is its marker.
        exempt: The keys of the parameters that are never constrained equal.
        ordered: The items that are ordered.
        group_count: The number of groups, which is 1 for a model without any.
        has_markers: Whether the first loading sets a factor's unit, and not its variance.
    """

    spec: ModelSpec
    indicators: Mapping[Names, Sequence[Names]]
    exempt: Collection[Key]
    ordered: Collection[str]
    group_count: int
    has_markers: bool

    def __post_init__(self) -> None:
        uses = Counter(name for item in self.items for name in item)
        if reused := [name for name, count in uses.items() if count > 1]:
            raise SpecError(
                f"The items {listing(reused)} are not matched with one other item at each "
                "occasion. Each occasion needs its own columns, listed in the same order."
            )
        for item in self.items:
            if len({name in self.ordered for name in item}) > 1:
                raise OptionError(f"Of the repeated item {listing(item)}, only some are ordered.")
        self._check_left_unset()

    @property
    def items(self) -> list[Names]:
        """The repeated items, each once, even if it measures several factors."""
        return list(dict.fromkeys(item for items in self.indicators.values() for item in items))

    def _check_left_unset(self) -> None:
        """Refuse syntax that fixes, frees or labels a parameter which the levels have to set."""
        factors = {name for factor in self.indicators for name in factor}
        variables = factors | {name for item in self.items for name in item}
        for parameter in self.spec.parsed.parameters.values():
            lhs, op, rhs = parameter.lhs, parameter.op, parameter.rhs
            is_ours = lhs in variables and (op in ("=~", "~1", "|", "~*~") or lhs == rhs)
            if is_ours and any(
                modifier.kind not in ("start", "lower", "upper") for modifier in parameter.modifiers
            ):
                raise SpecError(
                    f"The model syntax fixes, frees or labels '{describe(lhs, op, rhs)}', which "
                    "invariance over time sets itself. Leave its modifier out. To let it differ "
                    "between occasions, name it in partial=."
                )

    def check_exempt(self, threshold_counts: Mapping[str, int]) -> None:
        """Refuse an exempt parameter that no level constrains, which is probably a mistake."""
        constrained = {
            key_of(factor_name, "=~", item_name)
            for factor, items in self.indicators.items()
            for item in items
            for factor_name, item_name in zip(factor, item, strict=True)
        }
        for name in (name for item in self.items for name in item):
            constrained |= {(name, "~1", ""), (name, "~~", name)}
            constrained |= {(name, "|", f"t{k + 1}") for k in range(threshold_counts.get(name, 0))}
        if unknown := sorted(describe(*key) for key in self.exempt if key not in constrained):
            raise SpecError(
                f"partial= names {listing(unknown)}, which is no loading, intercept, threshold or "
                "residual variance of a repeated item."
            )

    def constrained(self, equal: Collection[str], threshold_counts: Mapping[str, int]) -> ModelSpec:
        """The model in which the kinds of parameter in `equal` are the same at all occasions.

        `equal` holds words of `group_equal`. `threshold_counts` gives each ordered item's number
        of thresholds, and is needed only if those are equal.
        """
        lines = [line for factor in self.indicators for line in self._factor_lines(factor, equal)]
        for item in self.items:
            lines += self._item_lines(item, equal, threshold_counts)
            lines += [
                f"{quote(earlier)} ~~ {quote(later)}"
                for earlier, later in combinations(item, 2)
                if key_of(earlier, "~~", later) not in self.spec.parsed.parameters
            ]
        return with_lines(self.spec, lines)

    def _factor_lines(self, factor: Names, equal: Collection[str]) -> Iterator[str]:
        """Syntax for a repeated factor's loadings, variances and means."""
        if "loadings" in equal:
            for position, item in enumerate(self.indicators[factor]):
                loadings = [(lhs, "=~", rhs) for lhs, rhs in zip(factor, item, strict=True)]
                label = f"{factor[0]}.{item[0]}"
                if self.has_markers and position == 0:
                    yield from self._equal_at(1, loadings, label)
                else:
                    yield from self._equal(loadings, label)
            if not self.has_markers:
                yield from self._free_after_first(1, [(name, "~~", name) for name in factor])
        means = [(name, "~1", "") for name in factor]
        if "intercepts" in equal:
            yield from self._free_after_first(0, means)
        else:
            yield from (_line(mean, "0*") for mean in means)

    def _item_lines(
        self, item: Names, equal: Collection[str], threshold_counts: Mapping[str, int]
    ) -> Iterator[str]:
        """Syntax for a repeated item's thresholds, intercepts and residual variances."""
        first = item[0]
        intercepts = [(name, "~1", "") for name in item]
        variances = [(name, "~~", name) for name in item]
        if first not in self.ordered:
            yield from map(_line, intercepts)
            if "intercepts" in equal:
                yield from self._equal(intercepts, f"{first}.intercept")
            if "residuals" in equal:
                yield from self._equal(variances, f"{first}.residual")
            return
        if "thresholds" not in equal:
            yield from (_line(intercept, "0*") for intercept in intercepts)
            yield from (_line(variance, "1*") for variance in variances)
            return
        for number in range(1, threshold_counts[first] + 1):
            thresholds = [(name, "|", f"t{number}") for name in item]
            yield from self._equal(thresholds, f"{first}.t{number}")
        # Equal thresholds carry the item's origin and unit over from the first occasion.
        for word, value, series, label in (
            ("intercepts", 0, intercepts, f"{first}.intercept"),
            ("residuals", 1, variances, f"{first}.residual"),
        ):
            if word in equal:
                yield from self._equal_at(value, series, label)
            else:
                yield from self._free_after_first(value, series)

    def _is_exempt(self, parameter: tuple[str, str, str]) -> bool:
        return key_of(*parameter) in self.exempt

    def _equal(self, series: Series, label: str) -> list[str]:
        """Syntax that makes a series of free parameters equal."""
        return [
            _line(parameter, f"{quote(label)}*")
            for parameter in series
            if not self._is_exempt(parameter)
        ]

    def _equal_at(self, value: int, series: Series, label: str) -> list[str]:
        """Syntax that fixes a series at `value`, and frees its exempt parameters."""
        fixed = [parameter for parameter in series if not self._is_exempt(parameter)]
        if not fixed:
            return self._free_after_first(value, series)
        # Freeing either of two gives the same model, so only the second needs a score test.
        tested = fixed[1:] if len(fixed) <= 2 and self.group_count == 1 else fixed
        return [
            *(_line(parameter, f"{value}*") for parameter in fixed),
            *self._equal(tested, label),
            *(_line(parameter, "NA*") for parameter in series if parameter not in fixed),
        ]

    def _free_after_first(self, value: int, series: Series) -> list[str]:
        """Syntax that fixes a series at `value` only at the first occasion of the first group."""
        by_group = ", ".join([str(value)] + ["NA"] * (self.group_count - 1))
        first, *later = series
        return [_line(first, f"c({by_group})*"), *(_line(parameter, "NA*") for parameter in later)]


def _line(parameter: tuple[str, str, str], modifier: str = "") -> str:
    """A parameter as a line of model syntax, with a modifier such as "0*"."""
    lhs, op, rhs = parameter
    if op == "~1":
        return f"{quote(lhs)} ~ {modifier}1"
    return f"{quote(lhs)} {op} {modifier}{quote(rhs)}"


def repeated_indicators(parsed: ParsedModel, occasions: Any) -> dict[Names, list[Names]]:
    """Each repeated factor with its repeated items, from the argument `occasions`."""
    for has_it, what in (
        (parsed.between, "two levels"),
        (parsed.blocks, "'group:' blocks"),
        (parsed.exploratory, "exploratory factors"),
        (parsed.interactions, "a latent interaction"),
        (parsed.varying_by("data"), "data()"),
    ):
        if has_it:
            raise OptionError(f"occasions= cannot be combined with {what}.")
    factors = _repeated_factors(occasions)
    indicators = {}
    for factor in factors:
        by_occasion = [_items_of(parsed, name) for name in factor]
        if len({len(items) for items in by_occasion}) > 1:
            counts = (
                f"{name} has {len(items)}" for name, items in zip(factor, by_occasion, strict=True)
            )
            raise SpecError(
                f"A factor needs the same items at every occasion, but {listing(counts)}."
            )
        indicators[factor] = list(zip(*by_occasion, strict=True))
    return indicators


def _repeated_factors(occasions: Any) -> list[Names]:
    """The argument `occasions` as a list with the names of each repeated factor."""

    def as_list(value: Any) -> list[Any]:
        is_list = isinstance(value, Iterable) and not isinstance(value, str | set | Mapping)
        return list(value) if is_list else []

    entries = as_list(occasions.values() if isinstance(occasions, Mapping) else occasions)
    is_one_factor = all(isinstance(entry, str) for entry in entries)
    factors = [tuple(as_list(entry)) for entry in ([entries] if is_one_factor else entries)]
    names = [name for factor in factors for name in factor]
    if (
        any(len(factor) < 2 for factor in factors)
        or not all(isinstance(name, str) for name in names)
        or len(set(names)) < len(names)
    ):
        raise OptionError(
            "occasions= lists a factor's names at two or more occasions, each once, such as "
            '["f1", "f2"]. For several repeated factors, give a list of such lists.'
        )
    return factors


def _items_of(parsed: ParsedModel, factor: str) -> list[str]:
    """A repeated factor's items, in the order of the model syntax."""
    if factor not in parsed.factors:
        hint = suggestion(factor, parsed.factors)
        raise SpecError(f"occasions= lists {factor!r}, which is not a factor of the model.{hint}")
    stated = parsed.parameters.values()
    items = [loading.rhs for loading in stated if (loading.lhs, loading.op) == (factor, "=~")]
    if len(items) < 2 or set(items) & set(parsed.factors):
        raise SpecError(
            f"occasions= lists {factor!r}, but a repeated factor needs two or more indicators, "
            "all of them observed."
        )
    return items
