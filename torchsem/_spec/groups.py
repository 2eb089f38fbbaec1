"""What `group_equal` and `group_partial` do to each parameter."""

from collections.abc import Collection, Sequence
from functools import cached_property

from torchsem._notes import check_choice, listing
from torchsem._spec.meaning import Key, Meaning, Mention, describe, key_of
from torchsem._spec.model_spec import ModelSpec
from torchsem.errors import OptionError, SpecError

GROUP_EQUAL = (
    "loadings",
    "intercepts",
    "means",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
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
        return "loadings" if op == "=~" else "regressions"
    if lhs == rhs:
        return "lv.variances" if latent else "residuals"
    if latent == (rhs in factors):
        return "lv.covariances" if latent else "residual.covariances"
    return None


def named_parameters(texts: Sequence[str]) -> set[Key]:
    """The parameters in texts such as "x3 ~ 1"."""
    return {key for text in texts for key in ModelSpec(text)._meaning.mentions}


class GroupTies:
    """Which parameters the groups share, and which ones that sets free in the later groups."""

    def __init__(
        self,
        meaning: Meaning,
        mentions: Sequence[Mention],
        group_equal: Sequence[str],
        group_partial: Sequence[str],
    ) -> None:
        self.meaning, self.words = meaning, set(group_equal)
        self.exempt = named_parameters(group_partial)
        if self.exempt and (
            unknown := self.exempt - {key_of(m.lhs, m.op, m.rhs) for m in mentions}
        ):
            names = listing(sorted(describe(*key) for key in unknown))
            raise SpecError(f"group_partial names {names}, which the model does not have.")

    @cached_property
    def never_tied(self) -> set[str]:
        """Groups may differ in their covariates without differing in the model."""
        return set(self.meaning.exogenous)

    @cached_property
    def zero_means(self) -> set[str]:
        """Factors that affect only factors, whose free intercepts would absorb their means."""
        mentions, factors = self.meaning.mentions, self.meaning.factors
        unstated = {name for name in factors if (name, "~1", "") not in mentions}
        return unstated - {
            source for target, op, source in mentions if op == "~" and target not in unstated
        }

    def tie(self, lhs: str, op: str, rhs: str) -> Key | None:
        """What this parameter is equal to in every group, or None if the groups may differ."""
        key = key_of(lhs, op, rhs)
        if key in self.exempt or lhs in self.never_tied:
            return None
        return key if equality_word(lhs, op, rhs, self.meaning.factors) in self.words else None

    @property
    def frees_variances(self) -> bool:
        """Equal loadings carry each factor's unit over from the first group."""
        return "loadings" in self.words and "lv.variances" not in self.words

    def frees_mean(self, factor: str) -> bool:
        """Equal intercepts carry each factor's origin over from the first group."""
        carried = "intercepts" in self.words and "means" not in self.words
        return carried and factor not in self.zero_means
