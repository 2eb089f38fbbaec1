"""Items whose parameters have no finite estimates, and the notes that name them.

With few rows, the factors can separate an item's answers perfectly. Its slope then runs to
infinity. A penalty stops it where the item's standardised loading is about 0.99, and is 0 below
that, so it does not touch ordinary items. `categories` deals with categories that nobody chose.

There are G groups and k items, and θ has q elements.
"""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchsem._notes import Note, listing
from torchsem._observation.ordered.marginal.categories import Cuts
from torchsem._structure.layout import REGRESSION, Array
from torchsem._structure.structure import Structure
from torchsem.errors import BoundaryWarning, DataWarning

# An item is steep if its variance is over this many times its residual's. For one factor of
# variance 1, that is a probit slope of 6 or a logit slope of 11.
_STEEPEST = 37.0
_STIFFNESS = 10.0  # The penalty then outweighs a separated item's gain within a few per cent.
_OUT_OF_REACH = 10.0  # In standard deviations: where a threshold at infinity is put.


def _excess(structure: Structure, theta: Tensor) -> Tensor:
    """How far each item is too steep, (G, k), as the logarithm of a ratio of variances."""
    m = structure.matrices(theta)
    items = structure.ordered_items
    ratios = m.variances[..., items] / structure.residual_variances(m)[..., items]
    return (ratios.log() - math.log(_STEEPEST)).clamp(min=0)


def penalty(structure: Structure, theta: Tensor) -> Tensor:
    """The penalty on steep items, which as a cube has two continuous derivatives."""
    return _STIFFNESS * _excess(structure, theta).pow(3).sum()


def of_steep_items(structure: Structure, theta: Tensor) -> Tensor:
    """A mask, (q,), of the parameters that belong only to items that are too steep."""
    layout = structure.layout
    is_steep = np.zeros(layout.variance_row.shape, bool)
    is_steep[:, layout.ordered] = (_excess(structure, theta) > 0).cpu().numpy()
    is_of_others = (layout.index >= 0) & ~is_steep[layout.group, layout.first]
    return structure.tensor(~np.isin(np.arange(structure.size), layout.index[is_of_others]))


def with_silent_items_at_zero(structure: Structure, cuts: Cuts, theta: Tensor) -> Tensor:
    """θ with 0 for the slopes of items whose answers say nothing."""
    is_slope = structure.layout.kind[structure.layout.first_rows] <= REGRESSION
    return theta.masked_fill(structure.tensor(cuts.is_idle & is_slope), 0)


def with_replaced_thresholds(structure: Structure, cuts: Cuts, theta: Tensor) -> Tensor:
    """θ with each threshold that was replaced set to the cut that stood in for it."""
    layout = structure.layout
    theta = theta.clone()
    m = structure.matrices(theta)
    for group, number in np.argwhere(cuts.stand_ins != np.arange(cuts.below_all)):
        stand_in = cuts.stand_ins[group, number]
        item = layout.cut_items[number]
        if stand_in < cuts.below_all:
            value = m.thresholds[group, stand_in]
        else:
            distance = _OUT_OF_REACH * m.variances[group, item].sqrt()
            value = m.means[group, item] + (distance if stand_in == cuts.above_all else -distance)
        theta[layout.index[cuts.threshold_rows[group, number]]] = value
    return theta


def _named(structure: Structure, is_chosen: Array) -> list[str]:
    """The items that a mask, (G, k), marks, with their groups unless it marks them in all."""
    table = structure.table
    return [
        name if in_groups.all() else f"{name} [{table.groups[group]}]"
        for name, in_groups in zip(table.ordered, is_chosen.T, strict=True)
        for group in np.flatnonzero(in_groups)[: 1 if in_groups.all() else None]
    ]


def notes_on_categories(structure: Structure, cuts: Cuts) -> Iterator[Note]:
    if names := _named(structure, cuts.is_silent):
        message = (
            f"The answers to {listing(names)} are all alike or all missing, so they say nothing. "
            "The item's own slopes are set to 0, and have no standard errors."
        )
        yield Note(message, "constant_items", DataWarning, items=names)
    has_replaced = np.zeros_like(cuts.is_silent)
    groups, numbers = np.nonzero(cuts.stand_ins != np.arange(cuts.below_all))
    has_replaced[groups, cuts.item_of_threshold[numbers]] = True
    if names := _named(structure, has_replaced & ~cuts.is_silent):
        message = (
            f"Nobody chose some category of {listing(names)}. Its thresholds are set so that it "
            "has no chance, and one of them has no standard error."
        )
        yield Note(message, "empty_categories", DataWarning, items=names)


def notes_on_slopes(structure: Structure, theta: Tensor) -> Iterator[Note]:
    if names := _named(structure, (_excess(structure, theta) > 0).cpu().numpy()):
        message = (
            f"The slope of {listing(names)} runs to infinity: the answers are almost perfectly "
            "predictable. It was stopped at a standardised loading of about 0.99, and the item's "
            "parameters have no standard errors. The other estimates hold."
        )
        yield Note(message, "infinite_slope", BoundaryWarning, items=names)
