"""The loss of a batch without its small-batch bias. docs/method.md has the derivation.

To second order, d²(S, Σ) is a squared norm ‖S − Σ‖², a sum of terms tr(K(S − Σ)K(S − Σ)). Chance
inflates only its part tr(KSKS). With S of divisor n − 1, S = Σᵢ xᵢxᵢᵀ and uᵢ = xᵢᵀKxᵢ,

    (n − 1) / n(n − 2)(n − 3) · [(n − 1)(n − 2) tr(KSKS) + (Σ uᵢ)² − n(n − 1) Σ uᵢ²]

estimates that part without bias, whatever the rows' distribution (Himeno and Yamada 2014).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, eye_like
from torchsem._linalg.quadratic_distance import Product, QuadraticDistance
from torchsem._structure.generative import Generative, joint
from torchsem._structure.structure import Matrices, Structure
from torchsem._training.batch_moments import BatchMoments, Total
from torchsem.errors import DataError

LEAST_ROWS = 4
# The weight needs only roughly a root of Ω, which Cholesky finds with so many roundings added.
_ROUNDINGS = 1000


class Implied(NamedTuple):
    """Σ = left rightᵀ + diag(unique) for each group, with a root of its first term."""

    left: Tensor
    right: Tensor
    unique: Tensor
    root: Tensor
    means: Tensor | None = None
    hooked: Tensor | None = None  # Σ as the module's hooks left it

    @staticmethod
    def of(structure: Structure, m: Matrices, hooked: Tensor | None, like: Tensor) -> "Implied":
        groups = torch.arange(structure.table.group_count, device=like.device)
        loadings, core, unique = joint(structure, Generative.of(structure, m, groups)).row_cov
        ridge = _ROUNDINGS * torch.finfo(core.dtype).eps * diagonal(core).mean(-1)
        lower, failed = torch.linalg.cholesky_ex((core + ridge[..., None, None] * eye_like(core)).detach())
        root = loadings @ torch.where(failed[..., None, None] == 0, lower, 0)
        matrices = (x.expand(len(groups), -1, -1) for x in (loadings @ core, loadings, root))
        left, right, root = (x.to(like.dtype) for x in matrices)
        means = m.means.to(like.dtype) if structure.has_means else None
        hooked = None if hooked is None else hooked.to(like.dtype)
        return Implied(left, right, unique.to(like.dtype), root, means, hooked)

    def dense(self) -> Tensor:
        if self.hooked is not None:
            return self.hooked
        return self.left @ self.right.mT + torch.diag_embed(self.unique)


def check_debiased_rows(count: int) -> None:
    if count < LEAST_ROWS:
        raise DataError(f"debias=True needs {LEAST_ROWS} rows, and the batch has {count}.")


def _residual_norms(
    distance: QuadraticDistance, model: Implied, rows: Tensor, cov: Tensor | None
) -> tuple[Tensor, Tensor]:
    """‖S − Σ‖² and ‖S‖²."""
    if cov is not None:
        return distance.of_dense(cov - model.dense()), distance.of_dense(cov)
    shape = (*rows.shape[:-2], -1, -1)
    left = torch.cat([rows, -model.left.mT.expand(shape)], -2)
    right = torch.cat([rows, model.right.mT.expand(shape)], -2)
    sample = Product(rows, rows, torch.zeros_like(model.unique))
    return distance.of_product(Product(left, right, -model.unique)), distance.of_product(sample)


def debiased_loss(
    batch: BatchMoments, model: Implied, standardize: bool, total: Total | None
) -> Tensor:
    """`batch` is standardised already, if it is to be. A group under four rows adds nothing."""
    assert batch.rows is not None
    n, everyone = batch.counts.clamp(min=LEAST_ROWS), batch.counts.sum()
    # Z-scores have a variance of 1 with the divisor that their deviations have.
    to_unbiased = (n / (n - 1) * (1 - 1 / everyone if standardize else 1))[:, None, None]
    rows = batch.rows * to_unbiased.sqrt()
    cov = None if batch.cov is None else batch.cov * to_unbiased
    distance = QuadraticDistance(model.root, model.unique)
    residual, whole = _residual_norms(distance, model, rows, cov)

    lengths = distance.row_lengths(rows)
    sums, squares = lengths.sum(-2, keepdim=True), lengths.mT @ lengths
    if total is not None:
        sums, squares = total(torch.cat([sums, squares], -2)).split([1, squares.shape[-2]], -2)
    of_sums, of_squares = ((distance.mixing * x).sum((-2, -1)) for x in (sums.mT * sums, squares))
    of_rows = (n - 1) / (n - 2) * (of_sums - n * (n - 1) * of_squares)
    found = residual + ((n + 1) * whole + of_rows) / (n * (n - 3))

    if model.means is not None:
        # Standardising has taken out the overall mean, and its noise with it.
        noise = rows.square().sum((-2, -1)) if cov is None else diagonal(cov).sum(-1)
        noise = noise * (1 / n - (1 / everyone if standardize else 0))
        found = found + (batch.mean - model.means).square().sum(-1) - noise
    return (found * (batch.shares * (batch.counts >= LEAST_ROWS))).sum(-1)
