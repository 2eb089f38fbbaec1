"""The tables that describe latent classes. `level` is the intervals' coverage."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsem._inference.errors.uncertainty import Inferred, Uncertainty
from torchsem._inference.fitted import AnyFit
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._observation import capabilities
from torchsem._observation.classes.profiles import ClassProfiles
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


def class_shares(fit: AnyFit, uncertainty: Uncertainty, level: float) -> "DataFrame":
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


def class_profiles(fit: AnyFit, uncertainty: Uncertainty, level: float) -> "DataFrame":
    """The table of each class's means, and of its chances of each ordered item's categories."""
    profiles, cost = _profiles_of(fit, "class_profiles")
    inferred = uncertainty.infer(lambda x: profiles.profiles(x).flatten(1), level, "normal", cost)
    keys = [(k, *entry) for k in fit.structure.table.groups for entry in profiles.entries]
    columns = dict(zip(("class", "variable", "category"), zip(*keys, strict=True), strict=True))
    is_chance = fit.theta.new_tensor([category is not None for category in columns["category"]])
    if not is_chance.any():
        del columns["category"]
    return frame(columns | _estimate_columns(inferred, is_chance.bool()))
