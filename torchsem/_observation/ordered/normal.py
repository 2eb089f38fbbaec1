"""The standard normal distribution in one and two dimensions.

In two dimensions the variables X and Y have correlation ρ, and h and k are values of X and Y.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

# This stands for infinity. It is finite so that a threshold times its density is never ∞ · 0.
INFINITE_THRESHOLD = 30.0
# Bounds on |ρ|, each with the number of Gauss-Legendre nodes that gives 15 digits (Genz 2004).
_NODES = ((0.3, 6), (0.75, 12), (0.925, 20))
# A floor on exponents. Its exp is as good as 0, and an exp that underflows takes far longer.
_LEAST_EXPONENT = -200.0
_TINY = 1e-15  # It stands in for an h or k of 0, which Owen's formula divides by.


def density(x: Tensor) -> Tensor:
    return torch.exp(x * x * -0.5) * (2 * math.pi) ** -0.5


def cdf(x: Tensor) -> Tensor:
    """The normal distribution function. Unlike `torch.special.ndtr`, it is precise far below 0."""
    return torch.erfc(x * -math.sqrt(0.5)) / 2


def chance_between(lower: Tensor, upper: Tensor) -> Tensor:
    """P(lower < X ≤ upper), never quite 0. It subtracts in the nearer tail, to keep its digits."""
    side = torch.where(lower > 0, -1.0, 1.0)
    return (side * (cdf(side * upper) - cdf(side * lower))).clamp(min=1e-300)


def bivariate_density(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    inverse_deviation = (1 - rho * rho).rsqrt()  # of Y given X
    return density(h) * inverse_deviation * density((k - rho * h) * inverse_deviation)


def bivariate_cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """P(X ≤ h, Y ≤ k) for standard normal variables. The arguments broadcast."""
    return _BivariateCDF.apply(h, k, rho)


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def _by_quadrature(h: Tensor, k: Tensor, rho: Tensor, count: int) -> Tensor:
    """Compute `bivariate_cdf` by Gauss-Legendre quadrature with `count` nodes.

    The probability is its value at ρ = 0, plus the density's integral over the correlation from 0
    to ρ. The variable of integration is asin ρ (Drezner and Wesolowsky 1990).
    """
    nodes, weights = map(h.new_tensor, _legendre(count))
    angle = rho.asin()
    sines = (angle.unsqueeze(-1) * (nodes + 1) / 2).sin()
    rates = 1 / (1 - sines * sines)  # 1 / cos² at each node
    exponents = ((h * h + k * k) / -2).unsqueeze(-1) * rates
    exponents.addcmul_((h * k).unsqueeze(-1), sines * rates).clamp_(min=_LEAST_EXPONENT)
    return (exponents.exp_() @ weights * angle / (4 * math.pi)).addcmul_(cdf(h), cdf(k))


def _by_owens_t(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """Compute `bivariate_cdf` from Owen's T function (Owen 1956), which only SciPy has.

    This is slower than quadrature, but stays exact for ρ near ±1.
    """
    from scipy.special import owens_t

    a, b, r = (x.cpu().numpy() for x in (h.where(h != 0, _TINY), k.where(k != 0, _TINY), rho))
    root = np.sqrt(1 - r * r)
    tails = owens_t(a, (b - r * a) / (a * root)) + owens_t(b, (a - r * b) / (b * root))
    return (cdf(h) + cdf(k)) / 2 - torch.from_numpy(tails + (a * b < 0) / 2).to(h.device)


class _BivariateCDF(torch.autograd.Function):
    """`bivariate_cdf`, with derivatives in closed form."""

    @staticmethod
    def forward(ctx: Any, h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
        ctx.save_for_backward(h, k, rho)
        shape = torch.broadcast_shapes(h.shape, k.shape, rho.shape)
        # Each ρ goes by the method that suits it, so all three arguments are expanded along the
        # leading dimensions that ρ varies in. One mask then selects from all of them. An extra
        # first dimension of size 1 gives that mask something to index even if ρ is one number.
        parts = [x.reshape((1,) * (len(shape) + 1 - x.ndim) + x.shape) for x in (h, k, rho)]
        leading_dims = 1 + max((d for d, size in enumerate(parts[2].shape) if size != 1), default=0)
        parts = [x.expand(*(1, *shape)[:leading_dims], *x.shape[leading_dims:]) for x in parts]
        abs_rho = parts[2].abs().reshape(parts[2].shape[:leading_dims])
        chances = h.new_empty(1, *shape)
        lower_bound = 0.0
        for upper_bound, node_count in _NODES:
            is_chosen = (abs_rho >= lower_bound) & (abs_rho < upper_bound)
            if is_chosen.any():
                chances[is_chosen] = _by_quadrature(
                    parts[0][is_chosen], parts[1][is_chosen], parts[2][is_chosen], node_count
                )
            lower_bound = upper_bound
        if (is_chosen := ~(abs_rho < lower_bound)).any():
            chances[is_chosen] = _by_owens_t(*(x[is_chosen] for x in parts))
        return chances[0]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        h, k, rho = ctx.saved_tensors
        inverse_deviation = (1 - rho * rho).rsqrt()
        d_h, d_k = (
            density(a) * cdf((b - rho * a) * inverse_deviation) for a, b in ((h, k), (k, h))
        )
        return upstream * d_h, upstream * d_k, upstream * bivariate_density(h, k, rho)
