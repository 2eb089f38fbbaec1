"""Square roots of matrices that may be singular.

`psd_root` is any R with RRᵀ = M. `triangular_root` is the one that coordinates and autograd need.
"""

import torch
from torch import Tensor

from torchsem._linalg.matrices import EPS, diagonal, outer
from torchsem._torch_state import is_opaque

_USUAL_LARGEST_EIGENVALUE = 10  # Of a large correlation matrix. Rounding is relative to it.
# A variance given the other variables, within this many roundings of zero, is zero.
_ROUNDINGS = {torch.float64: 1e4, torch.float32: 10.0}


def rounding_level(like: Tensor) -> float:
    return _ROUNDINGS[like.dtype] * torch.finfo(like.dtype).eps


def psd_root(matrix: Tensor, eps: float = EPS) -> tuple[Tensor, Tensor]:
    """R with RRᵀ = M, and M's smallest eigenvalue over its largest where that is negative.

    Cholesky keeps small variables accurate beside large ones, so it is used where it is
    safe. Otherwise eigenvalues at the level of rounding, `eps`, are set to exactly zero:
    their square roots would turn 1e-16 into 1e-8.
    """
    root, failed = torch.linalg.cholesky_ex(matrix)
    # A dependence among all p variables leaves a pivot p times its eigenvalue.
    least = max(eps**0.6, _USUAL_LARGEST_EIGENVALUE * EPS * matrix.shape[-1] ** 2)
    sound = (failed == 0) & (diagonal(root).square() > least * diagonal(matrix)).all(-1)
    if not matrix.is_meta and sound.all():
        return root, matrix.new_zeros(sound.shape)
    values, vectors = torch.linalg.eigh(matrix)
    largest = values.abs().amax(-1, keepdim=True)
    noise = max(matrix.shape[-1] * EPS, 2 * eps) * largest
    spectral = vectors * torch.where(values > noise, values, 0).sqrt().unsqueeze(-2)
    negative = (values[..., :1] / largest).nan_to_num().squeeze(-1).clamp(max=0)
    return torch.where(sound[..., None, None], root, spectral), negative


def graded_root(matrix: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """`psd_root` on the correlation scale, with the variables taken in this order.

    With the largest first, the SVD of a product of two such roots keeps even its smallest
    values accurate.
    """
    deviations = diagonal(matrix).abs().sqrt()
    deviations = torch.where(deviations > 0, deviations, 1).unsqueeze(-1)
    unit, rows = matrix / (deviations * deviations.mT), order.unsqueeze(-1)
    root, negative = psd_root(unit.take_along_dim(rows, -2).take_along_dim(rows.mT, -1))
    return root.take_along_dim(rows.argsort(-2), -2) * deviations, negative


def triangular_root(cov: Tensor) -> Tensor:
    """A lower triangular L with LLᵀ = cov. A pivot that is not above 0 gives a column of zeros."""
    if not is_opaque(cov):
        root, failed = torch.linalg.cholesky_ex(cov)
        if not failed.any():
            return root
    level, variances, columns = rounding_level(cov), diagonal(cov).detach().abs(), []
    below = torch.ones(cov.shape[-2:], dtype=torch.bool, device=cov.device).triu()
    for j in range(cov.shape[-1]):
        pivot = cov[..., j, j : j + 1]
        counts = pivot > level * variances[..., j : j + 1]
        scale = torch.where(counts, pivot, 1).rsqrt() * counts
        columns.append(cov[..., j] * scale * below[j])
        cov = cov - outer(columns[-1])
    return torch.stack(columns, -1) if columns else cov


def root_or_nan(cov: Tensor) -> Tensor:
    """`triangular_root`, or NaN if the matrix is clearly indefinite."""
    root = triangular_root(cov)
    rounding = rounding_level(cov) ** 0.5 * outer(diagonal(cov).abs().sqrt())
    is_left = ((cov - root @ root.mT).abs() > rounding).flatten(-2).any(-1)
    return root * torch.where(is_left, torch.nan, 1)[..., None, None]
