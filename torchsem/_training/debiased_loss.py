"""The loss of a batch without its small-batch bias. docs/method.md has the derivation.

Rows y are drawn from the model, as many as the batch x has. If the model is right they are just
like x, so whatever bias x has they have too. With x₁, x₂, y₁ and y₂ the halves of each,

    the gradient in θ is that of   d²(x, Σ) − d²(y, Σ)
    the gradient in x is that of   ½ [d²(x₁, y₂) + d²(x₂, y₁) − d²(x₁, x₂)]
    the value is                   d²(x, Σ) − ½ d²(y, Σ)

Both gradients have mean zero at the truth. All three tend to those of d²(x, Σ) as the batch grows.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsem._linalg.bures import distance, trace_sqrt
from torchsem._linalg.factor_cov import FactorCov, differentiable_root
from torchsem._runtime import process_rank
from torchsem._structure.generative import Generative, joint
from torchsem._structure.structure import Matrices, Structure
from torchsem._training.batch_moments import (
    BatchMoments,
    batch_moments,
    pooled_moments,
    standardised,
)
from torchsem._training.fast_loss import is_ordinary
from torchsem._training.plain_loss import total_loss
from torchsem.errors import DataError

Noise = Callable[[tuple[int, ...], torch.dtype], Tensor]
LEAST_ROWS = 4  # Two for each half's covariance.


def _recoloured(rows: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """Rows with the covariance that a hook gave. If it changed nothing, they stay the same."""
    before, after = differentiable_root(old), differentiable_root(new)
    white = torch.linalg.solve_triangular(before.mT, rows, upper=True, left=False)
    return rows + white.nan_to_num(0.0, 0.0, 0.0) @ (after - before).mT


class DebiasedLoss:
    """For batches shaped like `x`, with these groups. `total` sums over the processes."""

    def __init__(
        self,
        structure: Structure,
        membership: Tensor | None,
        standardize: bool,
        total: Callable[[Tensor], Tensor] | None,
    ) -> None:
        self.structure, self.membership = structure, membership
        self.standardize, self.total = standardize, total

    def _moments(
        self, x: Tensor, membership: Tensor | None, groups: int, dense: bool
    ) -> BatchMoments:
        if self.total:
            return pooled_moments(x, membership, groups, self.total)
        return batch_moments(x, membership, groups, dense)

    def _drawn(
        self, x: Tensor, m: Matrices, implied: Tensor | None, noise: Noise
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Rows like x from the model, and each group's implied means and variances."""
        rows, means, variances, values = x, [], [], None
        for group in range(self.structure.table.group_count):
            model = joint(self.structure, Generative.of(self.structure, m, group))
            cov = model.row_cov
            if values is None:
                values = noise((*x.shape[:-1], sum(cov.loadings.shape)), x.dtype)
            own = cov.from_noise(values)
            if implied is not None:
                own, cov = (
                    _recoloured(own, cov.dense(), implied[group]),
                    FactorCov.of_dense(implied[group]),
                )
            own = own + model.row_mean
            is_own = None if self.membership is None else (self.membership == group).unsqueeze(1)
            rows = own if is_own is None else torch.where(is_own, own, rows)
            means.append(model.row_mean)
            variances.append(cov.variances())
        return rows.detach(), torch.stack(means).detach(), torch.stack(variances).detach()

    def _as_the_loss_sees(
        self, batch: BatchMoments, like: tuple[Tensor, Tensor] | None
    ) -> BatchMoments:
        """Drawn rows get the model's own means and variances back, or nothing would hold those."""
        if not self.standardize:
            return batch
        if like is None:
            return standardised(batch)[0]
        shares, (means, variances) = batch.shares.unsqueeze(1), like
        mean = (shares * means).sum(0)
        found = standardised(batch, (shares * (variances + (means - mean).square())).sum(0))[0]
        return found._replace(mean=found.mean + mean)

    def _halves(self, x: Tensor, like: tuple[Tensor, Tensor] | None) -> list[BatchMoments]:
        """Alternate rows, within each group."""
        count, p = x.shape[-2:]
        groups, dense = self.structure.table.group_count, count > 2 * p
        if self.membership is None and not self.total:
            parts = [batch_moments(x[..., first::2, :], None, 1, dense) for first in (0, 1)]
            return [self._as_the_loss_sees(part, like) for part in parts]
        labels = (
            x.new_zeros(count, dtype=torch.long) if self.membership is None else self.membership
        )
        is_own = labels == torch.arange(groups, device=x.device).unsqueeze(1)
        # Processes begin with different halves, so that odd counts even out.
        half = ((is_own.cumsum(1) * is_own).sum(0) + (process_rank() if self.total else 0)) % 2
        both = self._moments(
            x, torch.where(labels < 0, -1, labels + groups * half), 2 * groups, dense
        )
        return [self._as_the_loss_sees(both.of_groups(k * groups, groups), like) for k in (0, 1)]

    def _between(self, a: BatchMoments, b: BatchMoments) -> Tensor:
        """d² for each group."""
        if a.rows is not None and b.rows is not None:
            product = a.rows @ b.rows.mT
            found = (a.variances + b.variances).sum(-1) - 2 * trace_sqrt(product @ product.mT)
        else:
            assert a.cov is not None and b.cov is not None
            found = distance(a.cov, b.cov)
        return found + (a.mean - b.mean).square().sum(-1) if self.structure.has_means else found

    def __call__(
        self, x: Tensor, batch: BatchMoments, m: Matrices, implied: Tensor | None, noise: Noise
    ) -> Tensor:
        """`batch` has the moments of x, after any standardising."""
        if x.shape[-2] < LEAST_ROWS and not self.total:
            raise DataError(
                f"debias=True needs {LEAST_ROWS} rows, and the batch has {x.shape[-2]}."
            )
        y, means, variances = self._drawn(x, m, implied, noise)
        drawn = self._moments(y, self.membership, self.structure.table.group_count, False)
        drawn = self._as_the_loss_sees(drawn, (means, variances))
        own, noise_floor = (
            total_loss(self.structure, m, b, implied) for b in (batch.detached(), drawn)
        )
        slopes = own - noise_floor
        if x.requires_grad or not is_ordinary(x):
            (x1, x2), (y1, y2) = self._halves(x, None), self._halves(y, (means, variances))
            twice = self._between(x2, y1) + self._between(y2, x1) - self._between(x2, x1)
            slopes = slopes + (twice * (batch.shares * (x1.has_cov & x2.has_cov))).sum(-1) / 2
        return (own - noise_floor / 2).detach() + (slopes - slopes.detach())
