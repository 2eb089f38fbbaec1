"""Square roots of positive semidefinite matrices, (..., p, p), that may be singular.

A root of M is any R with RRᵀ = M, and need not be symmetric. Use `psd_root` when any root will do,
and `triangular_root` when it must be triangular or differentiable. A pivot is the square of a
diagonal entry of a Cholesky factor: the variance of a variable given those before it.
"""

import torch
from torch import Tensor

from torchsem._linalg.matrices import EPS, diagonal, outer
from torchsem._torch_state import is_opaque

# The typical top eigenvalue of a large correlation matrix. Rounding errors are relative to it.
_USUAL_LARGEST_EIGENVALUE = 10
# A pivot counts as zero if it is within this many rounding errors of its variable's variance.
_ROUNDINGS = {torch.float64: 1e4, torch.float32: 10.0}


def rounding_level(like: Tensor) -> float:
    """The share of a variance below which a pivot counts as zero, in the dtype of `like`."""
    return _ROUNDINGS[like.dtype] * torch.finfo(like.dtype).eps


def psd_root(matrix: Tensor, eps: float = EPS) -> tuple[Tensor, Tensor]:
    """A root R of M, and a measure (...) of how indefinite M is.

    The measure is M's smallest eigenvalue over its largest in size, or 0 if none is negative. `eps`
    is the precision that M was stored in.

    Cholesky keeps small variables accurate beside large ones, so it is used where every pivot is
    well above rounding. Otherwise R comes from `eigh`. Eigenvalues that are negative or at the
    level of rounding are then set to exactly zero: a square root would turn 1e-16 into 1e-8.
    """
    root, failed = torch.linalg.cholesky_ex(matrix)
    # The second bound grows with p because a dependence among all p variables leaves a pivot that
    # is p times its eigenvalue, which rounding has already moved away from 0.
    least_pivot_share = max(eps**0.6, _USUAL_LARGEST_EIGENVALUE * EPS * matrix.shape[-1] ** 2)
    is_sound = (failed == 0) & (diagonal(root).square() > least_pivot_share * diagonal(matrix)).all(
        -1
    )
    if not matrix.is_meta and is_sound.all():
        return root, matrix.new_zeros(is_sound.shape)
    values, vectors = torch.linalg.eigh(matrix)
    largest = values.abs().amax(-1, keepdim=True)
    noise = max(matrix.shape[-1] * EPS, 2 * eps) * largest
    spectral_root = vectors * torch.where(values > noise, values, 0).sqrt().unsqueeze(-2)
    negative = (values[..., :1] / largest).nan_to_num().squeeze(-1).clamp(max=0)
    return torch.where(is_sound[..., None, None], root, spectral_root), negative


def graded_root(matrix: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """`psd_root` for variables of very different sizes, computed on the correlation scale.

    The variables are factorised in the given `order`, (..., p), and the root's rows come back in
    the original order. With the largest variances first, the SVD of a product of two such roots
    keeps even its smallest singular values accurate.
    """
    deviations = diagonal(matrix).abs().sqrt()
    deviations = torch.where(deviations > 0, deviations, 1).unsqueeze(-1)
    correlations = matrix / (deviations * deviations.mT)
    rows = order.unsqueeze(-1)
    root, negative = psd_root(correlations.take_along_dim(rows, -2).take_along_dim(rows.mT, -1))
    return root.take_along_dim(rows.argsort(-2), -2) * deviations, negative


def triangular_root(cov: Tensor) -> Tensor:
    """A differentiable lower triangular L with LLᵀ = `cov`, which may be singular.

    If torch's Cholesky fails, or tracing hides whether it did, L is built a column at a time. A
    pivot that is negative, or zero but for rounding, then gives a column of zeros.
    """
    if not is_opaque(cov):
        root, failed = torch.linalg.cholesky_ex(cov)
        if not failed.any():
            return root
    level = rounding_level(cov)
    variances = diagonal(cov).detach().abs()
    columns = []
    # Row j marks the entries of L's column j that are on or below the diagonal.
    below = torch.ones(cov.shape[-2:], dtype=torch.bool, device=cov.device).triu()
    for j in range(cov.shape[-1]):
        pivot = cov[..., j, j : j + 1]
        is_positive = pivot > level * variances[..., j : j + 1]
        scale = torch.where(is_positive, pivot, 1).rsqrt() * is_positive
        columns.append(cov[..., j] * scale * below[j])
        cov = cov - outer(columns[-1])
    return torch.stack(columns, -1) if columns else cov


def root_or_nan(cov: Tensor) -> Tensor:
    """`triangular_root`, but all NaN for a matrix that is clearly indefinite and so has no root."""
    root = triangular_root(cov)
    rounding = rounding_level(cov) ** 0.5 * outer(diagonal(cov).abs().sqrt())
    is_indefinite = ((cov - root @ root.mT).abs() > rounding).flatten(-2).any(-1)
    return root * torch.where(is_indefinite, torch.nan, 1)[..., None, None]
