"""Equality constraints across groups: what `group_equal` and `group_partial` do to each parameter.

As in lavaan, `group_equal` lists words such as "loadings", each of which makes a kind of parameter
equal in all groups. `group_partial` lists parameters, in model syntax, that are exempt. A parameter
is identified by its key, (lhs, op, rhs); see `parsed.key_of`. The "later" groups are all but the
first, which is the reference.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

from torchsem._notes import Note, check_choice, listing
from torchsem._spec.levels import BETWEEN, plain_name
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import Key, ParsedModel, StatedParameter, describe, key_of
from torchsem._spec.table import DERIVED, FIXED, ParameterTable
from torchsem._wording import option, worded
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


def _bare_name(name: str) -> str:
    """An option's name as the subject of a message: `group_equal`, or the flag `--group-equal`."""
    return worded(name, option(name))


def group_labels(
    groups: Sequence[object] | None, group_equal: Sequence[str], group_partial: Sequence[str]
) -> tuple[object, ...]:
    """Check the three options, and return the group labels, or () for a model without groups."""
    for word in group_equal:
        check_choice("group_equal", word, GROUP_EQUAL)
    if groups is None:
        if group_equal or group_partial:
            raise OptionError(
                f"{_bare_name('group_equal')} and {_bare_name('group_partial')} need "
                f"{option('groups')}, the group labels."
            )
        return ()
    if not groups or len(set(groups)) != len(groups):
        raise OptionError(
            f"{_bare_name('groups')} must list different labels, not {list(groups)!r}."
        )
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
    """The keys of the parameters that pieces of model syntax, such as "x3 ~ 1", name."""
    return {key for text in texts for key in ModelSpec(text).parsed.parameters}


class GroupTies:
    """Which parameters are equal across groups, and which that sets free in the later groups.

    Attributes:
        words: The entries of `group_equal`.
        exempt: The keys of the parameters that `group_partial` names.
    """

    shares_origins = True  # A latent product is measured from the same point in every group.

    def __init__(
        self,
        parsed: ParsedModel,
        parameters: Sequence[StatedParameter],
        group_equal: Sequence[str],
        group_partial: Sequence[str],
        ordinal: Sequence[str],
    ) -> None:
        self.parsed = parsed
        self.words = set(group_equal)
        self.exempt = named_parameters(group_partial)
        if parsed.between:  # An entry of `group_partial` applies at whichever level has it.
            keys = [key_of(parameter.lhs, parameter.op, parameter.rhs) for parameter in parameters]
            without_level = {
                key: key_of(plain_name(key[0]), key[1], plain_name(key[2])) for key in keys
            }
            absent = self.exempt - set(without_level.values())
            self.exempt = absent | {key for key in keys if without_level[key] in self.exempt}
        if self.exempt and (
            unknown := {key for key in self.exempt if key[1] != "|" or key[0] not in ordinal}
            - {key_of(parameter.lhs, parameter.op, parameter.rhs) for parameter in parameters}
        ):
            names = listing(sorted(describe(*key) for key in unknown))
            raise SpecError(
                f"{_bare_name('group_partial')} names {names}, which the model does not have."
            )

    @cached_property
    def never_tied(self) -> set[str]:
        """Variables whose moments `group_equal` leaves alone: predictors and latent products.

        Groups may differ in their covariates without differing in the model. The products'
        indicators are included.
        """
        parsed = self.parsed
        indicators = set(parsed.observed) - set(parsed.columns) if parsed.interactions else set()
        return {*parsed.exogenous, *parsed.product_factors, *indicators}

    @cached_property
    def zero_means(self) -> set[str]:
        """Factors whose means stay 0 in all groups, even if the intercepts are equal.

        They affect only other factors, whose free intercepts would absorb their means.
        """
        parameters = self.parsed.parameters
        factors = self.parsed.factors
        unstated = {name for name in factors if (name, "~1", "") not in parameters}
        return unstated - {
            source for target, op, source in parameters if op == "~" and target not in unstated
        }

    @cached_property
    def carried_by_level_2(self) -> set[str]:
        """Factors of level 1 whose items all measure a factor at level 2 too.

        The data show only the sum of an item's two means, so level 2 has the groups' difference.
        """
        loadings = [
            (parameter.lhs, parameter.rhs)
            for parameter in self.parsed.parameters.values()
            if parameter.op == "=~"
        ]
        measuring = {item for factor, item in loadings if factor in self.parsed.between}
        with_own_items = {factor for factor, item in loadings if item + BETWEEN not in measuring}
        return {factor for factor, _ in loadings} - with_own_items if measuring else set()

    def tie(self, lhs: str, op: str, rhs: str) -> Key | None:
        """The key that makes a parameter equal in all groups, or None if they may differ."""
        key = key_of(lhs, op, rhs)
        is_weight = key in self.parsed.parameters and self.parsed.parameters[key].is_weight
        if is_weight and key not in self.exempt:
            return key if "composite.loadings" in self.words else None
        if key in self.exempt or lhs in self.never_tied:
            return None
        return key if equality_word(lhs, op, rhs, self.parsed.factors) in self.words else None

    @property
    def frees_variances(self) -> bool:
        """Whether factor variances are free in later groups, as equal loadings fix their units."""
        return "loadings" in self.words and "lv.variances" not in self.words

    @property
    def frees_scales(self) -> bool:
        """Whether ordered items' scales are free in later groups, as equal thresholds fix them."""
        return "thresholds" in self.words

    def frees_mean(self, factor: str) -> bool:
        """Whether a factor's mean is free in later groups.

        Equal intercepts or thresholds carry the factor's origin over from the first group.
        """
        carried = bool(self.words & {"intercepts", "thresholds"}) and "means" not in self.words
        return carried and factor not in self.zero_means | self.carried_by_level_2


def unused_options(
    table: ParameterTable, group_equal: Sequence[str], group_partial: Sequence[str]
) -> Iterator[tuple[str, str]]:
    """Yield (option, reason) for each entry of `group_equal` or `group_partial` without effect."""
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
            yield option("group_equal", word), "there is only one group"
        elif word not in words.values():
            yield option("group_equal", word), "the model has no such parameter to tie"
    exempt = named_parameters(group_partial)
    for row in (row for row in rows if row.key in exempt):
        name = describe(row.lhs, row.op, row.rhs)
        entry = worded(option("group_partial", name), f'--group-partial "{name}"')
        if words.get(row.key) not in group_equal:
            yield entry, f"{_bare_name('group_equal')} does not tie it"
        elif row.label:
            yield entry, "its label decides what it is tied to"
        elif row.index == FIXED:
            advice = ". To free a marker, list another indicator first" if row.op == "=~" else ""
            yield entry, f"it is fixed{advice}"


def group_remarks(table: ParameterTable) -> Iterator[Note]:
    """Yield notes on what a reader of a fit to several groups might not expect.

    The second group stands for all the later ones.
    """
    if table.group_count < 2:
        return
    second_group = [row for row in table.rows if row.group == 1 and table.is_shown(*row[:3])]
    means = {row.lhs: row for row in second_group if row.op == "~1" and row.lhs in table.factors}
    freed_means = {row.lhs for row in table.rows if row.op == "~1" and row.index == FIXED} & {
        name for name, row in means.items() if row.index != FIXED
    }
    higher_order = {row.lhs for row in second_group if row.op == "=~" and row.rhs in freed_means}
    if zero_mean_factors := [
        name for name, row in means.items() if name in higher_order and row.is_zero
    ]:
        yield Note(
            f"The mean of {listing(zero_mean_factors)} is 0 in every group. The intercepts of "
            "the factors below it carry the groups' differences.",
            "higher_order_mean_fixed",
            factors=zero_mean_factors,
        )
    first_group_indices = {row.index for row in table.rows if row.group == 0}
    equal_keys = {
        row.key for row in second_group if row.index >= 0 and row.index in first_group_indices
    }
    slopes = (row.key for row in second_group if row.key[1] == "~" and row.index >= 0)
    with_unequal_slopes = {
        key[0]: None for key in slopes if key[2] in freed_means and key not in equal_keys
    }
    if names := [name for name in with_unequal_slopes if (name, "~1", "") in equal_keys]:
        yield Note(
            f"The groups share the intercept of {listing(names)} but not its slope on a factor, so "
            "the fit depends on which group comes first and sets that factor's origin.",
            "group_order_matters",
            variables=names,
        )
    predictors = {row.rhs for row in second_group if row.op == "~"} - {*table.factors}
    predictors -= {row.key[0] for row in second_group if row.key[1] == "~"}
    if equal_predictors := [
        name for name in table.observed if name in predictors & {key[0] for key in equal_keys}
    ]:
        yield Note(
            f"The groups share moments of the predictor {listing(equal_predictors)}, because the "
            "text models them. Leave them out of the text to let the groups differ.",
            "equal_predictor_moments",
            variables=equal_predictors,
        )
