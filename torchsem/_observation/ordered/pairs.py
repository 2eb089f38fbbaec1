"""The correlations of many pairs of residuals at once, by maximum likelihood given their margins.

Two ordered items have a polychoric correlation (Olsson 1979), an item and a continuous variable a
polyserial one (Olsson, Drasgow and Dorans 1982), and two continuous variables Pearson's. Each comes
from the rows that have both variables. A variable's *margin* is its own thresholds or mean and
variance, with its slopes on any predictors.

ρ is a pair's correlation, and a *score* is the derivative of a log-likelihood with respect to ρ. Φ
is the normal distribution function. Shapes: B data sets, P pairs, M parameters of a margin, n rows.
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
_TOLERANCE = 1e-11  # The search ends once the step in ρ, or its bracket, is this small.
_MAX_STEPS = 100  # Halving the bracket alone would reach the tolerance in 40.
_LEAST_CHANCE = 1e-15  # A cell's probability is a difference of four, so less is rounding error.


class PairScores(NamedTuple):
    """Each row's score, and minus the derivatives of the mean score."""

    scores: Tensor  # (B, P, n)
    in_first: Tensor  # (B, P, M): with respect to the first variable's margin
    in_second: Tensor  # (B, P, M): with respect to the second variable's margin
    in_rho: Tensor  # (B, P): with respect to ρ, which is the information


class Pairs:
    """All the pairs of a variable from `first` with one from `second`, each counted once.

    Pair k is variable `i[k]` of `first` with variable `j[k]` of `second`. Its log-likelihood is a
    sum over *cases*, which are the rows unless a subclass groups them.
    """

    limit = MAX_CORRELATION  # on |ρ|
    start_limit = 0.9  # on the start value of |ρ|, which is only a rough estimate
    has_item = True  # Whether at least one variable of each pair is an ordered item.

    def __init__(self, first: Margins, second: Margins) -> None:
        self.first, self.second = first, second
        is_pair = outer(*(torch.ones_like(x.seen[0, :, 0]) for x in (first, second)))
        self.i, self.j = (is_pair.triu(1) if first is second else is_pair).nonzero().mT
        self.sides = (first, self.i), (second, self.j)

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        """Each case's log-likelihood and score, both (B, P, cases).

        `first` and `second` are the two margins' parameters, (B, P, M), and `rho` is (B, P, 1).
        """
        raise NotImplementedError

    @cached_property
    def _seen(self) -> Tensor:
        """1 where a row has both variables of a pair, (B, P, n)."""
        return self.first.seen[:, self.i] * self.second.seen[:, self.j]

    def case_weights(self, weights: Tensor) -> Tensor:
        """Each case's weight, (B, P, cases), from the rows' sampling weights, (n,)."""
        return self._seen * weights

    def by_row(self, by_case: Tensor) -> Tensor:
        """Give each row its case's value, (B, P, n), or 0 if it is missing either variable."""
        return by_case * self._seen

    def _start(self, weights: Tensor) -> Tensor:
        products = self.first.latent(weights) * weights @ self.second.latent(weights).mT
        counts = self.first.seen * weights @ self.second.seen.mT
        return (products / counts)[:, self.i, self.j].clamp(-self.start_limit, self.start_limit)

    def correlations(self, weights: Tensor) -> Tensor:
        """Estimate each pair's ρ, (B, P), by finding the root of its total score.

        One Fisher scoring step is followed by secant steps inside a bracket that shrinks. A step
        that would leave the bracket is replaced by bisection.
        """
        first, second = self.first.estimates[:, self.i], self.second.estimates[:, self.j]
        rho = self._start(weights)
        weights = self.case_weights(weights)

        def score_and_information(rho: Tensor) -> tuple[Tensor, Tensor]:
            scores = self.likelihood(first, second, rho.unsqueeze(-1))[1]
            weighted = scores * weights
            return weighted.sum(-1), (weighted * scores).sum(-1)

        low, high = torch.full_like(rho, -self.limit), torch.full_like(rho, self.limit)
        score, curvature = score_and_information(rho)
        for _ in range(_MAX_STEPS):
            low, high = torch.where(score >= 0, rho, low), torch.where(score < 0, rho, high)
            step = score / curvature.clamp(min=1e-300)
            if not (is_running := (step.abs() > _TOLERANCE) & (high - low > _TOLERANCE)).any():
                break
            new_rho = rho + step
            is_inside = (new_rho > low) & (new_rho < high)
            new_rho = torch.where(
                is_running, torch.where(is_inside, new_rho, (low + high) / 2), rho
            )
            new_score, information = score_and_information(new_rho)
            secant = (score - new_score) / (new_rho - rho)
            rho, score, curvature = new_rho, new_score, torch.where(secant > 0, secant, information)
        return rho

    def scores_and_derivatives(
        self, parameters: tuple[Tensor, ...], weights: Tensor, rule: SlopeRule
    ) -> PairScores:
        """Each row's score and the mean score's derivatives, for the influence function of ρ.

        `parameters` are the arguments of `likelihood`. `rule` says whether the derivatives are
        exact, or are estimated by mean products of scores. If the weights need a gradient, the
        answer is differentiable in them and the parameters.
        """
        row_count = len(weights)
        is_tracked = weights.requires_grad
        if not is_tracked:
            parameters = tuple(x.clone().requires_grad_() for x in parameters)
        with torch.enable_grad():
            # Differentiate with respect to copies, to get partial derivatives. With products, the
            # scores only weight the log-likelihoods' derivatives.
            first, second, _ = copies = tuple(x.clone() for x in parameters)
            log_likelihoods, scores = self.likelihood(*copies)
            if rule is SlopeRule.OF_ALL:
                log_likelihoods = log_likelihoods + self.first.log_density(first, self.i)
                log_likelihoods = log_likelihoods + self.second.log_density(second, self.j)
            by_products = rule is SlopeRule.OF_ALL or (rule is SlopeRule.OF_ITEMS and self.has_item)
            weights = self.case_weights(weights) / row_count
            terms, upstream = (
                (log_likelihoods, weights * scores) if by_products else (scores, -weights)
            )
            derivatives = torch.autograd.grad(terms, copies, upstream, create_graph=is_tracked)
        scores = self.by_row(scores if is_tracked else scores.detach())
        return PairScores(scores, derivatives[0], derivatives[1], derivatives[2].squeeze(-1))


def _cell_likelihood(below: Tensor, in_rho: Tensor) -> tuple[Tensor, Tensor]:
    """The log-probability and score of each cell of T tables, both (B, P, cells × T).

    `below` and `in_rho` are Φ and ∂Φ/∂ρ at the cells' corners, (B, P, ·, ·, T).
    """
    chance, in_rho = (x.diff(dim=-2).diff(dim=-3).flatten(-3) for x in (below, in_rho))
    chance = chance.clamp(min=_LEAST_CHANCE)
    return chance.log(), in_rho / chance


class TwoItems(Pairs):
    """Pairs of ordered items with predictors, so that each row has a rectangle of its own."""

    first: Probits
    second: Probits

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        limits = self.first.limits(first, self.i), self.second.limits(second, self.j)
        corners = limits[0].unsqueeze(-2), limits[1].unsqueeze(-3), rho[..., None, None]
        return _cell_likelihood(bivariate_cdf(*corners), bivariate_density(*corners))


class Tables(TwoItems):
    """Pairs of ordered items without predictors. The cases are the cells of each pair's table.

    `has_empty_cell`, (B, P), marks the tables with an empty cell, and `is_repaired` those of them
    that are 2 × 2 and so had their counts adjusted.
    """

    def __init__(self, items: Probits, weights: Tensor) -> None:
        super().__init__(items, items)
        counts = self._counts(weights)
        sizes = items.is_category.sum(1)
        is_cell = outer(items.is_category[self.i], items.is_category[self.j])
        self.has_empty_cell = ((counts == 0) & is_cell).flatten(2).any(2)
        # An empty cell sends a 2 × 2 table's estimate to ±1. Moving half a row into it, with
        # the margins kept, is the usual repair.
        self.is_repaired = self.has_empty_cell & (sizes[self.i] == 2) & (sizes[self.j] == 2)
        self._weights = weights
        self._table = counts
        self._repair = torch.zeros_like(counts)
        if self.is_repaired.any():
            half = counts.where(counts > 0, 0.5).flatten(2).amin(2).clamp(max=0.5)
            half = torch.where(counts[..., 0, 0] * counts[..., 1, 1] == 0, half, -half)
            pattern = counts.new_tensor([[1, -1], [-1, 1]])
            self._repair[..., :2, :2] = (half * self.is_repaired)[..., None, None] * pattern

    def _counts(self, weights: Tensor) -> Tensor:
        """Each pair's weighted table of counts, (B, P, K, K), for at most K categories."""
        indicators = self.first.indicators
        side_by_side = indicators.flatten(1, 2)
        counts = (side_by_side * weights @ side_by_side.mT).view(-1, *indicators.shape[1:3] * 2)
        return counts.transpose(2, 3)[:, self.i, self.j]

    def case_weights(self, weights: Tensor) -> Tensor:
        counts = self._table if weights is self._weights else self._counts(weights)
        return (counts + self._repair).flatten(2)

    def by_row(self, by_case: Tensor) -> Tensor:
        """Look up each row's cell. A row that lacks an item gets the 0 past the last cell."""
        items = self.first
        cells = by_case.shape[-1]
        numbers = items.numbers.long().masked_fill(items.seen == 0, cells)
        cell_of = (numbers * (items.locations + 1))[:, self.i].add_(numbers[:, self.j])
        return torch.nn.functional.pad(by_case, (0, 1)).gather(-1, cell_of.clamp_(max=cells))

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's log-probability and score. Only finite corners need the bivariate Φ."""
        pad = torch.nn.functional.pad
        corners = first[..., None], second[:, :, None], rho[..., None]
        below = torch.cat([bivariate_cdf(*corners), cdf(corners[0])], -1)
        below = torch.cat([below, pad(cdf(corners[1]), (0, 1), value=1.0)], -2)
        in_rho = pad(bivariate_density(*corners), (1, 1, 1, 1))
        return _cell_likelihood(pad(below, (1, 0, 1, 0)).unsqueeze(-1), in_rho.unsqueeze(-1))


class ItemAndValue(Pairs):
    """Pairs of an item and a continuous variable. The likelihood is the item's, given the value."""

    first: Probits
    second: Regressions

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        z = self.second.z_scores(second, self.j)
        inverse_deviation = (1 - rho * rho).rsqrt()
        limits = self.first.limits(first, self.i).unbind(-2)
        conditional_limits = [(limit - rho * z) * inverse_deviation for limit in limits]
        lower, upper = (
            density(x) * (rho * limit - z)
            for x, limit in zip(conditional_limits, limits, strict=True)
        )
        chance = chance_between(*conditional_limits)
        return chance.log(), (upper - lower) * inverse_deviation**3 / chance


class TwoValues(Pairs):
    """Pairs of continuous variables. The likelihood leaves out the two margins' own densities.

    Without missing values, the start value is already the estimate.
    """

    first: Regressions
    second: Regressions
    limit = start_limit = 1 - 1e-12
    has_item = False

    def likelihood(self, first: Tensor, second: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        x, y = self.first.z_scores(first, self.i), self.second.z_scores(second, self.j)
        products = x * y
        squares = x * x + y * y
        unexplained = 1 - rho * rho
        log_likelihoods = (
            -(unexplained.log() + rho * (rho * squares - 2 * products) / unexplained) / 2
        )
        return log_likelihoods, (rho + products) / unexplained - rho * (
            squares - 2 * rho * products
        ) / unexplained**2
