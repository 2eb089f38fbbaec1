"""The likelihood of incomplete rows from one inverse of Σ, updated by each row's missing cells.

With K = Σ⁻¹ and m the missing cells, C = K_mm⁻¹ is their covariance given the rest, and the
observed block has the log determinant of Σ plus that of K_mm. A row x completed by its conditional
mean has the same quadratic form under K as its observed part has under that block's inverse.
"""

import torch
from torch import Tensor

from torchsem._linalg.cholesky import inverse_and_logdet
from torchsem._moments.incomplete.gaps import Gaps


class Completion:
    """B data sets at their Σ and μ. A deviance is NaN unless all of Σ is positive definite."""

    def __init__(self, gaps: Gaps, cov: Tensor, mean: Tensor) -> None:
        self.cov, (_, n, p) = cov, gaps.values.shape
        self.precision, self.logdet = inverse_and_logdet(cov)
        completed = (gaps.values - mean.unsqueeze(1)).nan_to_num_(0.0).contiguous()
        pulled, self.conditionals = completed @ self.precision, []
        self.unseen = cov.new_zeros(cov.shape)  # the mean of the rows' C, padded with zeros
        for like in gaps.by_count:
            first = (like.members[:, None] * p + like.cells).unsqueeze(-1)
            pairs = first * p + like.cells.unsqueeze(-2)
            conditional, logdet = _inverted(self.precision.take(pairs))
            rows = like.members[like.pattern_of] * n + like.rows
            cells = rows.unsqueeze(1) * p + like.cells[like.pattern_of]
            expected = (conditional[like.pattern_of] * pulled.take(cells).unsqueeze(1)).sum(-1)
            completed.view(-1).index_copy_(0, cells.flatten(), expected.flatten().neg_())
            weighted = conditional * like.shares[:, None, None]
            self.unseen.view(-1).index_add_(0, pairs.flatten(), weighted.flatten())
            self.logdet = self.logdet.index_add(0, like.members, like.shares * logdet)
            self.conditionals.append(conditional)
        self.rows = torch.nn.functional.pad(completed, (0, 1), value=1.0)  # each x, and then 1
        self.scatter = self.rows.mT * gaps.shares.unsqueeze(1) @ self.rows

    @property
    def value(self) -> Tensor:
        """−2 log-likelihood a row, less its constant."""
        return self.logdet + (self.precision * self.scatter[:, :-1, :-1]).sum((1, 2))

    @property
    def second_moments(self) -> Tensor:
        """The expected ones of complete rows, about μ."""
        return self.scatter[:, :-1, :-1] + self.unseen

    @property
    def shift(self) -> Tensor:
        """The completed rows' mean, less μ."""
        return self.scatter[:, -1, :-1]

    @property
    def mean_precision(self) -> Tensor:
        """The mean of the observed blocks' inverses."""
        return self.precision - self.precision @ self.unseen @ self.precision


def _inverted(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Most patterns lack one cell, and a division is many times faster than a factorisation."""
    return (
        (1 / blocks, blocks[:, 0, 0].log()) if blocks.shape[-1] == 1 else inverse_and_logdet(blocks)
    )
