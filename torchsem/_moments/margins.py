"""One variable's regression on the predictors: an ordered probit, or least squares."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from torchsem._moments.polychoric import INFINITE_THRESHOLD, Array, density
from torchsem.errors import DataError

_NEWTON_STEPS, _HALVINGS = (
    60,
    30,
)  # The likelihood is concave, so a few steps reach a finite maximum.
_TOLERANCE = 1e-20  # On Newton's decrement, which is the squared step in standard deviations.
_SEPARATED = 1e-9  # An information this small means that the predictors decide the category.


class Margin(NamedTuple):
    """Its parameters are thresholds then slopes; or an intercept, slopes and log σ."""

    seen: Array  # (n,)
    estimates: Array
    # An item's upper and lower limits, or a continuous value's z-score and log σ: (2, n).
    coordinates: Array
    tangents: Array  # (2, n, ·): their derivatives in the parameters
    effects: tuple[Array, Array]  # (n, ·): the rows' influence, in the plain and the score form
    codes: Array | None = None  # (n,), for an item


def _by_scores(scores: Array, weights: Array) -> Array:
    information = scores.T * weights @ scores / len(weights)
    scale = np.sqrt(information.diagonal())
    return scores / scale @ np.linalg.pinv(information / np.outer(scale, scale), 1e-12) / scale


def continuous_margin(values: Array, predictors: Array, weights: Array) -> Margin:
    seen = ~np.isnan(values)
    design, weights = (
        np.column_stack([np.ones(len(values)), predictors]) * seen[:, None],
        weights * seen,
    )
    inverse = np.linalg.inv(design.T * weights @ design / len(values))
    slopes = inverse @ (design.T @ (weights * np.nan_to_num(values))) / len(values)
    residuals = np.nan_to_num(values) - design @ slopes
    deviation = np.sqrt(weights @ residuals**2 / weights.sum())
    z = residuals / deviation
    in_z, in_log = np.column_stack([-design / deviation, -z]), np.column_stack([0 * design, seen])
    plain = np.column_stack(
        [design * residuals[:, None] @ inverse, (z * z - seen) / 2 / weights.mean()]
    )
    effects = plain, _by_scores(-z[:, None] * in_z - in_log, weights)
    coordinates = np.stack([z, np.full_like(z, np.log(deviation))])
    return Margin(
        seen, np.append(slopes, np.log(deviation)), coordinates, np.stack([in_z, in_log]), effects
    )


def ordered_margin(
    values: Array, categories: Array, predictors: Array, weights: Array, name: str
) -> Margin:
    seen, count = ~np.isnan(values), len(categories) - 1
    codes, weights = (
        np.searchsorted(categories, np.where(seen, values, categories[0])),
        weights * seen,
    )
    shares = np.bincount(codes, weights, count + 1) / weights.sum()
    if not shares.all():
        raise DataError(
            f"No row has the category {categories[shares.argmin()]:g} of the ordered item {name!r}."
        )
    is_finite = np.stack([codes < count, codes > 0])
    tangents = np.stack(
        [np.column_stack([codes[:, None] == np.arange(count) + k, -predictors]) for k in (0, 1)]
    )
    tangents = tangents * (is_finite & seen)[..., None]
    far = np.array([[INFINITE_THRESHOLD], [-INFINITE_THRESHOLD]])

    def at(estimates: Array) -> tuple[Array, Array, float]:
        limits = np.where(is_finite & seen, tangents @ estimates, far)
        side = np.where(limits[1] > 0, -1, 1)  # The difference is exact in the nearer tail.
        chance = np.maximum(side * (ndtr(side * limits[0]) - ndtr(side * limits[1])), 1e-300)
        return limits, density(limits) * np.sign(far) / chance, weights @ np.log(chance)

    estimates = np.append(ndtri(shares.cumsum()[:-1]), np.zeros(predictors.shape[1]))
    for _ in range(_NEWTON_STEPS):
        limits, slopes, likelihood = at(estimates)
        scores = (slopes[..., None] * tangents).sum(0)
        hessian = scores.T * weights @ scores
        hessian += sum(
            own.T * (weights * bend) @ own
            for own, bend in zip(tangents, slopes * limits, strict=True)
        )
        step = np.linalg.lstsq(hessian, weights @ scores, rcond=None)[0]
        if step @ (weights @ scores) < _TOLERANCE * len(values):
            break
        trials = (estimates + step / 2**k for k in range(_HALVINGS))
        estimates = next((x for x in trials if at(x)[2] > likelihood - 1e-9), estimates)
    size = np.sqrt(np.einsum("knj,n->j", tangents**2, weights))
    if not np.linalg.eigvalsh(hessian / np.outer(size, size))[0] > _SEPARATED:
        raise DataError(
            f"The predictors separate the categories of {name!r}, so its slopes are infinite."
        )
    effect = _by_scores(scores, weights)
    return Margin(seen, estimates, limits, tangents, (effect, effect), codes)
