"""Rough estimates of each factor's correlations with all other variables, for the start values.

With these, `start/values.py` can treat the factors as if they were observed. A factor's loadings
come from a one-factor fit to its own indicators, and its other correlations from a weighted sum of
those indicators. The limits on sizes are heuristic: they keep a start away from 0 and from ±1.

`corr` is (B, G, V, V), for B data sets, G groups and V variables: the observed ones, then the
factors. Its diagonal is 0 throughout, so that products with it leave out the unique variances.
"""

import numpy as np
import torch

from torchsem._spec.table import FIXED
from torchsem._structure.layout import LOADING, REGRESSION, Array, Layout

_VARIMAX_STEPS = 20  # A start needs only to be near simple structure.
_LOADING_STEPS = 6  # The loadings, too, need only be rough.
# The range of a standardised loading's size. At 0 a factor has no gradient, and at 1 its indicator
# has no residual variance.
_MIN_LOADING, _MAX_LOADING = 0.1, 0.95
_MAX_CORRELATION = 0.9  # The limit for a factor and any variable that is not its indicator.


def product(a: Array, b: Array) -> Array:
    """The matrix product a @ b, computed by torch if it is large.

    A large product in NumPy leaves its threads spinning, which would halve torch's speed.
    """
    return a @ b if a.shape[-1] < 64 else (torch.from_numpy(a) @ torch.from_numpy(b)).numpy()


def within(values: Array, limit: Array | float) -> Array:
    """Clip values to ±limit, without the overhead of `np.clip`, which shows in a small fit."""
    return np.minimum(np.maximum(values, -limit), limit)


def add_factors(layout: Layout, corr: Array, factors: Array) -> None:
    """Fill in the rows and columns of `corr` for these factors, in place.

    `factors` are numbers among the V variables. `corr` must already hold their indicators.
    """
    mask = layout.indicators.astype(float)  # (G, V, factors): 1 for a factor's indicators
    # A composite is a factor with causes but no indicators. Its causes stand in for them.
    is_measured = np.isin(layout.first, layout.second[layout.is_loading])
    is_cause_row = (
        layout.is_path & (layout.kind == REGRESSION) & ~is_measured & (layout.first >= layout.p)
    )
    composite_factors = layout.first[is_cause_row] - layout.p
    mask[layout.group[is_cause_row], layout.second[is_cause_row], composite_factors] = 1
    mask = mask[..., factors - layout.p]
    # Begin at the best-connected indicator, whose correlations give the others' signs.
    anchor = ((product(corr * corr, mask) + 1) * mask).argmax(-2)[..., None, :]
    anchor_corr = np.take_along_axis(corr, anchor, -1) * mask
    np.put_along_axis(anchor_corr, anchor, np.abs(anchor_corr).max(-2, keepdims=True), -2)
    loadings = np.sign(anchor_corr) * np.sqrt(np.abs(anchor_corr))
    # Damped least squares for corr[i, j] ≈ λᵢλⱼ: each loading λᵢ moves halfway to its best value
    # given the others, ∑ⱼ corr[i, j] λⱼ / ∑ⱼ λⱼ² over j ≠ i.
    for _ in range(_LOADING_STEPS):
        squares = loadings * loadings
        other_squares = np.maximum(squares.sum(-2, keepdims=True) - squares, 0.02)
        loadings = within(
            (loadings + product(corr, loadings) / other_squares * mask) / 2, _MAX_LOADING
        )
    loadings = np.where(mask.sum(-2, keepdims=True) == 1, _MAX_LOADING, loadings)
    loadings = np.copysign(np.maximum(np.abs(loadings), _MIN_LOADING), loadings) * mask
    twins = _twins(layout, factors)
    for items, twin_set in twins:
        loadings[..., items[:, None], twin_set] = _rotated_axes(
            corr[..., items[:, None], items], len(twin_set)
        )
    # Make the first loading positive in the first group, and turn the other groups to agree.
    first_loading = np.take_along_axis(loadings[:, :1], mask[None, :1].argmax(-2)[..., None, :], -2)
    loadings *= np.copysign(1, first_loading * (loadings * loadings[:, :1]).sum(-2, keepdims=True))
    # The weights of the indicators in a least-squares estimate of each factor.
    weights = loadings / np.maximum((loadings * loadings).sum(-2, keepdims=True), 0.1)
    is_composite = np.isin(factors, layout.first[is_cause_row])
    if is_composite.any():
        cause_weights = _composite_weights(layout, corr, mask[..., is_composite])
        weights[..., is_composite] = cause_weights
        loadings[..., is_composite] = within(
            cause_weights + product(corr, cause_weights), _MAX_LOADING
        )
    with_variables = product(corr, weights)
    among_factors = within(weights.swapaxes(-1, -2) @ with_variables, _MAX_CORRELATION)
    for _, twin_set in twins:  # Varimax factors are uncorrelated.
        among_factors[..., twin_set[:, None], twin_set] = 0
    with_variables = np.where(mask > 0, loadings, within(with_variables, _MAX_CORRELATION))
    with_variables[..., factors, :] = among_factors * (1 - np.eye(len(factors)))
    corr[..., factors] = with_variables
    corr[..., factors, :] = with_variables.swapaxes(-1, -2)


def _composite_weights(layout: Layout, corr: Array, causes: Array) -> Array:
    """The weights of each composite's causes, scaled to give the composite a variance of 1.

    Causes need not correlate with each other, so the weights follow their correlations with the
    outcome that they predict best. `causes` is a (G, V, composites) mask of zeros and ones.
    """
    is_outcome = ~np.isin(layout.names, layout.table.exogenous)[:, None] * (1 - causes)
    best_outcome = (product(corr * corr, causes) * is_outcome).argmax(-2)[..., None, :]
    weights = np.take_along_axis(corr, best_outcome, -1) * causes
    variance = (weights * (weights + product(corr, weights))).sum(-2, keepdims=True)
    return weights / np.sqrt(np.maximum(variance, 1e-12))


def _twins(layout: Layout, factors: Array) -> list[tuple[Array, Array]]:
    """The sets of factors that load on the same items, as in an exploratory factor analysis.

    Estimated one at a time, such twins would all get the same start. Each set is given as its
    items' numbers and its positions in `factors`. A twin has at most one fixed loading, and a set
    has fewer factors than items.
    """
    by_items: dict[bytes, list[int]] = {}
    is_loading = (layout.kind == LOADING) & (layout.group == 0)
    for place, factor in enumerate(factors if len(factors) > 1 else ()):
        factor_rows = is_loading & (layout.second == factor)
        if (layout.index[factor_rows] == FIXED).sum() <= 1:
            by_items.setdefault(np.sort(layout.first[factor_rows]).tobytes(), []).append(place)
    sets = (
        (np.frombuffer(items, np.int64), np.array(places)) for items, places in by_items.items()
    )
    return [(items, places) for items, places in sets if 1 < len(places) < len(items)]


def _rotated_axes(corr: Array, count: int) -> Array:
    """Loadings (B, G, items, count) by principal axes and a varimax rotation (Kaiser 1958).

    Each item's largest correlation stands in for its communality, on the diagonal. The factors are
    sorted by the variance that they explain in the first group.
    """
    reduced = corr + np.abs(corr).max(-1, keepdims=True) * np.eye(corr.shape[-1])
    values, vectors = np.linalg.eigh(np.nan_to_num(reduced))
    axes = vectors[..., -count:] * np.sqrt(values[..., None, -count:].clip(min=0.05))
    rotated = axes
    for _ in range(_VARIMAX_STEPS):
        gradient = rotated * (rotated**2 - (rotated**2).mean(-2, keepdims=True))
        left, _, right = np.linalg.svd(axes.swapaxes(-1, -2) @ gradient)
        rotated = axes @ left @ right
    order = (-(rotated[:, :1] ** 2).sum(-2, keepdims=True)).argsort(-1)
    return within(np.take_along_axis(rotated, order, -1), _MAX_LOADING)
