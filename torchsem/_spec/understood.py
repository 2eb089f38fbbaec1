"""The parameters that a text leaves understood, and the values that it leaves fixed."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations

from torchsem._spec.conventions import Conventions
from torchsem._spec.drafts import Draft
from torchsem._spec.groups import GroupTies
from torchsem._spec.interactions import Interaction, indicator_name
from torchsem._spec.parsed import ParsedModel, StatedParameter, key_of
from torchsem._spec.syntax.parser import check_size
from torchsem._spec.table import ParameterTable
from torchsem.errors import SpecError


def with_defaults(
    parsed: ParsedModel,
    between: frozenset[str],
    means: bool,
    conventions: Conventions,
    scaled: Sequence[str],
) -> list[StatedParameter]:
    """The parameters that the text names, then those that it leaves understood."""
    said = list(parsed.parameters.values())
    names, (sources, outcomes) = (*parsed.observed, *parsed.factors), _sources_and_outcomes(parsed)
    covarying = (
        sources if conventions.auto_cov_lv_x else (),
        outcomes if conventions.auto_cov_y else (),
        parsed.exogenous,
        *parsed.exploratory.values(),
    )
    check_size(sum(len(block) * (len(block) - 1) // 2 for block in covarying))
    understood = [(name, "~~", name) for name in names]
    pairs = (pair for block in covarying for pair in combinations(block, 2))
    understood += [(a, "~~", b) for a, b in pairs if (a in between) == (b in between)]
    understood += [(name, "~*~", name) for name in scaled]
    understood += [(name, "~1", "") for name in names if means]
    unsaid = {key: row for row in understood if (key := key_of(*row)) not in parsed.parameters}
    found = {key: StatedParameter(*row, is_written=False) for key, row in unsaid.items()}
    for a, b in _pairs_for_interactions(parsed, sources):
        if (key := key_of(a, "~~", b)) not in parsed.parameters:
            found[key] = StatedParameter(a, "~~", b)
    return said + list(found.values())


def _pairs_for_interactions(parsed: ParsedModel, sources: Sequence[str]) -> list[tuple[str, str]]:
    """A product covaries with its parts, with what causes them, and with every other predictor.

    That needs the observed predictors to covary with the factors too.
    """
    paths = [(effect, cause) for effect, op, cause in parsed.parameters if op == "~"]
    pairs = [(f, x) for f in sources if parsed.interactions for x in parsed.exogenous]
    for each in parsed.interactions:
        related = list(dict.fromkeys(each.parts))
        for name in related:  # The list grows by each one's causes.
            related += [cause for effect, cause in paths if effect == name and cause not in related]
        others = dict.fromkeys((*related, *sources, *parsed.exogenous))
        pairs += [(each.name, name) for name in others if name != each.name]
    return pairs


def _sources_and_outcomes(parsed: ParsedModel) -> tuple[list[str], list[str]]:
    """The factors that nothing explains, and the outcomes that explain and indicate nothing."""
    said = parsed.parameters.values()
    indicators = {m.rhs for m in said if m.op == "=~"}
    outcomes = {m.lhs for m in said if m.op == "~"}
    pure = outcomes - {m.rhs for m in said if m.op == "~"} - indicators - parsed.composites
    caused = indicators | outcomes
    return (
        [name for name in parsed.factors if name not in caused],
        [name for name in (*parsed.factors, *parsed.observed) if name in pure],
    )


def sole_indicators(parsed: ParsedModel) -> set[str]:
    """Variables that are the only indicator of their only factor, with no variance written."""
    loadings = [m for m in parsed.parameters.values() if m.op == "=~"]
    per_factor, per_item = Counter(m.lhs for m in loadings), Counter(m.rhs for m in loadings)
    sole = {m.rhs for m in loadings if per_factor[m.lhs] == per_item[m.rhs] == 1}
    return {name for name in sole if (name, "~~", name) not in parsed.parameters}


class Defaults:
    """The value that each of one group's parameters is fixed at if the text does not say."""

    def __init__(
        self,
        parsed: ParsedModel,
        frame: ParameterTable,
        conventions: Conventions,
        shared: GroupTies,
    ) -> None:
        self.parsed, self.frame, self.conventions, self.shared = parsed, frame, conventions, shared
        self.factors = set(parsed.factors)
        self.ordinal = set(frame.ordered)
        self.sole = sole_indicators(parsed) if conventions.auto_fix_single else set()
        self.block_of = {name: block for block, own in parsed.exploratory.items() for name in own}
        self.is_theta, self.marked = conventions.parameterization == "theta", set[str]()
        self.known = set(frame.exogenous) if frame.fixed_x else set()

    def apply(self, drafts: Sequence[Draft]) -> None:
        rules = {
            "=~": self._loading,
            "~~": self._covariance,
            "~1": self._intercept,
            "~*~": self._scale,
        }
        for draft in drafts:
            default = rules[draft.op](draft) if draft.op in rules else None
            draft.value = draft.value if draft.stated else default
        for each in self.parsed.interactions:
            self._scaled_as_product(each, drafts)
        if "intercepts" in self.conventions.effect_coded:
            self._free_coded_means(drafts)

    def _scaled_as_product(self, each: Interaction, drafts: Sequence[Draft]) -> None:
        """Its first loading is the product of its items'. If one is free, a constraint says so."""
        loadings = {(d.lhs, d.rhs): d for d in drafts if d.op == "=~"}
        pairs = zip(each.parts, each.indicators[0], strict=True)
        values = [loadings[pair].value for pair in pairs if pair in loadings]
        if None not in values:
            first = loadings[each.name, indicator_name(each.indicators[0])]
            first.value = math.prod(x for x in values if x is not None)

    def _free_coded_means(self, drafts: Sequence[Draft]) -> None:
        intercepts = {draft.lhs: draft for draft in drafts if draft.op == "~1"}
        for factor in self.parsed.factors if intercepts else ():
            items = [d.rhs for d in drafts if (d.lhs, d.op) == (factor, "=~")]
            if (
                items
                and all(intercepts[item].value is None for item in items)
                and not intercepts[factor].stated
            ):
                intercepts[factor].value = None

    def _loading(self, draft: Draft) -> float | None:
        if draft.lhs in self.marked:
            return None
        self.marked.add(draft.lhs)
        if draft.lhs in self.parsed.product_factors:  # `_scaled_as_product` sets their units.
            return None
        by_marker = self.frame.identification == "marker" and self.conventions.auto_fix_first
        if (
            not by_marker
            or draft.lhs in self.block_of
            or "loadings" in self.conventions.effect_coded
        ):
            return None
        return 1.0 if draft.start is None else draft.start

    def _covariance(self, draft: Draft) -> float | None:
        if draft.lhs == draft.rhs and draft.lhs in self.ordinal:
            return self._ordered_variance(draft)
        if draft.lhs == draft.rhs:
            return self._variance(draft)
        pair, conventions = {draft.lhs, draft.rhs}, self.conventions
        if draft.is_written or not pair <= self.factors:
            return None
        if self.block_of.get(draft.lhs, 0) == self.block_of.get(draft.rhs):
            is_rotated = not (draft.group and "loadings" in self.shared.words)
            return 0.0 if conventions.rotates_orthogonally and is_rotated else None
        if conventions.orthogonal_x or conventions.orthogonal_y:
            are_sources = pair <= set(_sources_and_outcomes(self.parsed)[0])
            if conventions.orthogonal_x if are_sources else conventions.orthogonal_y:
                return 0.0
        return 0.0 if conventions.orthogonal else None

    def _variance(self, draft: Draft) -> float | None:
        name = draft.lhs
        if name in self.parsed.product_factors or name in self.frame.products:
            return None
        if name in self.sole and self.conventions.auto_var:
            return 0.0
        if name in self.block_of or (
            name in self.factors and self.frame.identification == "variance"
        ):
            return None if draft.group and self.shared.frees_variances else 1.0
        if draft.is_written or name in self.known:
            return None
        return 0.0 if name in self.parsed.composites or not self.conventions.auto_var else None

    def _ordered_variance(self, draft: Draft) -> float | None:
        if not self.is_theta:
            self._derive(
                draft,
                'an ordered item has no such parameter without parameterization="theta"',
            )
            return None
        is_freed = (
            draft.group
            and self.shared.frees_scales
            and not self.shared.tie(draft.lhs, "~~", draft.lhs)
        )
        return None if draft.is_written or is_freed else 1.0

    def _scale(self, draft: Draft) -> float | None:
        if self.is_theta:
            self._derive(
                draft, 'under parameterization="theta" it follows from the residual variance'
            )
            return None
        is_freed = draft.group and self.shared.frees_scales and self.conventions.auto_delta
        return None if draft.is_written or is_freed else 1.0

    @staticmethod
    def _derive(draft: Draft, reason: str) -> None:
        if draft.stated or draft.label:
            raise SpecError(f"'{draft.name}' cannot be fixed, freed or labelled: {reason}.")
        draft.is_derived = True

    def _intercept(self, draft: Draft) -> float | None:
        if draft.lhs in self.frame.split and not draft.is_written:  # Level 2 has its mean.
            return 0.0
        if draft.is_written or draft.lhs in self.known or draft.lhs in self.frame.products:
            return None
        if draft.lhs in self.parsed.product_factors:
            return None if draft.group and self.shared.shares_origins else 0.0
        if draft.lhs not in self.factors:
            return None if self.conventions.int_ov_free and draft.lhs not in self.ordinal else 0.0
        is_freed = draft.group and self.shared.frees_mean(draft.lhs)
        return None if self.conventions.int_lv_free or is_freed else 0.0
