"""Changes of a factor's unit or sign, which leave the implied moments as they are.

A factor is not observed, so multiplying it by any nonzero number gives an equivalent model if its
loadings, paths, covariances and mean change to match. `multipliers` gives those changes.
`FreeScales` uses them to let a solver work without the constraints that set the units, and
`orient` chooses among the equivalent signs.

Shapes: B data sets, G groups, and q free parameters θ. A row is a row of the parameter table.
The variables are the observed ones, followed by the factors.
A composite is a factor that is a weighted sum of its causes. A scale factor (`~*~`) is 1 / the
standard deviation of an ordered item's underlying normal variable.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsem._spec.scaling import unit_setting_rows
from torchsem._spec.table import FIXED
from torchsem._structure.bounds.blocks import components
from torchsem._structure.layout import COEFFICIENT, COVARIANCE, LOADING, REGRESSION, Array, Layout
from torchsem._structure.structure import Structure

# A disturbance variance of exactly 0 cannot be rescaled to a fixed value such as 1. So it is first
# raised to this share of its factor's total variance.
_LEAST_SHARE = 1e-10


def multipliers(structure: Structure, scaling: Tensor, cov_scaling: Tensor | None = None) -> Tensor:
    """The number that each row's value is multiplied by when the variables are rescaled.

    If each variable a is multiplied by sₐ, a path from b to a is multiplied by sₐ / s_b, a
    covariance by sₐ s_b, and an intercept or threshold by sₐ. A scale factor's row gets sₐ too,
    although rescaling would divide it by sₐ, so a caller that rescales items must set it itself.

    Args:
        scaling: s, (..., G, variables).
        cov_scaling: If given, it replaces `scaling` in covariances of two different variables.
            Standardised estimates use it to turn those into correlations of the residuals.

    Returns:
        The multipliers, (..., rows).
    """
    layout = structure.layout
    # Each multiplier is the product of two entries of `options`, [s, 1 / s, cov_scaling, 1]. Its
    # first three parts have `count` entries each.
    count = layout.table.group_count * len(layout.names)
    group_offset = layout.group * len(layout.names)
    cov_offset = np.where((layout.kind == COVARIANCE) & ~layout.is_variance, 2 * count, 0)
    second_entry = (
        group_offset + layout.second + np.where(layout.kind <= REGRESSION, count, cov_offset)
    )
    second_entry[layout.kind > COVARIANCE] = 3 * count
    flat_scaling = scaling.flatten(-2)
    flat_cov_scaling = flat_scaling if cov_scaling is None else cov_scaling.flatten(-2)
    options = torch.cat(
        [flat_scaling, 1 / flat_scaling, flat_cov_scaling, torch.ones_like(flat_scaling[..., :1])],
        -1,
    )
    first_entry = group_offset + layout.first + cov_offset
    if (is_coefficient := layout.kind == COEFFICIENT).any():
        # A moderator's slope changes as its parameter does, unless it is on the log scale.
        targets = layout.target_row
        has_no_unit = is_coefficient & (
            (layout.kind[targets] == COEFFICIENT) | layout.is_variance[targets]
        )
        first_entry, second_entry = (
            np.where(has_no_unit, 3 * count, x[targets]) for x in (first_entry, second_entry)
        )
    first = options[..., structure.tensor(first_entry)]
    return first * options[..., structure.tensor(second_entry)]


class FreeScales:
    """Converts between a model and an equivalent one in which the factors' units are left free.

    A factor's unit is set by fixing one loading (its marker), its variance, or a composite's
    weight. That puts some solutions at infinity: those where the marker turns out not to load, or
    the disturbance vanishes. With the fixed value freed, these are ordinary points.

    Attributes:
        original: The model as the user identified it.
        unit_rows: For each (group, factor) with an arbitrary unit, the fixed row that sets it. A
            factor comes before any factor whose marker it is.
    """

    def __init__(self, structure: Structure) -> None:
        self.original = structure
        self.unit_rows = unit_setting_rows(structure.table)

    @cached_property
    def structure(self) -> Structure:
        """The model with `unit_rows` freed. They follow the original parameters in its θ."""
        if not self.unit_rows:
            return self.original
        return self.original.for_table(self.original.table.freed(list(self.unit_rows.values())))

    def release(self, theta: Tensor) -> Tensor:
        """Convert the original model's θ, (B, q), to the freed model's: append the fixed values."""
        fixed_values = theta.new_tensor(self.original.layout.value[list(self.unit_rows.values())])
        return torch.cat([theta, fixed_values.expand(len(theta), -1)], -1)

    def restore(self, theta: Tensor) -> Tensor:
        """Convert the freed model's θ to the original's, (B, q), with the same implied moments.

        Each factor is rescaled so that its row in `unit_rows` has its fixed value again. A negative
        variance cannot be rescaled to a positive one, and gives NaN.
        """
        layout = self.original.layout
        matrices = self.structure.matrices(theta)
        values = self.structure.row_values(matrices)
        total_variances = self.structure.total_variances(matrices)
        scaling = torch.ones_like(total_variances)
        for row in self.unit_rows.values():
            group = layout.group[row]
            factor = layout.second[row]
            value = values[:, row]  # A view, so the copy_ below also changes `values`.
            if layout.is_variance[row]:
                least = _LEAST_SHARE * total_variances[:, group, factor]
                value.copy_(torch.where(value.abs() < least, least, value))
                scaling[:, group, factor] = (layout.value[row] / value).sqrt()
            elif layout.kind[row] == REGRESSION:
                # A composite's weight. Here `factor` is the cause, and `first` the composite.
                scaling[:, group, layout.first[row]] = (
                    layout.value[row] * scaling[:, group, factor] / value
                )
            else:  # A marker's loading.
                scaling[:, group, factor] = (
                    value * scaling[:, group, layout.first[row]] / layout.value[row]
                )
        rescaled = values * multipliers(self.original, scaling)
        return rescaled[:, self.original.tensor(layout.first_rows)]


def _reflections(layout: Layout) -> list[tuple[Array, Array]]:
    """The sign changes of factors that the model allows, with lower-order factors first.

    Factors whose loadings are constrained equal, as across groups, can only change sign together.
    For each such set, this gives a (q,) mask of the parameters that change sign with it, and the
    positions in θ of its loadings.
    """
    loadings = np.flatnonzero(layout.is_loading)
    # Each row's two variables, numbered through all groups.
    first, second = (
        layout.group * len(layout.names) + side for side in (layout.first, layout.second)
    )
    depth_of = np.zeros(len(layout.names), int)
    for depth, level in enumerate(layout.measurement_order()):
        depth_of[level + layout.p] = depth
    free = layout.index >= 0
    # Pinned rows may not change sign: those fixed at a nonzero value, those in a constraint, which
    # may depend on the sign, and the loadings of rotated factors, whose signs the rotation sets.
    pinned = (layout.index == FIXED) & ~layout.is_zero
    pinned[layout.table.constrained_rows] = True
    rotated = [
        layout.names.index(name) for rotation in layout.table.rotations for name in rotation.factors
    ]
    pinned |= (layout.kind == LOADING) & np.isin(layout.second, rotated)
    # A graph that joins each factor to its free loadings. Element k of θ is the negative node ~k.
    links = [(int(second[row]), ~int(layout.index[row])) for row in loadings[free[loadings]]]
    reflections = []  # (depth of the factor, mask, loadings)
    for nodes in components(links):
        flipped = np.zeros(layout.table.group_count * len(layout.names), bool)
        flipped[[node for node in nodes if node >= 0]] = True
        # A row changes sign if exactly one of its variables does.
        changes = flipped[first] ^ (flipped[second] & (layout.kind <= COVARIANCE))
        changes = changes[layout.target_row]
        changes_in_theta = changes[layout.first_rows]
        # Rows that are constrained equal must all change, or all stay.
        if (
            not changes[pinned].any()
            and (changes[free] == changes_in_theta[layout.index[free]]).all()
        ):
            flipped_loadings = loadings[flipped[second[loadings]] & changes[loadings]]
            if len(flipped_loadings):
                reflections.append(
                    (
                        depth_of[layout.second[flipped_loadings[0]]],
                        changes_in_theta,
                        layout.index[flipped_loadings],
                    )
                )
    reflections.sort(key=lambda reflection: reflection[0])
    return [(changes_in_theta, positions) for _, changes_in_theta, positions in reflections]


def orient(structure: Structure, theta: Tensor, like: Tensor | None = None) -> Tensor:
    """Signs, ±1 of shape (B, q), to multiply θ by so that its factors point the conventional way.

    Without `like`, each factor's first loading becomes positive. With `like`, a reference θ, each
    factor's loadings get a nonnegative inner product with the reference's. Only factors whose sign
    the model leaves open are turned, so the implied moments do not change.
    """
    layout = structure.layout
    values = theta.detach().cpu().numpy()
    signs = np.ones_like(values)
    rotations = layout.table.rotations
    rotated_count = sum(len(rotation.factors) for rotation in rotations if not rotation.group)
    if rotated_count == len(layout.table.factors):
        return structure.tensor(signs)  # The rotation has set every factor's sign.
    is_loading = layout.kind[layout.first_rows] == LOADING
    reference = None if like is None else like.cpu().numpy()
    agreement = values if reference is None else values * reference
    if (agreement[:, is_loading] < 0).any():
        for changes_in_theta, factor_loadings in _reflections(layout):
            deciding = factor_loadings[:1] if reference is None else factor_loadings
            is_reversed = (agreement[:, deciding] * signs[:, deciding]).sum(1) < 0
            signs[np.ix_(is_reversed, changes_in_theta)] *= -1
    return structure.tensor(signs)
