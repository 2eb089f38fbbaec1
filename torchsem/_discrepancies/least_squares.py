"""GLS, ULS and DWLS: δᵀWδ with a W that the sample fixes. All follow lavaan's definitions."""

import torch
from torch import Tensor

from torchsem._data.influence import Influence, flat_rows
from torchsem._data.sample import Moments, Sample
from torchsem._discrepancies.base import Discrepancy, Evaluation
from torchsem._discrepancies.likelihood import normal_weight
from torchsem._discrepancies.spectral import SpectralWeight
from torchsem._discrepancies.weights import DiagonalWeight, Weight
from torchsem._linalg.matrices import diagonal, eye_like, inverse_and_logdet, matvec, vech
from torchsem.errors import DataError, OptionError


def _generalised(inverse: Tensor, gap: Moments) -> tuple[Tensor, Moments]:
    pulled = inverse @ gap.cov @ inverse
    value = (pulled * gap.cov).sum((-2, -1)) / 2
    if gap.mean is None:
        return value, Moments(pulled)
    in_mean = matvec(inverse, gap.mean)
    return value + (in_mean * gap.mean).sum(-1), Moments(pulled, 2 * in_mean)


class GeneralisedLeastSquares(Discrepancy):
    """½ tr (S⁻¹(S − Σ))² + (m − μ)ᵀ S⁻¹ (m − μ)."""

    name = "gls"
    ddof = 1
    normal_theory = True
    _batched = ("_inverse",)

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._inverse = inverse_and_logdet(sample.moments.cov)[0]

    def evaluate(self, implied: Moments) -> Evaluation:
        value, slope = _generalised(self._inverse, implied.minus(self.sample.moments))
        return Evaluation(value, slope, lambda _: self.weight(implied))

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
        return torch.ones_like(self.sample.moments.flat())

    def _metric(self, implied: Moments) -> Weight:
        """W with half its weight on the variances, which needs no dense Jacobian."""
        means = None if implied.mean is None else torch.ones_like(implied.mean)
        return SpectralWeight(eye_like(implied.cov).expand_as(implied.cov), 0.5, means)

    def evaluate(self, implied: Moments) -> Evaluation:
        gap = implied.minus(self.sample.moments).flat()
        pulled = gap * self._weights
        slope = Moments.from_flat(2 * pulled, implied.cov.shape[-1], dual=True)
        return Evaluation((gap * pulled).sum(-1), slope, lambda _: self._metric(implied))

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
        # An ordered item's variance is 1 by definition, and is not a moment to fit.
        is_item = variances.new_tensor([name in sample.thresholds for name in sample.names])
        known = torch.zeros_like(variances[0, 0], dtype=torch.bool)
        known[: len(is_item) * (len(is_item) + 1) // 2] = vech(torch.diag(is_item)) > 0
        spread = diagonal(sample.moments.cov)
        size = vech(spread.unsqueeze(-1) * spread.unsqueeze(-2))
        exact = (variances[..., : size.shape[-1]] < 1e-14 * size) & ~known[: size.shape[-1]]
        if len(variances) == 1 and exact.any():
            raise DataError(
                "A sample moment has no sampling variance, so DWLS cannot weight it. A variable "
                "with two equally common values does this; list it in ordered=."
            )
        return torch.where(known, 0, 1 / variances)

    def _metric(self, implied: Moments) -> Weight:
        return self.weight(implied)
