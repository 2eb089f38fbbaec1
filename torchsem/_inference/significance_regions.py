"""The ranges of a moderator in which a simple slope is significant (Johnson and Neyman 1936).

z is the moderator's distance from its mean, in standard deviations. The slope is linear in z, and
its variance quadratic. A range ends where the slope's interval touches 0.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchsem._inference.errors.uncertainty import Inferred, normal_quantile
from torchsem.errors import OptionError

SlopesAt = Callable[[Sequence[float]], Inferred]  # From K values of z to the slopes there, (1, K).
_STEPS = (-1, 0, 1)  # Three values of z determine a quadratic.
# With Student's t the limits are sought between these values of z. They are evenly spaced in its
# arctangent, so they lie closest near the mean, and reach 10⁶ standard deviations.
_GRID = np.tan(np.linspace(-1, 1, 65) * math.atan(1e6))


class Region(NamedTuple):
    """A range of z, and whether the slope there is "positive", "negative" or "not significant"."""

    start: float
    end: float
    slope: str


def _clearance(slopes: Inferred) -> NDArray[Any]:
    """How many standard errors each interval stays clear of 0. It is negative if it holds 0."""
    margin = slopes.upper - slopes.estimate
    return ((slopes.estimate.abs() - margin) / slopes.se)[0].cpu().numpy()


def _normal_limits(at_steps: Inferred, level: float) -> list[float]:
    """The values of z at which slope² = c² · variance, where c is the normal quantile."""
    excess = at_steps.estimate.square() - (normal_quantile(level) * at_steps.se).square()
    roots = np.roots(np.polyfit(_STEPS, excess[0].cpu().numpy(), 2))
    return sorted(root.real for root in roots if not root.imag)


def _student_limits(slopes_at: SlopesAt, normal_limits: Sequence[float]) -> list[float]:
    """The limits of a t interval, whose degrees of freedom change with z.

    No slope is significant at the `normal_limits`, so with those in the grid, even a narrow range
    without significance is found.
    """
    from scipy.optimize import brentq

    grid = np.unique([*_GRID, *normal_limits, *_inner_points(normal_limits)])
    is_significant = _clearance(slopes_at(grid.tolist())) > 0
    return [
        brentq(lambda z: _clearance(slopes_at([z]))[0], grid[k], grid[k + 1], xtol=1e-9)
        for k in np.flatnonzero(is_significant[:-1] != is_significant[1:])
    ]


def _inner_points(limits: Sequence[float]) -> list[float]:
    """A value of z inside each of the ranges that the sorted `limits` part."""
    if not limits:
        return [0.0]
    return [limits[0] - 1, *((a + b) / 2 for a, b in pairwise(limits)), limits[-1] + 1]


def significance_regions(slopes_at: SlopesAt, level: float) -> list[Region]:
    """All the ranges, in order. `slopes_at` must give normal or t intervals of coverage `level`."""
    at_steps = slopes_at(_STEPS)
    if not at_steps.se.isfinite().all():
        raise OptionError("Regions of significance need standard errors, and this slope has none.")
    limits = _normal_limits(at_steps, level)
    if at_steps.df is not None:
        limits = _student_limits(slopes_at, limits)
    inside = slopes_at(_inner_points(limits))
    verdicts = [
        "positive" if lower > 0 else "negative" if upper < 0 else "not significant"
        for lower, upper in zip(inside.lower[0].tolist(), inside.upper[0].tolist(), strict=True)
    ]
    ranges = pairwise([-math.inf, *limits, math.inf])
    return [Region(*ends, verdict) for ends, verdict in zip(ranges, verdicts, strict=True)]
