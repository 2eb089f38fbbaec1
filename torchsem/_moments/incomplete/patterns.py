"""The information and the scores of one data set's incomplete rows, pattern by pattern.

A pattern is a set of observed variables. There are K of them among n rows of p variables. At the
covariance matrix Σ and the means μ, a pattern has P, the inverse of its block of Σ padded with
zeros, and M, its rows' second moments about μ. δ is a change of Σ.

Summing over the patterns is the plain way, and the fastest for a few variables. With more, `louis`
gives the same products with less work, but only where all of Σ is well conditioned.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky, inverse_on
from torchsem._linalg.conjugate_gradients import conjugate_gradients
from torchsem._linalg.matrices import eigenvalues_exceed, matvec, outer, vech
from torchsem._linalg.structured.kronecker import form_matrix
from torchsem._moments.incomplete.gaps import Gaps, find_patterns
from torchsem._moments.incomplete.louis import LouisInformation, one_by_one, side_by_side
from torchsem._moments.incomplete.saturated import is_factorised
from torchsem._moments.likelihood import Derivatives, Information
from torchsem._moments.moments import Moments
from torchsem._runtime import BLOCK_NUMBERS, parallel_map, require_memory, worker_count
from torchsem._wording import option

_MATRIX_MAX_VARIABLES = 30  # Up to here the whole information is quickly built and applied.
# If the correlations have a smaller eigenvalue, Σ⁻¹ loses too many digits for `louis`.
_LOUIS_MIN_EIGENVALUE = 1e-4
# The limits of conjugate gradients. They serve a test statistic, which needs few digits.
_TOLERANCE = 1e-8
_MAX_STEPS = 500


class _Summaries(NamedTuple):
    """For a block of patterns: each one's mask, share of the rows, means and covariances."""

    seen: Tensor  # (K, p)
    shares: Tensor  # (K,)
    means: Tensor  # (K, p)
    covs: Tensor  # (K, p, p)


class _Terms(NamedTuple):
    """What a block of patterns contributes to the derivatives at one Σ and μ."""

    shares: Tensor
    precision: Tensor  # the inverse of each pattern's block of Σ, padded with zeros
    scatter: Tensor  # second moments about μ
    mean_score: Tensor  # precision times (pattern mean − μ)


@dataclass(frozen=True)
class Patterns(Derivatives):
    """One group's rows, and its K patterns of observed values."""

    values: Tensor  # (n, p), NaN where missing
    pattern_of: Tensor  # (n,)
    seen: Tensor  # (K, p)
    row_shares: Tensor  # (n,), which add up to 1

    @staticmethod
    def of(values: Tensor, weights: Tensor | None = None) -> "Patterns":
        seen, pattern_of, _ = find_patterns(values)
        weights = values.new_ones(len(values)) if weights is None else weights
        return Patterns(values, pattern_of, seen, weights / weights.sum())

    @property
    def _block_size(self) -> int:
        """How many patterns' p × p matrices are held in memory at once."""
        return max(1, BLOCK_NUMBERS // self.values.shape[1] ** 2)

    def _summaries(self, start: int) -> _Summaries:
        """Summarise the block of patterns that begins at the index `start`."""
        seen = self.seen[start : start + self._block_size]
        p = self.values.shape[1]
        chosen = (self.pattern_of >= start) & (self.pattern_of < start + len(seen))
        filled = self.values[chosen].nan_to_num()
        weights = self.row_shares[chosen]
        pattern_of = self.pattern_of[chosen] - start
        shares = weights.new_zeros(len(seen)).index_add_(0, pattern_of, weights)
        weights = (weights / shares[pattern_of]).unsqueeze(1)
        means = filled.new_zeros(len(seen), p).index_add_(0, pattern_of, filled * weights)
        centred = (filled - means[pattern_of]) * weights.sqrt()
        covs = filled.new_zeros(len(seen), p, p)
        for rows, index in zip(
            *(x.split(self._block_size) for x in (centred, pattern_of)), strict=True
        ):
            covs.index_add_(0, index, outer(rows))
        return _Summaries(seen, shares, means, covs)

    @functools.cached_property
    def _first_summaries(self) -> _Summaries:
        return self._summaries(0)

    def _terms(self, cov: Tensor, mean: Tensor) -> Iterator[_Terms]:
        for start in range(0, len(self.seen), self._block_size):
            seen, shares, means, covs = self._summaries(start) if start else self._first_summaries
            precision = inverse_on(cov, seen)[0]
            difference = (means - mean) * seen
            scatter = covs + outer(difference)
            yield _Terms(shares, precision, scatter, matvec(precision, difference))

    @functools.cached_property
    def _gaps(self) -> Gaps:
        return Gaps.of(self.values[None], self.row_shares[None])

    def louis(self, cov: Tensor, mean: Tensor) -> LouisInformation:
        """The information at this Σ and μ, in the form of Louis's identity."""
        return LouisInformation(self._gaps, cov, mean)

    def information_matrix(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Tensor:
        """Half the Hessian of the deviance in the flat moments: the observed information.

        With `expected`, each pattern's rows are taken to have exactly the moments Σ and μ.
        """
        p = len(mean)
        require_memory(
            p**4,
            f"The whole information of {p:,} incomplete variables",
            f"Use fewer variables, or {option('missing', 'listwise')}.",
        )
        products = cov.new_zeros(p * (p + 1) // 2, (p + 1) * (p + 2) // 2)
        for shares, precision, scatter, mean_score in self._terms(cov, mean):
            # The form is tr(δ P δ N), where N is P M P − P/2 with the mean's score as its border.
            inner = precision / 2 if expected else precision @ scatter @ precision - precision / 2
            border = torch.nn.functional.pad(mean_score * (not expected), (0, 1), value=1.0)
            products.addmm_(vech(precision).mT * shares, torch.cat([vech(inner), border], 1))
        return form_matrix(products, p)

    def information(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Information:
        if len(mean) <= _MATRIX_MAX_VARIABLES or not eigenvalues_exceed(cov, _LOUIS_MIN_EIGENVALUE):
            return super().information(cov, mean, expected)
        return functools.partial(_by_louis, self.louis(cov, mean), expected)

    def scores(self, cov: Tensor, mean: Tensor) -> Tensor:
        n, p = self.values.shape
        start = 0
        require_memory(
            n * p * p, f"The scores of {n:,} incomplete rows", f"Use {option('se', 'normal')}."
        )
        row_scores = cov.new_empty(n, p * (p + 3) // 2)
        for terms in self._terms(cov, mean):
            place = self.pattern_of - start
            start += len(terms.shares)
            chosen = ((place >= 0) & (place < len(terms.shares))).nonzero()[:, 0]
            for rows in chosen.split(self._block_size):
                precision = terms.precision[place[rows]]
                score = matvec(precision, (self.values[rows] - mean).nan_to_num())
                row_scores[rows] = Moments((outer(score) - precision) / 2, score).flat(dual=True)
        return row_scores

    def scoring_steps(self, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        """The expected information I, and each row's Fisher scoring step I⁻¹ · score.

        With many variables, conjugate gradients find the steps. They are preconditioned by the
        information of complete rows.
        """
        n, p = self.values.shape
        if is_factorised(n, p * (p + 3) // 2):
            return super().scoring_steps(cov, mean)
        scores = self.scores(cov, mean)
        information = self.information(cov, mean, expected=True)
        precision = Cholesky.of(cov).inverse()

        def solve_complete(gradients: Tensor) -> Tensor:
            in_cov, in_mean = Moments.from_flat(gradients.mT, p, dual=True)
            assert in_mean is not None
            return Moments(2 * cov @ in_cov @ cov, in_mean @ cov).flat().mT

        def missing(changes: Tensor) -> Tensor:
            of_cov, of_mean = Moments.from_flat(changes.mT, p)
            assert of_mean is not None
            complete = Moments(precision @ of_cov @ precision / 2, of_mean @ precision)
            return (complete.flat(dual=True) - information(changes.mT)).mT

        solved = (
            conjugate_gradients(solve_complete, missing, part.mT, _TOLERANCE, _MAX_STEPS)
            for part in scores.split(max(1, BLOCK_NUMBERS // p**2))
        )
        return information, torch.cat([solve_complete(solution).mT for solution in solved])

    def goodness_of_fit(self, cov: Tensor, mean: Tensor, counted: Moments) -> Tensor:
        """lavaan's goodness-of-fit index for FIML, over the moments that `counted` marks with 1.

        It compares Σ and μ with the pairwise moments, weighted by the expected information.
        """
        seen = self.seen[self.pattern_of].to(cov.dtype)
        weights = len(seen) * self.row_shares.unsqueeze(1)
        available_means = (weights * self.values).nansum(0) / (weights * seen).sum(0)
        rows = (self.values - available_means).nan_to_num()
        counts, sums = seen.mT @ (weights * seen), rows.mT @ (weights * seen)
        pairwise = (rows.mT @ (weights * rows) - sums * sums.mT / counts) / (counts - 1).clamp(
            min=1
        )
        pairwise *= 1 - 1 / len(rows)
        means = torch.stack([available_means - mean, available_means])
        changes = Moments(torch.stack([pairwise - cov, pairwise]), means).flat() * counted.flat()
        unexplained, whole = (self.information(cov, mean, expected=True)(changes) * changes).sum(1)
        return 1 - unexplained / whole


def _by_louis(louis: LouisInformation, expected: bool, changes: Tensor) -> Tensor:
    """Multiply flat changes of Σ and μ by the information, in parallel blocks."""

    def applied(part: Tensor) -> Tensor:
        products = louis.information(
            side_by_side(Moments.from_flat(part, len(louis.cov))), expected
        )
        return one_by_one(products).flat(dual=True)

    parts = changes.split(louis.changes_at_once)
    return torch.cat(parallel_map(applied, parts, worker_count(changes.device)))
