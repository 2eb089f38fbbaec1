"""What a mixture of K classes says of given rows, (..., p)."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsem._distributions.given_rows import GivenRows, predictors_log_prob
from torchsem._linalg.matrices import outer
from torchsem._structure.structure import Matrices, Structure


def log_shares(structure: Structure, m: Matrices, covariates: Tensor) -> Tensor:
    """Each class's log share, (..., K), for rows with these covariates, (..., covariates)."""
    if not m.coefficients.shape[-1]:  # There is one class.
        return m.flat.new_zeros(m.flat.shape[:-1])
    logits = m.coefficients[..., 0]
    if covariates.shape[-1]:
        logits = logits + torch.einsum("...kc,...c->...k", m.coefficients[..., 1:], covariates)
    return logits.log_softmax(-1)


class GivenClasses(GivenRows):
    """`by_class` has the rows under each class's parameters. Fixed predictors count as given."""

    def __init__(
        self, structure: Structure, by_class: Sequence[GivenRows], log_shares: Tensor
    ) -> None:
        first = by_class[0]
        super().__init__(first.implied, first.normal, first.rows)
        self._structure = structure
        self._by_class = by_class
        self._log_shares = log_shares

    @cached_property
    def log_joint(self) -> Tensor:
        """log πₖfₖ, (..., K)."""
        densities = [
            given.log_prob() - predictors_log_prob(self._structure, given.normal, self.rows)
            for given in self._by_class
        ]
        return torch.stack(densities, -1) + self._log_shares

    def class_probabilities(self) -> Tensor:
        return self.log_joint.softmax(-1)

    def log_prob(self) -> Tensor:
        return self.log_joint.logsumexp(-1)

    def _mixed(self, by_class: Sequence[Tensor]) -> Tensor:
        """The mean over the classes of a tensor for each row, weighted by their probabilities."""
        stacked = torch.stack([*by_class], -1)
        chances = self.class_probabilities()
        return (stacked * chances[..., *[None] * (stacked.ndim - chances.ndim), :]).sum(-1)

    def factor_moments(self) -> tuple[Tensor, Tensor]:
        means, covs = zip(*(given.factor_moments() for given in self._by_class), strict=True)
        mean = self._mixed(means)
        return mean, self._mixed(
            [cov + outer(own - mean) for own, cov in zip(means, covs, strict=True)]
        )

    def filled(self) -> Tensor:
        expected = self._mixed([given.filled() for given in self._by_class])
        return torch.where(self.rows.isnan(), expected, self.rows)
