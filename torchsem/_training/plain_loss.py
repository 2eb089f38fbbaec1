"""The loss by ordinary differentiable operations. It takes any model, batch and transform."""

import torch
from torch import Tensor

from torchsem._linalg.distance.bures import distance, trace_sqrt
from torchsem._linalg.matrices import diagonal
from torchsem._structure.structure import Matrices, Structure
from torchsem._training.batch_moments import BatchMoments


def distance_from_rows(rows: Tensor, image: Tensor, trace: Tensor) -> Tensor:
    """d² from centred rows R with S = RᵀR, their image RΣ, and tr Σ. Neither matrix is formed."""
    # A reflection that takes the constant vector to the first axis leaves one row fewer with
    # the same products, and so no eigenvalue that is zero but for rounding.
    share = 1 / (1 + rows.shape[-2] ** 0.5)
    rows, image = (x[..., 1:, :] - share * x[..., :1, :] for x in (rows, image))
    product, traces = image @ rows.mT, rows.square().sum((-2, -1)) + trace
    return (traces - 2 * trace_sqrt((product + product.mT) / 2)).clamp(min=0)


def _times_cov(structure: Structure, m: Matrices, rows: Tensor) -> Tensor:
    """RΣ, for rows (..., G, b, p)."""
    image = rows @ m.total_loadings @ m.disturbance_cross_cov.mT + rows * m.uniqueness.unsqueeze(-2)
    pairs, values = (structure.pair_rows, structure.pair_columns), m.residual_covs.unsqueeze(-2)
    for own, other in (pairs, pairs[::-1]) if structure.has_pairs else ():
        image = image.index_add(-1, own, rows[..., other] * values)
    return image


def plain_loss(
    structure: Structure, m: Matrices, batch: BatchMoments, implied: Tensor | None
) -> Tensor:
    """d² for each group, (..., G). `implied` stands in for the Σ of `m`."""
    if implied is not None or batch.cov is not None:
        return distances_to(structure.covariance(m) if implied is None else implied, batch)
    assert batch.rows is not None
    return distance_from_rows(batch.rows, _times_cov(structure, m, batch.rows), m.variances.sum(-1))


def distances_to(target: Tensor, batch: BatchMoments) -> Tensor:
    """d² from each group's rows to its matrix in `target`, (G, p, p)."""
    if batch.cov is not None:
        # One at a time, since a group with a singular S would send all by the slower route.
        groups = zip(batch.cov.unbind(-3), target, strict=True)
        return torch.stack([distance(sample, own) for sample, own in groups], -1)
    assert batch.rows is not None
    return distance_from_rows(batch.rows, batch.rows @ target, diagonal(target).sum(-1))
