"""The admissible range of each reported estimate, which small-sample intervals stay inside."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._spec.table import FIXED
from torchsem._structure.layout import COVARIANCE
from torchsem._structure.structure import Structure


class Ranges(NamedTuple):
    """The lower and upper limits of K quantities. Each field is (K,)."""

    low: Tensor
    high: Tensor
    is_share: Tensor  # True for a standardised variance, which is 1 − R².

    @staticmethod
    def within(limit: float, count: int, device: torch.device) -> "Ranges":
        """`count` ranges from −`limit` to `limit`."""
        high = torch.full((count,), limit, dtype=torch.float64, device=device)
        return Ranges(-high, high, high < 0)

    def joined(self, other: "Ranges") -> "Ranges":
        return Ranges(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    def select(self, which: list[int]) -> "Ranges":
        return Ranges(*(field[which] for field in self))


def reported_ranges(structure: Structure, scale: str, z_scores: bool) -> Ranges:
    """The range of each value that `report.reported` gives on this `scale`.

    A variance is at least 0, and a covariance is limited by the two variances if they are known.
    The only path to a variable lies within ±1 if both its ends have a variance of 1. `z_scores`
    says that the data were standardised.
    """
    layout = structure.layout
    # Each row is in the group g and relates the variables a and b. A path runs from b to a.
    g, a, b = layout.group, layout.first, layout.second
    is_factor = np.arange(len(layout.names)) >= layout.p
    is_path = layout.is_path
    is_covariance = (layout.kind == COVARIANCE) & ~layout.is_variance
    parents = layout.parent_counts
    linked = is_covariance & ~layout.is_zero
    covaries = np.zeros_like(parents)
    # A residual that may covary with its own predictor lets a standardised path exceed 1.
    for variable, partner in ((a, b), (b, a)):
        with_predictor = linked & np.isin(partner, b[is_path])
        covaries[g[with_predictor], variable[with_predictor]] = 1
    is_scaled = np.full(parents.shape, {"raw": False, "latent": is_factor, "all": True}[scale])
    rows = layout.variance_row
    # An upper limit for each variable's (residual) variance on this scale, (groups, variables).
    variance = np.where(layout.index[rows] == FIXED, layout.value[rows], np.inf)
    has_unit_variance = is_scaled | (z_scores & ~is_factor) | ((variance == 1) & (parents == 0))
    variance = np.where(
        is_scaled | (has_unit_variance & (parents == 0)), 1, variance.clip(min=1e-300)
    )

    high = np.where(is_covariance, np.sqrt(variance[g, a] * variance[g, b]), np.inf)
    high[
        is_path
        & (parents[g, a] == 1)
        & has_unit_variance[g, a]
        & has_unit_variance[g, b]
        & (covaries[g, a] == 0)
    ] = 1
    low = np.where(layout.is_variance, 0, -high)
    is_share = layout.is_variance & is_scaled[g, a]
    defined = Ranges.within(np.inf, len(structure.table.definitions), structure.device)
    return Ranges(*map(structure.tensor, (low, high, is_share))).joined(defined)
