"""Correlations of the normal variables behind ordered items, for all pairs at once.

Each is the two-step estimate: thresholds from the margins, then the correlation by maximum
likelihood. Thresholds come as `cuts`, one row an item, padded with ±INFINITE_THRESHOLD.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, owens_t

Array = NDArray[Any]

INFINITE_THRESHOLD = 30.0  # Finite, so that it times its density of 0 is 0.
MAX_CORRELATION = 0.999  # Correlations are sought within ±MAX_CORRELATION.


def density(x: Array) -> Array:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def bivariate_cdf(h: Array, k: Array, rho: Array) -> Array:
    """P(X ≤ h, Y ≤ k) for standard normal variables, by Owen's T function."""
    h, k = np.where(h == 0, 1e-15, h), np.where(k == 0, 1e-15, k)
    root = np.sqrt(1 - rho * rho)
    tails = owens_t(h, (k - rho * h) / (h * root)) + owens_t(k, (h - rho * k) / (k * root))
    return (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - tails


def find_roots(score: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """Zeros of decreasing scores: a scoring step, then secant steps inside a shrinking bracket."""
    rho = np.clip(start, -0.9, 0.9)
    low, high = np.full_like(rho, -MAX_CORRELATION), np.full_like(rho, MAX_CORRELATION)
    value, slope = score(rho)
    for _ in range(100):
        low, high = np.where(value >= 0, rho, low), np.where(value < 0, rho, high)
        step = value / np.maximum(slope, 1e-300)
        moving = (np.abs(step) > 1e-11) & (high - low > 1e-11)
        if not moving.any():
            break
        inside = (rho + step > low) & (rho + step < high)
        new = np.where(moving, np.where(inside, rho + step, (low + high) / 2), rho)
        new_value, information = score(new)
        secant = (value - new_value) / np.where(moving, new - rho, 1)
        rho, value, slope = new, new_value, np.where(secant > 0, secant, information)
    return rho


class Polychoric(NamedTuple):
    """For P pairs with K categories: estimates, and each cell's scores."""

    rho: Array  # (P,)
    scores: Array  # (P, K, K), in ρ
    first: Array  # (P, K − 1): mean product of the score in ρ with that in each threshold
    second: Array


def polychoric(shares: Array, first_cuts: Array, second_cuts: Array, start: Array) -> Polychoric:
    """`shares` holds each pair's table of proportions, (P, K, K)."""
    h, k = first_cuts[:, :, None], second_cuts[:, None, :]
    margins = np.minimum(ndtr(h), ndtr(k))

    def cells(rho: Array) -> tuple[Array, Array]:
        r = rho[:, None, None]
        root = np.sqrt(1 - r * r)
        corners = margins.copy()  # Right wherever a threshold is infinite.
        corners[:, 1:-1, 1:-1] = bivariate_cdf(h[:, 1:-1], k[:, :, 1:-1], r)
        slopes = density(h) * density((k - r * h) / root) / root
        chance = np.maximum(np.diff(np.diff(corners, axis=1), axis=2), 1e-15)
        return chance, np.diff(np.diff(slopes, axis=1), axis=2) / chance

    def score(rho: Array) -> tuple[Array, Array]:
        each = cells(rho)[1]
        return (shares * each).sum((1, 2)), (shares * each**2).sum((1, 2))

    rho = find_roots(score, start)
    chance, scores = cells(rho)
    r, weight = rho[:, None, None], shares * scores / chance

    def cross(own: Array, other: Array, weight: Array) -> Array:
        own = own[:, 1:-1]
        moved = density(own) * np.diff(ndtr((other - r * own) / np.sqrt(1 - r * r)), axis=2)
        return (moved * (weight[:, :-1] - weight[:, 1:])).sum(2)

    flip = (0, 2, 1)
    second = cross(k.transpose(flip), h.transpose(flip), weight.transpose(flip))
    return Polychoric(rho, scores, cross(h, k, weight), second)


class Polyserial(NamedTuple):
    """For P pairs and n rows: estimates, and each row's scores given the continuous value."""

    rho: Array  # (P,)
    scores: Array  # (P, n), in ρ
    upper: Array  # in the threshold above the row's category
    lower: Array  # in the one below
    value: Array  # in the standardised continuous value


def polyserial(
    z: Array, lower: Array, upper: Array, start: Array, weights: Array | float = 1.0
) -> Polyserial:
    """All (P, n): standardised values, and the thresholds around each row's category."""

    def rows(rho: Array) -> Polyserial:
        r = rho[:, None]
        root = np.sqrt(1 - r * r)
        a, b = (lower - r * z) / root, (upper - r * z) / root
        side = np.where(a > 0, -1, 1)  # Work in the nearer tail, where the difference is exact.
        chance = np.maximum(side * (ndtr(side * b) - ndtr(side * a)), 1e-300) * root
        above, below = density(b) / chance, -density(a) / chance
        scores = (above * (r * upper - z) + below * (r * lower - z)) / root**2
        return Polyserial(rho, scores, above, below, -r * (above + below))

    def score(rho: Array) -> tuple[Array, Array]:
        each = rows(rho).scores
        return (each * weights).mean(1), (each**2 * weights).mean(1)

    return rows(find_roots(score, start))
