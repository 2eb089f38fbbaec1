"""The probit and logit links: the distribution F of an item's residual, in its standard form.

Both distributions are symmetric, with the density f.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._spec.conventions import RESIDUAL_VARIANCES
from torchsem._torch_state import is_opaque

FAR = 1e6  # Stands for an infinite limit, which would make gradients NaN.
# F is above 10⁻²⁰⁰ from here on, so a difference of two values cannot underflow in float64.
_NO_UNDERFLOW = -30.0


class Slopes(NamedTuple):
    """log P = log(F(upper) − F(lower)), with its derivatives in the two limits."""

    log_chance: Tensor
    in_lower: Tensor
    in_upper: Tensor
    lower_lower: Tensor
    lower_upper: Tensor
    upper_upper: Tensor


class Link:
    """The probit link, whose F is the standard normal distribution function."""

    variance = RESIDUAL_VARIANCES["probit"]
    most_information = 1.0  # The limit of −∂² log P in a shift of both limits.
    # A grid whose steps change the argument of F by this much integrates it to six digits.
    longest_step = 1.2

    def cdf(self, x: Tensor) -> Tensor:
        return torch.erfc(x * -math.sqrt(0.5)) / 2

    def log_cdf(self, x: Tensor) -> Tensor:
        return torch.special.log_ndtr(x)

    def quantile(self, chance: Tensor) -> Tensor:
        return torch.special.ndtri(chance)

    def log_density(self, x: Tensor) -> Tensor:
        return x.square().add(math.log(2 * math.pi)).mul(-0.5)

    def log_density_slope(self, x: Tensor) -> Tensor:
        return -x

    def log_chance(self, lower: Tensor, upper: Tensor) -> Tensor:
        """log(F(upper) − F(lower))."""
        # By symmetry, an interval in the upper tail is moved to the lower one, where F is exact.
        is_high = lower + upper > 0
        low, high = torch.where(is_high, -upper, lower), torch.where(is_high, -lower, upper)
        is_readable = high.dtype == torch.float64 and not is_opaque(high) and high.numel()
        if is_readable and high.min() > _NO_UNDERFLOW:  # This is three times as fast.
            return (self.cdf(high) - self.cdf(low)).log()
        log_high = self.log_cdf(high)
        # Further down, F(low) is nothing beside F(high), and its logarithm has a poor gradient.
        log_low = self.log_cdf(torch.maximum(low, high.detach().clamp(max=0) + 2 * _NO_UNDERFLOW))
        return log_high + (-torch.expm1(log_low - log_high)).log()

    def slopes(self, lower: Tensor, upper: Tensor) -> Slopes:
        log_chance = self.log_chance(lower, upper)
        in_lower = -(self.log_density(lower) - log_chance).exp()
        in_upper = (self.log_density(upper) - log_chance).exp()
        return Slopes(
            log_chance,
            in_lower,
            in_upper,
            lower_lower=in_lower * (self.log_density_slope(lower) - in_lower),
            lower_upper=-in_lower * in_upper,
            upper_upper=in_upper * (self.log_density_slope(upper) - in_upper),
        )


class Logit(Link):
    """The logit link, whose F is the logistic function."""

    variance = RESIDUAL_VARIANCES["logit"]
    most_information = 0.5

    def cdf(self, x: Tensor) -> Tensor:
        return torch.sigmoid(x)

    def log_cdf(self, x: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(x)

    def quantile(self, chance: Tensor) -> Tensor:
        return torch.logit(chance)

    def log_density(self, x: Tensor) -> Tensor:
        size = x.abs()
        return -size - 2 * torch.log1p((-size).exp())

    def log_density_slope(self, x: Tensor) -> Tensor:
        return 1 - 2 * torch.sigmoid(x)


def link_named(name: str) -> Link:
    """The link of a parameter table, which is the probit if it names none."""
    return Logit() if name == "logit" else Link()


def logistic_noise(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draws from the standard logistic distribution, in the shape of `like`."""
    device = like.device if generator is None else generator.device
    uniform = torch.rand(like.shape, dtype=like.dtype, device=device, generator=generator)
    return torch.logit(uniform, torch.finfo(like.dtype).eps).to(like.device)
