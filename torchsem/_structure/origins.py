"""Equality constraints that give a latent product fg the same origin in all groups.

That origin is the first group's means of the two parts, f and g.

The product's indicators are centred within each group, so they measure f̃g̃, where f̃ and g̃ are the
parts less that group's own means. If those means lie s and t from the origin, the product is

    (f̃ + s)(g̃ + t) = f̃g̃ + t f̃ + s g̃ + st

So in a later group an indicator with loading L also depends on the parts, by −Lt and −Ls. The
product's mean there is st, plus how much the parts' covariance exceeds the first group's.
"""

import torch
from torch import Tensor

from torchsem._spec.interactions import indicator_name
from torchsem._spec.table import SharedOrigin
from torchsem._structure.structure import Matrices, Structure


def distances_from_origin(structure: Structure, m: Matrices, origin: SharedOrigin) -> list[Tensor]:
    """s and t, each (...): how far the two parts' means in `origin.group` are from the first's.

    A factor's distance is the difference in the mean of its anchor item, divided by that item's
    loading. The anchor is an item whose intercept is equal across the groups, if there is one.
    """
    values = structure.row_values(m)
    distances = []
    for part, anchor in zip(origin.interaction.parts, origin.anchors, strict=True):
        means = m.means[..., structure.table.observed.index(anchor)]
        distance = means[..., origin.group] - means[..., 0]
        if anchor != part:
            distance = distance / values[..., _place(structure, part, "=~", anchor, origin.group)]
        distances.append(distance)
    return distances


def origin_equalities(structure: Structure, m: Matrices, origin: SharedOrigin) -> Tensor:
    """Values that are all 0 if the product has the shared origin, (..., `origin.equalities`).

    There is one for each path from a part to an indicator, and then one for the product's mean.
    """
    name, parts, indicators = origin.interaction
    group = origin.group
    values = structure.row_values(m)
    distances = distances_from_origin(structure, m, origin)
    residuals = []
    for indicator in map(indicator_name, indicators):
        loading = values[..., _place(structure, name, "=~", indicator, group)]
        for part in dict.fromkeys(parts):  # A square has one part, which counts twice.
            shift = sum(distances[1 - k] for k in (0, 1) if parts[k] == part)
            slope = values[..., _place(structure, indicator, "~", part, group)]
            residuals.append(slope + loading * shift)
    first, second, product = map(structure.layout.structural.index, (*parts, name))
    cov = m.factor_cov[..., first, second]
    mean = distances[0] * distances[1] + cov[..., group] - cov[..., 0]
    return torch.stack([*residuals, m.factor_means[..., group, product] - mean], -1)


def _place(structure: Structure, lhs: str, op: str, rhs: str, group: int) -> int:
    """The position of a parameter's row in the table."""
    return structure.table.row_places[lhs, op, rhs, group]
