"""An approximate Bures-Wasserstein distance d²(S, Σ) that reuses an earlier eigendecomposition.

`BWLoss(refresh=k)` calls `factorised` every k steps, and the cheap `near_diagonal` and
`linear_in_model` at every step. S is the running covariance of the features, and Σ the model's.

The distance is tr S + tr Σ − 2 tr M^½, with M = PᵀSP for any root P of Σ (PPᵀ = Σ). `factorised`
picks the P that makes M diagonal. While S and Σ stay near their values at that time, M stays nearly
diagonal. Call its diagonal entries rᵢ², and the rest E. Then, to first order in E,

    (M^−½)ᵢⱼ = δᵢⱼ / rᵢ − Eᵢⱼ / (rᵢrⱼ(rᵢ + rⱼ))        ∂d²/∂S = I − P M^−½ Pᵀ

Every tensor's first dimension is the G groups, and p is the number of features.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.distance.covariance_root import CholeskyRoot, FactorRoot
from torchsem._linalg.matrices import EPS, diagonal, safe_eigh
from torchsem._linalg.structured.factor_cov import FactorCov

# A singular Σ is taken as a limit: with this share of each variance added, it has an inverse root.
_LEAST_UNIQUENESS = 1e-10
_ROUNDINGS = 4  # Storing S, or `eigh`, can move an eigenvalue by this many rounding errors.
_VARIABLES_PER_FACTOR = 4  # With fewer, `FactorRoot` is no faster than a Cholesky factor.
# If a Cholesky pivot of M is below this share of M's norm, a float32 `eigh` is not worth trying.
_LEAST_PIVOT = 1e-6
# A float32 factorisation is accepted if, in each row of M^½, the sum of squares off the diagonal is
# below this share of the square on it.
_LARGEST_SPREAD = 1e-2
_TINY = 1e-30  # Keeps divisors and the arguments of square roots above 0, in float32 too.


class Factorised(NamedTuple):
    """What is kept from one eigendecomposition, for a `FactorCov` Σ = UCUᵀ + diag(d)."""

    basis: Tensor  # P, (G, p, p)
    projected: Tensor  # M, (G, p, p)
    rounding: Tensor  # for each rᵢ², the size below which it is noise, (G, p)
    in_loadings: Tensor  # the gradient of 2 tr M^½ in U
    in_core: Tensor  # its gradient in C
    in_diagonal: Tensor  # its gradient in d
    diagonal: Tensor  # the d at which those gradients were taken


def _root_of(cov: FactorCov) -> FactorRoot | CholeskyRoot:
    """A root of Σ with its diagonal slightly raised: a `FactorRoot` if that is valid and faster."""
    variances = cov.variances()
    least = _LEAST_UNIQUENESS * variances.where(variances > 0, variances.amax(-1, keepdim=True))
    cov = cov._replace(diagonal=cov.diagonal + least + _TINY)
    p, r = cov.loadings.shape[-2:]
    if _VARIABLES_PER_FACTOR * r <= p:
        core_root, failed = torch.linalg.cholesky_ex(cov.core)
        common = cov.loadings @ core_root
        if (failed == 0).all() & (cov.diagonal > 0).all() & common.isfinite().all():
            return FactorRoot(common, cov.diagonal)
    return CholeskyRoot(cov.dense())


def factorised(sample: Tensor, cov: FactorCov, stored_eps: float) -> Factorised:
    """Diagonalise M for S = `sample`, (G, p, p), and Σ = `cov`, which must be in float64.

    `stored_eps` is the precision that S was kept in.
    """
    root = _root_of(cov)
    is_float32 = sample.dtype == torch.float32 and sample.is_cpu
    float32_result = _in_float32(sample, root.float()) if is_float32 else None
    if float32_result:
        basis, projected, dual, weighted_dual = float32_result
        rounding = _rounding(sample, basis, stored_eps)
    else:
        sample = sample.double()
        squares, vectors = safe_eigh(root.congruence(sample))
        basis, dual = root.bases(vectors)
        rounding = _rounding(sample, basis, stored_eps) + _ROUNDINGS * EPS * squares[..., -1:]
        squares = squares.masked_fill(squares < rounding, 0)
        projected = squares.diag_embed()
        weighted_dual = dual * squares.sqrt().unsqueeze(-2)
    # The gradient of 2 tr M^½ in Σ is P⁻ᵀM^½P⁻¹, which is `weighted_dual @ dual.mT`.
    mapped_loadings = (weighted_dual @ (dual.mT @ cov.loadings.to(dual.dtype))).double()
    in_loadings = 2 * mapped_loadings @ cov.core
    in_core = cov.loadings.mT @ mapped_loadings
    in_diagonal = weighted_dual.mul_(dual).sum(-1).double()
    return Factorised(basis, projected, rounding, in_loadings, in_core, in_diagonal, cov.diagonal)


def _in_float32(sample: Tensor, root: FactorRoot | CholeskyRoot) -> tuple[Tensor, ...] | None:
    """Compute P, M, P⁻ᵀ and P⁻ᵀM^½ by a float32 `eigh`, which on a CPU takes half the time.

    Its inexact eigenvectors leave a small E, which the first-order expansion corrects. Returns None
    if E is not small.
    """
    product = root.congruence(sample)
    lower, failed = torch.linalg.cholesky_ex(product)
    pivots = diagonal(lower).amin(-1).square()
    if not ((failed == 0) & (pivots > _LEAST_PIVOT * torch.linalg.matrix_norm(product))).all():
        return None
    basis, dual = root.bases(torch.linalg.eigh(product)[1])
    projected = basis.mT @ (sample @ basis)
    r = diagonal(projected).sqrt()
    off_diagonal = _root_off_diagonal(projected, r)
    if not (off_diagonal.square().sum(-1) / r.square()).max() < _LARGEST_SPREAD:
        return None
    return basis, projected, dual, (dual @ off_diagonal).addcmul_(dual, r.unsqueeze(-2))


def _root_off_diagonal(projected: Tensor, r: Tensor) -> Tensor:
    """M^½ off its diagonal, to first order: Eᵢⱼ / (rᵢ + rⱼ), with zeros on the diagonal."""
    off_diagonal = r.unsqueeze(-1) + r.unsqueeze(-2)
    torch.div(projected, off_diagonal, out=off_diagonal)
    diagonal(off_diagonal).zero_()
    return off_diagonal


def _rounding(sample: Tensor, basis: Tensor, eps: float) -> Tensor:
    """How far rounding S to the precision `eps` can move each diagonal entry of M, (G, p)."""
    return _ROUNDINGS * eps * (diagonal(sample).unsqueeze(-2) @ basis.square()).squeeze(-2) + _TINY


def linear_in_model(kept: Factorised, cov: FactorCov) -> Tensor:
    """2 tr M^½ as a function of Σ = `cov`, to first order about `kept` and up to a constant, (G,).

    The function is linear in √d and not in d, as the true one is near d = 0. So the gradient of the
    distance stays bounded, and pulls back a uniqueness d that has moved too far.
    """
    product = kept.diagonal * cov.diagonal
    # With d₀ the kept diagonal, 2√(d₀d) has the slope 1 at d = d₀.
    unique = torch.where(kept.diagonal > 0, 2 * product.clamp(min=_TINY).sqrt(), cov.diagonal)
    common = (kept.in_loadings * cov.loadings).sum((1, 2)) + (kept.in_core * cov.core).sum((1, 2))
    return common + (kept.in_diagonal * unique).sum(1)


def near_diagonal(
    projected: Tensor, rounding: Tensor, rows: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Approximate tr M^½, (G,), and `rows` times M^−½, for a nearly diagonal M = `projected`.

    `rows`, (G, n, p) or None, is in the basis P, and is among the rows that M is the covariance of.
    `rounding` is the field of `Factorised`.

    A batch can bring directions that earlier batches hardly had, and E is then not small. Both
    results are therefore damped, in ways that agree with the expansion where it holds.
    """
    squares = diagonal(projected).clamp(min=0)
    r = squares.maximum(rounding).sqrt()
    off_diagonal = _root_off_diagonal(projected, r)
    mapped = None if rows is None else _times_inverse_root(rows, r, off_diagonal)
    # To second order, tr M^½ is Σ rᵢ(1 − spreadᵢ / 8).
    spread = (off_diagonal.mul_(projected) @ (2 / r).unsqueeze(-1)).squeeze(-1) / r.square()
    return (squares / r * _mean_root(spread)).sum(-1), mapped


def _times_inverse_root(rows: Tensor, r: Tensor, off_diagonal: Tensor) -> Tensor:
    """Approximate `rows` times M^−½, by a first-order expansion that cannot change sign.

    Scale M to a unit diagonal. The plain expansion replaces c^−½, for its eigenvalues c, by the
    tangent at c = 1. That turns negative from c = 3 on, and would reverse the gradient. So each row
    takes the tangent at its own Rayleigh quotient c = 1 + `excess` of the scaled M.
    """
    r = r.unsqueeze(-2)
    leading = rows / r
    correction = (leading @ off_diagonal).div_(r)
    squared_lengths = (
        torch.linalg.vector_norm(leading, dim=-1, keepdim=True).square().clamp(min=_TINY)
    )
    excess = (2 * (correction * leading).sum(-1, keepdim=True) / squared_lengths).clamp(min=0)
    scale = (1 + excess).rsqrt() / (1 + excess)
    return leading.mul_((1 + 1.5 * excess) * scale).addcmul_(correction, scale, value=-1)


def _mean_root(variance: Tensor) -> Tensor:
    """Approximate the mean of √c, over eigenvalues c that have mean 1 and this variance v.

    The result is 1 − v/8 for a small v, and v^−½ for a large one, where most eigenvalues are 0. In
    between it is within 2% of the value under the Marchenko-Pastur law.
    """
    return (1 + variance * (1 - 3 / (4 + variance.square()))).rsqrt()
