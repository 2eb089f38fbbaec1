"""The squared Bures-Wasserstein (BW) distance d² as an estimator (Bhatia, Jain and Lim, 2019).

S and m are the sample's covariance matrix and means, and Σ and μ are the model's. Shapes are for B
data sets of G groups and p variables. S is factorised once, and each Σ then takes one
eigendecomposition. With S = RRᵀ, RᵀΣR = Q diag(s²) Qᵀ and P = RQ diag(s)^(−1/2),

    d² = tr S + tr Σ − 2 sum(s)        ∂d²/∂Σ = I − PPᵀ

and half the Hessian in Σ is the spectral weight with basis P and kernel 1 / 2(sᵢ + sⱼ).
Means add ‖m − μ‖², which makes it the squared 2-Wasserstein distance between Gaussians.
In the code, `basis` is P and `roots` is s. W is that half Hessian where Σ = S.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchsem._discrepancies.base import Evaluation, ZeroAtFit
from torchsem._discrepancies.weights.base import Weight
from torchsem._discrepancies.weights.bures_weight import BuresWeight, FactorBuresWeight
from torchsem._discrepancies.weights.spectral import KERNEL_TOLERANCE
from torchsem._linalg.distance.bures import distance
from torchsem._linalg.distance.fixed_target import FixedTarget
from torchsem._linalg.distance.transport import Factorised, gradient
from torchsem._linalg.matrices import (
    EPS,
    correlation,
    diagonal,
    eigenvalues_exceed,
    outer,
    safe_eigh,
)
from torchsem._linalg.roots import psd_root
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure

# The factor form treats Σ as low rank plus diagonal. With fewer variables than these, one product
# with the whole basis is faster than its several thin ones.
_FACTOR_FORM_MIN_VARIABLES = 80
_FACTOR_FORM_VARIABLES_PER_FACTOR = 8
# Woodbury's identity magnifies rounding errors by about the condition number of Σ.
_FACTOR_FORM_MAX_CONDITION = 1e5


class BuresWasserstein(ZeroAtFit):
    """The BW loss, F = d²(S, Σ) + ‖m − μ‖²."""

    name = "bw"
    can_be_debiased = True

    @classmethod
    def prepared(cls, sample: Sample) -> Sample:
        """Repair an indefinite S, as polychoric correlations can be. The distance needs that.

        The correlations' negative eigenvalues are set to 0, and the variances are then restored.
        """
        cov, mean = sample.moments
        if sample.is_complete or sample.has_row_likelihood or eigenvalues_exceed(cov, 0).all():
            return sample
        root = psd_root(correlation(cov))[0]
        cov = correlation(root @ root.mT) * outer(diagonal(cov).sqrt())
        return replace(sample, moments=Moments(cov, mean))

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        cov = sample.moments.cov
        self._scale, self._mean_weight = self._scales(sample.moments)
        self.target = FixedTarget.of(cov if self._scale is None else cov * outer(self._scale))

    def _scales(self, sample: Moments) -> tuple[Tensor | None, Tensor | None]:
        """The factor for each variable, and the weight of each mean's squared difference.

        The first is None if the variables are not rescaled, and the second if there are no means.
        """
        if levels := self.sample.level_scales:
            return levels.importance.sqrt(), levels.importance
        return None, None if sample.mean is None else self.sample.location_weights(sample.cov)

    @property
    def variable_scale(self) -> Tensor:
        """What the variables are multiplied by before the distance is taken, (B, G, p)."""
        return torch.ones_like(self.target.variances) if self._scale is None else self._scale

    @cached_property
    def principal_axes(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues, largest first, and eigenvectors of the first group's scaled S."""
        values, vectors = torch.linalg.eigh(self._scaled(self.sample.moments.cov)[0, 0])
        return values.flip(-1).clamp(min=0), vectors.flip(-1)

    def _weight(
        self, basis: Tensor, roots: Tensor, tolerance: float = KERNEL_TOLERANCE
    ) -> BuresWeight:
        """The weight with basis P and roots s, converted from the scaled variables' units."""
        if self._scale is not None:
            basis = basis * self._scale.unsqueeze(-1)
        return BuresWeight(basis, roots, self._mean_weight, tolerance)

    def _scaled(self, cov: Tensor) -> Tensor:
        return cov if self._scale is None else cov * outer(self._scale)

    def evaluate(self, implied: Moments) -> Evaluation:
        return self._evaluation(self.target.factorise(self._scaled(implied.cov)), implied.mean)

    def evaluate_model(self, structure: Structure, m: Matrices) -> Evaluation:
        """`evaluate`, from the loadings and uniquenesses if S is large and singular.

        A singular S has no triangular root to save work with, so a root of Σ is used instead.
        """
        is_plain = structure.r and structure.is_direct and not structure.has_pairs
        if (
            self.target.padding is not None
            and structure.p >= _FACTOR_FORM_MIN_VARIABLES
            and is_plain
        ):
            root, negative = psd_root(m.disturbance_cov.nan_to_num())
            if (negative >= -structure.r * EPS).all() and (m.uniqueness >= 0).all():
                scale = self.variable_scale
                loadings = m.total_loadings @ root * scale.unsqueeze(-1)
                factorised = self.target.factorise_factors(loadings, m.uniqueness.sqrt() * scale)
                return self._evaluation(factorised, m.means if structure.has_means else None)
        return super().evaluate_model(structure, m)

    def _evaluation(self, factorised: Factorised, mean: Tensor | None) -> Evaluation:
        """Add the means' term and the gradient to the distance that `factorised` holds."""
        value, basis, roots = factorised
        sample_mean = self.sample.moments.mean
        in_mean = None
        if mean is not None and sample_mean is not None and self._mean_weight is not None:
            difference = mean - sample_mean
            in_mean = 2 * difference * self._mean_weight
            value = value + (difference * in_mean).sum(-1) / 2
        slope = Moments(self._scaled(gradient(basis)), in_mean)
        return Evaluation(value, slope, lambda accuracy: self._weight(basis, roots, accuracy.value))

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        scale, mean_weight = self._scales(sample)
        units = 1.0 if scale is None else outer(scale)
        value = distance(sample.cov * units, implied.cov * units)
        if sample.mean is None or implied.mean is None or mean_weight is None:
            return value
        return value + ((sample.mean - implied.mean).square() * mean_weight).sum(-1)

    def weight(self, at: Moments) -> BuresWeight:
        cov = self._scaled(at.cov)
        smallest, largest = diagonal(cov).aminmax(dim=-1)
        if (largest > 1e6 * smallest).any():  # `eigh` would lose the small variables.
            return self._weight(*FixedTarget.of(cov).factorise(cov)[1:], tolerance=0.0)
        values, vectors = safe_eigh(cov)
        # W is infinite along a singular direction; this keeps its limit.
        return self._weight(vectors, torch.maximum(values, 1e-9 * smallest.unsqueeze(-1)))

    def weight_of_model(
        self, structure: Structure, m: Matrices, jacobian: Jacobian, at: Moments
    ) -> Weight:
        """W, in its faster factor form if Σ is large, well conditioned and has few factors."""
        dense = self.weight(at)
        p = structure.p
        is_wide = p >= max(
            _FACTOR_FORM_MIN_VARIABLES, _FACTOR_FORM_VARIABLES_PER_FACTOR * structure.r
        )
        if not is_wide or structure.has_pairs or structure.is_mapped:
            return dense
        metric = torch.ones_like(m.uniqueness) if self._scale is None else self._scale**-2
        least = (m.uniqueness / metric).amin(-1).clamp(max=0) + dense.roots.amin(-1) / 2
        if not (dense.roots.amax(-1) < _FACTOR_FORM_MAX_CONDITION * least).all():
            return dense
        return FactorBuresWeight(dense, m, jacobian, metric)

    def curvature(self, implied: Moments) -> Weight:
        return self._weight(*self.target.factorise(self._scaled(implied.cov))[1:])


class ScaledBuresWasserstein(BuresWasserstein):
    """The scale-free BW loss d²(D⁻¹SD⁻¹, D⁻¹ΣD⁻¹), with D each group's standard deviations."""

    name = "bw_scaled"
    depends_on_units = False

    def _scales(self, sample: Moments) -> tuple[Tensor | None, Tensor | None]:
        if levels := self.sample.level_scales:  # A variance at level 2 may be 0.
            noise = levels.typical_cov - self.sample.moments.cov
            weights = levels.importance / diagonal(sample.cov + noise.clone())
            return weights.sqrt(), weights
        deviations = self.sample.location_deviations(sample.cov)
        return diagonal(sample.cov).rsqrt(), None if sample.mean is None else deviations**-2
