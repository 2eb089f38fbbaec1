"""The Bures-Wasserstein distance d²(S, Σ) to a factor model, with its gradients, in one pass.

This is the fast path of a training step, and does not use autograd. S is the covariance of a batch
of n rows and p features. The model's Σ = FFᵀ + diag(ψ), with F of shape (p, r), is never formed.

Write S = RᵀR, where R is the scaled, centred rows if n ≤ p, and otherwise a Cholesky factor. With
the eigendecomposition M = RΣRᵀ = Q diag(s²) Qᵀ and P = diag(s)^(−1/2) QᵀR,

    d² = tr S + tr Σ − 2 Σ s        ∂d²/∂Σ = I − PᵀP        ∂d²/∂S = I − (PᵀP)⁻¹

PᵀP is the optimal transport map from Σ to S. A pass checks its own accuracy, with one read from the
device, and returns None if that is in doubt, so that the caller can take a safer route.
`low_rank_float32` has the passes for large float32 problems.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import centre, gram

# The least ratio of M's smallest eigenvalue to its largest. In float64 it leaves the gradient eight
# digits.
_LEAST_RATIO = 1e-8
# In float32, the estimated error may be this share of the value and of each gradient's norm.
TOLERANCE = 1e-3
FLOAT32_EPS = torch.finfo(torch.float32).eps
_TINY = 1e-25  # Below this, float32 products are near underflow.
_norm = torch.linalg.vector_norm


class LowRank(NamedTuple):
    """The model's covariance Σ = FFᵀ + diag(ψ)."""

    common: Tensor  # F, (p, r)
    diagonal: Tensor  # ψ, (p,)


class Pass(NamedTuple):
    """The result of a pass: d² and its gradients."""

    value: Tensor  # d²
    in_data: Tensor | None  # the gradient in the raw rows, or in S if that was given; if asked for
    times_common: Tensor  # ∂d²/∂Σ times F, which is half the gradient in F
    in_diagonal: Tensor  # the gradient in ψ


class Past(NamedTuple):
    """The running moments of earlier batches, which a loss with momentum blends with this batch."""

    cov: Tensor  # (p, p), already standardised if the loss standardises
    mean: Tensor  # (p,)
    weight: float  # the new batch's weight in the blend. The past has 1 − weight.


class ScaledRows(NamedTuple):
    """A batch of rows, centred and scaled so that valuesᵀ values is its covariance or correlation.

    Without a `past`, that matrix is S. With one, S is its blend with the past covariance.
    """

    values: Tensor  # (n, p)
    mean: Tensor  # the raw rows' mean, (p,)
    norms: Tensor | None  # what each centred column was divided by, if it was standardised
    past: Past | None = None
    products: Tensor | None = None  # valuesᵀ values, if there is a past

    @staticmethod
    def of(
        x: Tensor, standardize: bool, dtype: torch.dtype, past: Past | None = None
    ) -> "ScaledRows":
        """Prepare the raw rows `x`, (n, p), in `dtype`. With `standardize`, S is of z-scores."""
        values, mean = centre(x if x.dtype == dtype else x.to(dtype))
        norms = (values * values).sum(0).sqrt_() if standardize else None
        if past is not None and norms is None:
            # The covariance of a mixture also has a term for the difference between its means.
            values.add_(mean - past.mean, alpha=(1 - past.weight) ** 0.5)
        values = values.mul_(x.shape[0] ** -0.5) if norms is None else values.div_(norms)
        return ScaledRows(values, mean, norms, past, None if past is None else values.mT @ values)

    @property
    def are_few(self) -> bool:
        """Whether the rows themselves serve as R: there is no past, and n ≤ p."""
        return self.past is None and self.values.shape[0] <= self.values.shape[1]

    @property
    def weight(self) -> float:
        """This batch's weight in S."""
        return 1.0 if self.past is None else self.past.weight

    def cov(self) -> Tensor:
        """The covariance S, (p, p), blended with the past if there is one."""
        if self.past is None or self.products is None:
            return gram(self.values.mT)
        return self.past.cov.to(self.products.dtype).lerp(self.products, self.weight)

    def pulled_back(self, half: Tensor) -> Tensor:
        """Carry a gradient back through the scaling and the blend, to the raw rows, (n, p).

        `half` is `values` times ∂d²/∂S, and is overwritten. Without a past, that is half the
        gradient in `values`.
        """
        if self.norms is not None:  # Each column has length 1, so remove the part along it.
            radial_part = (half * self.values).sum(0)
            return half.addcmul_(self.values, radial_part, value=-1).mul_(
                2 * self.weight / self.norms
            )
        count = half.shape[0]
        if self.past is not None:
            half.add_(half.sum(0), alpha=((1 - self.weight) ** 0.5 - 1) / count)
        return half.mul_(2 * self.weight * count**-0.5)


def in_data(data: ScaledRows | Tensor, transport: Tensor) -> Tensor:
    """The gradient of d² in the raw rows, or in S if `data` is S.

    `transport` is the map from S to Σ, so that ∂d²/∂S = I − transport. It may be overwritten.
    """
    if isinstance(data, ScaledRows):
        return data.pulled_back(data.values.addmm(data.values, transport, alpha=-1))
    transport.neg_().diagonal().add_(1)
    return transport


def direct_pass(data: ScaledRows | Tensor, cov: LowRank, with_data: bool) -> Pass | None:
    """Compute d² and its gradients, all in the inputs' dtype. None if they may be inaccurate.

    `data` is the rows, or S itself. The gradient in `data` is computed only if `with_data`.
    """
    common, diagonal = cov
    few_rows = data if isinstance(data, ScaledRows) and data.are_few else None
    try:
        if few_rows is not None:
            root = few_rows.values
        else:
            sample = data.cov() if isinstance(data, ScaledRows) else data
            lower, failed = torch.linalg.cholesky_ex(sample)
            root = lower.mT
        projected = root @ common
        product = ((root * diagonal) @ root.mT).addmm_(projected, projected.mT)
        squares, vectors = torch.linalg.eigh(product)
    except torch.linalg.LinAlgError:
        return None
    if few_rows is not None:  # Centring leaves one eigenvalue that is zero but for rounding.
        squares, vectors = squares[1:], vectors[:, 1:]
    s = squares.sqrt_()
    scaled_vectors = vectors.mul_(s.rsqrt()).mT  # From here on, `vectors` is Q diag(s)^(−1/2).
    basis = scaled_vectors @ root  # P
    basis_common = scaled_vectors @ projected  # PF
    gradient = None
    if with_data and few_rows is not None:
        image = (basis * diagonal).addmm_(basis_common, common.mT)  # PΣ
        gradient = few_rows.pulled_back(root.addmm(vectors, image, alpha=-1))
    elif with_data:
        inverse_basis = torch.linalg.solve_triangular(root, vectors * s, upper=True)  # P⁻¹
        gradient = in_data(data, gram(inverse_basis))
    times_common = torch.addmm(common, basis.mT, basis_common, alpha=-1)
    in_diagonal = torch.rsub(basis.square_().sum(0), 1)
    # Read all that the value and the checks need from the device at once.
    scalars = [
        _norm(root),
        _norm(common),
        diagonal.sum(),
        _norm(in_diagonal),
        s[0]
        if few_rows
        else failed,  # Few rows need no Cholesky factor, so s[0] only fills the place.
    ]
    root_norm, common_norm, diagonal_sum, gradient_norm, failure, *s_values = torch.cat(
        [torch.stack(scalars), s]
    ).tolist()
    traces = root_norm * root_norm, common_norm * common_norm + diagonal_sum
    value = sum(traces) - 2 * sum(s_values)
    smallest, largest = (
        s_values[0] * s_values[0],
        s_values[-1] * s_values[-1],
    )  # M's extreme eigenvalues.
    if not (
        math.isfinite(value) and smallest > _LEAST_RATIO * largest and (few_rows or not failure)
    ):
        return None
    if root.dtype == torch.float32:
        # The transport map's relative error comes from `eigh`, and from rounding S if it is formed.
        # It is in units of float32's eps. The constants are empirical: they put the estimate above
        # every error seen in a sweep of test problems.
        error = (
            largest / smallest / 2
            if few_rows
            else (largest + math.prod(traces) / len(s_values)) / smallest / 3
        )
        # When Σ is near S, each result is a small difference of large terms, which magnifies it.
        magnified = max(
            error * math.sqrt(sum(traces) / 2 / max(value, _TINY)),
            error * math.sqrt(diagonal.shape[0] / len(s_values)) / max(gradient_norm, _TINY),
            (8 * sum(traces) + 2 * largest / s_values[0]) / max(value, _TINY),
        )
        if not (FLOAT32_EPS * magnified < TOLERANCE and smallest > _TINY):
            return None
    return Pass(s.new_full((), max(value, 0)), gradient, times_common, in_diagonal)
