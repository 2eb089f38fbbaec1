"""Changes of a factor's unit or sign, which leave the implied moments as they are."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsem._spec.scaling import unit_setting_rows
from torchsem._spec.table import FIXED
from torchsem._structure.bounds.blocks import components
from torchsem._structure.layout import COVARIANCE, LOADING, REGRESSION, Array, Layout
from torchsem._structure.structure import Structure

# A disturbance variance fixed at 1 cannot express a share of exactly 0; this one stands for it.
_LEAST_SHARE = 1e-10


def multipliers(structure: Structure, scaling: Tensor, cov_scaling: Tensor | None = None) -> Tensor:
    """What each row is multiplied by when each variable is, by `scaling` (..., G, variables).

    A path from b to a gets sₐ / s_b, as in ΛD and DBD⁻¹; a covariance gets sₐ s_b; a mean sₐ.
    `cov_scaling` replaces `scaling` for the covariances between two different variables.
    """
    layout = structure.layout
    count = layout.table.group_count * len(layout.names)
    base = layout.group * len(layout.names)
    other = np.where((layout.kind == COVARIANCE) & ~layout.is_variance, 2 * count, 0)
    second = base + layout.second + np.where(layout.kind <= REGRESSION, count, other)
    second[layout.kind > COVARIANCE] = 3 * count
    flat = scaling.flatten(-2)
    for_covs = flat if cov_scaling is None else cov_scaling.flatten(-2)
    options = torch.cat([flat, 1 / flat, for_covs, torch.ones_like(flat[..., :1])], -1)
    return (
        options[..., structure.tensor(base + layout.first + other)]
        * options[..., structure.tensor(second)]
    )


class FreeScales:
    """The same model with every arbitrary factor scale left free.

    A fixed marker or variance puts some solutions at infinity: a marker that turns out not
    to load, or a disturbance that vanishes. Without those constraints these are ordinary points.
    """

    def __init__(self, structure: Structure) -> None:
        self.original = structure
        self.unit_rows = unit_setting_rows(structure.table)

    @cached_property
    def structure(self) -> Structure:
        if not self.unit_rows:
            return self.original
        return Structure(
            self.original.table.freed(list(self.unit_rows.values())), self.original.device
        )

    def release(self, theta: Tensor) -> Tensor:
        pinned = theta.new_tensor(self.original.layout.value[list(self.unit_rows.values())])
        return torch.cat([theta, pinned.expand(len(theta), -1)], -1)

    def restore(self, theta: Tensor) -> Tensor:
        """θ in the original identification; NaN where a negative variance has no such form."""
        layout, m = self.original.layout, self.structure.matrices(theta)
        values, totals = self.structure.row_values(m), self.structure.total_variances(m)
        scaling = torch.ones_like(totals)
        for row in self.unit_rows.values():
            g, factor, value = layout.group[row], layout.second[row], values[:, row]
            if layout.is_variance[row]:
                least = _LEAST_SHARE * totals[:, g, factor]
                value.copy_(torch.where(value.abs() < least, least, value))
                scaling[:, g, factor] = (layout.value[row] / value).sqrt()
            elif layout.kind[row] == REGRESSION:  # A composite's weight, from `factor` to it.
                scaling[:, g, layout.first[row]] = layout.value[row] * scaling[:, g, factor] / value
            else:
                scaling[:, g, factor] = value * scaling[:, g, layout.first[row]] / layout.value[row]
        return (values * multipliers(self.original, scaling))[
            :, self.original.tensor(layout.first_rows)
        ]


def _reflections(layout: Layout) -> list[tuple[Array, Array]]:
    """Each set of factors whose sign the model leaves open: the parameters that change sign
    with it, and its loadings. Lower-order factors come first."""
    loadings = np.flatnonzero(layout.is_loading)
    first, second = (
        layout.group * len(layout.names) + side for side in (layout.first, layout.second)
    )
    rank = np.zeros(len(layout.names), int)
    for depth, level in enumerate(layout.measurement_order()):
        rank[level + layout.p] = depth
    free, pinned = layout.index >= 0, (layout.index == FIXED) & ~layout.is_zero
    # A constraint may depend on a sign, and a rotation sets its factors' own.
    pinned[layout.table.constrained_rows] = True
    rotated = [layout.names.index(name) for each in layout.table.rotations for name in each.factors]
    pinned |= (layout.kind == LOADING) & np.isin(layout.second, rotated)
    links = [(int(second[i]), ~int(layout.index[i])) for i in loadings[free[loadings]]]
    found = []
    for members in components(links):
        flipped = np.zeros(layout.table.group_count * len(layout.names), bool)
        flipped[[node for node in members if node >= 0]] = True
        changes = flipped[first] ^ (flipped[second] & (layout.kind <= COVARIANCE))
        in_theta = changes[layout.first_rows]
        if not changes[pinned].any() and (changes[free] == in_theta[layout.index[free]]).all():
            own = loadings[flipped[second[loadings]] & changes[loadings]]
            if len(own):
                found.append((rank[layout.second[own[0]]], in_theta, layout.index[own]))
    return [(in_theta, own) for _, in_theta, own in sorted(found, key=lambda each: each[0])]


def orient(structure: Structure, theta: Tensor, like: Tensor | None = None) -> Tensor:
    """Signs (B, q) that make each first loading positive, or the loadings agree with `like`."""
    layout, values = structure.layout, theta.detach().cpu().numpy()
    signs = np.ones_like(values)
    if sum(len(each.factors) for each in layout.table.rotations if not each.group) == len(
        layout.table.factors
    ):
        return structure.tensor(signs)  # A rotation sets its factors' own.
    loadings = layout.kind[layout.first_rows] == LOADING
    target = None if like is None else like.cpu().numpy()
    agreement = values if target is None else values * target
    if (agreement[:, loadings] < 0).any():
        for in_theta, own in _reflections(layout):
            own = own[:1] if target is None else own
            wrong = (agreement[:, own] * signs[:, own]).sum(1) < 0
            signs[np.ix_(wrong, in_theta)] *= -1
    return structure.tensor(signs)
