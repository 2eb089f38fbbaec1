"""The likelihood of incomplete rows: `completion` for all members at once, `patterns` for one."""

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
    """From rows (B, n, p) and any sampling weights (n,)."""

    def __init__(self, rows: Tensor, weights: Tensor | None) -> None:
        shares = rows.new_ones(rows.shape[1]) if weights is None else weights
        self._rows, self._shares = rows, shares / shares.sum()
        self.gaps = Gaps.condensed(rows, self._shares.expand(len(rows), -1))
        self.observed_count = ((~self.gaps.values.isnan()).sum(2) * self.gaps.shares).sum(1)
        self._members, self._patterns = list(range(len(rows))), dict[int, Patterns]()

    def select(self, members: Tensor) -> Self:
        part = copy.copy(self)
        part.gaps, part.observed_count = self.gaps.select(members), self.observed_count[members]
        part._members = torch.tensor(self._members, device=members.device)[members].tolist()  # noqa: SLF001
        return part

    def derivatives(self, member: int) -> Patterns:
        if (place := self._members[member]) not in self._patterns:
            self._patterns[place] = Patterns.of(self._rows[place], self._shares)
        return self._patterns[place]

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        at = Completion(self.gaps, cov, mean)
        in_cov = at.precision @ (cov - at.second_moments) @ at.precision
        return Deviance(at.value, in_cov, -2 * matvec(at.precision, at.shift))

    def best_mean(self, cov: Tensor) -> Tensor:
        at = Completion(self.gaps, cov, origin := self.gaps.available_means())
        score = matvec(at.precision, at.shift).unsqueeze(-1)
        return origin + torch.linalg.solve_ex(at.mean_precision, score)[0].squeeze(-1)
