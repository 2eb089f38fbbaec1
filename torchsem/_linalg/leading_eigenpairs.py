"""The largest eigenvalues of a semidefinite matrix, from a guess at their vectors.

This is subspace iteration with a Chebyshev filter (Rutishauser 1970). Each sweep multiplies the
guess by a polynomial in the matrix that is small on the unwanted eigenvalues.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import EPS, pseudorandom, safe_eigh

_SPARE_VECTORS, _SPARE_SHARE = (
    10,
    0.4,
)  # Beyond those wanted; they widen the gap that sets the rate.
_MAX_SHARE = 0.3  # With more of the whole space, `eigh` is faster.
_MAX_SWEEPS, _MAX_DEGREE = 8, 12  # By then `eigh` would have been faster.
_MAX_GROWTH = 1e18  # If the largest eigenvalue grows more in a sweep, its rounding swamps the rest.
_ROUNDING_ERRORS = 50  # Of the largest eigenvalue, in a residual that is as small as it can be.


class Eigenpairs(NamedTuple):
    """In descending order. Any beyond those that were asked for are rough."""

    values: Tensor  # (k,)
    vectors: Tensor  # (p, k)


def leading_eigenpairs(
    matrix: Tensor, count: int, tolerance: float, guess: Eigenpairs | None = None
) -> Eigenpairs:
    """At least `count`, each with ‖Mu − wu‖ ≤ `tolerance`.

    `guess` is the answer for a nearby matrix. Its vectors need not be orthogonal.
    """
    side, width = len(matrix), count + max(_SPARE_VECTORS, int(_SPARE_SHARE * count))
    if width <= _MAX_SHARE * side:
        if guess is None:
            guess = _projected(matrix, matrix @ pseudorandom(side, width, matrix.device))[0]
        for _ in range(_MAX_SWEEPS):
            guess, residuals = _projected(matrix, _filtered(matrix, count, guess))
            least = _ROUNDING_ERRORS * EPS * guess.values[0]
            if residuals[:count].max() <= max(tolerance, float(least)):
                return guess
    values, vectors = safe_eigh(matrix)
    return Eigenpairs(values[-width:].flip(-1), vectors[:, -width:].flip(-1))


def _projected(matrix: Tensor, columns: Tensor) -> tuple[Eigenpairs, Tensor]:
    """The best pairs within the span of the columns, and the lengths of their residuals."""
    basis = torch.linalg.qr(columns)[0]
    image = matrix @ basis
    values, turn = (x.flip(-1) for x in safe_eigh(basis.mT @ image))
    vectors = basis @ turn
    return Eigenpairs(values, vectors), (image @ turn - vectors * values).norm(dim=0)


def _filtered(matrix: Tensor, count: int, guess: Eigenpairs) -> Tensor:
    """Its vectors times the Chebyshev polynomial that is within ±1 up to its last value."""
    largest, wanted, last = guess.values[[0, count - 1, -1]].tolist()
    if not wanted > 0:
        return matrix @ guess.vectors
    half = max(last, wanted / 100) / 2  # The last is 0 if the matrix has a low rank.
    most = math.log(_MAX_GROWTH) / math.log(2 * largest / half)
    enough = math.acosh(1e4 * wanted / half) / math.acosh(max(wanted / half - 1, 1.001))
    before = guess.vectors
    now = torch.addmm(guess.vectors, matrix, guess.vectors, beta=-1, alpha=1 / half)
    for _ in range(int(min(most, enough, _MAX_DEGREE)) - 1):
        before, now = now, torch.addmm(now, matrix, now, beta=-2, alpha=2 / half).sub_(before)
    return now
