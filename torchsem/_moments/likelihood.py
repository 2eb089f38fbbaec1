"""The normal likelihood of rows whose moments are not sufficient, as with gaps.

Its independent units are the rows, or their clusters. Everything is a mean over the units.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsem._moments.moments import Moments

# From K flat changes of Σ and μ, (K, ·), to their products with an information matrix.
Information = Callable[[Tensor], Tensor]


class Deviance(NamedTuple):
    """−2 log-likelihood less its constant, and the gradients in Σ and μ."""

    value: Tensor  # (B,)
    in_cov: Tensor
    in_mean: Tensor


class RowLikelihood:
    """Of one group in each of B data sets. The methods that name a member take its Σ and μ."""

    observed_count: Tensor  # (B,): of values in a unit

    def select(self, members: Tensor) -> Self:
        raise NotImplementedError

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        raise NotImplementedError

    def best_mean(self, cov: Tensor) -> Tensor:
        """The μ that maximises the likelihood for this Σ."""
        raise NotImplementedError

    def rough_information(self, cov: Tensor) -> tuple[Tensor, Tensor] | None:
        """P and M such that ½‖PᵀδP‖² + dᵀMd is near it; None if that of complete rows will do."""
        return None

    def information(self, member: int, cov: Tensor, mean: Tensor, expected: bool) -> Information:
        """Half the Hessian of the deviance in the flat moments, or its expectation."""
        raise NotImplementedError

    def scores(self, member: int, cov: Tensor, mean: Tensor) -> Tensor:
        """Each unit's log-likelihood gradient in the flat moments, (units, ·)."""
        raise NotImplementedError

    def scoring_steps(self, member: int, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        """The expected information, and each unit's score over it."""
        raise NotImplementedError

    def goodness_of_fit(self, member: int, cov: Tensor, mean: Tensor, counted: Moments) -> Tensor:
        """The GFI, over the moments that `counted` marks with 1."""
        return cov.new_full((), torch.nan)
