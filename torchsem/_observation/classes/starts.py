"""Start values for a mixture, from random partitions of its n rows into K classes.

Each start takes K rows as centres, and gives every row to the nearest. The moments of those parts
then give start values, as the moments of groups would. There are B starts, and p variables.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._linalg.matrices import outer
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._observation.ordered.marginal.categories import category_numbers
from torchsem._observation.ordered.marginal.start import item_start, thresholds_of
from torchsem._structure.layout import COEFFICIENT
from torchsem._structure.start.values import start_values
from torchsem._structure.structure import Structure

_MOST_ROWS = 2000  # More would not make better starts.
_SHARED_OUT = 0.05  # Of each row's weight goes to all the classes, so that none starts collapsed.
_JITTER = 0.1  # Of a centre, in standard deviations. It sets apart centres that are equal rows.


def random_partitions(
    values: Tensor, count: int, classes: int, generator: torch.Generator
) -> Tensor:
    """Each class's weight of each row, (B, K, n). Every other start has one step of k-means."""
    z_scores = values - values.nanmean(0)
    z_scores = (z_scores / z_scores.square().nanmean(0).sqrt()).nan_to_num()
    chosen = torch.randint(len(values), (count, classes), generator=generator, device="cpu")
    shape = (count, classes, values.shape[1])
    noise = torch.randn(shape, generator=generator, dtype=values.dtype, device="cpu")
    centres = z_scores[chosen.to(values.device)] + _JITTER * noise.to(values.device)

    def nearest(centres: Tensor) -> Tensor:
        nearness = centres @ z_scores.mT - centres.square().sum(2, keepdim=True) / 2
        is_nearest = nearness == nearness.amax(1, keepdim=True)
        return is_nearest.to(values) * (1 - _SHARED_OUT) + _SHARED_OUT / classes

    weights = nearest(centres[::2])
    centres[::2] = weights @ z_scores / weights.sum(2, keepdim=True)
    return nearest(centres)


def spaced_rows(rows: Rows) -> slice:
    """Which rows the starts are made from."""
    return slice(None, None, math.ceil(rows.values.shape[1] / _MOST_ROWS))


def start_rows(rows: Rows) -> Tensor:
    """The values of the `spaced_rows`, (n, p)."""
    return rows.values[0, spaced_rows(rows)]


def starts_from(structure: Structure, rows: Rows, pooled: Sample, weights: Tensor) -> Tensor:
    """θ, (B, q), for each class's weights of the `start_rows`, (B, K, n).

    `pooled` has the rough moments of all the rows together.
    """
    layout = structure.layout
    theta = _within_classes(structure, rows, pooled, weights)
    if structure.table.classes > 1:
        counts = weights.sum(2)
        is_intercept = (layout.kind == COEFFICIENT) & (layout.slot == layout.coefficient_start)
        theta[:, layout.index[is_intercept]] = (counts[:, 1:] / counts[:, :1]).log()
    return theta


def _within_classes(structure: Structure, rows: Rows, pooled: Sample, weights: Tensor) -> Tensor:
    """`starts_from`, with the classes' logits left at 0."""
    values = start_rows(rows)
    center = values.nanmean(0).nan_to_num()
    seen = (~values.isnan()).to(values)
    offsets = (weights @ (values - center).nan_to_num() / (weights @ seen)).nan_to_num()
    cov = pooled.moments.cov.expand(*weights.shape[:2], -1, -1)
    sample = replace(pooled, counts=(len(values),) * weights.shape[1])
    if rows.categories:
        locations = [(center + offsets)[..., ~pooled.is_ordered]]
        by_item = category_numbers(rows, values).unbind(1)
        for numbers, codes in zip(by_item, rows.categories.values(), strict=True):
            is_chosen = numbers.unsqueeze(1) == torch.arange(len(codes), device=values.device)
            locations.append(thresholds_of(weights @ is_chosen.to(values)))
        return item_start(structure, replace(sample, moments=Moments(cov, torch.cat(locations, 2))))
    # A missing value counts as its column's mean, and the pooled matrix as so many further rows.
    products = outer((values - center).nan_to_num()).flatten(1)
    totals = weights.sum(2)[..., None, None]
    means = weights @ (values - center).nan_to_num() / totals[..., 0]
    scatter = (weights @ products).view_as(cov) - totals * outer(means)
    cov = (scatter + structure.p * cov) / (totals + structure.p)
    return start_values(structure, replace(sample, moments=Moments(cov, center + offsets)))
