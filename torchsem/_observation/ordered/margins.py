"""Each variable's regression on the predictors: an ordered probit, or least squares.

Tensors are (B, V, ..., n) for V variables of one kind. A row that lacks a variable has no weight.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsem._linalg.matrices import eigenvalues_exceed, matvec, pseudo_inverse
from torchsem._moments.influence import SlopeRule
from torchsem._observation.ordered.normal import INFINITE_THRESHOLD, cdf, chance_between, density

_NEWTON_STEPS = 60  # The likelihood is concave, so a few steps reach a finite maximum.
_HALVINGS = 30
_TOLERANCE = 1e-20  # On Newton's decrement, which is the squared step in standard deviations.
_ROUNDING = 1e-12  # Of a row's log-likelihood, and of the scores' correlations.
_SEPARATED = 1e-9  # An information this small means that the predictors decide the category.
ALL = slice(None)


def _over_products(scores: Tensor, weights: Tensor) -> Tensor:
    """Scores (B, V, M, n) over their mean products, which padding leaves singular."""
    products = scores * weights.unsqueeze(-2) @ scores.mT / scores.shape[-1]
    return pseudo_inverse(products, _ROUNDING) @ scores


class Margins:
    """The parameters of each variable are its `locations`, then its slopes, then any others.

    The methods take estimates, (B, ·, M), so that they can be differentiated. `which` says whose
    they are.
    """

    locations: int
    direction: int  # +1 if a location rises with the variable, as an intercept does
    estimates: Tensor  # (B, V, M)

    def __init__(self, values: Tensor, predictors: Tensor) -> None:
        self.seen, self.predictors = (~values.isnan()).to(values.dtype), predictors
        self.slopes = slice(self.locations, self.locations + predictors.shape[1])

    def latent(self, weights: Tensor) -> Tensor:
        """Values whose mean products are near the correlations, with 0 in the gaps."""
        raise NotImplementedError

    def log_density(self, estimates: Tensor, which: Tensor) -> Tensor | float:
        """What a pair's likelihood leaves out of these variables'."""
        return 0.0

    def influence(self, estimates: Tensor, weights: Tensor, derivatives: SlopeRule) -> Tensor:
        """Of each row on the estimates, (B, V, M, n)."""
        raise NotImplementedError

    def uncentred(self, estimates: Tensor, center: Tensor) -> Tensor:
        """(B, V, M, ·) for predictors that were centred on `center`, (B, k), at their origin."""
        if not center.shape[1]:
            return estimates
        shift = self.direction * center[:, None, None] @ estimates[:, :, self.slopes]
        own, rest = estimates[:, :, : self.locations], estimates[:, :, self.locations :]
        return torch.cat([own - shift, rest], 2)


class Regressions(Margins):
    """Of continuous variables. The parameters are an intercept, the slopes and log σ."""

    locations, direction = 1, 1

    def __init__(self, values: Tensor, predictors: Tensor, weights: Tensor) -> None:
        super().__init__(values, predictors)
        self._values, weights = values.nan_to_num(), self.seen * weights
        self._design = torch.nn.functional.pad(predictors, (0, 0, 1, 0), value=1.0)
        slopes = (self._least_squares(weights) * (self._values * weights).unsqueeze(-2)).mean(-1)
        variances = ((self._values - slopes @ self._design).square() * weights).sum(-1)
        self.estimates = torch.cat([slopes, (variances / weights.sum(-1)).log()[..., None] / 2], -1)

    def _least_squares(self, weights: Tensor) -> Tensor:
        design = self._design.unsqueeze(1)
        products = design * weights.unsqueeze(-2) @ design.mT / design.shape[-1]
        return torch.linalg.inv_ex(products)[0] @ design

    def z_scores(self, estimates: Tensor, which: Tensor | slice = ALL) -> Tensor:
        residuals = self._values[:, which] - estimates[..., :-1] @ self._design
        return residuals * self.seen[:, which] * (-estimates[..., -1:]).exp()

    def latent(self, weights: Tensor) -> Tensor:
        return self.z_scores(self.estimates)

    def log_density(self, estimates: Tensor, which: Tensor) -> Tensor:
        return -self.z_scores(estimates, which).square() / 2 - estimates[..., -1:]

    def influence(self, estimates: Tensor, weights: Tensor, derivatives: SlopeRule) -> Tensor:
        z, deviation = self.z_scores(estimates).unsqueeze(-2), estimates[..., -1:, None].exp()
        weights, in_log = self.seen * weights, z * z - self.seen.unsqueeze(-2)
        on_log = in_log / (2 * weights.mean(-1)[..., None, None])
        exact = torch.cat([self._least_squares(weights) * z * deviation, on_log], -2)
        if derivatives is not SlopeRule.OF_ALL:
            return exact
        scores = torch.cat([self._design.unsqueeze(1) * z / deviation, in_log], -2)
        return exact.where(self._is_binary[..., None, None], _over_products(scores, weights))

    @cached_property
    def _is_binary(self) -> Tensor:
        """(B, V). The mean of such a variable fixes its variance, so its products are singular."""
        is_gap = self.seen == 0
        least = self._values.masked_fill(is_gap, torch.inf).amin(-1, keepdim=True)
        most = self._values.masked_fill(is_gap, -torch.inf).amax(-1, keepdim=True)
        return (is_gap | (self._values == least) | (self._values == most)).all(-1)


class Probits(Margins):
    """Of ordered items. The thresholds of one with fewer categories are padded with infinity."""

    direction = -1

    def __init__(
        self, values: Tensor, categories: Sequence[Tensor], predictors: Tensor, weights: Tensor
    ) -> None:
        codes = torch.nn.utils.rnn.pad_sequence(list(categories), True, torch.inf)
        self.is_category, self.locations = codes.isfinite(), codes.shape[1] - 1
        super().__init__(values, predictors)
        self.indicators = (values.unsqueeze(-2) == codes.unsqueeze(-1)).to(values.dtype)
        self.totals = self.indicators @ weights  # (B, V, K)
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
        pad, far = torch.nn.functional.pad, INFINITE_THRESHOLD
        return pad(pad(estimates[..., : self.locations], (1, 0), value=-far), (0, 1), value=far)

    def limits(self, estimates: Tensor, which: Tensor | slice = ALL) -> Tensor:
        """Of each row's residual: the lower and the upper, (B, ·, 2, n)."""
        cuts, numbers = self.cuts(estimates), self.numbers[:, which].long()
        found = torch.stack([cuts.gather(-1, numbers), cuts.gather(-1, numbers + 1)], -2)
        if not self.predictors.shape[1]:
            return found
        predicted = (estimates[..., self.slopes] @ self.predictors).unsqueeze(-2)
        return torch.where(found.abs() < INFINITE_THRESHOLD, found - predicted, found)

    def latent(self, weights: Tensor) -> Tensor:
        """The numbers, over their covariance with the variable behind them."""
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
        """In the parameters, and in the limits."""
        chance = chance_between(*limits.unbind(-2)).unsqueeze(-2)
        in_limits = density(limits) / chance * limits.new_tensor([[-1.0], [1.0]])
        return (in_limits.unsqueeze(-2) * self._tangents).sum(2), in_limits

    def _scores_and_information(self, estimates: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        scores, in_limits = self._scores(limits := self.limits(estimates))
        weights = weights.unsqueeze(-2) / weights.shape[-1]
        bent = self._tangents * (in_limits * limits * weights).unsqueeze(-2)
        information = scores * weights @ scores.mT + (bent @ self._tangents.mT).sum(2)
        is_padding = torch.nn.functional.pad(
            ~self.is_category[:, 1:], (0, self.predictors.shape[1])
        )
        return scores, information + torch.diag_embed(is_padding)

    def _maximise(self, weights: Tensor) -> None:
        def likelihood(estimates: Tensor) -> Tensor:
            return (chance_between(*self.limits(estimates).unbind(-2)).log() * weights).mean(-1)

        for _ in range(_NEWTON_STEPS):
            scores, information = self._scores_and_information(self.estimates, weights)
            slope = matvec(scores, weights) / weights.shape[-1]
            step = torch.linalg.solve_ex(information, slope.unsqueeze(-1))[0].squeeze(-1)
            if not (going := (step * slope).sum(-1) > _TOLERANCE).any():
                break
            least, step = likelihood(self.estimates) - _ROUNDING, step.where(going[..., None], 0)
            for _ in range(_HALVINGS):
                if not (falls := going & ~(likelihood(self.estimates + step) > least)).any():
                    break
                step = torch.where(falls.unsqueeze(-1), step / 2, step)
            self.estimates = self.estimates + step.masked_fill(falls.unsqueeze(-1), 0)
        size = matvec(self._tangents.square().sum(2), weights) / weights.shape[-1]
        lowered = information - torch.diag_embed(_SEPARATED * size)
        self.is_separated = ~eigenvalues_exceed(lowered, 0)

    def influence(self, estimates: Tensor, weights: Tensor, derivatives: SlopeRule) -> Tensor:
        if not self.predictors.shape[1]:  # Each threshold is a quantile, under any rule.
            is_threshold, steps = self.is_category[:, 1:, None], estimates.unsqueeze(-1)
            is_below = torch.ones(self.locations, self.locations + 1).tril().to(steps)
            rates = density(steps) * (self.seen * weights).mean(-1)[..., None, None]
            by_category = (is_below - cdf(steps)) * is_threshold / rates.where(is_threshold, 1)
            return by_category @ self.indicators
        if derivatives is SlopeRule.EXACT:
            scores, information = self._scores_and_information(estimates, self.seen * weights)
            return torch.linalg.inv_ex(information)[0] @ scores
        return _over_products(self._scores(self.limits(estimates))[0], self.seen * weights)
