"""A convex quadratic over a box, by the primal active-set method."""

import numpy as np

from torchsem._structure.layout import Array

_RIDGE = 1e-13  # On a unit diagonal. It settles variables that repeat each other.
_ROUNDING = 1e-13  # A slope within this share of its terms is no reason to leave a bound.
_STEPS_PER_VARIABLE = 10  # The method ends by itself; this guards against cycling by rounding.


def minimise_in_box(
    hessian: Array, linear: Array, lower: Array, upper: Array, start: Array
) -> tuple[Array, Array]:
    """The u in the box with the least ½uᵀHu + cᵀu, and which of its elements are off the bounds."""
    if not len(start):
        return start, start > 0
    scale = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
    hessian = hessian / np.outer(scale, scale) + _RIDGE * np.eye(len(scale))
    linear, lower, upper = linear / scale, lower * scale, upper * scale
    u = np.clip(start * scale, lower, upper)
    free = (u > lower) & (u < upper)
    for _ in range(_STEPS_PER_VARIABLE * len(u)):
        step = np.zeros_like(u)
        step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], (hessian @ u + linear)[free])
        limit = np.where(step > 0, upper, lower)
        # Only a step that passes its limit matters, and dividing by a tiny one would overflow.
        passes = np.abs(step) > np.abs(limit - u)
        room = np.divide(limit - u, step, out=np.ones_like(u), where=passes)
        if room[first := room.argmin()] < 1:
            u += room[first] * step
            u[first], free[first] = limit[first], False
            continue
        u += step
        slope, terms = hessian @ u + linear, np.abs(hessian) @ np.abs(u) + np.abs(linear)
        inward = np.where(u <= lower, -slope, slope) * (~free & (lower < upper)) - _ROUNDING * terms
        if not inward.max() > 0:
            break
        free[inward.argmax()] = True
    return u / scale, free
