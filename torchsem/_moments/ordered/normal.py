"""The standard normal distribution in one and two dimensions."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

INFINITE_THRESHOLD = 30.0  # Finite, so that it times its density of 0 is 0.
_TINY = 1e-15  # It stands in for a limit of 0, which Owen's formula divides by.


def density(x: Tensor) -> Tensor:
    return torch.exp(x * x * -0.5) * (2 * math.pi) ** -0.5


def cdf(x: Tensor) -> Tensor:
    """Unlike `torch.special.ndtr`, it keeps its digits in the lower tail."""
    return torch.erfc(x * -math.sqrt(0.5)) / 2


def chance_between(lower: Tensor, upper: Tensor) -> Tensor:
    """The difference is taken in the nearer tail, where it is exact."""
    side = torch.where(lower > 0, -1.0, 1.0)
    return (side * (cdf(side * upper) - cdf(side * lower))).clamp(min=1e-300)


def bivariate_density(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    spread = (1 - rho * rho).rsqrt()
    return density(h) * spread * density((k - rho * h) * spread)


def bivariate_cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """P(X ≤ h, Y ≤ k) for standard normal variables. The arguments broadcast."""
    return _BivariateCDF.apply(h, k, rho)


class _BivariateCDF(torch.autograd.Function):
    """By Owen's T function, which torch lacks."""

    @staticmethod
    def forward(ctx: Any, h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
        from scipy.special import owens_t

        ctx.save_for_backward(h, k, rho)
        parts = (h.where(h != 0, _TINY), k.where(k != 0, _TINY), rho, cdf(h), cdf(k))
        a, b, r, below_a, below_b = np.broadcast_arrays(*(x.detach().cpu().numpy() for x in parts))
        found = np.minimum(below_a, below_b)  # Right wherever a limit is infinite.
        is_finite = (h.abs() < INFINITE_THRESHOLD) & (k.abs() < INFINITE_THRESHOLD)
        cells = np.broadcast_to(is_finite.cpu().numpy(), found.shape)
        a, b, r, margins = a[cells], b[cells], r[cells], (below_a + below_b)[cells]
        root = np.sqrt(1 - r * r)
        tails = owens_t(a, (b - r * a) / (a * root)) + owens_t(b, (a - r * b) / (b * root))
        found[cells] = (margins - (a * b < 0)) / 2 - tails
        return torch.from_numpy(found).to(h.device)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        h, k, rho = ctx.saved_tensors
        spread = (1 - rho * rho).rsqrt()
        in_h, in_k = (density(a) * cdf((b - rho * a) * spread) for a, b in ((h, k), (k, h)))
        return upstream * in_h, upstream * in_k, upstream * bivariate_density(h, k, rho)
