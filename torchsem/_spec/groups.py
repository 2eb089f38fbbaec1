"""What `group_equal` and `group_partial` do to each parameter."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

from torchsem._notes import check_choice, listing
from torchsem._spec.levels import BETWEEN, plain_name
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import Key, ParsedModel, StatedParameter, describe, key_of
from torchsem._spec.table import DERIVED, FIXED, ParameterTable
from torchsem.errors import OptionError, SpecError

GROUP_EQUAL = (
    "loadings",
    "intercepts",
    "means",
    "thresholds",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
    "composite.loadings",
)


def group_labels(
    groups: Sequence[object] | None, group_equal: Sequence[str], group_partial: Sequence[str]
) -> tuple[object, ...]:
    for word in group_equal:
        check_choice("group_equal", word, GROUP_EQUAL)
    if groups is None:
        if group_equal or group_partial:
            raise OptionError("group_equal and group_partial need groups=, the group labels.")
        return ()
    if not groups or len(set(groups)) != len(groups):
        raise OptionError(f"groups must list different labels, not {list(groups)!r}.")
    return tuple(groups)


def equality_word(lhs: str, op: str, rhs: str, factors: Collection[str]) -> str | None:
    """The word of `group_equal` that covers a parameter, if any does."""
    latent = lhs in factors
    if op == "~1":
        return "means" if latent else "intercepts"
    if op != "~~":
        return {"=~": "loadings", "~": "regressions", "|": "thresholds"}.get(op)
    if lhs == rhs:
        return "lv.variances" if latent else "residuals"
    if latent == (rhs in factors):
        return "lv.covariances" if latent else "residual.covariances"
    return None


def named_parameters(texts: Sequence[str]) -> set[Key]:
    """The parameters in texts such as "x3 ~ 1"."""
    return {key for text in texts for key in ModelSpec(text).parsed.parameters}


class GroupTies:
    """Which parameters the groups share, and which ones that sets free in the later groups."""

    shares_origins = True  # A latent product is measured from the same point in every group.

    def __init__(
        self,
        parsed: ParsedModel,
        parameters: Sequence[StatedParameter],
        group_equal: Sequence[str],
        group_partial: Sequence[str],
        ordinal: Sequence[str],
    ) -> None:
        self.parsed, self.words = parsed, set(group_equal)
        self.exempt = named_parameters(group_partial)
        if parsed.between:  # The text stands for its parameter at whichever level has it.
            keys = [key_of(m.lhs, m.op, m.rhs) for m in parameters]
            plain = {key: key_of(plain_name(key[0]), key[1], plain_name(key[2])) for key in keys}
            absent = self.exempt - set(plain.values())
            self.exempt = absent | {key for key in keys if plain[key] in self.exempt}
        if self.exempt and (
            unknown := {key for key in self.exempt if key[1] != "|" or key[0] not in ordinal}
            - {key_of(m.lhs, m.op, m.rhs) for m in parameters}
        ):
            names = listing(sorted(describe(*key) for key in unknown))
            raise SpecError(f"group_partial names {names}, which the model does not have.")

    @cached_property
    def never_tied(self) -> set[str]:
        """Groups may differ in their covariates without differing in the model."""
        parsed = self.parsed
        indicators = set(parsed.observed) - set(parsed.columns) if parsed.interactions else set()
        return {*parsed.exogenous, *parsed.product_factors, *indicators}

    @cached_property
    def zero_means(self) -> set[str]:
        """Factors that affect only factors, whose free intercepts would absorb their means."""
        parameters, factors = self.parsed.parameters, self.parsed.factors
        unstated = {name for name in factors if (name, "~1", "") not in parameters}
        return unstated - {
            source for target, op, source in parameters if op == "~" and target not in unstated
        }

    @cached_property
    def carried_by_level_2(self) -> set[str]:
        """Factors of level 1 whose items all measure a factor at level 2 too.

        The data show only the sum of an item's two means, so level 2 has the groups' difference.
        """
        loadings = [(m.lhs, m.rhs) for m in self.parsed.parameters.values() if m.op == "=~"]
        measuring = {item for factor, item in loadings if factor in self.parsed.between}
        with_own_items = {factor for factor, item in loadings if item + BETWEEN not in measuring}
        return {factor for factor, _ in loadings} - with_own_items if measuring else set()

    def tie(self, lhs: str, op: str, rhs: str) -> Key | None:
        """What this parameter is equal to in every group, or None if the groups may differ."""
        key = key_of(lhs, op, rhs)
        is_weight = key in self.parsed.parameters and self.parsed.parameters[key].is_weight
        if is_weight and key not in self.exempt:
            return key if "composite.loadings" in self.words else None
        if key in self.exempt or lhs in self.never_tied:
            return None
        return key if equality_word(lhs, op, rhs, self.parsed.factors) in self.words else None

    @property
    def frees_variances(self) -> bool:
        """Equal loadings carry each factor's unit over from the first group."""
        return "loadings" in self.words and "lv.variances" not in self.words

    @property
    def frees_scales(self) -> bool:
        """Equal thresholds carry each ordered item's unit over from the first group."""
        return "thresholds" in self.words

    def frees_mean(self, factor: str) -> bool:
        """Equal intercepts carry each factor's origin over from the first group."""
        carried = bool(self.words & {"intercepts", "thresholds"}) and "means" not in self.words
        return carried and factor not in self.zero_means | self.carried_by_level_2


def unused_options(
    table: ParameterTable, group_equal: Sequence[str], group_partial: Sequence[str]
) -> Iterator[tuple[str, str]]:
    """Each entry of `group_equal` and `group_partial` that changes nothing, with the reason."""
    if not group_equal and not group_partial:
        return
    rows = [row for row in table.rows if row.group == table.group_count - 1]
    words = {
        row.key: equality_word(row.lhs, row.op, row.rhs, table.factors)
        for row in rows
        if row.lhs not in table.exogenous and row.index != DERIVED
    }
    words |= dict.fromkeys(table.weights_of_composites, "composite.loadings")
    words |= {(name, "|", "t1"): "thresholds" for name in table.ordered}
    for word in group_equal:
        if table.group_count == 1:
            yield f"group_equal={word!r}", "there is only one group"
        elif word not in words.values():
            yield f"group_equal={word!r}", "the model has no such parameter to tie"
    exempt = named_parameters(group_partial)
    for row in (row for row in rows if row.key in exempt):
        option = f"group_partial={describe(row.lhs, row.op, row.rhs)!r}"
        if words.get(row.key) not in group_equal:
            yield option, "group_equal does not tie it"
        elif row.label:
            yield option, "its label decides what it is tied to"
        elif row.index == FIXED:
            advice = ". To free a marker, list another indicator first" if row.op == "=~" else ""
            yield option, f"it is fixed{advice}"


def group_remarks(table: ParameterTable) -> Iterator[str]:
    """What a reader of a fit to several groups might not expect."""
    if table.group_count < 2:
        return
    later = [row for row in table.rows if row.group == 1 and table.is_shown(*row[:3])]
    means = {row.lhs: row for row in later if row.op == "~1" and row.lhs in table.factors}
    freed = {row.lhs for row in table.rows if row.op == "~1" and row.index == FIXED} & {
        name for name, row in means.items() if row.index != FIXED
    }
    higher = {row.lhs for row in later if row.op == "=~" and row.rhs in freed}
    if held := [name for name, row in means.items() if name in higher and row.is_zero]:
        yield (
            f"The mean of {listing(held)} is 0 in every group. The intercepts of the factors below "
            "it carry the groups' differences."
        )
    first = {row.index for row in table.rows if row.group == 0}
    shared = {row.key for row in later if row.index >= 0 and row.index in first}
    slopes = (row.key for row in later if row.key[1] == "~" and row.index >= 0)
    uneven = {key[0]: None for key in slopes if key[2] in freed and key not in shared}
    if names := [name for name in uneven if (name, "~1", "") in shared]:
        yield (
            f"The groups share the intercept of {listing(names)} but not its slope on a factor, so "
            "the fit depends on which group comes first and sets that factor's origin."
        )
    predictors = {row.rhs for row in later if row.op == "~"} - {*table.factors}
    predictors -= {row.key[0] for row in later if row.key[1] == "~"}
    if tied := [name for name in table.observed if name in predictors & {k[0] for k in shared}]:
        yield (
            f"The groups share moments of the predictor {listing(tied)}, because the text models "
            "them. Leave them out of the text to let the groups differ."
        )
