"""GLS, ULS and DWLS: δᵀWδ with a W that the sample fixes. All follow lavaan's definitions."""

import torch
from torch import Tensor

from torchsem._data.influence import Influence, flat_rows
from torchsem._data.sample import Moments, Sample
from torchsem._discrepancies.base import Discrepancy, Evaluation
from torchsem._discrepancies.likelihood import normal_weight
from torchsem._discrepancies.spectral import SpectralWeight
from torchsem._discrepancies.weights import DenseWeight, DiagonalWeight, Weight
from torchsem._linalg.matrices import diagonal, eye_like, inverse_and_logdet, matvec, outer
from torchsem.errors import OptionError

# A moment with less than this share of its usual sampling variance would swamp the others.
_CONSTANT = 1e-4


def _generalised(inverse: Tensor, difference: Moments) -> tuple[Tensor, Moments]:
    pulled = inverse @ difference.cov @ inverse
    value = (pulled * difference.cov).sum((-2, -1)) / 2
    if difference.mean is None:
        return value, Moments(pulled)
    in_mean = matvec(inverse, difference.mean)
    return value + (in_mean * difference.mean).sum(-1), Moments(pulled, 2 * in_mean)


class GeneralisedLeastSquares(Discrepancy):
    """½ tr (S⁻¹(S − Σ))² + (m − μ)ᵀ S⁻¹ (m − μ)."""

    name = "gls"
    ddof = 1
    normal_theory = True
    robust_test = "scaled"
    _batched = ("_inverse",)

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._inverse = inverse_and_logdet(sample.moments.cov)[0]

    def evaluate(self, implied: Moments) -> Evaluation:
        value, gradient = _generalised(self._inverse, implied.minus(self.sample.moments))
        return Evaluation(value, gradient, lambda _: self.weight(implied))

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        return _generalised(inverse_and_logdet(sample.cov)[0], implied.minus(sample))[0]

    def weight(self, at: Moments) -> Weight:
        return normal_weight(self.sample.moments)

    curvature = weight  # type: ignore[assignment]

    def normal_cov(self, at: Moments) -> Tensor:
        return self.sample.moments.cov


class UnweightedLeastSquares(Discrepancy):
    """The sum of squares of the distinct residual moments."""

    name = "uls"
    ddof = 1
    depends_on_units = True
    takes_ordered = True
    _batched = ("_weights",)

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._weights = self._diagonal()

    def _diagonal(self) -> Tensor:
        """An ordered item's variance is 1 by definition, and is not a moment to fit."""
        cov, mean = self.sample.moments
        is_item = cov.new_tensor([name in self.sample.thresholds for name in self.sample.names])
        ones = None if mean is None else torch.ones_like(mean)
        return Moments((1 - torch.diag(is_item)).expand_as(cov), ones).flat()

    def _metric(self, implied: Moments) -> Weight:
        """W with half its weight on the variances, which needs no dense Jacobian."""
        means = None if implied.mean is None else torch.ones_like(implied.mean)
        return SpectralWeight(eye_like(implied.cov).expand_as(implied.cov), 0.5, means)

    def evaluate(self, implied: Moments) -> Evaluation:
        difference = implied.minus(self.sample.moments).flat()
        pulled = difference * self._weights
        gradient = Moments.from_flat(2 * pulled, implied.cov.shape[-1], dual=True)
        return Evaluation((difference * pulled).sum(-1), gradient, lambda _: self._metric(implied))

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        return (implied.minus(sample).flat().square() * self._weights).sum(-1)

    def weight(self, at: Moments) -> Weight:
        return DiagonalWeight(self._weights)

    curvature = weight  # type: ignore[assignment]


class DiagonallyWeightedLeastSquares(UnweightedLeastSquares):
    """Each squared residual over its moment's sampling variance: lavaan's WLSMV."""

    name = "dwls"
    robust_test = "scaled_shifted"
    needs_rows = True
    depends_on_units = False

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        return self.sample.score_influence or self.sample.influence

    def _diagonal(self) -> Tensor:
        sample = self.sample
        if self.influence is None:
            raise OptionError('estimator="dwls" takes its weights from the rows, so it needs data.')
        means = sample.moments.mean is not None
        variances = torch.stack([flat_rows(x, means).square().mean(-2) for x in self.influence], 1)
        # The variance of a variable with two equally common values does not vary to first order.
        # Any positive weight gives a valid fit, so such a moment gets that of uncorrelated data.
        spread = sample.location_deviations().square() if means else None
        usual = Moments(outer(diagonal(sample.moments.cov)), spread).flat()
        return super()._diagonal() / torch.where(variances < _CONSTANT * usual, usual, variances)

    def _metric(self, implied: Moments) -> Weight:
        return self.weight(implied)


class PatternWeightedLeastSquares(UnweightedLeastSquares):
    """For moments from incomplete rows: δᵀWδ, with W their expected information at `at`."""

    def __init__(self, sample: Sample, at: Moments) -> None:
        assert sample.patterns is not None and sample.center is not None
        self.sample, size = sample, at.flat().shape[-1]
        groups = zip(sample.patterns, at.cov[0], sample.center, strict=True)
        blocks = [patterns.information(cov, mean, expected=True) for patterns, cov, mean in groups]
        self._weight = DenseWeight(torch.stack(blocks)[None, :, :size, :size])

    def evaluate(self, implied: Moments) -> Evaluation:
        difference = implied.minus(self.sample.moments).flat()
        pulled = self._weight.apply(difference.unsqueeze(-2)).squeeze(-2)
        gradient = Moments.from_flat(2 * pulled, implied.cov.shape[-1], dual=True)
        return Evaluation((difference * pulled).sum(-1), gradient, lambda _: self._weight)

    def weight(self, at: Moments) -> Weight:
        return self._weight
