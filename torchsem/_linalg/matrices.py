"""Small operations on batches of symmetric matrices."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._torch_state import is_opaque, outside_transforms

EPS = torch.finfo(torch.float64).eps
# An eigenvalue of a correlation matrix below this counts as an exact linear dependence.
_MOST_AT_ONCE = 2**14  # Matrices in one `eigh`. cuSOLVER is reported to refuse about twice that.
SINGULAR = 1e-11


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def outer(u: Tensor, v: Tensor | None = None) -> Tensor:
    return u.unsqueeze(-1) * (u if v is None else v).unsqueeze(-2)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def eye_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-2], dtype=matrix.dtype, device=matrix.device)


def correlation(cov: Tensor) -> Tensor:
    return cov * outer(diagonal(cov).rsqrt())


def pick(tensor: Tensor, index: Tensor) -> Tensor:
    """`tensor[..., index]` for a vector of indices; on a batch, several times faster."""
    return tensor.gather(-1, index.expand(*tensor.shape[:-1], -1))


class _Triangle(NamedTuple):
    rows: Tensor
    columns: Tensor
    cells: Tensor  # each distinct entry's place in the flattened matrix
    entries: Tensor  # each cell's place among the distinct entries
    counts: Tensor  # how many cells each entry fills


@functools.lru_cache(8)
def _triangle(side: int, device: torch.device) -> _Triangle:
    rows, columns = np.triu_indices(side)
    entries = np.empty((side, side), np.int64)
    entries[rows, columns] = entries[columns, rows] = np.arange(len(rows))
    arrays = (rows, columns, rows * side + columns, entries.flatten(), 1 + (rows != columns))
    # Kept for later calls, so they must belong to no mode or transform of this one.
    with torch.inference_mode(False), outside_transforms():
        return _Triangle(
            *(torch.as_tensor(array, dtype=torch.int64, device=device) for array in arrays)
        )


def vech_indices(side: int, device: torch.device) -> tuple[Tensor, Tensor]:
    return _triangle(side, device)[:2]


def vech(matrix: Tensor, dual: bool = False) -> Tensor:
    """The distinct entries. With `dual`, off-diagonal ones count twice, as in tr(AB)."""
    triangle = _triangle(matrix.shape[-1], matrix.device)
    entries = pick(matrix.flatten(-2), triangle.cells)
    return entries * triangle.counts if dual else entries


def unvech(entries: Tensor, side: int) -> Tensor:
    return pick(entries, _triangle(side, entries.device).entries).view(
        *entries.shape[:-1], side, side
    )


def finite_or_identity(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Swap out non-finite members, which would make a batched factorisation raise."""
    finite = matrix.sum((-2, -1)).isfinite()
    return torch.where(finite[..., None, None], matrix, eye_like(matrix)), finite


def safe_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh`, with NaN eigenvalues for a non-finite member and no harm to the others."""
    with contextlib.suppress(torch.linalg.LinAlgError):
        return torch.linalg.eigh(matrix)
    matrix, finite = finite_or_identity(matrix)
    values, vectors = torch.linalg.eigh(matrix)
    return values.masked_fill(~finite.unsqueeze(-1), torch.nan), vectors


def pseudo_inverse(matrix: Tensor, least: float = SINGULAR) -> Tensor:
    """Of a symmetric matrix, on the correlation scale, where an eigenvalue below `least` is 0."""
    if not is_opaque(matrix) and matrix.shape[:-2].numel() > _MOST_AT_ONCE:
        parts = matrix.flatten(0, -3).split(_MOST_AT_ONCE)
        return torch.cat([pseudo_inverse(part, least) for part in parts]).view_as(matrix)
    size = diagonal(matrix).detach()
    scale = outer(torch.where(size > 0, size, 1).rsqrt())
    unit = (matrix * scale).nan_to_num()
    # The tolerances are tensors because torch would make them float64, which some devices lack.
    rtol = unit.new_full((), max(least, unit.shape[-1] * torch.finfo(unit.dtype).eps))
    return torch.linalg.pinv(unit, atol=unit.new_zeros(()), rtol=rtol, hermitian=True) * scale


def kernel_factors(kernel: Tensor, tolerance: float) -> list[Tensor]:
    """Vectors cₘ with Σₘ cₘcₘᵀ equal to a positive kernel, entry by entry within `tolerance`.

    This is a pivoted Cholesky factorisation. It stops after a few terms for kernels such
    as 1/(eᵢ + eⱼ), whose rank grows only with the logarithm of the spread of e.
    """
    scale = diagonal(kernel).sqrt()
    unit = (kernel / outer(scale)).nan_to_num(1.0)
    goal = max(tolerance * float(unit.min()), 16 * EPS)
    left = torch.ones_like(scale)
    terms = unit[..., :0, :]
    for _ in range(kernel.shape[-1]):
        size, pivot = left.max(-1, keepdim=True)
        if float(size.max()) <= goal:
            break
        pivot = pivot.unsqueeze(-1)
        column = unit.take_along_dim(pivot, -2) - terms.take_along_dim(pivot, -1).mT @ terms
        column = column * torch.where(size > goal, size.rsqrt(), 0).unsqueeze(-1)
        terms = torch.cat([terms, column], -2)
        left = left - column.squeeze(-2).square()
    return list((terms * scale.unsqueeze(-2)).unbind(-2))


def gram(rows: Tensor) -> Tensor:
    """The inner products of the rows."""
    return rows @ rows.mT


def centre(values: Tensor) -> tuple[Tensor, Tensor]:
    """Centred rows and their mean. Going by way of the first row makes a constant exactly 0."""
    first = values[..., :1, :]
    shifted = values - first
    offset = shifted.mean(-2, keepdim=True)
    return shifted.sub_(offset), (first + offset).squeeze(-2)


def eigenvalues_exceed(cov: Tensor, level: float) -> Tensor:
    """Whether every eigenvalue of the correlation matrix is above `level`."""
    unit, finite = finite_or_identity(correlation(cov))
    return finite & (torch.linalg.cholesky_ex(unit - level * eye_like(unit))[1] == 0)


@functools.lru_cache(8)
def pseudorandom(size: int, count: int, device: torch.device) -> Tensor:
    """(size, count) numbers in [−1, 1] without a pattern, the same on every call."""
    with torch.inference_mode(False):
        index = torch.arange(1, size * count + 1, dtype=torch.float64, device=device)
        return index.square().sin().view(size, count)
