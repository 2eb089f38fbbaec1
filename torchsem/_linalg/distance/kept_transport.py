"""d²(S, Σ) near an earlier factorisation, without another eigendecomposition.

The distance is tr S + tr Σ − 2 tr M^½, with M = PᵀSP for any root P of Σ. `factorised` picks the
P that makes M diagonal. While S and Σ stay near those, M stays near its diagonal, with rᵢ² there
and E elsewhere. Then, to first order in E,

    (M^−½)ᵢⱼ = δᵢⱼ / rᵢ − Eᵢⱼ / (rᵢrⱼ(rᵢ + rⱼ))        ∂d²/∂S = I − P M^−½ Pᵀ

Every tensor has the groups first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.distance.covariance_root import CholeskyRoot, FactorRoot
from torchsem._linalg.matrices import EPS, diagonal, safe_eigh
from torchsem._linalg.structured.factor_cov import FactorCov

# A singular Σ is taken as a limit: with this share of each variance added, it has an inverse root.
_LEAST_UNIQUENESS = 1e-10
_ROUNDINGS = 4  # What storing S, or the eigendecomposition, can move an eigenvalue by.
_VARIABLES_PER_FACTOR = 4  # With fewer, `FactorRoot` is no faster than a Cholesky factor.
_LEAST_PIVOT = 1e-6  # Of M's norm. With a smaller one, a float32 `eigh` is not worth trying.
_LARGEST_SPREAD = 1e-2  # Of what a float32 factorisation leaves off the diagonal, squared.
_TINY = 1e-30


class Factorised(NamedTuple):
    """The last four are the slopes of 2 tr M^½ in Σ = UCUᵀ + diag(d), and that d."""

    basis: Tensor  # P
    projected: Tensor  # M
    rounding: Tensor  # for each rᵢ², the size below which it is noise
    in_loadings: Tensor
    in_core: Tensor
    in_diagonal: Tensor
    diagonal: Tensor


def _root_of(cov: FactorCov) -> FactorRoot | CholeskyRoot:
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
    """For Σ in float64. `stored_eps` is the precision that S was kept in."""
    root, is_float32 = _root_of(cov), sample.dtype == torch.float32 and sample.is_cpu
    if rough := _in_float32(sample, root.float()) if is_float32 else None:
        basis, projected, dual, weighted_dual = rough
        rounding = _rounding(sample, basis, stored_eps)
    else:
        squares, vectors = safe_eigh(root.congruence(sample := sample.double()))
        basis, dual = root.bases(vectors)
        rounding = _rounding(sample, basis, stored_eps) + _ROUNDINGS * EPS * squares[..., -1:]
        squares = squares.masked_fill(squares < rounding, 0)
        projected, weighted_dual = squares.diag_embed(), dual * squares.sqrt().unsqueeze(-2)
    # The gradient in Σ is I − P⁻ᵀM^½P⁻¹, which is `weighted_dual` times `dual`ᵀ.
    mapped = (weighted_dual @ (dual.mT @ cov.loadings.to(dual.dtype))).double()
    in_loadings, in_core = 2 * mapped @ cov.core, cov.loadings.mT @ mapped
    in_diagonal = weighted_dual.mul_(dual).sum(-1).double()
    return Factorised(basis, projected, rounding, in_loadings, in_core, in_diagonal, cov.diagonal)


def _in_float32(sample: Tensor, root: FactorRoot | CholeskyRoot) -> tuple[Tensor, ...] | None:
    """P, M, P⁻ᵀ and P⁻ᵀM^½ by a float32 `eigh`, which on a CPU takes half the time.

    Its vectors leave a small E, which the expansion corrects. None if E is not small.
    """
    rough = root.congruence(sample)
    lower, failed = torch.linalg.cholesky_ex(rough)
    pivots = diagonal(lower).amin(-1).square()
    if not ((failed == 0) & (pivots > _LEAST_PIVOT * torch.linalg.matrix_norm(rough))).all():
        return None
    basis, dual = root.bases(torch.linalg.eigh(rough)[1])
    projected = basis.mT @ (sample @ basis)
    r = diagonal(projected).sqrt()
    slopes = _slopes(projected, r)
    if not (slopes.square().sum(-1) / r.square()).max() < _LARGEST_SPREAD:
        return None
    return basis, projected, dual, (dual @ slopes).addcmul_(dual, r.unsqueeze(-2))


def _slopes(projected: Tensor, r: Tensor) -> Tensor:
    """Eᵢⱼ / (rᵢ + rⱼ), which is M^½ off its diagonal."""
    slopes = r.unsqueeze(-1) + r.unsqueeze(-2)
    torch.div(projected, slopes, out=slopes)
    diagonal(slopes).zero_()
    return slopes


def _rounding(sample: Tensor, basis: Tensor, eps: float) -> Tensor:
    return _ROUNDINGS * eps * (diagonal(sample).unsqueeze(-2) @ basis.square()).squeeze(-2) + _TINY


def linear_in_model(at: Factorised, cov: FactorCov) -> Tensor:
    """2 tr M^½ as a function of Σ, to first order and but for a constant, (G,).

    It is linear in the root of d and not in d, as the true one is near d = 0. So the gradient of
    the distance stays bounded, and pulls back a uniqueness that has moved too far.
    """
    product = at.diagonal * cov.diagonal
    own = torch.where(at.diagonal > 0, 2 * product.clamp(min=_TINY).sqrt(), cov.diagonal)
    common = (at.in_loadings * cov.loadings).sum((1, 2)) + (at.in_core * cov.core).sum((1, 2))
    return common + (at.in_diagonal * own).sum(1)


def near_diagonal(
    projected: Tensor, rounding: Tensor, rows: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """tr M^½, and `rows` times M^−½. The rows are among those that M is the covariance of.

    A batch can bring directions that the past hardly had, and E is then not small. Both answers
    are therefore damped, in ways that agree with the expansion where it holds.
    """
    squares = diagonal(projected).clamp(min=0)
    r = squares.maximum(rounding).sqrt()
    slopes = _slopes(projected, r)
    mapped = None if rows is None else _times_inverse_root(rows, r, slopes)
    spread = (slopes.mul_(projected) @ (2 / r).unsqueeze(-1)).squeeze(-1) / r.square()
    return (squares / r * _mean_root(spread)).sum(-1), mapped


def _times_inverse_root(rows: Tensor, r: Tensor, slopes: Tensor) -> Tensor:
    """The tangent of c^−½ at c = 1 turns negative from c = 3 on, and would reverse the gradient.

    So each row takes the tangent at its own Rayleigh quotient c of the scaled M.
    """
    r = r.unsqueeze(-2)
    leading = rows / r
    correction = (leading @ slopes).div_(r)
    lengths = torch.linalg.vector_norm(leading, dim=-1, keepdim=True).square().clamp(min=_TINY)
    excess = (2 * (correction * leading).sum(-1, keepdim=True) / lengths).clamp(min=0)
    scale = (1 + excess).rsqrt() / (1 + excess)
    return leading.mul_((1 + 1.5 * excess) * scale).addcmul_(correction, scale, value=-1)


def _mean_root(variance: Tensor) -> Tensor:
    """The mean of √c, for eigenvalues c with mean 1 and this variance v.

    It is 1 − v/8 for a small v, and v^−½ for a large one, where most eigenvalues are 0. In between
    it is within 2% of the value under the Marchenko-Pastur law.
    """
    return (1 + variance * (1 - 3 / (4 + variance.square()))).rsqrt()
