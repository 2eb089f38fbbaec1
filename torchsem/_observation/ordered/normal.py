"""The standard normal distribution in one and two dimensions."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

INFINITE_THRESHOLD = 30.0  # Finite, so that it times its density of 0 is 0.
# Gauss-Legendre nodes that give 15 digits for correlations below each limit (Genz 2004).
_NODES = ((0.3, 6), (0.75, 12), (0.925, 20))
_LEAST_EXPONENT = -200.0  # It stands for a term of 0. One that underflows takes far longer.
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


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def _by_quadrature(h: Tensor, k: Tensor, rho: Tensor, count: int) -> Tensor:
    """The density's integral in ρ from 0, in the variable asin ρ (Drezner and Wesolowsky 1990)."""
    (nodes, weights), angle = map(h.new_tensor, _legendre(count)), rho.asin()
    sines = (angle.unsqueeze(-1) * (nodes + 1) / 2).sin()
    rates = 1 / (1 - sines * sines)
    exponents = ((h * h + k * k) / -2).unsqueeze(-1) * rates
    exponents.addcmul_((h * k).unsqueeze(-1), sines * rates).clamp_(min=_LEAST_EXPONENT)
    return (exponents.exp_() @ weights * angle / (4 * math.pi)).addcmul_(cdf(h), cdf(k))


def _by_owens_t(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """Slower, but exact also near ±1. torch lacks that function."""
    from scipy.special import owens_t

    a, b, r = (x.cpu().numpy() for x in (h.where(h != 0, _TINY), k.where(k != 0, _TINY), rho))
    root = np.sqrt(1 - r * r)
    tails = owens_t(a, (b - r * a) / (a * root)) + owens_t(b, (a - r * b) / (b * root))
    return (cdf(h) + cdf(k)) / 2 - torch.from_numpy(tails + (a * b < 0) / 2).to(h.device)


class _BivariateCDF(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
        ctx.save_for_backward(h, k, rho)
        shape = torch.broadcast_shapes(h.shape, k.shape, rho.shape)
        # The leading dimensions that ρ varies along. Each ρ goes by the method that suits it.
        parts = [x.reshape((1,) * (len(shape) + 1 - x.ndim) + x.shape) for x in (h, k, rho)]
        lead = 1 + max((d for d, size in enumerate(parts[2].shape) if size != 1), default=0)
        parts = [x.expand(*(1, *shape)[:lead], *x.shape[lead:]) for x in parts]
        sizes, found, least = (
            parts[2].abs().reshape(parts[2].shape[:lead]),
            h.new_empty(1, *shape),
            0.0,
        )
        for limit, nodes in _NODES:
            own = (sizes >= least) & (sizes < limit)
            if own.any():
                found[own] = _by_quadrature(parts[0][own], parts[1][own], parts[2][own], nodes)
            least = limit
        if (own := ~(sizes < least)).any():
            found[own] = _by_owens_t(*(x[own] for x in parts))
        return found[0]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        h, k, rho = ctx.saved_tensors
        spread = (1 - rho * rho).rsqrt()
        in_h, in_k = (density(a) * cdf((b - rho * a) * spread) for a, b in ((h, k), (k, h)))
        return upstream * in_h, upstream * in_k, upstream * bivariate_density(h, k, rho)
