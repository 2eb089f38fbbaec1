"""The information and the scores of one data set's incomplete rows, pattern by pattern.

That is the plain form, and the fastest for a few variables. `louis` gives the same products with
less work otherwise, but only where all of Σ is well conditioned.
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
_LOUIS_MIN_EIGENVALUE = 1e-4  # Of the correlations. Below it Σ⁻¹ costs too many digits.
_TOLERANCE, _MAX_STEPS = 1e-8, 500  # Of conjugate gradients. A test statistic needs few digits.


class _Summaries(NamedTuple):
    """Of some patterns' rows."""

    seen: Tensor  # (K, p)
    shares: Tensor  # (K,)
    means: Tensor  # (K, p)
    covs: Tensor  # (K, p, p)


class _Terms(NamedTuple):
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
    def _held_patterns(self) -> int:
        return max(1, BLOCK_NUMBERS // self.values.shape[1] ** 2)

    def _summaries(self, start: int) -> _Summaries:
        """Of as many patterns from `start` on as are held at once."""
        seen, p = self.seen[start : start + self._held_patterns], self.values.shape[1]
        chosen = (self.pattern_of >= start) & (self.pattern_of < start + len(seen))
        filled, weights = self.values[chosen].nan_to_num(), self.row_shares[chosen]
        pattern_of = self.pattern_of[chosen] - start
        shares = weights.new_zeros(len(seen)).index_add_(0, pattern_of, weights)
        weights = (weights / shares[pattern_of]).unsqueeze(1)
        means = filled.new_zeros(len(seen), p).index_add_(0, pattern_of, filled * weights)
        centred = (filled - means[pattern_of]) * weights.sqrt()
        covs = filled.new_zeros(len(seen), p, p)
        for rows, index in zip(
            *(x.split(self._held_patterns) for x in (centred, pattern_of)), strict=True
        ):
            covs.index_add_(0, index, outer(rows))
        return _Summaries(seen, shares, means, covs)

    @functools.cached_property
    def _first_summaries(self) -> _Summaries:
        return self._summaries(0)

    def _terms(self, cov: Tensor, mean: Tensor) -> Iterator[_Terms]:
        for start in range(0, len(self.seen), self._held_patterns):
            seen, shares, means, covs = self._summaries(start) if start else self._first_summaries
            precision, difference = inverse_on(cov, seen)[0], (means - mean) * seen
            scatter = covs + outer(difference)
            yield _Terms(shares, precision, scatter, matvec(precision, difference))

    @functools.cached_property
    def _gaps(self) -> Gaps:
        return Gaps.of(self.values[None], self.row_shares[None])

    def louis(self, cov: Tensor, mean: Tensor) -> LouisInformation:
        return LouisInformation(self._gaps, cov, mean)

    def information_matrix(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Tensor:
        """Half the Hessian of the deviance in the flat moments: the observed information.

        The `expected` one takes each pattern to have these moments.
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
        (n, p), start = self.values.shape, 0
        require_memory(
            n * p * p, f"The scores of {n:,} incomplete rows", f"Use {option('se', 'normal')}."
        )
        found = cov.new_empty(n, p * (p + 3) // 2)
        for terms in self._terms(cov, mean):
            place, start = self.pattern_of - start, start + len(terms.shares)
            chosen = ((place >= 0) & (place < len(terms.shares))).nonzero()[:, 0]
            for rows in chosen.split(self._held_patterns):
                precision = terms.precision[place[rows]]
                score = matvec(precision, (self.values[rows] - mean).nan_to_num())
                found[rows] = Moments((outer(score) - precision) / 2, score).flat(dual=True)
        return found

    def scoring_steps(self, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        """With many variables by conjugate gradients, preconditioned as for complete rows."""
        n, p = self.values.shape
        if is_factorised(n, p * (p + 3) // 2):
            return super().scoring_steps(cov, mean)
        scores, information = self.scores(cov, mean), self.information(cov, mean, expected=True)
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

    def goodness_of_fit(self, cov: Tensor, mean: Tensor, counted: Moments) -> Tensor:
        """lavaan's GFI for FIML: the pairwise moments, weighted by the expected information."""
        available, seen = self.values.nanmean(0), self.seen[self.pattern_of].to(cov.dtype)
        rows = (self.values - available).nan_to_num()
        counts, sums = seen.mT @ seen, rows.mT @ seen
        pairwise = (rows.mT @ rows - sums * sums.mT / counts) / (counts - 1).clamp(min=1)
        pairwise *= 1 - 1 / len(rows)
        means = torch.stack([available - mean, available])
        changes = Moments(torch.stack([pairwise - cov, pairwise]), means).flat() * counted.flat()
        unexplained, whole = (self.information(cov, mean, expected=True)(changes) * changes).sum(1)
        return 1 - unexplained / whole


def _by_louis(louis: LouisInformation, expected: bool, changes: Tensor) -> Tensor:
    def applied(part: Tensor) -> Tensor:
        found = louis.information(side_by_side(Moments.from_flat(part, len(louis.cov))), expected)
        return one_by_one(found).flat(dual=True)

    parts = changes.split(louis.changes_at_once)
    return torch.cat(parallel_map(applied, parts, worker_count(changes.device)))
