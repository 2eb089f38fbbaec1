"""Rows with missing values: their normal likelihood, pattern by pattern."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import (
    diagonal,
    eye_like,
    inverse_and_logdet,
    matvec,
    outer,
    unvech,
    vech,
    vech_indices,
)
from torchsem._moments.completion import RowsWithGaps, deviance_by_rows, rows_by_gaps
from torchsem._moments.moments import Moments
from torchsem._runtime import require_memory

_FIXED_COST = 100_000  # Of the calls for rows with one number of gaps, in multiplications.


class _Terms(NamedTuple):
    logdet: Tensor  # of each pattern's block of Σ
    precision: Tensor  # that block's inverse, padded with zeros
    scatter: Tensor  # second moments about μ
    mean_score: Tensor  # precision times (pattern mean − μ)


@dataclass(frozen=True)
class Patterns:
    """One group's rows, with summaries for each of its K patterns of observed values."""

    values: Tensor  # (n, p), NaN where missing
    pattern_of: Tensor  # (n,)
    seen: Tensor  # (K, p)
    shares: Tensor  # (K,)
    means: Tensor  # (K, p)
    covs: Tensor  # (K, p, p)
    row_shares: Tensor  # (n,)

    @staticmethod
    def of(values: Tensor, weights: Tensor | None = None) -> "Patterns":
        n, p = values.shape
        seen, pattern_of, _ = find_patterns(values)
        require_memory(
            8 * len(seen) * p * p + 2 * p**4 + 2 * n * p * p,
            f"Missing data on {p} variables in {len(seen)} patterns",
            'Use fewer variables, or missing="listwise".',
        )
        filled, weights = values.nan_to_num(), values.new_ones(n) if weights is None else weights
        counts = values.new_zeros(len(seen)).index_add_(0, pattern_of, weights)
        means = (
            filled.new_zeros(len(seen), p).index_add_(0, pattern_of, filled * weights[:, None])
            / counts[:, None]
        )
        centred = (filled - means[pattern_of]) * weights[:, None].sqrt()
        covs, step = filled.new_zeros(len(seen), p, p), max(1, 2**20 // p**2)
        for rows, index in zip(centred.split(step), pattern_of.split(step), strict=True):
            covs.index_add_(0, index, outer(rows))
        shares = counts / n
        return Patterns(
            values, pattern_of, seen, shares, means, covs / counts[:, None, None], weights / n
        )

    def _terms(self, cov: Tensor, mean: Tensor) -> _Terms:
        pairs = outer(self.seen)
        inverse, logdet = inverse_and_logdet(torch.where(pairs, cov, eye_like(cov)))
        precision, difference = inverse * pairs, (self.means - mean) * self.seen
        return _Terms(
            logdet, precision, self.covs + outer(difference), matvec(precision, difference)
        )

    def _average(self, terms: Tensor) -> Tensor:
        return torch.tensordot(self.shares, terms, 1)

    @cached_property
    def _gaps(self) -> list[RowsWithGaps] | None:
        """None if working pattern by pattern is cheaper."""
        (n, p), gaps = self.values.shape, rows_by_gaps(self.values)
        by_rows = n * p * p + sum(x.cells.numel() * x.cells.shape[1] ** 2 for x in gaps)
        return gaps if by_rows + _FIXED_COST * len(gaps) < len(self.seen) * p**3 else None

    def deviance(self, cov: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """−2 log-likelihood a row, less its constant, and the gradients in Σ and μ."""
        if self._gaps is not None:
            found = deviance_by_rows(self.values, self.row_shares, self._gaps, cov, mean)
            if found[0].isfinite():
                return found
        return self.deviance_by_patterns(cov, mean)

    def deviance_by_patterns(self, cov: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logdet, precision, scatter, mean_score = self._terms(cov, mean)
        product = precision @ scatter
        value = self._average(logdet + diagonal(product).sum(-1))
        return value, self._average(precision - product @ precision), -2 * self._average(mean_score)

    def best_mean(self, cov: Tensor) -> Tensor:
        """The μ that maximises the likelihood for this Σ."""
        origin = self.values.nanmean(0)
        _, precision, _, mean_score = self._terms(cov, origin)
        return (
            origin + torch.linalg.solve_ex(self._average(precision), self._average(mean_score))[0]
        )

    def information(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Tensor:
        """Half the Hessian of the deviance in the flat moments: the observed information.

        The `expected` one takes each pattern to have these moments.
        """
        _, precision, scatter, mean_score = self._terms(cov, mean)
        if expected:
            scatter, mean_score = cov, torch.zeros_like(mean_score)
        p = len(mean)
        weighted = precision * self.shares[:, None, None]
        # Σ over patterns of tr(P E₁ N E₂), where N = P M P − P/2 and E is a unit direction.
        products = vech(weighted).mT @ vech(precision @ scatter @ precision - precision / 2)
        i, j = vech_indices(p, cov.device)
        slot = unvech(torch.arange(len(i), device=cov.device), p)
        half = torch.where(i == j, 0.5, 1.0).to(cov.dtype)
        products, first, second = products + products.mT, slot[i], slot[j]
        block = products[first[:, i], second[:, j]] + products[first[:, j], second[:, i]]
        block *= outer(half)
        mixed = torch.tensordot(weighted, mean_score, ([0], [0]))
        mixed = (mixed[:, i, j] + mixed[:, j, i]) * half
        return torch.cat(
            [torch.cat([block, mixed.mT], 1), torch.cat([mixed, weighted.sum(0)], 1)], 0
        )

    def row_scores(self, cov: Tensor, mean: Tensor) -> Tensor:
        """Each row's log-likelihood gradient in the flat moments, (n, ·)."""
        precision = self._terms(cov, mean).precision[self.pattern_of]
        mean_score = matvec(precision, (self.values - mean).nan_to_num())
        return Moments((outer(mean_score) - precision) / 2, mean_score).flat(dual=True)

    def goodness_of_fit(self, cov: Tensor, mean: Tensor, with_means: bool) -> Tensor:
        """lavaan's GFI for FIML: the pairwise moments, weighted by the expected information."""
        precision, available = self._terms(cov, mean).precision, self.values.nanmean(0)
        seen, rows = (
            self.seen[self.pattern_of].to(cov.dtype),
            (self.values - available).nan_to_num(),
        )
        counts, sums = seen.mT @ seen, rows.mT @ seen
        pairwise = (rows.mT @ rows - sums * sums.mT / counts) / (counts - 1).clamp(min=1)
        pairwise *= 1 - 1 / len(rows)

        def length(matrix: Tensor, vector: Tensor) -> Tensor:
            product = precision @ matrix
            return self._average(
                (product * product.mT).sum((1, 2)) / 2 + with_means * (precision @ vector @ vector)
            )

        return 1 - length(pairwise - cov, available - mean) / length(pairwise, available)


def find_patterns(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct masks of observed values, each row's mask, and how many rows have each."""
    seen = ~values.isnan()
    pattern_of = torch.zeros(len(seen), dtype=torch.long, device=seen.device)
    # Sorting integers that pack 24 columns each is far faster than sorting the rows.
    for block in seen.split(24, 1):
        bits = (block << torch.arange(block.shape[1], device=seen.device)).sum(1)
        _, pattern_of, counts = ((pattern_of << 24) + bits).unique(
            return_inverse=True, return_counts=True
        )
    masks = seen.new_zeros(len(counts), seen.shape[1])
    masks[pattern_of] = seen
    return masks, pattern_of, counts
