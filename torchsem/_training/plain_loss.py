"""The loss by ordinary differentiable operations. It takes any model, batch and transform."""

import torch
from torch import Tensor

from torchsem._linalg.distance.bures import distance, trace_sqrt
from torchsem._linalg.matrices import diagonal
from torchsem._runtime import in_float64, moved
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
    pairs = structure.pair_rows.to(rows.device), structure.pair_columns.to(rows.device)
    values = m.residual_covs.unsqueeze(-2)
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
    rows = in_float64(batch.rows)
    if rows.device != batch.rows.device:
        m = Matrices._make(map(in_float64, m))
    found = distance_from_rows(rows, _times_cov(structure, m, rows), m.variances.sum(-1))
    return moved(found, batch.rows.device)


def distances_to(target: Tensor, batch: BatchMoments) -> Tensor:
    """d² from each group's rows to its matrix in `target`, (G, p, p)."""
    if batch.cov is not None and not batch.cov.is_cpu:  # Together, the groups wait for it once.
        return distance(batch.cov, target)
    if batch.cov is not None:
        # One at a time, since a group with a singular S would send all by the slower route.
        groups = zip(batch.cov.unbind(-3), target, strict=True)
        return torch.stack([distance(sample, own) for sample, own in groups], -1)
    assert batch.rows is not None
    rows, target = in_float64(batch.rows), in_float64(target)
    found = distance_from_rows(rows, rows @ target, diagonal(target).sum(-1))
    return moved(found, batch.rows.device)
