"""The saturated model's ML estimates from incomplete rows, by EM with Anderson's acceleration."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, outer
from torchsem._moments.incomplete.patterns import Patterns

MAX_STEPS = 10_000  # Plain EM is linear, and needs this many only if almost all is missing.
_TOLERANCE = 1e-10  # On a step in standard deviations, far below the second stage's tolerance.
_EXACT_FROM = 100  # Steps. By then rounding may be what keeps it going.
_MEMORY = 10  # Earlier steps that are combined. Older ones describe another neighbourhood.
_RIDGE = 1e-12  # On their unit-length differences, which become nearly dependent.
_DEVIANCE_ROUNDING = 1e-12  # For each variable.


class Saturated(NamedTuple):
    cov: Tensor
    mean: Tensor
    converged: bool


def _extrapolated(ends: list[Tensor], steps: list[Tensor]) -> Tensor:
    """The combination of the steps' ends whose combined step is the shortest."""
    moves, changes = torch.stack(ends).diff(dim=0), torch.stack(steps).diff(dim=0)
    lengths = changes.norm(dim=1, keepdim=True)
    changes /= lengths
    products = changes @ changes.mT
    diagonal(products).add_(_RIDGE)
    weights = torch.linalg.solve_ex(products, changes @ steps[-1])[0]
    return ends[-1] - weights @ (moves / lengths)


def saturated_moments(patterns: Patterns, accelerated: bool) -> Saturated:
    """A point that acceleration proposes is kept only if the likelihood does not fall there."""
    origin, p = patterns.values.nanmean(0), patterns.values.shape[1]
    deviations = (patterns.values - origin).square().nanmean(0).sqrt()
    units = torch.cat([outer(deviations), deviations[None]])
    here = torch.eye(p + 1, p).to(units).flatten()  # Σ with μ − origin below it, in those units

    def moments(point: Tensor) -> tuple[Tensor, Tensor]:
        whole = point.view(units.shape) * units
        return (whole[:-1] + whole[:-1].mT) / 2, whole[-1] + origin

    ends: list[Tensor] = []
    steps: list[Tensor] = []
    least = torch.inf
    for count in range(MAX_STEPS):
        value, change, shift = patterns.em_step(*moments(here), exact=count >= _EXACT_FROM)
        if len(ends) > 1 and not value <= least + p * _DEVIANCE_ROUNDING:
            here, ends, steps = ends[-1], [], []
            continue
        if not value.isfinite():
            break
        least, step = float(value), (torch.cat([change, shift[None]]) / units).flatten()
        ends, steps = [*ends[-_MEMORY:], here + step], [*steps[-_MEMORY:], step]
        if float(step.abs().max()) < _TOLERANCE:
            return Saturated(*moments(ends[-1]), True)
        if not accelerated:
            ends, steps = ends[-1:], steps[-1:]
        here = _extrapolated(ends, steps) if len(ends) > 1 else ends[-1]
    return Saturated(*moments(ends[-1] if ends else here), False)
