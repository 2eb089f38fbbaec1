"""The largest eigenvalues and their eigenvectors, for one positive semidefinite matrix M.

The method is subspace iteration with a Chebyshev filter (Rutishauser 1970). Each sweep multiplies a
block of approximate eigenvectors by a polynomial in M that is small on the unwanted eigenvalues,
and then takes the best eigenpairs within the span of the block. From a good guess, that is faster
than a full `eigh`, which is the fallback.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import EPS, pseudorandom, safe_eigh

# The block has spare vectors: this many, or this share of the wanted number if that is more. They
# widen the gap between the wanted eigenvalues and the damped ones, which speeds convergence.
_SPARE_VECTORS = 10
_SPARE_SHARE = 0.4
_MAX_SHARE = 0.3  # If the block would span more than this share of the space, `eigh` is faster.
# Limits on the sweeps and on the polynomial's degree. Beyond them `eigh` would have been faster.
_MAX_SWEEPS = 8
_MAX_DEGREE = 12
# The most that one sweep may amplify the top eigenvector, or its rounding would swamp the others.
# It may exceed 1 / EPS since the other vectors start with only a small part along the top one.
_MAX_GROWTH = 1e18
# A residual below this many times EPS times the largest eigenvalue is as small as it can be.
_ROUNDING_ERRORS = 50


class Eigenpairs(NamedTuple):
    """Eigenvalues in descending order, with their eigenvectors as columns."""

    values: Tensor  # (k,)
    vectors: Tensor  # (p, k)


def leading_eigenpairs(
    matrix: Tensor, count: int, tolerance: float, guess: Eigenpairs | None = None
) -> Eigenpairs:
    """The `count` largest eigenpairs of M, (p, p), followed by spare ones that may be inaccurate.

    Each wanted eigenvalue w and its vector u have ‖Mu − wu‖ ≤ `tolerance`, or as near to that as
    rounding allows. `guess` is the result for a nearby matrix.
    """
    side = len(matrix)
    width = count + max(_SPARE_VECTORS, int(_SPARE_SHARE * count))
    if width <= _MAX_SHARE * side:
        if guess is None:
            guess = _projected(matrix, matrix @ pseudorandom(side, width, matrix.device))[0]
        for _ in range(_MAX_SWEEPS):
            guess, residuals = _projected(matrix, _filtered(matrix, count, guess))
            rounding_floor = _ROUNDING_ERRORS * EPS * guess.values[0]
            if residuals[:count].max() <= max(tolerance, float(rounding_floor)):
                return guess
    values, vectors = safe_eigh(matrix)
    return Eigenpairs(values[-width:].flip(-1), vectors[:, -width:].flip(-1))


def _projected(matrix: Tensor, columns: Tensor) -> tuple[Eigenpairs, Tensor]:
    """The Rayleigh-Ritz step: the best eigenpairs within the span of `columns`.

    Also returns the norm of each pair's residual, Mu − wu.
    """
    basis = torch.linalg.qr(columns)[0]
    image = matrix @ basis
    values, rotation = (ascending.flip(-1) for ascending in safe_eigh(basis.mT @ image))
    vectors = basis @ rotation
    return Eigenpairs(values, vectors), (image @ rotation - vectors * values).norm(dim=0)


def _filtered(matrix: Tensor, count: int, guess: Eigenpairs) -> Tensor:
    """Multiply the guessed vectors by a Chebyshev polynomial in M, to amplify the wanted ones.

    The polynomial stays within ±1 on the unwanted eigenvalues, from 0 to the guess's smallest, and
    grows fast above them.
    """
    largest, least_wanted, smallest = guess.values[[0, count - 1, -1]].tolist()
    if not least_wanted > 0:
        return matrix @ guess.vectors
    # The damped interval is [0, 2 · half_width]. It needs a floor, since the guess's smallest
    # eigenvalue is 0 if the matrix has a low rank.
    half_width = max(smallest, least_wanted / 100) / 2
    safe_degree = math.log(_MAX_GROWTH) / math.log(2 * largest / half_width)
    # The degree that amplifies the least wanted eigenvector by 1e4 · least_wanted / half_width
    # against the damped ones. One sweep needs no more.
    sufficient_degree = math.acosh(1e4 * least_wanted / half_width) / math.acosh(
        max(least_wanted / half_width - 1, 1.001)
    )
    # The recurrence Tₖ₊₁(X) = 2X Tₖ(X) − Tₖ₋₁(X), with X = M / half_width − I.
    previous = guess.vectors
    current = torch.addmm(guess.vectors, matrix, guess.vectors, beta=-1, alpha=1 / half_width)
    for _ in range(int(min(safe_degree, sufficient_degree, _MAX_DEGREE)) - 1):
        previous, current = (
            current,
            torch.addmm(current, matrix, current, beta=-2, alpha=2 / half_width).sub_(previous),
        )
    return current
