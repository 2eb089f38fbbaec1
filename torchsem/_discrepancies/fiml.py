"""The likelihood of rows with missing values, and a weight that is efficient for them."""

from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy, Evaluation, Sensitivity
from torchsem._discrepancies.ml import (
    MaximumLikelihood,
    likelihood_metric,
    likelihood_of_moments,
)
from torchsem._discrepancies.weights.base import ALL, DiagonalWeight, Weight
from torchsem._discrepancies.weights.spectral import SpectralWeight
from torchsem._moments.influence import HeldInfluence, Influence
from torchsem._moments.likelihood import Deviance, Information, RowLikelihood
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample


def _likelihoods(sample: Sample) -> list[RowLikelihood]:
    return [stage.likelihood for stage in sample.stages if stage.likelihood is not None]


def _with_means(sample: Sample, at: Moments) -> Moments:
    """Without a mean structure, the means are the best ones for Σ."""
    if at.mean is not None:
        return at
    pairs = zip(_likelihoods(sample), at.cov.unbind(1), strict=True)
    return at._replace(mean=torch.stack([own.best_mean(cov) for own, cov in pairs], 1))


def _for_each(sample: Sample, at: Moments, method: str, *more: object) -> list[list[Any]]:
    """A method of the likelihoods' `Derivatives`, for each group and then each member."""
    at, members = _with_means(sample, at), range(len(at.cov))
    return [
        [getattr(own.derivatives(k), method)(*at.select(k, group), *more) for k in members]
        for group, own in enumerate(_likelihoods(sample))
    ]


def _net_of_means(slopes: Tensor, information: Information, p: int) -> Tensor:
    """(K, ·) derivatives in the covariances, when the means follow to their best values."""
    size = slopes.shape[-1] - p
    of_means = information(torch.nn.functional.pad(torch.eye(p).to(slopes), (size, 0)))
    following = torch.linalg.solve(of_means[:, size:], of_means[:, :size])
    return slopes[:, :size] - slopes[:, size:] @ following


class InformationWeight(Weight):
    """The information in Σ and μ, for each group and then each member.

    Means that the model lacks stay as they are, or with `means_follow` take their best values.
    """

    def __init__(self, by_group: list[list[Information]], p: int, means_follow: bool) -> None:
        self.by_group, self.p, self.means_follow = by_group, p, means_follow

    def _applied(self, information: Information, change: Tensor) -> Tensor:
        p = self.p
        if change.shape[-1] > p * (p + 1) // 2:
            return information(change)
        whole = information(torch.nn.functional.pad(change, (0, p)))
        return _net_of_means(whole, information, p) if self.means_follow else whole[:, :-p]

    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        by_group = zip(self.by_group[groups], change.unbind(1), strict=True)
        return torch.stack([torch.stack(list(map(self._applied, *each))) for each in by_group], 1)


class FullInformation(MaximumLikelihood):
    """The likelihood ratio against the saturated model, each row with the values it has."""

    is_efficient = uses_observed_information = is_likelihood_of_rows = True
    is_likelihood_of_moments = False

    def _deviance(self, at: Moments) -> Deviance:
        at, likelihoods = _with_means(self.sample, at), _likelihoods(self.sample)
        by_group = (own.deviance(*at.select(ALL, g).tensors()) for g, own in enumerate(likelihoods))
        return Deviance(*(torch.stack(part, 1) for part in zip(*by_group, strict=True)))

    @property
    def _saturated(self) -> Moments:
        return Moments(self.sample.moments.cov, self.sample.centers)

    def _saturated_deviance(self) -> Tensor:
        return self._deviance(self._saturated).value

    def _observed_counts(self) -> Tensor | int:
        return torch.stack([own.observed_count for own in _likelihoods(self.sample)], 1)

    def evaluate(self, implied: Moments) -> Evaluation:
        value, in_cov, in_mean = self._deviance(implied)
        gradient = Moments(in_cov, None if implied.mean is None else in_mean)

        def metric(accuracy: Accuracy) -> Weight:
            """The likelihood's own, or that of complete rows with the same gradient."""
            pairs = zip(_likelihoods(self.sample), implied.cov.unbind(1), strict=True)
            if own := [x for each, cov in pairs if (x := each.rough_information(cov))]:
                basis, of_means = (torch.stack(part, 1) for part in zip(*own, strict=True))
                return SpectralWeight(basis, 0.5, of_means)
            scatter = implied.cov - implied.cov @ in_cov @ implied.cov
            return likelihood_metric(implied, scatter, accuracy)

        return Evaluation(value - self.saturated_deviance, gradient, metric)

    @cached_property
    def _saturated_information(self) -> Weight:
        expected = any(stage.is_on_boundary for stage in self.sample.stages)
        by_group = _for_each(self.sample, self._saturated, "information", expected)
        return InformationWeight(by_group, len(self.sample.names), means_follow=True)

    def select(self, members: Tensor) -> Self:
        part = super().select(members)
        if part is not self:
            vars(part).pop("_saturated_information", None)
        return part

    def weight(self, at: Moments) -> Weight:
        # Only at the saturated moments is the observed information sure to be positive.
        return self._saturated_information

    def normal_cov(self, at: Moments) -> Tensor:
        return self.sample.moments.cov

    def curvature(self, implied: Moments) -> Weight:
        by_group = _for_each(self.sample, implied, "information", False)
        return InformationWeight(by_group, len(self.sample.names), means_follow=True)

    def sensitivity(self, implied: Moments) -> Sensitivity:
        sample, scores = self.sample, _for_each(self.sample, implied, "scores")
        if implied.mean is None:
            net = partial(_net_of_means, p=len(sample.names))
            pairs = zip(scores, _for_each(sample, implied, "information", False), strict=True)
            scores = [list(map(net, *pair)) for pair in pairs]
        by_group = zip(sample.stages, scores, strict=True)
        rows = sample.as_sampled(HeldInfluence(stage.rows, torch.stack(x)) for stage, x in by_group)
        identity = DiagonalWeight(torch.ones_like(implied.flat()))
        return Sensitivity(identity, rows, acts_on_moments=False, groups_are_random=True)

    def goodness_of_fit(self, implied: Moments, counted: Moments) -> Tensor:
        if implied.mean is None:
            counted = counted._replace(mean=torch.zeros_like(counted.cov[0]))
        by_group = _for_each(self.sample, implied, "goodness_of_fit", counted)
        return torch.stack([torch.stack(each) for each in by_group], 1)


class ScoreWeighted(MaximumLikelihood):
    """δᵀWδ, with W the expected information of the rows' likelihood at `at`.

    δ is from the moments that one scoring step from `at` gives. At the likelihood's maximum that
    makes it Rao's score statistic. The saturated moments would do asymptotically, but with few
    rows they make a test reject too often.
    """

    is_likelihood_of_moments = False

    def __init__(self, sample: Sample, at: Moments) -> None:
        found, p = _for_each(sample, at, "scoring_steps"), len(sample.names)
        moves, influence = [], []
        for group, (stage, by_member) in enumerate(zip(sample.stages, found, strict=True)):
            steps = torch.stack([own for _, own in by_member])[..., : at.flat().shape[-1]]
            weights = sample.design and sample.design.groups[group].weights
            moves.append(steps.mean(1) if weights is None else weights @ steps / len(weights))
            influence.append(HeldInfluence(stage.rows, steps - moves[-1].unsqueeze(1)))
        information = [[own for own, _ in by_member] for by_member in found]
        self.sample, self._weight = sample, InformationWeight(information, p, False)
        self._target = Moments.from_flat(at.flat() + torch.stack(moves, 1), p)
        self._influence = sample.as_sampled(influence)

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        return self._influence

    def residual(self, implied: Moments) -> Moments:
        return self._target.minus(implied)

    def evaluate(self, implied: Moments) -> Evaluation:
        value, gradient = self._weight.least_squares(implied.minus(self._target))
        return Evaluation(value, gradient, lambda _: self._weight)

    def weight(self, at: Moments) -> Weight:
        return self._weight


def likelihood(sample: Sample) -> MaximumLikelihood:
    """The normal one, with divisor n: of the rows if they have gaps, and else of the moments."""
    if sample.has_row_likelihood:
        return FullInformation(sample.with_ddof(0))
    return likelihood_of_moments(sample)
