"""Full-information maximum likelihood (FIML; Arbuckle, 1996), and the loss of its score test.

FIML serves data whose likelihood needs the rows, as with missing values or two levels. Each group's
first stage holds that likelihood. Σ and μ are the implied covariance matrix and means of p
variables, and the saturated model is the one that leaves them free. A deviance is −2 log-likelihood
per row or cluster, less its constant. Flat vectors are ordered as `Moments.flat`.
"""

import math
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


def _with_means(sample: Sample, moments: Moments) -> Moments:
    """The moments with means. If the model has none, they are the ML means for its Σ."""
    if moments.mean is not None:
        return moments
    pairs = zip(_likelihoods(sample), moments.cov.unbind(1), strict=True)
    return moments._replace(
        mean=torch.stack([of_group.best_mean(cov) for of_group, cov in pairs], 1)
    )


def _call_derivatives(
    sample: Sample, moments: Moments, method: str, *arguments: object
) -> list[list[Any]]:
    """Call the `Derivatives` method of this name at the moments, giving [group][data set]."""
    moments = _with_means(sample, moments)
    data_sets = range(len(moments.cov))
    return [
        [
            getattr(of_group.derivatives(k), method)(*moments.select(k, group), *arguments)
            for k in data_sets
        ]
        for group, of_group in enumerate(_likelihoods(sample))
    ]


def _net_of_means(derivatives: Tensor, information: Information, p: int) -> Tensor:
    """Profile the means out of K flat derivatives, which leaves (K, p(p + 1) / 2).

    With c for the covariances, m for the means and I for the information, a derivative g becomes
    g_c − g_m I_mm⁻¹ I_mc. That is its value when the means follow Σ to their best values.
    """
    cov_count = derivatives.shape[-1] - p
    of_means = information(torch.nn.functional.pad(torch.eye(p).to(derivatives), (cov_count, 0)))
    following = torch.linalg.solve(of_means[:, cov_count:], of_means[:, :cov_count])
    return derivatives[:, :cov_count] - derivatives[:, cov_count:] @ following


class InformationWeight(Weight):
    """The information in Σ and μ as a weight. `by_group` is indexed [group][data set].

    Means that the model lacks stay as they are, or with `means_follow` take their best values.
    """

    def __init__(self, by_group: list[list[Information]], p: int, means_follow: bool) -> None:
        self.by_group = by_group
        self.p = p
        self.means_follow = means_follow

    def _applied(self, information: Information, change: Tensor) -> Tensor:
        """Multiply one data set's flat changes, with or without means, by its information."""
        p = self.p
        if change.shape[-1] > p * (p + 1) // 2:
            return information(change)
        whole = information(torch.nn.functional.pad(change, (0, p)))
        return _net_of_means(whole, information, p) if self.means_follow else whole[:, :-p]

    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        by_group = zip(self.by_group[groups], change.unbind(1), strict=True)
        return torch.stack([torch.stack(list(map(self._applied, *pair))) for pair in by_group], 1)


class RowDeviance(MaximumLikelihood):
    """−2 log-likelihood per row or cluster, as a loss. Its sample needs only rough moments."""

    is_efficient = uses_observed_information = is_likelihood_of_rows = True
    is_likelihood_of_moments = False

    def _deviance(self, moments: Moments) -> Deviance:
        moments = _with_means(self.sample, moments)
        return Deviance.of_groups(
            of_group.deviance(*moments.select(ALL, g).tensors())
            for g, of_group in enumerate(_likelihoods(self.sample))
        )

    def _observed_counts(self) -> Tensor:
        return torch.stack([of_group.observed_count for of_group in _likelihoods(self.sample)], 1)

    def _saturated_deviance(self) -> Tensor:
        """What is subtracted from the deviance. Here that only restores its constant."""
        return -math.log(2 * math.pi) * self._observed_counts()

    def evaluate(self, implied: Moments) -> Evaluation:
        return self.evaluation(implied, self._deviance(implied))

    def evaluation(self, implied: Moments, deviance: Deviance) -> Evaluation:
        """The loss with its gradient and metric, from the groups' `deviance` at these moments."""
        value, in_cov, in_mean = deviance
        gradient = Moments(in_cov, None if implied.mean is None else in_mean)

        def metric(accuracy: Accuracy) -> Weight:
            """The likelihood's rough information, or ML's metric for data with this gradient."""
            pairs = zip(_likelihoods(self.sample), implied.cov.unbind(1), strict=True)
            if by_group := [
                rough for of_group, cov in pairs if (rough := of_group.rough_information(cov))
            ]:
                basis, of_means = (torch.stack(part, 1) for part in zip(*by_group, strict=True))
                return SpectralWeight(basis, 0.5, of_means)
            scatter = implied.cov - implied.cov @ in_cov @ implied.cov
            return likelihood_metric(implied, scatter, accuracy)

        return Evaluation(value - self.saturated_deviance, gradient, metric)

    def curvature(self, implied: Moments) -> Weight:
        by_group = _call_derivatives(self.sample, implied, "information", False)
        return InformationWeight(by_group, len(self.sample.names), means_follow=True)


class FullInformation(RowDeviance):
    """The FIML loss: the model's deviance less the saturated model's, from the observed values."""

    @property
    def _saturated(self) -> Moments:
        return Moments(self.sample.moments.cov, self.sample.centers)

    def _saturated_deviance(self) -> Tensor:
        return self._deviance(self._saturated).value

    @cached_property
    def _saturated_information(self) -> Weight:
        expected = any(stage.is_on_boundary for stage in self.sample.stages)
        by_group = _call_derivatives(self.sample, self._saturated, "information", expected)
        return InformationWeight(by_group, len(self.sample.names), means_follow=True)

    def select(self, members: Tensor) -> Self:
        part = super().select(members)
        if part is not self:
            vars(part).pop("_saturated_information", None)
        return part

    def weight(self, at: Moments) -> Weight:
        """The information at the saturated moments, whatever `at` is.

        Only there is the observed information sure to be positive definite.
        """
        return self._saturated_information

    def normal_cov(self, at: Moments) -> Tensor:
        return self.sample.moments.cov

    def sensitivity(self, implied: Moments) -> Sensitivity:
        """Each row's score, which is itself the row's effect on the gradient."""
        sample = self.sample
        scores = _call_derivatives(self.sample, implied, "scores")
        if implied.mean is None:
            net = partial(_net_of_means, p=len(sample.names))
            pairs = zip(
                scores, _call_derivatives(sample, implied, "information", False), strict=True
            )
            scores = [list(map(net, *pair)) for pair in pairs]
        by_group = zip(sample.stages, scores, strict=True)
        rows = sample.as_sampled(
            HeldInfluence(stage.rows, torch.stack(of_group)) for stage, of_group in by_group
        )
        identity = DiagonalWeight(torch.ones_like(implied.flat()))
        return Sensitivity(identity, rows, acts_on_moments=False, groups_are_random=True)

    def goodness_of_fit(self, implied: Moments, counted: Moments) -> Tensor:
        if implied.mean is None:
            counted = counted._replace(mean=torch.zeros_like(counted.cov[0]))
        by_group = _call_derivatives(self.sample, implied, "goodness_of_fit", counted)
        return torch.stack([torch.stack(of_group) for of_group in by_group], 1)


class ScoreWeighted(MaximumLikelihood):
    """The loss δᵀWδ, with W the expected information of the rows' likelihood at the moments `at`.

    δ is the implied moments less those that one Fisher scoring step from `at` reaches. If `at` is
    the model's ML fit, n times the loss is Rao's (1948) score statistic. Measuring δ from the
    saturated moments would do asymptotically, but with few rows that test rejects too often.
    """

    is_likelihood_of_moments = False

    def __init__(self, sample: Sample, at: Moments) -> None:
        scoring = _call_derivatives(sample, at, "scoring_steps")
        p = len(sample.names)
        mean_steps, influence = [], []
        for group, (stage, by_data_set) in enumerate(zip(sample.stages, scoring, strict=True)):
            steps = torch.stack([row_steps for _, row_steps in by_data_set])[
                ..., : at.flat().shape[-1]
            ]
            weights = sample.design and sample.design.groups[group].weights
            mean_steps.append(steps.mean(1) if weights is None else weights @ steps / len(weights))
            influence.append(HeldInfluence(stage.rows, steps - mean_steps[-1].unsqueeze(1)))
        information = [[product for product, _ in by_data_set] for by_data_set in scoring]
        self.sample = sample
        self._weight = InformationWeight(information, p, means_follow=False)
        self._target = Moments.from_flat(at.flat() + torch.stack(mean_steps, 1), p)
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
    """The normal likelihood with divisor n: FIML if it needs the rows, and otherwise ML."""
    if sample.has_row_likelihood:
        return FullInformation(sample.with_ddof(0))
    return likelihood_of_moments(sample)
