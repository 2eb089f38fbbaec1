"""The interface of a normal likelihood that needs the rows, and not just their moments.

Missing values and two-level data have such a likelihood. Its independent units are the rows, or
their clusters, and deviances and information matrices are means over the units.

Σ and μ are the covariance matrix and the means, and B is the number of data sets. A flat vector
holds the lower triangle of Σ and then μ, as `Moments.flat` orders them.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky
from torchsem._moments.moments import Moments
from torchsem._runtime import callers_threads

# A function that multiplies K flat changes of Σ and μ, (K, moments), by an information matrix.
Information = Callable[[Tensor], Tensor]
THREADED_FROM = 1000  # With this many moments, a factorisation is long enough for all the cores.


class Deviance(NamedTuple):
    """−2 log-likelihood less its constant, and the gradients in Σ and μ."""

    value: Tensor  # (B,)
    in_cov: Tensor
    in_mean: Tensor

    @staticmethod
    def of_groups(by_group: Iterable["Deviance"]) -> "Deviance":
        """Stack the groups' deviances, so that each field begins with (B, G)."""
        return Deviance(*(torch.stack(part, 1) for part in zip(*by_group, strict=True)))


def over_information(matrix: Tensor, scores: Tensor) -> Tensor:
    """Multiply the scores, (units, moments), by the inverse of an information matrix.

    The result is NaN unless the matrix is positive definite.
    """
    with callers_threads(len(matrix) >= THREADED_FROM):
        factor = Cholesky.of(matrix)
        return factor.solve(scores.mT).mT.masked_fill_(factor.failed, torch.nan)


class Derivatives:
    """The derivatives of one data set's likelihood in the flat moments, at a given Σ and μ."""

    def scores(self, cov: Tensor, mean: Tensor) -> Tensor:
        """Each unit's log-likelihood gradient, (units, moments)."""
        raise NotImplementedError

    def information_matrix(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Tensor:
        """Half the Hessian of the deviance, or its expectation."""
        raise NotImplementedError

    def information(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Information:
        """The product with `information_matrix`, as a function that need not build the matrix."""
        return partial(torch.matmul, other=self.information_matrix(cov, mean, expected))

    def scoring_steps(self, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        """The expected information I, and each unit's Fisher scoring step I⁻¹ · score."""
        scores = self.scores(cov, mean)
        matrix = self.information_matrix(cov, mean, expected=True)
        return partial(torch.matmul, other=matrix), over_information(matrix, scores)

    def goodness_of_fit(self, cov: Tensor, mean: Tensor, counted: Moments) -> Tensor:
        """The goodness-of-fit index (GFI) over the moments that `counted` marks with 1, or NaN."""
        return cov.new_full((), torch.nan)


class RowLikelihood:
    """The likelihood of one group's rows in each of B data sets."""

    observed_count: Tensor  # (B,): the mean number of observed values in a unit

    def select(self, members: Tensor) -> Self:
        """The likelihood of the chosen data sets. Only a stage that takes batches needs this."""
        raise NotImplementedError

    def derivatives(self, member: int) -> Derivatives:
        """The derivatives for the data set with the index `member`."""
        raise NotImplementedError

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        raise NotImplementedError

    def best_mean(self, cov: Tensor) -> Tensor:
        """The μ that maximises the likelihood for this Σ."""
        raise NotImplementedError

    def rough_information(self, cov: Tensor) -> tuple[Tensor, Tensor] | None:
        """A cheap approximation to the information, or None if that of complete rows will do.

        It is a pair of matrices P and M. For a change δ of Σ and d of μ, the information's
        quadratic form is near ½‖PᵀδP‖² + dᵀMd.
        """
        return None
