"""The E-step for incomplete normal rows: conditional means, expected moments and the deviance.

Σ and μ are the covariance matrix and the means, and K = Σ⁻¹. If m indexes a row's missing cells,
C = K_mm⁻¹ is their covariance given the rest, and the observed block has the log determinant of Σ
plus that of K_mm. Let x be the row less μ, completed by its conditional mean. Then xᵀKx equals the
quadratic form of the observed part under that block's inverse. So one inverse of Σ serves every
pattern of missing values. Shapes are for B data sets of n rows and p variables.
"""

import torch
from torch import Tensor

from torchsem._linalg.cholesky import inverse_and_logdet
from torchsem._moments.incomplete.gaps import Gaps


class Completion:
    """The completed rows of B data sets, each at its own Σ and μ.

    The deviance is NaN unless all of Σ is positive definite. Means over rows use `gaps.shares`.

    Attributes:
        precision: K, (B, p, p).
        logdet: The mean log determinant of the rows' observed blocks of Σ, (B,).
        conditionals: For each entry of `gaps.by_count`, its patterns' C, (patterns, k, k).
        unseen: The mean of the rows' C, each padded with zeros, (B, p, p).
        rows: Each x followed by a 1, (B, n, p + 1).
        scatter: The mean outer product of `rows`, (B, p + 1, p + 1).
    """

    def __init__(self, gaps: Gaps, cov: Tensor, mean: Tensor) -> None:
        self.cov = cov
        _, n, p = gaps.values.shape
        self.precision, self.logdet = inverse_and_logdet(cov)
        completed = (gaps.values - mean.unsqueeze(1)).nan_to_num_(0.0).contiguous()
        # With zeros in x's missing cells, their conditional mean is −C (Kx)_m.
        times_precision = completed @ self.precision
        self.conditionals: list[Tensor] = []
        self.unseen = cov.new_zeros(cov.shape)
        for bucket in gaps.by_count:
            # `pairs` and `cells` are flat indices, into (B, p, p) and (B, n, p).
            matrix_rows = (bucket.members[:, None] * p + bucket.cells).unsqueeze(-1)
            pairs = matrix_rows * p + bucket.cells.unsqueeze(-2)
            conditional, logdet = _inverted(self.precision.take(pairs))
            rows = bucket.members[bucket.pattern_of] * n + bucket.rows
            cells = rows.unsqueeze(1) * p + bucket.cells[bucket.pattern_of]
            negated_means = (
                conditional[bucket.pattern_of] * times_precision.take(cells).unsqueeze(1)
            ).sum(-1)
            completed.view(-1).index_copy_(0, cells.flatten(), negated_means.flatten().neg_())
            weighted = conditional * bucket.shares[:, None, None]
            self.unseen.view(-1).index_add_(0, pairs.flatten(), weighted.flatten())
            self.logdet = self.logdet.index_add(0, bucket.members, bucket.shares * logdet)
            self.conditionals.append(conditional)
        self.rows = torch.nn.functional.pad(completed, (0, 1), value=1.0)
        self.scatter = self.rows.mT * gaps.shares.unsqueeze(1) @ self.rows

    @property
    def value(self) -> Tensor:
        """The deviance, (B,): −2 log-likelihood per row, less its constant."""
        return self.logdet + (self.precision * self.scatter[:, :-1, :-1]).sum((1, 2))

    @property
    def second_moments(self) -> Tensor:
        """The expected second moments about μ of the complete rows, given the observed values."""
        return self.scatter[:, :-1, :-1] + self.unseen

    @property
    def shift(self) -> Tensor:
        """The completed rows' mean, less μ."""
        return self.scatter[:, -1, :-1]

    @property
    def mean_precision(self) -> Tensor:
        """The mean of the observed blocks' inverses, padded with zeros: the information for μ."""
        return self.precision - self.precision @ self.unseen @ self.precision


def _inverted(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and log determinants of positive definite blocks, (patterns, k, k).

    Most patterns lack one cell, and a division is many times faster than a factorisation.
    """
    return (
        (1 / blocks, blocks[:, 0, 0].log()) if blocks.shape[-1] == 1 else inverse_and_logdet(blocks)
    )
