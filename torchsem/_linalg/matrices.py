"""Small operations on matrices, most of them symmetric, that the whole library shares.

Matrices are in the last two dimensions and vectors in the last one. Any dimensions before those are
a batch.
"""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._torch_state import is_opaque, outside_transforms

EPS = torch.finfo(torch.float64).eps
# An eigenvalue of a correlation matrix below this counts as an exact linear dependence.
SINGULAR = 1e-11
# The most matrices that `pseudo_inverse` takes at once. cuSOLVER's `eigh` is reported to refuse
# about twice as many.
_MOST_AT_ONCE = 2**14


def diagonal(matrix: Tensor) -> Tensor:
    """A view of each matrix's diagonal. Writing to it changes the matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def outer(u: Tensor, v: Tensor | None = None) -> Tensor:
    """The outer product uvᵀ, or uuᵀ without `v`."""
    return u.unsqueeze(-1) * (u if v is None else v).unsqueeze(-2)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def eye_like(matrix: Tensor) -> Tensor:
    """One identity matrix, without batch dimensions, with as many rows as `matrix`."""
    return torch.eye(matrix.shape[-2], dtype=matrix.dtype, device=matrix.device)


def correlation(cov: Tensor) -> Tensor:
    return cov * outer(diagonal(cov).rsqrt())


def pick(tensor: Tensor, index: Tensor) -> Tensor:
    """`tensor[..., index]` for a vector of indices, but several times faster on a batch."""
    return tensor.gather(-1, index.expand(*tensor.shape[:-1], -1))


class _Triangle(NamedTuple):
    """Index tables between a symmetric matrix's cells and the entries of its `vech`."""

    rows: Tensor  # each entry's row, in the upper triangle
    columns: Tensor  # each entry's column
    cells: Tensor  # each entry's position in the flattened matrix
    entries: Tensor  # for each cell of the flattened matrix, the entry that it holds
    counts: Tensor  # how many cells each entry fills: 1 on the diagonal, and 2 off it


@functools.lru_cache(8)
def _triangle(side: int, device: torch.device) -> _Triangle:
    rows, columns = np.triu_indices(side)
    entries = np.empty((side, side), np.int64)
    entries[rows, columns] = entries[columns, rows] = np.arange(len(rows))
    arrays = (rows, columns, rows * side + columns, entries.flatten(), 1 + (rows != columns))
    # The tensors are cached, so they must not be tied to the inference mode or the `torch.func`
    # transform that this call happens to run under.
    with torch.inference_mode(False), outside_transforms():
        return _Triangle(
            *(torch.as_tensor(array, dtype=torch.int64, device=device) for array in arrays)
        )


def vech_indices(side: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The row and the column of each entry of `vech`, with row ≤ column."""
    return _triangle(side, device)[:2]


def vech(matrix: Tensor, dual: bool = False) -> Tensor:
    """The p(p + 1) / 2 distinct entries of a symmetric matrix: its upper triangle, row by row.

    With `dual`, the off-diagonal entries are doubled, so that the dot product of
    `vech(A, dual=True)` and `vech(B)` is tr(AB).
    """
    triangle = _triangle(matrix.shape[-1], matrix.device)
    entries = pick(matrix.flatten(-2), triangle.cells)
    return entries * triangle.counts if dual else entries


def unvech(entries: Tensor, side: int) -> Tensor:
    """The symmetric matrix, (..., side, side), whose `vech` is `entries`."""
    return pick(entries, _triangle(side, entries.device).entries).view(
        *entries.shape[:-1], side, side
    )


def finite_or_identity(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Replace each matrix that has a NaN or an infinity by I. Also return which were finite.

    One such matrix would otherwise make a factorisation of the whole batch raise.
    """
    finite = matrix.sum((-2, -1)).isfinite()
    return torch.where(finite[..., None, None], matrix, eye_like(matrix)), finite


def safe_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, but a non-finite matrix gets NaN eigenvalues in place of an exception.

    The other matrices in the batch are unaffected.
    """
    with contextlib.suppress(torch.linalg.LinAlgError):
        return torch.linalg.eigh(matrix)
    matrix, finite = finite_or_identity(matrix)
    values, vectors = torch.linalg.eigh(matrix)
    return values.masked_fill(~finite.unsqueeze(-1), torch.nan), vectors


def pseudo_inverse(matrix: Tensor, least: float = SINGULAR) -> Tensor:
    """A generalised inverse of a symmetric matrix, whose rank does not depend on the units.

    The matrix is scaled to a unit diagonal, pseudo-inverted and scaled back. On that scale, an
    eigenvalue whose size is below `least` times the largest counts as 0.
    """
    if not is_opaque(matrix) and matrix.shape[:-2].numel() > _MOST_AT_ONCE:
        parts = matrix.flatten(0, -3).split(_MOST_AT_ONCE)
        return torch.cat([pseudo_inverse(part, least) for part in parts]).view_as(matrix)
    variances = diagonal(matrix).detach()
    scale = outer(torch.where(variances > 0, variances, 1).rsqrt())
    scaled = (matrix * scale).nan_to_num()
    # If the tolerances were Python floats, torch would make them float64, which some devices lack.
    rtol = scaled.new_full((), max(least, scaled.shape[-1] * torch.finfo(scaled.dtype).eps))
    return torch.linalg.pinv(scaled, atol=scaled.new_zeros(()), rtol=rtol, hermitian=True) * scale


def kernel_factors(kernel: Tensor, tolerance: float) -> list[Tensor]:
    """A few vectors cₘ, (..., n) each, whose outer products cₘcₘᵀ sum to about `kernel`.

    `kernel`, (..., n, n), is positive semidefinite with positive entries, and `tolerance` bounds
    the relative error of each entry. The method is a pivoted Cholesky factorisation that stops
    early. It needs few terms for kernels such as 1/(eᵢ + eⱼ), whose numerical rank grows only with
    the logarithm of the spread of the positive numbers e.
    """
    scale = diagonal(kernel).sqrt()
    scaled = (kernel / outer(scale)).nan_to_num(1.0)
    goal = max(tolerance * float(scaled.min()), 16 * EPS)
    remaining = torch.ones_like(scale)  # The diagonal of what the terms so far leave unexplained.
    terms = scaled[..., :0, :]
    for _ in range(kernel.shape[-1]):
        largest, pivot = remaining.max(-1, keepdim=True)
        if float(largest.max()) <= goal:
            break
        pivot = pivot.unsqueeze(-1)
        column = scaled.take_along_dim(pivot, -2) - terms.take_along_dim(pivot, -1).mT @ terms
        column = column * torch.where(largest > goal, largest.rsqrt(), 0).unsqueeze(-1)
        terms = torch.cat([terms, column], -2)
        remaining = remaining - column.squeeze(-2).square()
    return list((terms * scale.unsqueeze(-2)).unbind(-2))


def gram(rows: Tensor) -> Tensor:
    """The matrix of inner products between the rows: XXᵀ for X = `rows`."""
    return rows @ rows.mT


def centre(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows, (..., n, p), with their column means subtracted, and those means, (..., p).

    The first row is subtracted first, so that a constant column becomes exactly 0.
    """
    first = values[..., :1, :]
    shifted = values - first
    offset = shifted.mean(-2, keepdim=True)
    return shifted.sub_(offset), (first + offset).squeeze(-2)


def eigenvalues_exceed(cov: Tensor, level: float) -> Tensor:
    """Whether every eigenvalue of the correlation matrix of `cov` is above `level`, (...).

    The answer is False for a non-finite matrix, or one with a variance that is not positive.
    """
    correlations, finite = finite_or_identity(correlation(cov))
    return finite & (
        torch.linalg.cholesky_ex(correlations - level * eye_like(correlations))[1] == 0
    )


@functools.lru_cache(8)
def pseudorandom(size: int, count: int, device: torch.device) -> Tensor:
    """A (size, count) float64 matrix of patternless numbers in [−1, 1], the same on every call.

    No random generator is used. The result is cached, so do not change it in place.
    """
    with torch.inference_mode(False), outside_transforms():  # As in `_triangle`.
        index = torch.arange(1, size * count + 1, dtype=torch.float64, device=device)
        return index.square().sin().view(size, count)
