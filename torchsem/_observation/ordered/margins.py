"""Each variable's regression on the predictors: an ordered probit, or least squares.

These *margins* are the first step in estimating the moments of ordered items, and `pairs` then
correlates their residuals. Without predictors, they are just the thresholds, means and variances.

Shapes: B data sets, V variables of one kind, M parameters for each, k predictors, K categories and
n rows. Values are (B, V, n), predictors (B, k, n) and sampling weights (n,). A row has no weight
for a variable that it is missing. A *score* is the derivative of a row's log-likelihood, and a
*slope* is a regression coefficient.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsem._linalg.matrices import eigenvalues_exceed, matvec, pseudo_inverse
from torchsem._moments.influence import SlopeRule
from torchsem._observation.ordered.normal import INFINITE_THRESHOLD, cdf, chance_between, density

_NEWTON_STEPS = 60  # The likelihood is concave, so a few steps reach a finite maximum.
_HALVINGS = 30  # A step that lowers the likelihood is halved at most this often.
_TOLERANCE = 1e-20  # On Newton's decrement, which is the squared step in standard deviations.
_ROUNDING = 1e-12  # The rounding error in a row's log-likelihood, or in the scores' correlations.
_SEPARATED = 1e-9  # An information this small means that the predictors decide the category.
ALL = slice(None)


def _influence_by_products(scores: Tensor, weights: Tensor) -> Tensor:
    """The influence function, with the scores' mean outer product as the information.

    `scores` and the result are (B, V, M, n). Padding leaves that matrix singular, so it takes a
    pseudo-inverse.
    """
    products = scores * weights.unsqueeze(-2) @ scores.mT / scores.shape[-1]
    return pseudo_inverse(products, _ROUNDING) @ scores


class Margins:
    """The regressions of V variables of one kind on the predictors.

    Each variable's M parameters are its `locations` (an intercept, or thresholds), then its slopes,
    then any others. The methods take the estimates, (B, ·, M), as an argument, so that they can be
    differentiated. `which` indexes the variables that those estimates belong to.
    """

    locations: int  # how many each variable has
    direction: int  # +1 if a location rises with the variable, as an intercept does
    estimates: Tensor  # (B, V, M)

    def __init__(self, values: Tensor, predictors: Tensor) -> None:
        self.seen = (~values.isnan()).to(values.dtype)
        self.predictors = predictors
        self.slopes = slice(self.locations, self.locations + predictors.shape[1])

    def latent(self, weights: Tensor) -> Tensor:
        """Values, (B, V, n), whose mean products are near the correlations. A missing one is 0."""
        raise NotImplementedError

    def log_density(self, estimates: Tensor, which: Tensor) -> Tensor | float:
        """The part of each row's log-likelihood for these variables that a pair's leaves out."""
        return 0.0

    def influence(self, estimates: Tensor, weights: Tensor, rule: SlopeRule) -> Tensor:
        """Each row's influence on the estimates, (B, V, M, n).

        `rule` says where the information comes from: exact derivatives, or products of scores.
        """
        raise NotImplementedError

    def uncentred(self, estimates: Tensor, center: Tensor) -> Tensor:
        """Move the locations to where the original predictors are 0.

        The predictors were centred on `center`, (B, k). `estimates` and the result are (B, V, M,
        ·).
        """
        if not center.shape[1]:
            return estimates
        shift = self.direction * center[:, None, None] @ estimates[:, :, self.slopes]
        locations, rest = estimates[:, :, : self.locations], estimates[:, :, self.locations :]
        return torch.cat([locations - shift, rest], 2)


class Regressions(Margins):
    """Least-squares regressions of continuous variables.

    The parameters are an intercept, the slopes, and log σ for the residual standard deviation σ.
    """

    locations = 1
    direction = 1

    def __init__(self, values: Tensor, predictors: Tensor, weights: Tensor) -> None:
        super().__init__(values, predictors)
        self._values = values.nan_to_num()
        weights = self.seen * weights
        self._design = torch.nn.functional.pad(predictors, (0, 0, 1, 0), value=1.0)
        coefficients = (self._least_squares(weights) * (self._values * weights).unsqueeze(-2)).mean(
            -1
        )
        variances = ((self._values - coefficients @ self._design).square() * weights).sum(-1)
        self.estimates = torch.cat(
            [coefficients, (variances / weights.sum(-1)).log()[..., None] / 2], -1
        )

    def _least_squares(self, weights: Tensor) -> Tensor:
        """(XWXᵀ / n)⁻¹X for the design matrix X and each variable's weights W, (B, V, k + 1, n)."""
        design = self._design.unsqueeze(1)
        products = design * weights.unsqueeze(-2) @ design.mT / design.shape[-1]
        return torch.linalg.inv_ex(products)[0] @ design

    def z_scores(self, estimates: Tensor, which: Tensor | slice = ALL) -> Tensor:
        """The residuals divided by σ, (B, ·, n), with 0 for a missing value."""
        residuals = self._values[:, which] - estimates[..., :-1] @ self._design
        return residuals * self.seen[:, which] * (-estimates[..., -1:]).exp()

    def latent(self, weights: Tensor) -> Tensor:
        return self.z_scores(self.estimates)

    def log_density(self, estimates: Tensor, which: Tensor) -> Tensor:
        return -self.z_scores(estimates, which).square() / 2 - estimates[..., -1:]

    def influence(self, estimates: Tensor, weights: Tensor, rule: SlopeRule) -> Tensor:
        z = self.z_scores(estimates).unsqueeze(-2)
        deviation = estimates[..., -1:, None].exp()
        weights = self.seen * weights
        log_sigma_scores = z * z - self.seen.unsqueeze(-2)
        log_sigma_influence = log_sigma_scores / (2 * weights.mean(-1)[..., None, None])
        exact = torch.cat([self._least_squares(weights) * z * deviation, log_sigma_influence], -2)
        if rule is not SlopeRule.OF_ALL:
            return exact
        scores = torch.cat([self._design.unsqueeze(1) * z / deviation, log_sigma_scores], -2)
        return exact.where(
            self._is_binary[..., None, None], _influence_by_products(scores, weights)
        )

    @cached_property
    def _is_binary(self) -> Tensor:
        """Whether each variable takes only two values, (B, V).

        The mean of such a variable fixes its variance, so its scores' products are singular.
        """
        is_missing = self.seen == 0
        least = self._values.masked_fill(is_missing, torch.inf).amin(-1, keepdim=True)
        most = self._values.masked_fill(is_missing, -torch.inf).amax(-1, keepdim=True)
        return (is_missing | (self._values == least) | (self._values == most)).all(-1)


class Probits(Margins):
    """Ordered probit regressions of ordered items, whose residuals are standard normal.

    The parameters are K − 1 thresholds and the slopes. An item with fewer than K categories has its
    thresholds padded with `INFINITE_THRESHOLD`. `categories` holds each item's sorted codes.

    Attributes:
        is_category: Which of the K places are real categories and not padding, (V, K).
        indicators: 1 where a row is in a category, (B, V, K, n).
        totals: The weighted number of rows in each category, (B, V, K).
        is_separated: Whether the predictors separate an item's categories, so that its slopes
            are infinite, (B, V).
    """

    direction = -1

    def __init__(
        self, values: Tensor, categories: Sequence[Tensor], predictors: Tensor, weights: Tensor
    ) -> None:
        codes = torch.nn.utils.rnn.pad_sequence(list(categories), True, torch.inf)
        self.is_category = codes.isfinite()
        self.locations = codes.shape[1] - 1
        super().__init__(values, predictors)
        self.indicators = (values.unsqueeze(-2) == codes.unsqueeze(-1)).to(values.dtype)
        self.totals = self.indicators @ weights
        below = self.totals.cumsum(-1)
        thresholds = torch.special.ndtri(below[..., :-1] / below[..., -1:])
        thresholds = thresholds.clamp(-INFINITE_THRESHOLD, INFINITE_THRESHOLD)
        self.estimates = torch.nn.functional.pad(thresholds, (0, predictors.shape[1]))
        self.is_separated = torch.zeros_like(self.totals[..., 0], dtype=torch.bool)
        if predictors.shape[1]:
            self._maximise(self.seen * weights)

    @cached_property
    def numbers(self) -> Tensor:
        """Each row's category, counted from 0."""
        return torch.arange(self.locations + 1).to(self.indicators) @ self.indicators

    def cuts(self, estimates: Tensor) -> Tensor:
        """The thresholds, between two infinite ones."""
        pad = torch.nn.functional.pad
        far = INFINITE_THRESHOLD
        return pad(pad(estimates[..., : self.locations], (1, 0), value=-far), (0, 1), value=far)

    def limits(self, estimates: Tensor, which: Tensor | slice = ALL) -> Tensor:
        """The lower and upper limits that a row's category sets on its residual, (B, ·, 2, n)."""
        cuts = self.cuts(estimates)
        numbers = self.numbers[:, which].long()
        thresholds = torch.stack([cuts.gather(-1, numbers), cuts.gather(-1, numbers + 1)], -2)
        if not self.predictors.shape[1]:
            return thresholds
        predicted = (estimates[..., self.slopes] @ self.predictors).unsqueeze(-2)
        return torch.where(
            thresholds.abs() < INFINITE_THRESHOLD, thresholds - predicted, thresholds
        )

    def latent(self, weights: Tensor) -> Tensor:
        """The centred category numbers, divided by their covariance with the normal variable."""
        mean = (self.numbers @ weights / self.totals.sum(-1)).unsqueeze(-1)
        covariance = density(self.cuts(self.estimates)).sum(-1, keepdim=True)
        return (self.numbers - mean) * self.seen / covariance

    @cached_property
    def _tangents(self) -> Tensor:
        """The limits' derivatives in the parameters, (B, V, 2, M, n)."""
        is_threshold = self.is_category[:, 1:, None]
        sides = [self.indicators[:, :, 1:], self.indicators[:, :, :-1] * is_threshold]
        in_thresholds = torch.stack(sides, 2)
        in_slopes = in_thresholds.sum(-2, keepdim=True) * -self.predictors[:, None, None]
        return torch.cat([in_thresholds, in_slopes], -2)

    def _scores(self, limits: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's scores for the parameters, (B, V, M, n), and for its limits, (B, V, 2, n)."""
        chance = chance_between(*limits.unbind(-2)).unsqueeze(-2)
        in_limits = density(limits) / chance * limits.new_tensor([[-1.0], [1.0]])
        return (in_limits.unsqueeze(-2) * self._tangents).sum(2), in_limits

    def _scores_and_information(self, estimates: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's scores, and the observed information, (B, V, M, M), with 1 for padding."""
        scores, in_limits = self._scores(limits := self.limits(estimates))
        weights = weights.unsqueeze(-2) / weights.shape[-1]
        curvature = self._tangents * (in_limits * limits * weights).unsqueeze(-2)
        information = scores * weights @ scores.mT + (curvature @ self._tangents.mT).sum(2)
        is_padding = torch.nn.functional.pad(
            ~self.is_category[:, 1:], (0, self.predictors.shape[1])
        )
        return scores, information + torch.diag_embed(is_padding)

    def _maximise(self, weights: Tensor) -> None:
        """Set `estimates` by Newton's method with step halving, and then set `is_separated`."""

        def log_likelihood(estimates: Tensor) -> Tensor:
            return (chance_between(*self.limits(estimates).unbind(-2)).log() * weights).mean(-1)

        for _ in range(_NEWTON_STEPS):
            scores, information = self._scores_and_information(self.estimates, weights)
            gradient = matvec(scores, weights) / weights.shape[-1]
            step = torch.linalg.solve_ex(information, gradient.unsqueeze(-1))[0].squeeze(-1)
            if not (is_running := (step * gradient).sum(-1) > _TOLERANCE).any():
                break
            least_likelihood = log_likelihood(self.estimates) - _ROUNDING
            step = step.where(is_running[..., None], 0)
            for _ in range(_HALVINGS):
                if not (
                    is_worse := is_running
                    & ~(log_likelihood(self.estimates + step) > least_likelihood)
                ).any():
                    break
                step = torch.where(is_worse.unsqueeze(-1), step / 2, step)
            self.estimates = self.estimates + step.masked_fill(is_worse.unsqueeze(-1), 0)
        size = matvec(self._tangents.square().sum(2), weights) / weights.shape[-1]
        lowered = information - torch.diag_embed(_SEPARATED * size)
        self.is_separated = ~eigenvalues_exceed(lowered, 0)

    def influence(self, estimates: Tensor, weights: Tensor, rule: SlopeRule) -> Tensor:
        if not self.predictors.shape[1]:  # Each threshold is a quantile, under any rule.
            is_threshold = self.is_category[:, 1:, None]
            thresholds = estimates.unsqueeze(-1)
            is_below = torch.ones(self.locations, self.locations + 1).tril().to(thresholds)
            rates = density(thresholds) * (self.seen * weights).mean(-1)[..., None, None]
            by_category = (is_below - cdf(thresholds)) * is_threshold / rates.where(is_threshold, 1)
            return by_category @ self.indicators
        if rule is SlopeRule.EXACT:
            scores, information = self._scores_and_information(estimates, self.seen * weights)
            return torch.linalg.inv_ex(information)[0] @ scores
        return _influence_by_products(self._scores(self.limits(estimates))[0], self.seen * weights)
