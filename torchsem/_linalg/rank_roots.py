"""Low-rank square roots of singular covariance matrices, by Cholesky in place of `eigh`.

M is one (p, p) float64 matrix on the CPU that was stored in float32, so its zero eigenvalues are
blurred by float32 rounding. A root is an R, (p, rank), with RRᵀ = M up to that rounding. A pivot is
the square of a diagonal entry of a Cholesky factor: the variance of a variable given those before
it.
"""

import math

import torch
from torch import Tensor

from torchsem._linalg.matrices import outer

_EPS = torch.finfo(torch.float32).eps
# A pivot adds to the rank if it is this many times the most that rounding can move an eigenvalue.
_CLEAR_GAP = 30
# A pivot above this share of its variable's variance is surely real. Rounding leaves less, with up
# to thousands of variables.
_SOUND_PIVOT = 1e-3
_FEW_DEPENDENT = 4  # If at most this many last variables are dependent, try without pivoting.
# The variables to pivot among at once. LAPACK factors a block this small on one thread. With a
# larger one, SciPy's threads would compete with torch's.
_BLOCK = 64
_LEAST_OF_LARGEST = 0.05  # A pivot below this share of the largest waits for a later block.


def is_sound(matrix: Tensor, root: Tensor, failed: Tensor) -> bool:
    """Whether M clearly has full rank, from the `root` and `failed` that `cholesky_ex` gave."""
    return not failed and bool((root.diagonal().square() > _SOUND_PIVOT * matrix.diagonal()).all())


def rank_root(matrix: Tensor, root: Tensor, failed: Tensor) -> Tensor | None:
    """A root R of M, (p, rank), or None if rounding leaves the rank unclear.

    `root` and `failed` are what `cholesky_ex` returned for M. `failed` is 0 on success, and
    otherwise the position, counted from 1, of the first pivot that was not positive.
    """
    noise = 2 * _EPS * float(torch.linalg.matrix_norm(matrix))  # Rounding's effect on eigenvalues.
    p = len(matrix)
    if is_sound(matrix, root, failed):
        return root
    if not 0 < noise < math.inf:
        return None
    pivots = root.diagonal()[: int(failed) - 1 if failed else p].square()
    rank = int((pivots > _CLEAR_GAP * noise).cumprod(0).sum())
    if rank == p:
        return root
    if rank >= p - _FEW_DEPENDENT:  # LayerNorm, for example, makes just the last one dependent.
        leading = root[:rank, :rank]
        dependent_rows = torch.linalg.solve_triangular(
            leading, matrix[:rank, rank:], upper=False
        ).mT
        if _leaves_rounding(matrix[rank:, rank:], leading, dependent_rows, noise):
            return torch.cat([leading, dependent_rows])
    root, order = _pivoted(matrix, _CLEAR_GAP * noise)
    rest = torch.ones(p, dtype=torch.bool, device="cpu").index_fill(0, order, False).nonzero()[:, 0]
    is_clear = len(order) and _leaves_rounding(
        matrix[rest][:, rest], root[order], root[rest], noise
    )
    return root if is_clear else None


def _leaves_rounding(block: Tensor, leading: Tensor, dependent_rows: Tensor, noise: float) -> bool:
    """Whether a candidate root explains all of M but for rounding, whose size is `noise`.

    `leading` is the root's triangular rows, for the independent variables, and `dependent_rows` is
    the rest. `block` is M's submatrix for the dependent variables. The test is that M has no more
    than `noise` of variance along the unit vectors to which the root gives none.
    """
    weights = torch.linalg.solve_triangular(leading.mT, dependent_rows.mT, upper=True)
    null_vector_norms = (1 + weights.square().sum(0)).sqrt()
    return bool(
        torch.linalg.norm(
            block.addmm(dependent_rows, dependent_rows.mT, alpha=-1) / outer(null_vector_norms)
        )
        <= noise
    )


def _pivoted(matrix: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """A Cholesky factorisation that takes the largest pivots first, and stops at pivots of `least`.

    Returns the root, (p, rank), with its rows in M's order, and the indices of the variables that
    served as pivots, (rank,). The root's rows at those indices form a lower triangle.
    """
    from scipy.linalg.lapack import dpstrf

    rows = torch.empty_like(matrix)  # Rᵀ, filled in from the top.
    remaining = matrix.diagonal().clone()  # Each variable's variance given the pivots so far.
    order = torch.zeros(0, dtype=torch.int64, device="cpu")
    while (largest := float(remaining.max())) > least:
        candidates = remaining.topk(min(_BLOCK, len(remaining) - len(order))).indices
        done_rows = rows[: len(order)]
        remainder = matrix[candidates].addmm_(done_rows[:, candidates].mT, done_rows, alpha=-1)
        block = remainder[:, candidates].numpy(force=True)
        packed, pivots, count, _ = dpstrf(block, max(least, _LEAST_OF_LARGEST * largest), True)
        if not count:
            break
        taken = torch.from_numpy(pivots[:count] - 1).long()  # LAPACK counts from 1.
        lower = torch.from_numpy(packed)
        new_rows = torch.linalg.solve_triangular(
            lower[:count, :count], remainder[taken], upper=False
        )
        rows[len(order) : len(order) + count] = new_rows
        order = torch.cat([order, candidates[taken]])
        remaining = remaining.sub_(new_rows.square().sum(0)).index_fill_(0, order, -math.inf)
    return rows[: len(order)].mT, order
