"""The normal likelihood of rows whose moments are not sufficient, as with gaps.

Its independent units are the rows, or their clusters. Everything is a mean over the units.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky
from torchsem._moments.moments import Moments
from torchsem._runtime import callers_threads

# From K flat changes of Σ and μ, (K, ·), to their products with an information matrix.
Information = Callable[[Tensor], Tensor]
THREADED_FROM = 1000  # Moments. A factorisation is then long enough for all the cores.


class Deviance(NamedTuple):
    """−2 log-likelihood less its constant, and the gradients in Σ and μ."""

    value: Tensor  # (B,)
    in_cov: Tensor
    in_mean: Tensor


def over_information(matrix: Tensor, scores: Tensor) -> Tensor:
    """Each unit's score over this information; NaN unless it is positive definite."""
    with callers_threads(len(matrix) >= THREADED_FROM):
        factor = Cholesky.of(matrix)
        return factor.solve(scores.mT).mT.masked_fill_(factor.failed, torch.nan)


class Derivatives:
    """Of one data set's likelihood, in the flat moments. The methods take its Σ and μ."""

    def scores(self, cov: Tensor, mean: Tensor) -> Tensor:
        """Each unit's log-likelihood gradient, (units, ·)."""
        raise NotImplementedError

    def information_matrix(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Tensor:
        """Half the Hessian of the deviance, or its expectation."""
        raise NotImplementedError

    def information(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Information:
        """The same as a function, which need not build the matrix."""
        return partial(torch.matmul, other=self.information_matrix(cov, mean, expected))

    def scoring_steps(self, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        """The expected information, and each unit's score over it."""
        scores, matrix = self.scores(cov, mean), self.information_matrix(cov, mean, expected=True)
        return partial(torch.matmul, other=matrix), over_information(matrix, scores)

    def goodness_of_fit(self, cov: Tensor, mean: Tensor, counted: Moments) -> Tensor:
        """The GFI, over the moments that `counted` marks with 1."""
        return cov.new_full((), torch.nan)


class RowLikelihood:
    """Of one group in each of B data sets."""

    observed_count: Tensor  # (B,): of values in a unit

    def select(self, members: Tensor) -> Self:
        """Only a first stage that takes batches needs it."""
        raise NotImplementedError

    def derivatives(self, member: int) -> Derivatives:
        raise NotImplementedError

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        raise NotImplementedError

    def best_mean(self, cov: Tensor) -> Tensor:
        """The μ that maximises the likelihood for this Σ."""
        raise NotImplementedError

    def rough_information(self, cov: Tensor) -> tuple[Tensor, Tensor] | None:
        """P and M such that ½‖PᵀδP‖² + dᵀMd is near it; None if that of complete rows will do."""
        return None
