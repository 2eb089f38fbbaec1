"""The loss by ordinary differentiable operations, for any model, batch and `torch.func` transform.

d² is the squared Bures-Wasserstein distance between a batch's covariance S and the model's Σ, for
each of G groups. If S has not been formed, it is held as n scaled, centred rows R with S = RᵀR, and

    d² = tr S + tr Σ − 2 tr (RΣRᵀ)^½
"""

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


def _times_cov(structure: Structure, matrices: Matrices, rows: Tensor) -> Tensor:
    """RΣ, for rows R of shape (..., G, n, p), without forming Σ."""
    image = (
        rows @ matrices.total_loadings @ matrices.disturbance_cross_cov.mT
        + rows * matrices.uniqueness.unsqueeze(-2)
    )
    pairs = structure.pair_rows.to(rows.device), structure.pair_columns.to(rows.device)
    values = matrices.residual_covs.unsqueeze(-2)
    for target, source in (pairs, pairs[::-1]) if structure.has_pairs else ():
        image = image.index_add(-1, target, rows[..., source] * values)
    return image


def plain_loss(
    structure: Structure, matrices: Matrices, batch: BatchMoments, implied: Tensor | None
) -> Tensor:
    """d² for each group, (..., G). If given, `implied` takes the place of the matrices' Σ."""
    if implied is not None or batch.cov is not None:
        return distances_to(structure.covariance(matrices) if implied is None else implied, batch)
    assert batch.rows is not None
    rows = in_float64(batch.rows)
    if rows.device != batch.rows.device:
        matrices = Matrices._make(map(in_float64, matrices))
    distances = distance_from_rows(
        rows, _times_cov(structure, matrices, rows), matrices.variances.sum(-1)
    )
    return moved(distances, batch.rows.device)


def distances_to(target: Tensor, batch: BatchMoments) -> Tensor:
    """d² from each group's rows to its matrix in `target`, (G, p, p)."""
    if batch.cov is not None and not batch.cov.is_cpu:  # One call waits for the device only once.
        return distance(batch.cov, target)
    if batch.cov is not None:
        # One at a time, since a group with a singular S would send all by the slower route.
        groups = zip(batch.cov.unbind(-3), target, strict=True)
        return torch.stack([distance(sample, group_target) for sample, group_target in groups], -1)
    assert batch.rows is not None
    rows, target = in_float64(batch.rows), in_float64(target)
    distances = distance_from_rows(rows, rows @ target, diagonal(target).sum(-1))
    return moved(distances, batch.rows.device)
