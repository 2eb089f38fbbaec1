"""Generalised least squares (GLS), by lavaan's definition (Browne, 1974).

S and m are the sample's covariance matrix and means, and Σ and μ are the model's.
"""

from torch import Tensor

from torchsem._discrepancies.base import Evaluation
from torchsem._discrepancies.normal_theory import NormalTheory
from torchsem._discrepancies.weights.base import Weight
from torchsem._discrepancies.weights.spectral import normal_weight
from torchsem._linalg.cholesky import inverse_and_logdet
from torchsem._linalg.matrices import matvec
from torchsem._moments.checks import why_singular
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._wording import option
from torchsem.errors import DataError


def _value_and_gradient(inverse: Tensor, difference: Moments) -> tuple[Tensor, Moments]:
    """The GLS loss and its gradient in Σ and μ, from S⁻¹ and the differences Σ − S and μ − m."""
    weighted = inverse @ difference.cov @ inverse
    value = (weighted * difference.cov).sum((-2, -1)) / 2
    if difference.mean is None:
        return value, Moments(weighted)
    in_mean = matvec(inverse, difference.mean)
    return value + (in_mean * difference.mean).sum(-1), Moments(weighted, 2 * in_mean)


class GeneralisedLeastSquares(NormalTheory):
    """The GLS loss, F = ½ tr[(S⁻¹(S − Σ))²] + (m − μ)ᵀ S⁻¹ (m − μ)."""

    name = "gls"
    ddof = 1

    @classmethod
    def accepts(cls, sample: Sample) -> Tensor:
        return ~sample.is_singular & (not any(stage.is_on_boundary for stage in sample.stages))

    @classmethod
    def prepared(cls, sample: Sample) -> Sample:
        if not cls.accepts(sample).all():
            cause = why_singular(sample) if sample.is_singular.any() else "its estimate is singular"
            raise DataError(
                f"GLS needs the inverse of the sample covariance, but {cause}. Use "
                f'fewer variables, or {option("estimator", "ml")} or "bw".'
            )
        return sample

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._inverse = inverse_and_logdet(sample.moments.cov)[0]

    def evaluate(self, implied: Moments) -> Evaluation:
        value, gradient = _value_and_gradient(self._inverse, implied.minus(self.sample.moments))
        return Evaluation(value, gradient, lambda _: self.weight(implied))

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        return _value_and_gradient(inverse_and_logdet(sample.cov)[0], implied.minus(sample))[0]

    def weight(self, at: Moments) -> Weight:
        return normal_weight(self.sample.moments)

    curvature = weight  # type: ignore[assignment]

    def normal_cov(self, at: Moments) -> Tensor:
        return self.sample.moments.cov
