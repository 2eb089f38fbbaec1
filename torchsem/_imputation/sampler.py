"""Draws of missing values from their posterior under a normal model, by data augmentation.

The n rows of p variables are normal, with the prior |Σ|^(−(p + 1)/2) (Schafer 1997). An ordered
item is a normal variable that is cut at unknown thresholds. Each of C independent chains repeats:

1. Draw μ and Σ, given the completed rows.
2. For each variable in turn, draw what is unknown of it given the other variables. For an item,
   first move its thresholds by a Metropolis step that integrates its variable out (Cowles 1996).

Drawing the parameters is what makes the imputations proper. An item's variable has no origin or
unit of its own. Both are drawn with the rest and then set back, which speeds the chains up.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, eye_like, outer, vech
from torchsem._observation.ordered.marginal.links import FAR, Link
from torchsem._observation.ordered.marginal.start import thresholds_of
from torchsem._runtime import check_interrupt

_FIRST_STEPS = 100
_MOST_STEPS = 3200
# The chains have mixed if no parameter's split R̂ (Gelman and others 2013) is above this.
_MIXED = 1.1
_LEAST_CHAINS = 10  # With fewer, R̂ is so noisy that they would have to run far longer.
_MOST_MONITORED = 2000  # Correlations. With more variables, a part of them stands for all.
# As if there were so many further rows without correlations. It keeps Σ definite if an item is
# separated perfectly, and moves a correlation by a thousandth with a hundred rows.
_PRIOR_ROWS = 0.1
_TARGET_ACCEPTANCE = 0.35  # Near the best for a random walk in a few dimensions.
_TUNED_STEPS = 50  # The proposals' sizes are fixed from then on, which leaves a Markov chain.


class Draws(NamedTuple):
    """The completed rows of each chain, (C, n, p), and the largest R̂ of any parameter."""

    values: Tensor
    largest_r_hat: float
    steps: int

    @property
    def have_mixed(self) -> bool:
        return self.largest_r_hat <= _MIXED


class _Item:
    """One ordered item's answers, as numbers of categories, and each chain's thresholds."""

    def __init__(self, column: Tensor, chains: int) -> None:
        self.is_seen = ~column.isnan()
        self.answers = column[self.is_seen].long()
        self.counts = self.answers.bincount().to(column)
        self.thresholds = thresholds_of(self.counts).expand(chains, -1).clone()
        # About the standard error of the logarithm of each inner category's width.
        self.step_sizes = (self.counts[1:-1] * max(1, len(self.counts) - 2)).rsqrt()

    def limits(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """The limits of each observed answer, (C, answers)."""
        ends = torch.full_like(thresholds[:, :1], FAR)
        cuts = torch.cat([-ends, thresholds, ends], 1)
        return cuts[:, self.answers], cuts[:, self.answers + 1]


class _Chains:
    """The chains' state. `values`, (p, C, n), has z-scores, and the items' normal variables."""

    def __init__(
        self, rows: Tensor, is_item: list[bool], count: int, generator: torch.Generator
    ) -> None:
        self._generator = generator
        self._link = Link()
        self._is_missing = rows.isnan().mT
        self._items = {j: _Item(rows[:, j], count) for j, flag in enumerate(is_item) if flag}
        self._center = rows.nanmean(0)
        self._deviations = (rows - self._center).square().nanmean(0).sqrt()
        z_scores = ((rows - self._center) / self._deviations).mT.unsqueeze(1)
        noise = self._normal(len(z_scores), count, len(rows))
        self.values = torch.where(z_scores.isnan(), noise, z_scores)
        for place, item in self._items.items():
            self.values[place][:, item.is_seen] = self._truncated(*item.limits(item.thresholds))
        self.steps = 0

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float64, device="cpu")

    def _uniform(self, like: Tensor) -> Tensor:
        return torch.rand(like.shape, generator=self._generator, dtype=like.dtype, device="cpu")

    def _truncated(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Standard normal draws between limits, by inversion in the lower tail, which is exact."""
        side = torch.where(lower + upper > 0, -1.0, 1.0).to(lower)
        low = torch.minimum(side * lower, side * upper)
        high = torch.maximum(side * lower, side * upper)
        chance = self._link.cdf(low).lerp(self._link.cdf(high), self._uniform(low))
        return side * self._link.quantile(chance.clamp(1e-300, 1 - 1e-16)).clamp(low, high)

    def _parameters(self) -> tuple[Tensor, Tensor]:
        """Draw μ, (C, p), and Σ⁻¹, (C, p, p), which has a Wishart distribution."""
        p, chains, n = self.values.shape
        columns = self.values.transpose(0, 1)
        mean = columns.mean(2)
        scatter = columns @ columns.mT - n * outer(mean)
        diagonal(scatter).mul_(1 + _PRIOR_ROWS / n)
        # Bartlett's decomposition of a standard Wishart matrix with n − 1 degrees of freedom.
        bartlett = self._normal(chains, p, p).tril(-1)
        degrees = (n - 1 - torch.arange(p, device="cpu")).to(mean).expand(chains, p)
        diagonal(bartlett).copy_(_chi(degrees, self._generator))
        root = torch.linalg.solve_triangular(
            torch.linalg.cholesky(scatter).mT, bartlett, upper=True
        )
        shift = torch.linalg.solve(root.mT, self._normal(chains, p, 1)).squeeze(2)
        return mean + shift / n**0.5, root @ root.mT

    def _move_thresholds(self, item: _Item, expected: Tensor, deviation: Tensor) -> None:
        """A Metropolis step on the logarithms of the inner categories' widths."""

        def log_posterior(thresholds: Tensor) -> Tensor:
            lower, upper = ((limit - expected) / deviation for limit in item.limits(thresholds))
            return self._link.log_chance(lower, upper).sum(1) + log_prior(thresholds)

        def log_prior(thresholds: Tensor) -> Tensor:
            """Flat in the inner thresholds' places between the outer two."""
            widths = thresholds.diff()
            return (widths / widths.sum(1, keepdim=True)).log().sum(1)

        present = item.thresholds
        widths = present.diff() * (item.step_sizes * self._normal(*present.diff().shape)).exp()
        # The outer thresholds stay, since the variable's own origin and unit are drawn.
        widths = widths * (present[:, -1:] - present[:, :1]) / widths.sum(1, keepdim=True)
        proposed = torch.cat([present[:, :1], present[:, :1] + widths.cumsum(1)], 1)
        gain = log_posterior(proposed) - log_posterior(present)
        is_accepted = self._uniform(gain).log() < gain
        item.thresholds = torch.where(is_accepted.unsqueeze(1), proposed, present)
        if self.steps < _TUNED_STEPS:
            item.step_sizes *= (is_accepted.double().mean() - _TARGET_ACCEPTANCE).div(2).exp()

    def step(self) -> Tensor:
        """Take one step of every chain, and return the parameters that it drew, standardised."""
        check_interrupt()
        mean, precision = self._parameters()
        p, chains, _ = self.values.shape
        for place in range(p):
            item = self._items.get(place)
            is_missing = self._is_missing[place]
            if item is None and not is_missing.any():
                continue
            own = precision[:, place, place, None]
            slopes = -precision[:, place] / own
            slopes[:, place] = 0
            expected = (slopes.unsqueeze(1) @ self.values.transpose(0, 1)).squeeze(1)
            expected += mean[:, place, None] - (slopes * mean).sum(1, keepdim=True)
            deviation = own.rsqrt()
            noise = self._normal(chains, int(is_missing.sum()))
            self.values[place][:, is_missing] = expected[:, is_missing] + deviation * noise
            if item is not None:
                expected = expected[:, item.is_seen]
                if item.thresholds.shape[1] > 2:
                    self._move_thresholds(item, expected, deviation)
                limits = ((limit - expected) / deviation for limit in item.limits(item.thresholds))
                z_scores = self._truncated(*limits)
                self.values[place][:, item.is_seen] = expected + deviation * z_scores
        self.steps += 1
        return self._standardised(mean, torch.linalg.inv(precision))

    def _standardised(self, mean: Tensor, cov: Tensor) -> Tensor:
        """Give the items' variables mean 0 and variance 1, and list what the data can show."""
        deviations = diagonal(cov).sqrt()
        shown = []
        for place in range(len(self.values)):
            origin, unit = mean[:, place, None], deviations[:, place, None]
            if (item := self._items.get(place)) is None:
                shown += [origin, unit]
            else:
                self.values[place].sub_(origin).div_(unit)
                item.thresholds = (item.thresholds - origin) / unit
                shown.append(item.thresholds)
        correlations = vech(cov / outer(deviations))[:, vech(eye_like(cov)) == 0]
        return torch.cat(
            [*shown, correlations[:, :: 1 + correlations.shape[1] // _MOST_MONITORED]], 1
        )

    def completed(self) -> Tensor:
        """The rows, (C, n, p), in the data's units and the items' category numbers."""
        rows = self.values.permute(1, 2, 0) * self._deviations + self._center
        for place, item in self._items.items():
            rows[..., place] = torch.searchsorted(item.thresholds, self.values[place])
        return rows


def _chi(degrees: Tensor, generator: torch.Generator) -> Tensor:
    """Draws from χ distributions, by inversion, since torch's gamma takes no generator."""
    from scipy.special import gammaincinv

    uniform = torch.rand(degrees.shape, generator=generator, dtype=degrees.dtype, device="cpu")
    return torch.from_numpy(2 * gammaincinv(degrees.numpy() / 2, uniform.numpy())).sqrt()


def _largest_r_hat(trace: Tensor) -> float:
    """The largest split R̂ of any parameter, from the draws, (steps, C, parameters)."""
    halves = torch.cat(trace.chunk(2), 1)
    return float((1 + halves.mean(0).var(0) / halves.var(0).mean(0)).sqrt().max())


def draws(rows: Tensor, is_item: list[bool], count: int, generator: torch.Generator) -> Draws:
    """Complete the rows, (n, p), `count` times, each by a chain of its own.

    An item's column holds the numbers of its categories from 0, and each must occur. The chains run
    until the second half of their steps shows that they have mixed, doubling in length as needed.
    """
    chains = _Chains(rows, is_item, max(count, _LEAST_CHAINS), generator)
    for _ in range(_FIRST_STEPS // 2):
        chains.step()
    while True:
        trace = torch.stack([chains.step() for _ in range(chains.steps)])
        result = Draws(chains.completed()[:count], _largest_r_hat(trace), chains.steps)
        if result.have_mixed or chains.steps >= _MOST_STEPS:
            return result
