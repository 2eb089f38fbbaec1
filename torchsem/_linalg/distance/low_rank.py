"""d²(S, Σ) and its gradients in one pass, for Σ = FFᵀ + diag(ψ). Not for autograd.

With S = RᵀR, where R is the centred rows or a Cholesky factor, and M = RΣRᵀ = Q diag(s²) Qᵀ,

    P = diag(s)^(−1/2) QᵀR        ∂d²/∂Σ = I − PᵀP        ∂d²/∂S = I − (PᵀP)⁻¹

Σ is never formed. A pass checks its own accuracy, by one read from the device, and gives nothing
where that is in doubt. `low_rank_float32` has the passes for large float32 problems.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import centre, gram

# In float64, this ratio of M's extreme eigenvalues leaves the gradient eight digits.
_LEAST_RATIO = 1e-8
# In float32, the estimated error may be this share of the value and of each gradient's norm.
TOLERANCE = 1e-3
FLOAT32_EPS = torch.finfo(torch.float32).eps
_TINY = 1e-25  # Below this, float32 products are near underflow.
_norm = torch.linalg.vector_norm


class LowRank(NamedTuple):
    common: Tensor  # F
    diagonal: Tensor  # ψ


class Pass(NamedTuple):
    value: Tensor
    in_data: Tensor | None  # the gradient in the rows, or in S if that was given
    times_common: Tensor  # ∂d²/∂Σ times F, which is half the gradient in F
    in_diagonal: Tensor


class Past(NamedTuple):
    """What a batch is blended with under momentum."""

    cov: Tensor  # as the loss sees it
    mean: Tensor
    weight: float  # the batch's


class ScaledRows(NamedTuple):
    """Rows made ready, so that S = valuesᵀ values, or with a past the blend of the two."""

    values: Tensor
    mean: Tensor
    norms: Tensor | None  # what each centred column was divided by, if it was standardised
    past: Past | None = None
    products: Tensor | None = None  # valuesᵀ values, if there is a past

    @staticmethod
    def of(
        x: Tensor, standardize: bool, dtype: torch.dtype, past: Past | None = None
    ) -> "ScaledRows":
        values, mean = centre(x if x.dtype == dtype else x.to(dtype))
        norms = (values * values).sum(0).sqrt_() if standardize else None
        if past is not None and norms is None:  # The mixture also has the change in the mean.
            values.add_(mean - past.mean, alpha=(1 - past.weight) ** 0.5)
        values = values.mul_(x.shape[0] ** -0.5) if norms is None else values.div_(norms)
        return ScaledRows(values, mean, norms, past, None if past is None else values.mT @ values)

    @property
    def are_few(self) -> bool:
        """Whether they are a smaller R than the Cholesky factor is."""
        return self.past is None and self.values.shape[0] <= self.values.shape[1]

    @property
    def weight(self) -> float:
        return 1.0 if self.past is None else self.past.weight

    def cov(self) -> Tensor:
        """S."""
        if self.past is None or self.products is None:
            return gram(self.values.mT)
        return self.past.cov.to(self.products.dtype).lerp(self.products, self.weight)

    def pulled_back(self, half: Tensor) -> Tensor:
        """The gradient in x, from half that in `values` before any weight."""
        if self.norms is not None:  # A column's length cannot change.
            along = (half * self.values).sum(0)
            return half.addcmul_(self.values, along, value=-1).mul_(2 * self.weight / self.norms)
        count = half.shape[0]
        if self.past is not None:
            half.add_(half.sum(0), alpha=((1 - self.weight) ** 0.5 - 1) / count)
        return half.mul_(2 * self.weight * count**-0.5)


def in_data(data: ScaledRows | Tensor, transport: Tensor) -> Tensor:
    """The gradient in the rows or in S, where ∂d²/∂S = I − transport."""
    if isinstance(data, ScaledRows):
        return data.pulled_back(data.values.addmm(data.values, transport, alpha=-1))
    transport.neg_().diagonal().add_(1)
    return transport


def direct_pass(data: ScaledRows | Tensor, cov: LowRank, with_data: bool) -> Pass | None:
    """All in one dtype. `data` is rows or S, and its gradient is computed if `with_data`."""
    common, diagonal = cov
    few = data if isinstance(data, ScaledRows) and data.are_few else None
    try:
        if few is not None:
            root = few.values
        else:
            sample = data.cov() if isinstance(data, ScaledRows) else data
            lower, failed = torch.linalg.cholesky_ex(sample)
            root = lower.mT
        projected = root @ common
        product = ((root * diagonal) @ root.mT).addmm_(projected, projected.mT)
        squares, vectors = torch.linalg.eigh(product)
    except torch.linalg.LinAlgError:
        return None
    if few is not None:  # Centring leaves one eigenvalue that is zero but for rounding.
        squares, vectors = squares[1:], vectors[:, 1:]
    s = squares.sqrt_()
    turn = vectors.mul_(s.rsqrt()).mT
    basis, along, gradient = turn @ root, turn @ projected, None
    if with_data and few is not None:
        image = (basis * diagonal).addmm_(along, common.mT)  # PΣ
        gradient = few.pulled_back(root.addmm(vectors, image, alpha=-1))
    elif with_data:
        other = torch.linalg.solve_triangular(root, vectors * s, upper=True)
        gradient = in_data(data, gram(other))
    times_common = torch.addmm(common, basis.mT, along, alpha=-1)
    in_diagonal = torch.rsub(basis.square_().sum(0), 1)
    sizes = [
        _norm(root),
        _norm(common),
        diagonal.sum(),
        _norm(in_diagonal),
        s[0] if few else failed,
    ]
    of_rows, of_common, of_diagonal, of_gradient, failure, *roots = torch.cat(
        [torch.stack(sizes), s]
    ).tolist()
    traces = of_rows * of_rows, of_common * of_common + of_diagonal
    value, least, most = sum(traces) - 2 * sum(roots), roots[0] * roots[0], roots[-1] * roots[-1]
    if not (math.isfinite(value) and least > _LEAST_RATIO * most and (few or not failure)):
        return None
    if root.dtype == torch.float32:
        # The transport map's relative error comes from `eigh`, and from rounding S if it is formed.
        # The factors were set so that the estimate is above every error seen in a sweep.
        error = most / least / 2 if few else (most + math.prod(traces) / len(roots)) / least / 3
        # Near a fit each result is a small difference, which magnifies that.
        magnified = max(
            error * math.sqrt(sum(traces) / 2 / max(value, _TINY)),
            error * math.sqrt(diagonal.shape[0] / len(roots)) / max(of_gradient, _TINY),
            (8 * sum(traces) + 2 * most / roots[0]) / max(value, _TINY),
        )
        if not (FLOAT32_EPS * magnified < TOLERANCE and least > _TINY):
            return None
    return Pass(s.new_full((), max(value, 0)), gradient, times_common, in_diagonal)
