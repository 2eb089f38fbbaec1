"""Minimisation of convex quadratics between lower and upper bounds, in NumPy.

The method is the primal active-set one (Nocedal and Wright 2006, chapter 16), run on a batch of B
independent problems with k variables each. Sequential quadratic programming uses it for the dual
of each step.
"""

import numpy as np

from torchsem._structure.layout import Array

_RIDGE = (
    1e-13  # Added to a unit diagonal, so that variables that repeat each other have a solution.
)
_ROUNDING = 1e-13  # A gradient within this share of its terms is no reason to leave a bound.
_STEPS_PER_VARIABLE = 10  # The method ends by itself; this guards against cycling by rounding.


def minimise_in_box(
    hessian: Array, linear: Array, lower: Array, upper: Array, start: Array
) -> tuple[Array, Array]:
    """Minimise ½uᵀHu + cᵀu subject to lower ≤ u ≤ upper, for each problem.

    H is `hessian`, (B, k, k), and c is `linear`, (B, k). Bounds may be infinite. Returns u and a
    mask of the variables that are not held at a bound, each (B, k).
    """
    if not start.shape[1]:
        return start, start > 0
    identity = np.eye(start.shape[1])
    problems = np.arange(len(start))
    # Rescale the variables so that H has a unit diagonal.
    diagonal = hessian.diagonal(axis1=1, axis2=2)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    hessian = hessian / (scale[:, :, None] * scale[:, None]) + _RIDGE * identity
    linear = linear / scale
    lower, upper = lower * scale, upper * scale
    u = np.clip(start * scale, lower, upper)
    free = (u > lower) & (u < upper)
    running = np.ones(len(u), bool)
    for _ in range(_STEPS_PER_VARIABLE * u.shape[1]):
        # Step to the minimum in the free variables, or as far as the first bound on the way.
        system = np.where(free[:, :, None] & free[:, None], hessian, identity)
        gradient = (_matvec(hessian, u) + linear) * free * running[:, None]
        step = -np.linalg.solve(system, gradient[..., None])[..., 0]
        limit = np.where(step > 0, upper, lower)
        # Only a step that passes its limit matters, and dividing by a tiny one would overflow.
        passes_limit = np.abs(step) > np.abs(limit - u)
        step_share = np.divide(limit - u, step, out=np.ones_like(u), where=passes_limit)
        u += step_share.min(1, keepdims=True) * step
        is_blocked = passes_limit.any(1)
        blocking = problems[is_blocked], step_share.argmin(1)[is_blocked]
        u[blocking] = limit[blocking]
        free[blocking] = False

        # After a full step, free the held variable that is pulled into the box most strongly.
        gradient = _matvec(hessian, u) + linear
        term_sizes = _matvec(np.abs(hessian), np.abs(u)) + np.abs(linear)
        can_leave = ~free & (lower < upper)
        inward_pull = np.where(u <= lower, -gradient, gradient) * can_leave - _ROUNDING * term_sizes
        frees_one = running & ~is_blocked & (inward_pull.max(1) > 0)
        free[problems[frees_one], inward_pull.argmax(1)[frees_one]] = True
        running = is_blocked | frees_one
        if not running.any():
            break
    return u / scale, free


def _matvec(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
