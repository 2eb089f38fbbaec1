"""The loss by ordinary differentiable operations. It takes any model, batch and transform."""

import torch
from torch import Tensor

from torchsem._linalg.distance.bures import distance, trace_sqrt
from torchsem._linalg.matrices import diagonal
from torchsem._structure.structure import Matrices, Structure
from torchsem._training.batch_moments import BatchMoments


def _spread(batch: BatchMoments, group: int) -> tuple[Tensor | None, Tensor | None]:
    """One group's covariance, or else rows R with that as RᵀR."""
    if batch.cov is not None:
        return batch.cov[..., group, :, :], None
    assert batch.rows is not None
    # A reflection that takes the constant vector to the first axis leaves one row fewer with
    # the same products, and so no eigenvalue that is zero but for rounding.
    rows = batch.rows[..., group, :, :]
    return None, rows[..., 1:, :] - rows[..., :1, :] / (1 + rows.shape[-2] ** 0.5)


def _from_product(rows: Tensor, product: Tensor, trace: Tensor) -> Tensor:
    """d² from RΣRᵀ and tr Σ, where S = RᵀR."""
    traces = rows.square().sum((-2, -1)) + trace
    return (traces - 2 * trace_sqrt((product + product.mT) / 2)).clamp(min=0)


def _distance_to_dense(sample: Tensor | None, rows: Tensor | None, cov: Tensor) -> Tensor:
    if rows is not None:
        return _from_product(rows, rows @ cov @ rows.mT, diagonal(cov).sum())
    assert sample is not None
    return distance(sample, cov)


def distance_to_low_rank(
    batch: BatchMoments, group: int, left: Tensor, right: Tensor, psi: Tensor, *pairs: Tensor
) -> Tensor:
    """To Σ = left rightᵀ + diag(ψ). From rows it is not formed, and `pairs` are further cells."""
    sample, rows = _spread(batch, group)
    if rows is None:
        return _distance_to_dense(sample, None, left @ right.mT + psi.diag())
    product = (rows @ left) @ (rows @ right).mT + (rows * psi) @ rows.mT
    if pairs:
        first, second, values = pairs
        product = product + 2 * (rows[..., first] * values) @ rows[..., second].mT
    return _from_product(rows, product, (left * right).sum() + psi.sum())


def plain_loss(
    structure: Structure, m: Matrices, batch: BatchMoments, implied: Tensor | None = None
) -> Tensor:
    """d² for each group, (..., G). `implied` stands in for the Σ of `m`."""
    if implied is None and batch.cov is not None:
        implied = structure.moments(m).cov
    terms = []
    for g in range(structure.table.group_count):
        if implied is not None:
            terms.append(_distance_to_dense(*_spread(batch, g), implied[g]))
            continue
        cov = (m.total_loadings[g], m.disturbance_cross_cov[g], m.uniqueness[g])
        pairs = (structure.pair_rows, structure.pair_columns, m.residual_covs[g])
        terms.append(distance_to_low_rank(batch, g, *cov, *(pairs if structure.has_pairs else ())))
    return torch.stack(terms, -1)


def total_loss(
    structure: Structure,
    m: Matrices,
    batch: BatchMoments,
    implied: Tensor | None,
    distances: Tensor | None = None,
) -> Tensor:
    """With the means, and over the groups. `distances` are `plain_loss`, if that is known."""
    distances = plain_loss(structure, m, batch, implied) if distances is None else distances
    if structure.has_means:
        distances = distances + (batch.mean - m.means).square().sum(-1)
    return (distances * (batch.shares * batch.has_cov)).sum(-1)
