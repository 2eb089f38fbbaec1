"""The values that each reported quantity can take."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._spec.table import FIXED
from torchsem._structure.layout import COVARIANCE
from torchsem._structure.structure import Structure


class Ranges(NamedTuple):
    """Each is (K,)."""

    low: Tensor
    high: Tensor
    is_share: Tensor  # It is 1 − R².

    @staticmethod
    def within(limit: float, count: int, device: torch.device) -> "Ranges":
        high = torch.full((count,), limit, dtype=torch.float64, device=device)
        return Ranges(-high, high, high < 0)

    def joined(self, other: "Ranges") -> "Ranges":
        return Ranges(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    def select(self, which: list[int]) -> "Ranges":
        return Ranges(*(x[which] for x in self))


def reported_ranges(structure: Structure, scale: str, z_scores: bool) -> Ranges:
    """Of what `report.reported` gives. With `z_scores`, the data were standardised."""
    layout = structure.layout
    g, a, b = layout.group, layout.first, layout.second
    is_factor, is_path = np.arange(len(layout.names)) >= layout.p, layout.is_path
    is_covariance = (layout.kind == COVARIANCE) & ~layout.is_variance
    parents, linked = layout.parent_counts, is_covariance & ~layout.is_zero
    covaries = np.zeros_like(parents)
    # A residual that may covary with its own predictor lets a standardised path exceed 1.
    for own, other in ((a, b), (b, a)):
        covaries[g[linked], own[linked]] |= np.isin(other[linked], b[is_path])
    is_scaled = np.full(parents.shape, {"raw": False, "latent": is_factor, "all": True}[scale])
    rows = layout.variance_row
    variance = np.where(layout.index[rows] == FIXED, layout.value[rows], np.inf)
    is_unit = is_scaled | (z_scores & ~is_factor) | ((variance == 1) & (parents == 0))
    variance = np.where(is_scaled | (is_unit & (parents == 0)), 1, variance.clip(min=1e-300))

    high = np.where(is_covariance, np.sqrt(variance[g, a] * variance[g, b]), np.inf)
    high[is_path & (parents[g, a] == 1) & is_unit[g, a] & is_unit[g, b] & (covaries[g, a] == 0)] = 1
    low, is_share = np.where(layout.is_variance, 0, -high), layout.is_variance & is_scaled[g, a]
    defined = Ranges.within(np.inf, len(structure.table.definitions), structure.device)
    return Ranges(*map(structure.tensor, (low, high, is_share))).joined(defined)
