"""Convex quadratics over boxes, by the primal active-set method."""

import numpy as np

from torchsem._structure.layout import Array

_RIDGE = 1e-13  # On a unit diagonal. It settles variables that repeat each other.
_ROUNDING = 1e-13  # A slope within this share of its terms is no reason to leave a bound.
_STEPS_PER_VARIABLE = 10  # The method ends by itself; this guards against cycling by rounding.


def minimise_in_box(
    hessian: Array, linear: Array, lower: Array, upper: Array, start: Array
) -> tuple[Array, Array]:
    """For B problems: the u in the box with the least ½uᵀHu + cᵀu, and which are off the bounds."""
    if not start.shape[1]:
        return start, start > 0
    identity, sizes = np.eye(start.shape[1]), hessian.diagonal(axis1=1, axis2=2)
    scale, every = np.sqrt(np.where(sizes > 0, sizes, 1)), np.arange(len(start))
    hessian = hessian / (scale[:, :, None] * scale[:, None]) + _RIDGE * identity
    linear, lower, upper = linear / scale, lower * scale, upper * scale
    u = np.clip(start * scale, lower, upper)
    free, going = (u > lower) & (u < upper), np.ones(len(u), bool)
    for _ in range(_STEPS_PER_VARIABLE * u.shape[1]):
        system = np.where(free[:, :, None] & free[:, None], hessian, identity)
        slope = (_times(hessian, u) + linear) * free * going[:, None]
        step = -np.linalg.solve(system, slope[..., None])[..., 0]
        limit = np.where(step > 0, upper, lower)
        # Only a step that passes its limit matters, and dividing by a tiny one would overflow.
        passes = np.abs(step) > np.abs(limit - u)
        room = np.divide(limit - u, step, out=np.ones_like(u), where=passes)
        u += room.min(1, keepdims=True) * step
        is_blocked = passes.any(1)
        first = every[is_blocked], room.argmin(1)[is_blocked]
        u[first], free[first] = limit[first], False

        slope = _times(hessian, u) + linear
        terms = _times(np.abs(hessian), np.abs(u)) + np.abs(linear)
        inward = np.where(u <= lower, -slope, slope) * (~free & (lower < upper)) - _ROUNDING * terms
        leaves = going & ~is_blocked & (inward.max(1) > 0)
        free[every[leaves], inward.argmax(1)[leaves]] = True
        if not (going := is_blocked | leaves).any():
            break
    return u / scale, free


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
