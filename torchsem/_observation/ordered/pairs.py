"""The correlations of many pairs of residuals at once, by maximum likelihood given their margins.

Two items have a polychoric correlation, an item and a continuous variable a polyserial one, and two
continuous variables Pearson's. Each is from the rows that have both. Tensors are (B, P, ...).
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import outer
from torchsem._moments.influence import SlopeRule
from torchsem._observation.ordered.margins import Margins, Probits, Regressions
from torchsem._observation.ordered.normal import (
    bivariate_cdf,
    bivariate_density,
    cdf,
    chance_between,
    density,
)

MAX_CORRELATION = 0.999  # With an item, correlations are sought within ±MAX_CORRELATION.
_TOLERANCE, _MAX_STEPS = 1e-11, 100  # Halving the bracket alone would reach it in 40.
_LEAST_CHANCE = 1e-15  # Of a cell, which is a difference of four probabilities.


class Slopes(NamedTuple):
    """Each row's score in ρ, and how fast the mean of those falls with each parameter."""

    scores: Tensor  # (B, P, n)
    in_first: Tensor  # (B, P, M)
    in_second: Tensor
    in_rho: Tensor  # (B, P)


class Pairs:
    """Pair k is variable `i[k]` of `first` with variable `j[k]` of `second`.

    The likelihood is a sum over cases. Those are the rows, unless a subclass groups them.
    """

    limit, start_limit = MAX_CORRELATION, 0.9
    has_item = True

    def __init__(self, first: Margins, second: Margins) -> None:
        self.first, self.second = first, second
        is_pair = outer(*(torch.ones_like(x.seen[0, :, 0]) for x in (first, second)))
        self.i, self.j = (is_pair.triu(1) if first is second else is_pair).nonzero().mT
        self.sides = (first, self.i), (second, self.j)

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        """Each case's log-likelihood and its derivative in ρ, from each pair's parameters."""
        raise NotImplementedError

    @cached_property
    def _seen(self) -> Tensor:
        return self.first.seen[:, self.i] * self.second.seen[:, self.j]

    def case_weights(self, weights: Tensor) -> Tensor:
        return self._seen * weights

    def by_row(self, by_case: Tensor) -> Tensor:
        return by_case * self._seen

    def _start(self, weights: Tensor) -> Tensor:
        products = self.first.latent(weights) * weights @ self.second.latent(weights).mT
        counts = self.first.seen * weights @ self.second.seen.mT
        return (products / counts)[:, self.i, self.j].clamp(-self.start_limit, self.start_limit)

    def correlations(self, weights: Tensor) -> Tensor:
        """A scoring step, and then secant steps inside a bracket that shrinks."""
        first, second = self.first.estimates[:, self.i], self.second.estimates[:, self.j]
        rho, weights = self._start(weights), self.case_weights(weights)

        def score_and_information(rho: Tensor) -> tuple[Tensor, Tensor]:
            scores = self.likelihood(first, second, rho.unsqueeze(-1))[1]
            weighted = scores * weights
            return weighted.sum(-1), (weighted * scores).sum(-1)

        low, high = torch.full_like(rho, -self.limit), torch.full_like(rho, self.limit)
        score, slope = score_and_information(rho)
        for _ in range(_MAX_STEPS):
            low, high = torch.where(score >= 0, rho, low), torch.where(score < 0, rho, high)
            step = score / slope.clamp(min=1e-300)
            if not (going := (step.abs() > _TOLERANCE) & (high - low > _TOLERANCE)).any():
                break
            is_inside = ((new := rho + step) > low) & (new < high)
            new = torch.where(going, torch.where(is_inside, new, (low + high) / 2), rho)
            new_score, information = score_and_information(new)
            secant = (score - new_score) / (new - rho)
            rho, score, slope = new, new_score, torch.where(secant > 0, secant, information)
        return rho

    def slopes(
        self, parameters: tuple[Tensor, ...], weights: Tensor, derivatives: SlopeRule
    ) -> Slopes:
        """At each pair's `parameters`, as `likelihood` takes them.

        If the weights need a gradient, the answer is differentiable in them and the parameters.
        """
        count, is_tracked = len(weights), weights.requires_grad
        if not is_tracked:
            parameters = tuple(x.clone().requires_grad_() for x in parameters)
        with torch.enable_grad():
            # A second copy, since the scores only weigh the likelihood's derivatives.
            first, second, _ = moving = tuple(x.clone() for x in parameters)
            logs, scores = self.likelihood(*moving)
            if derivatives is SlopeRule.OF_ALL:
                logs = logs + self.first.log_density(first, self.i)
                logs = logs + self.second.log_density(second, self.j)
            by_products = derivatives is SlopeRule.OF_ALL or (
                derivatives is SlopeRule.OF_ITEMS and self.has_item
            )
            weights = self.case_weights(weights) / count
            terms, upstream = (logs, weights * scores) if by_products else (scores, -weights)
            found = torch.autograd.grad(terms, moving, upstream, create_graph=is_tracked)
        scores = self.by_row(scores if is_tracked else scores.detach())
        return Slopes(scores, found[0], found[1], found[2].squeeze(-1))


def _between(below: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """`likelihood` for the cells of T tables, from Φ and ∂Φ/∂ρ at the corners (B, P, ·, ·, T)."""
    chance, slope = (x.diff(dim=-2).diff(dim=-3).flatten(-3) for x in (below, slope))
    chance = chance.clamp(min=_LEAST_CHANCE)
    return chance.log(), slope / chance


class TwoItems(Pairs):
    """With predictors, each row has a rectangle of its own."""

    first: Probits
    second: Probits

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        limits = self.first.limits(first, self.i), self.second.limits(second, self.j)
        corners = limits[0].unsqueeze(-2), limits[1].unsqueeze(-3), rho[..., None, None]
        return _between(bivariate_cdf(*corners), bivariate_density(*corners))


class Tables(TwoItems):
    """Without predictors, the rows in one cell of a pair's table are alike."""

    def __init__(self, items: Probits, weights: Tensor) -> None:
        super().__init__(items, items)
        counts, sizes = self._counts(weights), items.is_category.sum(1)
        is_cell = outer(items.is_category[self.i], items.is_category[self.j])
        self.has_empty_cell = ((counts == 0) & is_cell).flatten(2).any(2)
        # An empty cell sends a 2 × 2 table's estimate to ±1. Moving half a row into it, with
        # the margins kept, is the usual repair.
        self.is_repaired = self.has_empty_cell & (sizes[self.i] == 2) & (sizes[self.j] == 2)
        self._weights, self._table, self._repair = weights, counts, torch.zeros_like(counts)
        if self.is_repaired.any():
            half = counts.where(counts > 0, 0.5).flatten(2).amin(2).clamp(max=0.5)
            half = torch.where(counts[..., 0, 0] * counts[..., 1, 1] == 0, half, -half)
            pattern = counts.new_tensor([[1, -1], [-1, 1]])
            self._repair[..., :2, :2] = (half * self.is_repaired)[..., None, None] * pattern

    def _counts(self, weights: Tensor) -> Tensor:
        indicators = self.first.indicators
        side_by_side = indicators.flatten(1, 2)
        counts = (side_by_side * weights @ side_by_side.mT).view(-1, *indicators.shape[1:3] * 2)
        return counts.transpose(2, 3)[:, self.i, self.j]

    def case_weights(self, weights: Tensor) -> Tensor:
        counts = self._table if weights is self._weights else self._counts(weights)
        return (counts + self._repair).flatten(2)

    def by_row(self, by_case: Tensor) -> Tensor:
        """A row that lacks an item goes past the last cell, where the value is 0."""
        items, cells = self.first, by_case.shape[-1]
        numbers = items.numbers.long().masked_fill(items.seen == 0, cells)
        cell_of = (numbers * (items.locations + 1))[:, self.i].add_(numbers[:, self.j])
        return torch.nn.functional.pad(by_case, (0, 1)).gather(-1, cell_of.clamp_(max=cells))

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        """At an infinite corner Φ is a margin's, so only the inner ones take any work."""
        pad, corners = (
            torch.nn.functional.pad,
            (first[..., None], second[:, :, None], rho[..., None]),
        )
        below = torch.cat([bivariate_cdf(*corners), cdf(corners[0])], -1)
        below = torch.cat([below, pad(cdf(corners[1]), (0, 1), value=1.0)], -2)
        slope = pad(bivariate_density(*corners), (1, 1, 1, 1))
        return _between(pad(below, (1, 0, 1, 0)).unsqueeze(-1), slope.unsqueeze(-1))


class ItemAndValue(Pairs):
    """The likelihood is the item's, given the continuous value."""

    first: Probits
    second: Regressions

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        z, spread = self.second.z_scores(second, self.j), (1 - rho * rho).rsqrt()
        limits = self.first.limits(first, self.i).unbind(-2)
        given = [(limit - rho * z) * spread for limit in limits]
        lower, upper = (
            density(x) * (rho * limit - z) for x, limit in zip(given, limits, strict=True)
        )
        chance = chance_between(*given)
        return chance.log(), (upper - lower) * spread**3 / chance


class TwoValues(Pairs):
    """The likelihood leaves out the two margins' own. Without gaps the start is the answer."""

    first: Regressions
    second: Regressions
    limit = start_limit = 1 - 1e-12
    has_item = False

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        x, y = self.first.z_scores(first, self.i), self.second.z_scores(second, self.j)
        products, squares, left = x * y, x * x + y * y, 1 - rho * rho
        logs = -(left.log() + rho * (rho * squares - 2 * products) / left) / 2
        return logs, (rho + products) / left - rho * (squares - 2 * rho * products) / left**2
