"""Normal-theory maximum likelihood, for complete rows and for rows with gaps."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.checks import SINGULAR, eigenvalues_exceed
from torchsem._data.influence import Influence
from torchsem._data.sample import Moments, Sample
from torchsem._discrepancies.base import Accuracy, Discrepancy, Evaluation
from torchsem._discrepancies.spectral import SpectralWeight
from torchsem._discrepancies.weights import DenseWeight, DiagonalWeight, Weight
from torchsem._linalg.matrices import diagonal, inverse_and_logdet, matvec, outer, whitener


def normal_weight(at: Moments) -> SpectralWeight:
    """Γ⁻¹ for normal data with these moments."""
    basis = whitener(at.cov)
    return SpectralWeight(basis, 0.5, None if at.mean is None else basis @ basis.mT)


class MaximumLikelihood(Discrepancy):
    """log |Σ| − log |S| + tr SΣ⁻¹ − p + (m − μ)ᵀ Σ⁻¹ (m − μ)."""

    name = "ml"
    normal_theory = True
    robust_test = "scaled"
    _batched = ("_saturated",)

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._saturated = self._saturated_deviance()

    def _saturated_deviance(self) -> Tensor:
        cov = self.sample.moments.cov
        return inverse_and_logdet(cov)[1] + cov.shape[-1]

    def _counts(self) -> list[float]:
        """Observed values a row, in each group."""
        return [len(self.sample.names)] * len(self.sample.counts)

    def log_likelihood(self, value: Tensor) -> Tensor:
        """From the loss, (B,)."""
        deviance = self._saturated + math.log(2 * math.pi) * value.new_tensor(self._counts())
        return -self.sample.n * (value + deviance @ self.sample.shares) / 2

    def evaluate(self, implied: Moments) -> Evaluation:
        inverse, logdet = inverse_and_logdet(implied.cov)
        scatter, difference = self.sample.moments.cov, self.sample.moments.minus(implied).mean
        product = inverse @ (scatter if difference is None else scatter + outer(difference))
        gradient = Moments(
            inverse - product @ inverse,
            None if difference is None else -2 * matvec(inverse, difference),
        )
        value = logdet + diagonal(product).sum(-1) - self._saturated

        def metric(accuracy: Accuracy) -> Weight:
            if accuracy is not Accuracy.NEWTON:
                return normal_weight(implied)
            # Σ⁻¹SΣ⁻¹ in place of Σ⁻¹ gives the curvature to first order in S − Σ.
            basis = inverse @ torch.linalg.cholesky_ex(scatter)[0]
            return SpectralWeight(basis, 0.5, None if difference is None else inverse)

        return Evaluation(value, gradient, metric)

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        inverse, logdet = inverse_and_logdet(implied.cov)
        difference = sample.minus(implied).mean
        scatter = sample.cov if difference is None else sample.cov + outer(difference)
        saturated = inverse_and_logdet(sample.cov)[1] + sample.cov.shape[-1]
        return logdet + (inverse * scatter).sum((-2, -1)) - saturated

    def weight(self, at: Moments) -> Weight:
        return normal_weight(at)


class QuasiLikelihood(MaximumLikelihood):
    """The normal likelihood as a way to weigh any moments, whatever gave them.

    It also takes a singular S, where its value is off by a constant, and ordered items, whose
    thresholds it fits by least squares.
    """

    def _saturated_deviance(self) -> Tensor:
        cov = self.sample.moments.cov
        regular = eigenvalues_exceed(cov, SINGULAR)
        self._is_regular = bool(regular.all())
        independent = diagonal(cov).log().sum(-1) + cov.shape[-1]
        return torch.where(regular, super()._saturated_deviance(), independent)

    def evaluate(self, implied: Moments) -> Evaluation:
        if not self.sample.thresholds:
            found = super().evaluate(implied)
            return (
                found if self._is_regular else found._replace(metric=lambda _: self.weight(implied))
            )
        value, gradient, _ = super().evaluate(Moments(implied.cov))
        difference = implied.minus(self.sample.moments).mean
        assert difference is not None
        in_mean = 2 * difference / self.sample.location_deviations().square()
        value = value + (difference * in_mean).sum(-1) / 2
        return Evaluation(value, Moments(gradient.cov, in_mean), lambda _: self.weight(implied))

    def weight(self, at: Moments) -> Weight:
        if not self.sample.thresholds:
            return normal_weight(at)
        return SpectralWeight(whitener(at.cov), 0.5, self.sample.location_deviations() ** -2)


def _net_of_means(slopes: Tensor, information: Tensor, size: int) -> Tensor:
    """Derivatives in the first `size` moments, when the others follow to their best values."""
    if size == information.shape[-1]:
        return slopes
    following = torch.linalg.solve(information[..., size:, size:], information[..., size:, :size])
    return slopes[..., :size] - slopes[..., size:] @ following


class FullInformation(MaximumLikelihood):
    """The likelihood ratio against the saturated model, each row with the values it has.

    It holds one problem. Without a mean structure the means are the best ones for each Σ.
    """

    observed_information = True

    def __init__(self, sample: Sample) -> None:
        assert sample.patterns is not None and sample.saturated is not None
        self._patterns, self._moments = sample.patterns, sample.saturated
        super().__init__(sample)

    @property
    def is_efficient(self) -> bool:
        return True

    def _each(self, method: str, at: Moments, *more: bool) -> list:
        means = at.mean
        if means is None:
            pairs = zip(self._patterns, at.cov[0], strict=True)
            means = torch.stack([patterns.best_mean(cov) for patterns, cov in pairs])[None]
        groups = zip(self._patterns, at.cov[0], means[0], strict=True)
        return [getattr(patterns, method)(cov, mean, *more) for patterns, cov, mean in groups]

    def _deviance(self, at: Moments) -> list[Tensor]:
        return [torch.stack(part)[None] for part in zip(*self._each("deviance", at), strict=True)]

    def _saturated_deviance(self) -> Tensor:
        return self._deviance(self._moments)[0]

    def _counts(self) -> list[float]:
        return [float((each.shares * each.seen.sum(1)).sum()) for each in self._patterns]

    def evaluate(self, implied: Moments) -> Evaluation:
        value, in_cov, in_mean = self._deviance(implied)
        gradient = Moments(in_cov, None if implied.mean is None else in_mean)
        return Evaluation(value - self._saturated, gradient, lambda _: normal_weight(implied))

    def weight(self, at: Moments) -> Weight:
        # Only at the saturated moments is the observed information sure to be positive.
        return self.curvature(self.sample.moments)

    def normal_cov(self, at: Moments) -> Tensor:
        return self.sample.moments.cov

    def curvature(self, implied: Moments) -> Weight:
        information = torch.stack(self._each("information", implied))
        size = implied.flat().shape[-1]
        return DenseWeight(_net_of_means(information[:, :size], information, size)[None])

    def sensitivity(self, implied: Moments) -> tuple[Weight, tuple[Influence, ...]]:
        scores = self._each("row_scores", implied)
        if implied.mean is None:
            pairs = zip(scores, self._each("information", implied), strict=True)
            scores = [_net_of_means(*pair, implied.flat().shape[-1]) for pair in pairs]
        assert self.sample.influence is not None
        rows = (
            replace(own, values=values[None])  # type: ignore[type-var]
            for own, values in zip(self.sample.influence, scores, strict=True)
        )
        return DiagonalWeight(torch.ones_like(implied.flat())), tuple(rows)

    def goodness_of_fit(self, implied: Moments) -> Tensor:
        """Each group's GFI, (1, G)."""
        return torch.stack(self._each("goodness_of_fit", implied, implied.mean is not None))[None]
