"""What model syntax leaves unsaid: the parameters that are added, and the values that are fixed.

`with_defaults` adds variances, covariances, intercepts and scale factors. `Defaults` then decides
whether each parameter is free or fixed, unless the syntax does. Both follow lavaan, under the
switches in `Conventions`. A "source" is a factor that nothing explains.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations

from torchsem._spec.conventions import RESIDUAL_VARIANCES, Conventions
from torchsem._spec.drafts import Draft
from torchsem._spec.groups import GroupTies
from torchsem._spec.interactions import Interaction, indicator_name
from torchsem._spec.parsed import ParsedModel, StatedParameter, key_of
from torchsem._spec.syntax.parser import check_size
from torchsem._spec.table import ParameterTable
from torchsem._wording import option
from torchsem.errors import SpecError


def with_defaults(
    parsed: ParsedModel,
    between: frozenset[str],
    means: bool,
    conventions: Conventions,
    scaled: Sequence[str],
) -> list[StatedParameter]:
    """The parameters that the syntax names, then those that are added by default.

    `between` holds the names of level 2, which do not covary with those of level 1. `scaled` lists
    the ordered items that need a scale factor.
    """
    stated = list(parsed.parameters.values())
    names = (*parsed.observed, *parsed.factors)
    sources, outcomes = _sources_and_outcomes(parsed)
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
    added = {key: StatedParameter(*row, is_written=False) for key, row in unsaid.items()}
    for a, b in _pairs_for_interactions(parsed, sources):
        if (key := key_of(a, "~~", b)) not in parsed.parameters:
            added[key] = StatedParameter(a, "~~", b)
    return stated + list(added.values())


def _pairs_for_interactions(parsed: ParsedModel, sources: Sequence[str]) -> list[tuple[str, str]]:
    """The pairs of variables that must covary because the model has latent products.

    A product covaries with its parts, with what causes them, and with every other predictor. That
    needs the observed predictors to covary with the sources too.
    """
    paths = [(effect, cause) for effect, op, cause in parsed.parameters if op == "~"]
    pairs = [
        (factor, predictor)
        for factor in sources
        if parsed.interactions
        for predictor in parsed.exogenous
    ]
    for interaction in parsed.interactions:
        related = list(dict.fromkeys(interaction.parts))
        for name in related:  # The list grows by each one's causes.
            related += [cause for effect, cause in paths if effect == name and cause not in related]
        others = dict.fromkeys((*related, *sources, *parsed.exogenous))
        pairs += [(interaction.name, name) for name in others if name != interaction.name]
    return pairs


def _sources_and_outcomes(parsed: ParsedModel) -> tuple[list[str], list[str]]:
    """The factors that nothing explains, and the outcomes that explain and indicate nothing."""
    stated = parsed.parameters.values()
    indicators = {parameter.rhs for parameter in stated if parameter.op == "=~"}
    outcomes = {parameter.lhs for parameter in stated if parameter.op == "~"}
    pure_outcomes = (
        outcomes
        - {parameter.rhs for parameter in stated if parameter.op == "~"}
        - indicators
        - parsed.composites
    )
    caused = indicators | outcomes
    return (
        [name for name in parsed.factors if name not in caused],
        [name for name in (*parsed.factors, *parsed.observed) if name in pure_outcomes],
    )


def sole_indicators(parsed: ParsedModel) -> set[str]:
    """Variables that are the only indicator of their only factor, with no variance written."""
    loadings = [parameter for parameter in parsed.parameters.values() if parameter.op == "=~"]
    per_factor = Counter(loading.lhs for loading in loadings)
    per_item = Counter(loading.rhs for loading in loadings)
    sole = {
        loading.rhs for loading in loadings if per_factor[loading.lhs] == per_item[loading.rhs] == 1
    }
    return {name for name in sole if (name, "~~", name) not in parsed.parameters}


class Defaults:
    """The rules that fix or free one group's parameters where the syntax does not.

    Each rule takes a draft and returns the value to fix it at, or None to leave it free. `frame` is
    the parameter table without its rows, and `shared` says what is equal across groups. An instance
    serves one call of `apply`, as it remembers the loadings that it has seen.
    """

    def __init__(
        self,
        parsed: ParsedModel,
        frame: ParameterTable,
        conventions: Conventions,
        shared: GroupTies,
    ) -> None:
        self.parsed = parsed
        self.frame = frame
        self.conventions = conventions
        self.shared = shared
        self.factors = set(parsed.factors)
        self.ordinal = set(frame.ordered)
        self.sole_indicators = sole_indicators(parsed) if conventions.auto_fix_single else set()
        self.block_of = {
            name: block for block, factors in parsed.exploratory.items() for name in factors
        }
        self.is_theta = conventions.parameterization == "theta"
        self.random_slopes = parsed.varying_by("rv") if frame.between else ()
        self.marked = set[str]()  # the factors whose first loading has been seen
        self.fixed_predictors = set(frame.exogenous) if frame.fixed_x else set()

    def apply(self, drafts: Sequence[Draft]) -> None:
        """Set the value of each of one group's drafts, in place, unless the syntax stated it."""
        rules = {
            "=~": self._loading,
            "~~": self._covariance,
            "~1": self._intercept,
            "~*~": self._scale,
        }
        for draft in drafts:
            default = rules[draft.op](draft) if draft.op in rules else None
            draft.value = draft.value if draft.stated else default
        for interaction in self.parsed.interactions:
            self._scaled_as_product(interaction, drafts)
        if "intercepts" in self.conventions.effect_coded:
            self._free_coded_means(drafts)

    def _scaled_as_product(self, interaction: Interaction, drafts: Sequence[Draft]) -> None:
        """Fix a latent product's first loading at the product of its two items' loadings.

        If one of those is free, so is this loading, and `build_table` adds a constraint instead.
        """
        loadings = {(draft.lhs, draft.rhs): draft for draft in drafts if draft.op == "=~"}
        pairs = zip(interaction.parts, interaction.indicators[0], strict=True)
        values = [loadings[pair].value for pair in pairs if pair in loadings]
        if None not in values:
            first = loadings[interaction.name, indicator_name(interaction.indicators[0])]
            first.value = math.prod(value for value in values if value is not None)

    def _free_coded_means(self, drafts: Sequence[Draft]) -> None:
        """Free the mean of each factor whose items' intercepts are all free, for effect coding."""
        intercepts = {draft.lhs: draft for draft in drafts if draft.op == "~1"}
        for factor in self.parsed.factors if intercepts else ():
            items = [draft.rhs for draft in drafts if (draft.lhs, draft.op) == (factor, "=~")]
            if (
                items
                and all(intercepts[item].value is None for item in items)
                and not intercepts[factor].stated
            ):
                intercepts[factor].value = None

    def _loading(self, draft: Draft) -> float | None:
        """Under marker identification, fix a factor's first loading at 1 or at its start value."""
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
        """Free a covariance, unless it is unwritten and between factors that must be orthogonal."""
        if draft.lhs == draft.rhs and draft.lhs in self.ordinal:
            return self._ordered_variance(draft)
        if draft.lhs == draft.rhs:
            return self._variance(draft)
        pair = {draft.lhs, draft.rhs}
        conventions = self.conventions
        if draft.is_written or not pair <= self.factors:
            return None
        # Both are in one efa block. The defaults, 0 and None, differ for factors in no block.
        if self.block_of.get(draft.lhs, 0) == self.block_of.get(draft.rhs):
            is_rotated = not (draft.group and "loadings" in self.shared.words)
            return 0.0 if conventions.rotates_orthogonally and is_rotated else None
        if conventions.orthogonal_x or conventions.orthogonal_y:
            are_sources = pair <= set(_sources_and_outcomes(self.parsed)[0])
            if conventions.orthogonal_x if are_sources else conventions.orthogonal_y:
                return 0.0
        return 0.0 if conventions.orthogonal else None

    def _variance(self, draft: Draft) -> float | None:
        """Fix a variance at 1 to set a factor's unit, or at 0 if there is none to estimate."""
        name = draft.lhs
        if name in self.parsed.product_factors or name in self.frame.products:
            return None
        if name in self.random_slopes:
            return None
        if name in self.sole_indicators and self.conventions.auto_var:
            return 0.0
        if name in self.block_of or (
            name in self.factors and self.frame.identification == "variance"
        ):
            return None if draft.group and self.shared.frees_variances else 1.0
        if draft.is_written or name in self.fixed_predictors:
            return None
        return 0.0 if name in self.parsed.composites or not self.conventions.auto_var else None

    def _ordered_variance(self, draft: Draft) -> float | None:
        """An ordered item's residual variance: derived under "delta", else usually fixed."""
        if not self.is_theta:
            self._derive(
                draft,
                "an ordered item has no such parameter without "
                + option("parameterization", "theta"),
            )
            return None
        is_freed = (
            draft.group
            and self.shared.frees_scales
            and not self.shared.tie(draft.lhs, "~~", draft.lhs)
            and not self.conventions.link
        )
        is_free = draft.is_written or is_freed
        return None if is_free else RESIDUAL_VARIANCES[self.conventions.link or "probit"]

    def _scale(self, draft: Draft) -> float | None:
        """An ordered item's scale factor: derived under "theta", and usually 1 under "delta"."""
        if self.is_theta:
            self._derive(
                draft,
                f"under {option('parameterization', 'theta')} "
                "it follows from the residual variance",
            )
            return None
        is_freed = draft.group and self.shared.frees_scales and self.conventions.auto_delta
        return None if draft.is_written or is_freed else 1.0

    @staticmethod
    def _derive(draft: Draft, reason: str) -> None:
        """Mark a parameter as determined by the others, which the syntax must then leave alone."""
        if draft.stated or draft.label:
            raise SpecError(f"'{draft.name}' cannot be fixed, freed or labelled: {reason}.")
        draft.is_derived = True

    def _intercept(self, draft: Draft) -> float | None:
        """By default, free continuous variables' intercepts and fix the others at 0."""
        if draft.lhs in self.frame.split and not draft.is_written:  # Level 2 has its mean.
            return 0.0
        if (
            draft.is_written
            or draft.lhs in self.fixed_predictors
            or draft.lhs in self.frame.products
        ):
            return None
        if draft.lhs in self.parsed.product_factors:
            return None if draft.group and self.shared.shares_origins else 0.0
        if draft.lhs not in self.factors:
            return None if self.conventions.int_ov_free and draft.lhs not in self.ordinal else 0.0
        is_freed = draft.group and self.shared.frees_mean(draft.lhs)
        return None if self.conventions.int_lv_free or is_freed else 0.0
