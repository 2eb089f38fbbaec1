"""For the start values: each factor's correlations with the other variables."""

import numpy as np
import torch

from torchsem._spec.table import FIXED
from torchsem._structure.layout import LOADING, REGRESSION, Array, Layout

_VARIMAX_STEPS = 20  # A start needs only to be near simple structure.


def product(a: Array, b: Array) -> Array:
    """A large product in NumPy leaves its threads spinning, which would halve torch's speed."""
    return a @ b if a.shape[-1] < 64 else (torch.from_numpy(a) @ torch.from_numpy(b)).numpy()


def within(values: Array, limit: Array | float) -> Array:
    """`np.clip` without its overhead, which shows in a small fit."""
    return np.minimum(np.maximum(values, -limit), limit)


def add_factors(layout: Layout, corr: Array, factors: Array) -> None:
    """Fill in these factors' correlations with every variable. The diagonal of `corr` is 0."""
    mask = layout.indicators.astype(float)
    # A composite's causes stand in for the indicators that it lacks.
    is_measured = np.isin(layout.first, layout.second[layout.is_loading])
    rows = layout.is_path & (layout.kind == REGRESSION) & ~is_measured & (layout.first >= layout.p)
    mask[layout.group[rows], layout.second[rows], layout.first[rows] - layout.p] = 1
    mask = mask[..., factors - layout.p]
    # Begin at the best-connected indicator, whose correlations give the others' signs.
    best = ((product(corr * corr, mask) + 1) * mask).argmax(-2)[..., None, :]
    column = np.take_along_axis(corr, best, -1) * mask
    np.put_along_axis(column, best, np.abs(column).max(-2, keepdims=True), -2)
    loadings = np.sign(column) * np.sqrt(np.abs(column))
    for _ in range(6):  # Damped least squares on the off-diagonal correlations.
        squares = loadings * loadings
        others = np.maximum(squares.sum(-2, keepdims=True) - squares, 0.02)
        loadings = within((loadings + product(corr, loadings) / others * mask) / 2, 0.95)
    loadings = np.where(mask.sum(-2, keepdims=True) == 1, 0.95, loadings)
    loadings = np.copysign(np.maximum(np.abs(loadings), 0.1), loadings) * mask
    twins = _twins(layout, factors)
    for items, own in twins:
        loadings[..., items[:, None], own] = _rotated_axes(
            corr[..., items[:, None], items], len(own)
        )
    first = np.take_along_axis(loadings[:, :1], mask[None, :1].argmax(-2)[..., None, :], -2)
    loadings *= np.copysign(1, first * (loadings * loadings[:, :1]).sum(-2, keepdims=True))
    weights = loadings / np.maximum((loadings * loadings).sum(-2, keepdims=True), 0.1)
    composites = np.isin(factors, layout.first[rows])
    if composites.any():
        weights[..., composites] = found = _composite_weights(layout, corr, mask[..., composites])
        loadings[..., composites] = within(found + product(corr, found), 0.95)
    cross = product(corr, weights)
    among = within(weights.swapaxes(-1, -2) @ cross, 0.9)
    for _, own in twins:
        among[..., own[:, None], own] = 0
    cross = np.where(mask > 0, loadings, within(cross, 0.9))
    cross[..., factors, :] = among * (1 - np.eye(len(factors)))
    corr[..., factors], corr[..., factors, :] = cross, cross.swapaxes(-1, -2)


def _composite_weights(layout: Layout, corr: Array, causes: Array) -> Array:
    """Of variance 1, from the outcome that the causes predict best. They need not correlate."""
    is_outcome = ~np.isin(layout.names, layout.table.exogenous)[:, None] * (1 - causes)
    best = (product(corr * corr, causes) * is_outcome).argmax(-2)[..., None, :]
    weights = np.take_along_axis(corr, best, -1) * causes
    variance = (weights * (weights + product(corr, weights))).sum(-2, keepdims=True)
    return weights / np.sqrt(np.maximum(variance, 1e-12))


def _twins(layout: Layout, factors: Array) -> list[tuple[Array, Array]]:
    """Factors with free loadings on the same items, as in exploratory analysis: items and factors.

    One at a time, they would all get the same start.
    """
    by_items: dict[bytes, list[int]] = {}
    rows = (layout.kind == LOADING) & (layout.group == 0)
    for place, factor in enumerate(factors if len(factors) > 1 else ()):
        own = rows & (layout.second == factor)
        if (layout.index[own] == FIXED).sum() <= 1:
            by_items.setdefault(np.sort(layout.first[own]).tobytes(), []).append(place)
    found = ((np.frombuffer(items, np.int64), np.array(own)) for items, own in by_items.items())
    return [(items, own) for items, own in found if 1 < len(own) < len(items)]


def _rotated_axes(corr: Array, count: int) -> Array:
    """Principal axes turned by varimax, from correlations with a diagonal of 0."""
    reduced = corr + np.abs(corr).max(-1, keepdims=True) * np.eye(corr.shape[-1])
    values, vectors = np.linalg.eigh(np.nan_to_num(reduced))
    axes = vectors[..., -count:] * np.sqrt(values[..., None, -count:].clip(min=0.05))
    turned = axes
    for _ in range(_VARIMAX_STEPS):
        slope = turned * (turned**2 - (turned**2).mean(-2, keepdims=True))
        left, _, right = np.linalg.svd(axes.swapaxes(-1, -2) @ slope)
        turned = axes @ left @ right
    order = (-(turned[:, :1] ** 2).sum(-2, keepdims=True)).argsort(-1)
    return within(np.take_along_axis(turned, order, -1), 0.95)
