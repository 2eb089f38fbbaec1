"""Roots R, (p, rank), of singular matrices that were stored in float32, without an `eigh`.

Each is for one float64 matrix on the CPU, and gives nothing unless the rank is clear.
"""

import math

import torch
from torch import Tensor

from torchsem._linalg.matrices import outer

_EPS = torch.finfo(torch.float32).eps
_CLEAR_GAP = 30  # A pivot counts if it is so many times what rounding can do to an eigenvalue.
_SOUND_PIVOT = 1e-3  # Of its variance. Rounding leaves less, up to thousands of variables.
_FEW_DEPENDENT = 4  # So few dependent variables need no pivoting.
# LAPACK factors so small a block on one thread. With more, SciPy's threads would fight torch's.
_BLOCK = 64
_LEAST_OF_LARGEST = 0.05  # A pivot below this share of the largest waits for a later block.


def is_sound(matrix: Tensor, root: Tensor, failed: Tensor) -> bool:
    """Whether a Cholesky factorisation shows that the matrix has full rank."""
    return not failed and bool((root.diagonal().square() > _SOUND_PIVOT * matrix.diagonal()).all())


def rank_root(matrix: Tensor, root: Tensor, failed: Tensor) -> Tensor | None:
    """R with RRᵀ = M but for rounding. `root` and `failed` are what `cholesky_ex` gave for M."""
    noise, p = 2 * _EPS * float(torch.linalg.matrix_norm(matrix)), len(matrix)
    if is_sound(matrix, root, failed):
        return root
    if not 0 < noise < math.inf:
        return None
    pivots = root.diagonal()[: int(failed) - 1 if failed else p].square()
    rank = int((pivots > _CLEAR_GAP * noise).cumprod(0).sum())
    if rank == p:
        return root
    if rank >= p - _FEW_DEPENDENT:  # As after LayerNorm.
        leading = root[:rank, :rank]
        last = torch.linalg.solve_triangular(leading, matrix[:rank, rank:], upper=False).mT
        if _leaves_rounding(matrix[rank:, rank:], leading, last, noise):
            return torch.cat([leading, last])
    root, order = _pivoted(matrix, _CLEAR_GAP * noise)
    rest = torch.ones(p, dtype=torch.bool, device="cpu").index_fill(0, order, False).nonzero()[:, 0]
    is_clear = len(order) and _leaves_rounding(
        matrix[rest][:, rest], root[order], root[rest], noise
    )
    return root if is_clear else None


def _leaves_rounding(block: Tensor, leading: Tensor, last: Tensor, noise: float) -> bool:
    """Whether M takes the null vectors of the root [leading; last] to 0. `block` is M's last."""
    weights = torch.linalg.solve_triangular(leading.mT, last.mT, upper=True)
    lengths = (1 + weights.square().sum(0)).sqrt()
    return bool(torch.linalg.norm(block.addmm(last, last.mT, alpha=-1) / outer(lengths)) <= noise)


def _pivoted(matrix: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The Cholesky factor with the largest pivots first, down to `least`; and their order."""
    from scipy.linalg.lapack import dpstrf

    rows, left = torch.empty_like(matrix), matrix.diagonal().clone()
    order = torch.zeros(0, dtype=torch.int64, device="cpu")
    while (largest := float(left.max())) > least:
        chosen, done = left.topk(min(_BLOCK, len(left) - len(order))).indices, rows[: len(order)]
        remainder = matrix[chosen].addmm_(done[:, chosen].mT, done, alpha=-1)
        block = remainder[:, chosen].numpy(force=True)
        packed, pivots, count, _ = dpstrf(block, max(least, _LEAST_OF_LARGEST * largest), True)
        if not count:
            break
        taken, lower = torch.from_numpy(pivots[:count] - 1).long(), torch.from_numpy(packed)
        new = torch.linalg.solve_triangular(lower[:count, :count], remainder[taken], upper=False)
        rows[len(order) : len(order) + count] = new
        order = torch.cat([order, chosen[taken]])
        left = left.sub_(new.square().sum(0)).index_fill_(0, order, -math.inf)
    return rows[: len(order)].mT, order
