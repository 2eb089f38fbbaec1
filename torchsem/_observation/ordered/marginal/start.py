"""Start values for a model with ordered items, without polychoric correlations.

Each answer is replaced by the mean of the normal variable within its category. The correlations of
those scores, divided by each one's own correlation with its normal variable, are near the
polychoric ones. There are G groups, and θ has q elements.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._likelihood.rough_moments import pairwise_moments
from torchsem._linalg.autodiff import jacobian_of
from torchsem._linalg.matrices import correlation, diagonal, outer
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._observation.ordered.marginal.categories import category_numbers
from torchsem._structure.layout import INTERCEPT, THRESHOLD
from torchsem._structure.start.values import start_values, with_stated_starts
from torchsem._structure.structure import Structure

_LARGEST_CORRELATION = 0.9  # The correction for coarse categories can overshoot.
_ADDED_ANSWERS = 0.5  # To each category, so that an empty one has finite, distinct thresholds.
_RIDGE = 1e-9  # Relative to the diagonal, for locations that are not identified.


def thresholds_of(counts: Tensor) -> Tensor:
    """The normal thresholds, (..., K − 1), that give about these counts of K categories."""
    smoothed = counts + _ADDED_ANSWERS
    return torch.special.ndtri(smoothed.cumsum(-1) / smoothed.sum(-1, keepdim=True))[..., :-1]


def _category_means(thresholds: Tensor) -> Tensor:
    """The mean of a standard normal variable within each category."""
    limits = torch.nn.functional.pad(thresholds, (1, 1), value=torch.inf)
    limits[0] = -torch.inf
    densities = (-limits.square() / 2).exp() / math.sqrt(2 * math.pi)
    return -densities.diff() / torch.special.ndtr(limits).diff()


def rough_item_moments(rows: Rows, weights: list[Tensor]) -> Moments:
    """Each group's correlations or covariances, with its continuous means and then thresholds."""
    names = rows.table.observed
    items = [names.index(name) for name in rows.categories]
    groups, thresholds = [], []
    for (values,), row_weights in zip(rows.by_group(), weights, strict=True):
        values = values.clone()
        cuts = []
        numbers = category_numbers(rows, values).unbind(1)
        for place, codes, number in zip(items, rows.categories.values(), numbers, strict=True):
            counts = (number + 1).long().bincount(row_weights, len(codes) + 1)[1:]
            cuts.append(thresholds_of(counts))
            scores = _category_means(cuts[-1])[number.long()]
            values[:, place] = scores.masked_fill(number < 0, torch.nan)
        groups.append(values)
        thresholds.append(torch.cat(cuts))
    is_item = groups[0].new_tensor([name in rows.categories for name in names]).bool()
    cov, means = pairwise_moments(groups, weights, names, may_be_constant=is_item).tensors()
    deviations = diagonal(cov).sqrt()
    # A score's standard deviation is also its correlation with the normal variable.
    corrected = correlation(cov) / outer(torch.where(is_item, deviations, 1))
    corrected = corrected.clamp(-_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    diagonal(corrected).fill_(1)
    corrected = corrected * outer(torch.where(is_item, 1, deviations))
    cov = torch.where(outer(~is_item), cov, corrected)
    return Moments(cov, torch.cat([means[:, ~is_item], torch.stack(thresholds)], 1))


def item_start(structure: Structure, sample: Sample) -> Tensor:
    """Start values, (B, q), from B sets of `rough_item_moments`."""
    if structure.table.conditional:
        structure = structure.for_table(replace(structure.table, conditional=False))
    cov, locations = sample.moments.tensors()
    theta = start_values(structure, replace(sample, moments=Moments(cov)))
    layout = structure.layout
    is_location = np.isin(layout.kind[layout.first_rows], (INTERCEPT, THRESHOLD))
    places = structure.tensor(np.flatnonzero(is_location))
    continuous = structure.tensor(np.setdiff1d(np.arange(structure.p), layout.ordered))
    cut_items = structure.tensor(layout.cut_items)
    deviations = sample.location_deviations()

    def standardised_locations(values: Tensor) -> Tensor:
        m = structure.matrices(theta.index_copy(1, places, values))
        thresholds = (m.thresholds - m.means[..., cut_items]) * m.variances[..., cut_items].rsqrt()
        return (torch.cat([m.means[..., continuous], thresholds], -1) / deviations).flatten(1)

    # The locations are linear in their parameters, so one least-squares step fits them.
    cost = structure.table.group_count * layout.width
    origin = theta[:, places]
    if len(places):
        jacobian = jacobian_of(lambda x: standardised_locations(x).sum(0), origin, cost)
        design = jacobian.permute(1, 2, 0)
        residual = (locations / deviations).flatten(1) - standardised_locations(origin)
        products = design @ design.mT
        diagonal(products).mul_(1 + _RIDGE).add_(1e-300)
        step = torch.linalg.solve_ex(products, design @ residual.unsqueeze(2))[0].squeeze(2)
        theta = theta.index_add(1, places, step)
    return with_stated_starts(structure, theta)
