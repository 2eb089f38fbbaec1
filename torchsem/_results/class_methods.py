"""A result's methods for latent classes. `level` is the intervals' coverage."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsem._inference.errors.uncertainty import Inferred, Uncertainty
from torchsem._inference.fitted import AnyFit
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._observation import capabilities
from torchsem._observation.classes.profiles import ClassProfiles
from torchsem._results.estimated import Estimated
from torchsem._results.pictures.class_plots import profiles_plot
from torchsem._results.tables import frame

if TYPE_CHECKING:
    from pandas import DataFrame


def _profiles_of(fit: AnyFit, asked_as: str) -> tuple[ClassProfiles, int]:
    """The fit's profiles, and about how many numbers their evaluation at one θ holds."""
    fit.observation.require(capabilities.CLASS_PROBABILITIES, asked_as)
    assert isinstance(fit, LikelihoodFit)
    cost = fit.structure.table.classes * (fit.structure.layout.width + fit.sample.n)
    return fit.observation.class_profiles(fit.likelihood), cost


def _estimate_columns(inferred: Inferred, is_chance: Tensor) -> dict[str, Tensor]:
    """The estimates with their intervals, which for a chance are symmetric on the logit scale."""
    estimate = inferred.estimate
    margin = (inferred.upper - estimate) / (estimate * (1 - estimate))
    is_chance = is_chance & (inferred.se > 0)
    return {
        "est": estimate,
        "se": inferred.se,
        "ci_lower": torch.where(is_chance, (estimate.logit() - margin).sigmoid(), inferred.lower),
        "ci_upper": torch.where(is_chance, (estimate.logit() + margin).sigmoid(), inferred.upper),
    }


def _class_shares(fit: AnyFit, uncertainty: Uncertainty, level: float) -> "DataFrame":
    """The table of each class's share, and of the rows for which it is the most likely."""
    profiles, cost = _profiles_of(fit, "class_shares")
    inferred = uncertainty.infer(profiles.shares, level, "normal", cost)
    counts, certainty = profiles.assignments(fit.theta)
    return frame(
        {
            "class": fit.structure.table.groups,
            **_estimate_columns(inferred, torch.ones_like(counts).bool()),
            "rows": counts.round().long(),
            "certainty": certainty,
        }
    )


def _class_profiles(fit: AnyFit, uncertainty: Uncertainty, level: float) -> "DataFrame":
    """The table of each class's means, and of its chances of each ordered item's categories."""
    profiles, cost = _profiles_of(fit, "class_profiles")
    inferred = uncertainty.infer(lambda x: profiles.profiles(x).flatten(1), level, "normal", cost)
    keys = [(k, *entry) for k in fit.structure.table.groups for entry in profiles.entries]
    columns = dict(zip(("class", "variable", "category"), zip(*keys, strict=True), strict=True))
    is_chance = fit.theta.new_tensor([category is not None for category in columns["category"]])
    if not is_chance.any():
        del columns["category"]
    return frame(columns | _estimate_columns(inferred, is_chance.bool()))


class ClassMethods(Estimated):
    """The tables and the chart of latent classes."""

    def class_shares(self, *, level: float = 0.95) -> "DataFrame":
        """Each latent class's share of the population.

        `rows` counts the rows for which the class is the most likely one, and `certainty` is their
        average probability of it. With `class_predictors`, the shares are averages over the rows,
        whose predictors count as known.
        """
        with self._computing():
            return _class_shares(self._fits[0], self._uncertainty, level)

    def class_profiles(self, *, level: float = 0.95) -> "DataFrame":
        """Each latent class's means, and its chance of each ordered item's categories."""
        with self._computing():
            return _class_profiles(self._fits[0], self._uncertainty, level)

    def plot_profiles(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """The lines of `class_profiles`, with their intervals. Returns the Figure."""
        return profiles_plot(self.class_profiles(level=level), self.class_shares().est, ax)

    def _own_tables(self) -> dict[str, "DataFrame"]:
        own = super()._own_tables()
        if self._fits[0].observation.allows(capabilities.CLASS_PROBABILITIES):
            own |= {"class_shares": self.class_shares(), "class_profiles": self.class_profiles()}
        return own
