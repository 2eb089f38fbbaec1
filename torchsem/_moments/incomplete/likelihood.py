"""The normal likelihood of rows with missing values, which full-information ML maximises.

`Completion` gives the deviance and its gradient for all B data sets at once. `Patterns` gives the
scores and the information for one data set at a time. Each has n rows of p variables.
"""

import copy
from typing import Self

import torch
from torch import Tensor

from torchsem._linalg.matrices import matvec
from torchsem._moments.incomplete.completion import Completion
from torchsem._moments.incomplete.gaps import Gaps
from torchsem._moments.incomplete.patterns import Patterns
from torchsem._moments.likelihood import Deviance, RowLikelihood


class IncompleteLikelihood(RowLikelihood):
    """The likelihood of rows (B, n, p), with NaN where missing, and any sampling weights (n,)."""

    def __init__(self, rows: Tensor, weights: Tensor | None) -> None:
        shares = rows.new_ones(rows.shape[1]) if weights is None else weights
        self._rows = rows
        self._shares = shares / shares.sum()
        self.gaps = Gaps.condensed(rows, self._shares.expand(len(rows), -1))
        self.observed_count = ((~self.gaps.values.isnan()).sum(2) * self.gaps.shares).sum(1)
        # `select` shares `_rows` and the cache `_patterns`, which `_members` indexes.
        self._members = list(range(len(rows)))
        self._patterns: dict[int, Patterns] = {}

    def select(self, members: Tensor) -> Self:
        part = copy.copy(self)
        part.gaps = self.gaps.select(members)
        part.observed_count = self.observed_count[members]
        part._members = torch.tensor(self._members, device=members.device)[members].tolist()  # noqa: SLF001
        return part

    def derivatives(self, member: int) -> Patterns:
        if (place := self._members[member]) not in self._patterns:
            self._patterns[place] = Patterns.of(self._rows[place], self._shares)
        return self._patterns[place]

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        completion = Completion(self.gaps, cov, mean)
        in_cov = completion.precision @ (cov - completion.second_moments) @ completion.precision
        return Deviance(
            completion.value, in_cov, -2 * matvec(completion.precision, completion.shift)
        )

    def best_mean(self, cov: Tensor) -> Tensor:
        """The μ that maximises the likelihood for this Σ. One Newton step gives it exactly."""
        origin = self.gaps.available_means()
        completion = Completion(self.gaps, cov, origin)
        score = matvec(completion.precision, completion.shift).unsqueeze(-1)
        return origin + torch.linalg.solve_ex(completion.mean_precision, score)[0].squeeze(-1)
