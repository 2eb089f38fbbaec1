"""The likelihood of incomplete rows: `completion` for all members at once, `patterns` for one."""

import copy
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.conjugate_gradients import conjugate_gradients
from torchsem._linalg.matrices import matvec
from torchsem._moments.incomplete.completion import Completion
from torchsem._moments.incomplete.gaps import Gaps
from torchsem._moments.incomplete.patterns import Patterns
from torchsem._moments.incomplete.saturated import THREADED_FROM, is_factorised
from torchsem._moments.likelihood import Deviance, Information, RowLikelihood
from torchsem._moments.moments import Moments
from torchsem._runtime import BLOCK_NUMBERS, callers_threads

_TOLERANCE, _MAX_STEPS = 1e-8, 500  # Of conjugate gradients. A test statistic needs few digits.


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

    def patterns(self, member: int) -> Patterns:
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

    def information(self, member: int, cov: Tensor, mean: Tensor, expected: bool) -> Information:
        return self.patterns(member).information(cov, mean, expected)

    def scores(self, member: int, cov: Tensor, mean: Tensor) -> Tensor:
        return self.patterns(member).row_scores(cov, mean)

    def goodness_of_fit(self, member: int, cov: Tensor, mean: Tensor, counted: Moments) -> Tensor:
        return self.patterns(member).goodness_of_fit(cov, mean, counted)

    def scoring_steps(self, member: int, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        patterns, p = self.patterns(member), len(cov)
        scores = patterns.row_scores(cov, mean)
        if is_factorised(*scores.shape):
            matrix = patterns.information_matrix(cov, mean, expected=True)
            with callers_threads(len(matrix) >= THREADED_FROM):
                factor = Cholesky.of(matrix)
                steps = factor.solve(scores.mT).mT
            return partial(torch.matmul, other=matrix), steps.masked_fill_(factor.failed, torch.nan)
        information = patterns.information(cov, mean, expected=True)
        precision = Cholesky.of(cov).inverse()

        def over_complete(gradients: Tensor) -> Tensor:
            in_cov, in_mean = Moments.from_flat(gradients.mT, p, dual=True)
            assert in_mean is not None
            return Moments(2 * cov @ in_cov @ cov, in_mean @ cov).flat().mT

        def missing(changes: Tensor) -> Tensor:
            of_cov, of_mean = Moments.from_flat(changes.mT, p)
            assert of_mean is not None
            complete = Moments(precision @ of_cov @ precision / 2, of_mean @ precision)
            return (complete.flat(dual=True) - information(changes.mT)).mT

        solved = (
            conjugate_gradients(over_complete, missing, part.mT, _TOLERANCE, _MAX_STEPS)
            for part in scores.split(max(1, BLOCK_NUMBERS // p**2))
        )
        return information, torch.cat([over_complete(x).mT for x in solved])
