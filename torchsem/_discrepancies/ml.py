"""Maximum likelihood (ML) for normal data (Jöreskog, 1969).

S and m are the sample's covariance matrix and means, for p variables, and Σ and μ are the model's.
W is half the Hessian of the loss at a perfect fit, and Γ is n times the sampling covariance of the
moments. A deviance is −2 log-likelihood per row, less its constant. Shapes are for B data sets of G
groups.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy, Evaluation, Sensitivity
from torchsem._discrepancies.normal_theory import NormalTheory
from torchsem._discrepancies.weights.base import Weight
from torchsem._discrepancies.weights.spectral import SpectralWeight, normal_weight
from torchsem._linalg.cholesky import Cholesky, inverse_and_logdet, whitener
from torchsem._linalg.matrices import diagonal, eye_like, matvec, outer
from torchsem._moments.influence import Influence
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample


def likelihood_metric(implied: Moments, scatter: Tensor, accuracy: Accuracy) -> SpectralWeight:
    """An approximation to half the Hessian of the ML loss, with `scatter` as S.

    It is usually the expected information. For Newton's steps, Σ⁻¹SΣ⁻¹ takes the place of Σ⁻¹,
    which gives the curvature to first order in S − Σ.
    """
    if accuracy is not Accuracy.NEWTON:
        return normal_weight(implied)
    inverse = Cholesky.of(implied.cov).inverse()
    basis = inverse @ Cholesky.of(scatter).root
    return SpectralWeight(basis, 0.5, None if implied.mean is None else inverse)


class MaximumLikelihood(NormalTheory):
    """The ML loss, F = log |Σ| − log |S| + tr SΣ⁻¹ − p + (m − μ)ᵀ Σ⁻¹ (m − μ).

    A singular S has no log |S|. The sum of the log variances stands in for it, so the loss is
    finite, may be negative, and gives no χ².
    """

    name = "ml"
    is_likelihood_of_moments = True
    # Far below any real uniqueness, and still well above the rounding of a float32 variance.
    least_uniqueness = 1e-5

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        independent = diagonal(sample.moments.cov).log().sum(-1) + len(sample.names)
        self.saturated_deviance = (
            independent if sample.is_singular.all() else self._saturated_deviance()
        ).where(~sample.is_singular[:, None], independent)

    def _saturated_deviance(self) -> Tensor:
        """The deviance where Σ = S and μ = m, (B, G), which is log |S| + p."""
        cov = self.sample.moments.cov
        return Cholesky.of(cov).logdet + cov.shape[-1]

    @property
    def floor(self) -> Tensor:
        return super().floor.where(~self.sample.is_singular, torch.nan)

    def _observed_counts(self) -> Tensor | int:
        """The mean number of observed values in a row, for each data set and group."""
        return len(self.sample.names)

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        return self.sample.influence_given_predictors

    def _predictors_deviance(self) -> Tensor:
        """The fixed predictors' own −2 log-likelihood per row, (B, G), which is not modelled."""
        is_fixed = self.sample.mask(self.sample.fixed)
        return torch.stack([stage.predictors_deviance(is_fixed) for stage in self.sample.stages], 1)

    def log_likelihood(self, value: Tensor) -> Tensor:
        deviance = self.saturated_deviance + math.log(2 * math.pi) * self._observed_counts()
        deviance = deviance - self._predictors_deviance() if self.sample.fixed else deviance
        return -self.sample.n * (value + deviance @ self.sample.shares) / 2

    def evaluate(self, implied: Moments) -> Evaluation:
        inverse, logdet = inverse_and_logdet(implied.cov)
        scatter = self.sample.moments.cov
        difference = self.sample.moments.minus(implied).mean
        about_model = scatter if difference is None else scatter + outer(difference)
        product = inverse @ about_model
        # With a singular S, Σ is nearly so, and two inverses would lose the gradient's digits.
        if self.sample.is_singular.any():
            basis = whitener(implied.cov)
            in_cov = basis @ (basis.mT @ (implied.cov - about_model) @ basis) @ basis.mT
        else:
            in_cov = inverse - product @ inverse
        gradient = Moments(in_cov, None if difference is None else -2 * matvec(inverse, difference))
        value = logdet + diagonal(product).sum(-1) - self.saturated_deviance
        return Evaluation(value, gradient, partial(self._metric_at, implied))

    def _metric_at(self, implied: Moments, accuracy: Accuracy) -> SpectralWeight:
        accuracy = Accuracy.ROUGH if self.sample.is_singular.any() else accuracy
        return likelihood_metric(implied, self.sample.moments.cov, accuracy)

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        inverse, logdet = inverse_and_logdet(implied.cov)
        difference = sample.minus(implied).mean
        scatter = sample.cov if difference is None else sample.cov + outer(difference)
        is_singular = self.sample.is_singular[:, None, None, None]
        regular = sample.cov.where(~is_singular | eye_like(inverse).bool(), 0)
        saturated = Cholesky.of(regular).logdet + sample.cov.shape[-1]
        return logdet + (inverse * scatter).sum((-2, -1)) - saturated

    def weight(self, at: Moments) -> Weight:
        return normal_weight(at)

    def sensitivity(self, implied: Moments) -> Sensitivity:
        return super().sensitivity(implied)._replace(groups_are_random=True)

    def residual(self, implied: Moments) -> Moments:
        """The residuals r, such that the gradient is −2Wr. S is taken about the implied means."""
        cov, mean = self.sample.moments.minus(implied)
        return Moments(cov if mean is None else cov + outer(mean), mean)


class QuasiLikelihood(MaximumLikelihood):
    """The normal likelihood as a way to weigh the moments of ordered items.

    It fits their thresholds by least squares.
    """

    def _location_weight(self) -> Tensor:
        """The diagonal weight matrix of the residuals of the means, thresholds and slopes."""
        return torch.diag_embed(self.sample.location_deviations() ** -2)

    def evaluate(self, implied: Moments) -> Evaluation:
        value, gradient, _ = super().evaluate(Moments(implied.cov))
        difference = implied.minus(self.sample.moments).mean
        weight = self._location_weight()
        assert difference is not None
        in_mean = 2 * matvec(weight, difference)
        value = value + (difference * in_mean).sum(-1) / 2

        def metric(accuracy: Accuracy) -> Weight:
            basis = self._metric_at(Moments(implied.cov), accuracy).basis
            return SpectralWeight(basis, 0.5, weight)

        return Evaluation(value, Moments(gradient.cov, in_mean), metric)

    def weight(self, at: Moments) -> Weight:
        return SpectralWeight(whitener(at.cov), 0.5, self._location_weight())

    def residual(self, implied: Moments) -> Moments:
        """The residuals from the polychoric correlations as they were before any repair.

        Repairing an indefinite matrix removes noise that Γ still counts.
        """
        return self.sample.moments._replace(cov=self.sample.unrepaired_cov).minus(implied)


def likelihood_of_moments(sample: Sample) -> MaximumLikelihood:
    """The ML loss of a sample's moments, with divisor n, whatever kind of data gave them."""
    return (MaximumLikelihood if sample.has_likelihood else QuasiLikelihood)(sample.with_ddof(0))
