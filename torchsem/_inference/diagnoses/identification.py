"""Directions in θ that leave the implied moments unchanged."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._discrepancies.weights.spectral import SpectralWeight
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import diagonal, eigenvalues_exceed, eye_like, gram, outer, safe_eigh
from torchsem._linalg.structured.arrowhead import Arrowhead
from torchsem._linalg.structured.squares import (
    Factorable,
    Square,
    cholesky,
    dense,
    diagonal_of,
    nan_where,
    scale_,
)
from torchsem._solvers.objective import Objective
from torchsem._structure.constraints import active_normals, equality_rows
from torchsem._structure.vanished import held_at_zero

# An eigenvalue of the information matrix, scaled to unit diagonal, below which it is singular.
_SINGULAR = 1e-10


class NullSpace(NamedTuple):
    """Direction k is `scale * vectors[..., k]`. Members with fewer have columns of zeros."""

    vectors: Tensor  # (B, q, k), orthonormal
    scale: Tensor  # (B, q)

    @property
    def involved(self) -> Tensor:
        """Which parameters the data leave open, (B, q)."""
        return self.vectors.square().sum(-1) > 1e-8

    def spoils(self, slopes: Tensor) -> Tensor:
        """Which functions of θ, with this (B, K, q) Jacobian, the data leave open."""
        scaled = slopes * self.scale.unsqueeze(-2)
        return (scaled @ self.vectors).square().sum(-1) > 1e-8 * scaled.square().sum(-1)


def null_space(objective: Objective, theta: Tensor, suspect: Tensor) -> NullSpace | None:
    """The null space of Δ for the `suspect` members, in a metric that ignores units."""
    if not suspect.any():
        return None
    part, structure = objective.select(suspect), objective.structure
    structure.require_matrices()
    matrices = structure.matrices(theta[suspect])
    cov, variances = structure.moments(matrices).cov, diagonal(part.sample.typical_cov)
    regular = eigenvalues_exceed(cov, 1e-9)[..., None, None]
    basis = torch.where(regular, whitener(cov), torch.diag_embed(variances.rsqrt()))
    means = part.sample.location_deviations() ** -2 if structure.has_means else None
    information = part.information(SpectralWeight(basis, 0.5, means), structure.jacobian(matrices))
    scale = _to_unit_diagonal(information)
    information = scale_(information, scale)
    if isinstance(information, Arrowhead) and _is_regular(information):
        return None
    unit = dense(information)
    if structure.table.is_constrained:  # An equality settles what the data leave open.
        normals = active_normals(structure, theta[suspect], scale)[
            :, : equality_rows(structure.table)
        ]
        unit = unit + _onto(normals * scale.unsqueeze(-2))
    if (held := held_at_zero(structure, theta[suspect])) is not None:
        unit = unit + held
    if eigenvalues_exceed(unit, _SINGULAR).all():
        return None
    values, vectors = safe_eigh(unit)
    flat = values < _SINGULAR
    count = int(flat.sum(-1).max())
    if not count:
        return None
    found = NullSpace(theta.new_zeros(*theta.shape, count), torch.ones_like(theta))
    found.vectors[suspect] = (vectors * flat.unsqueeze(-2))[..., :count]
    found.scale[suspect] = scale
    return found


def _to_unit_diagonal(matrix: Square) -> Tensor:
    size = diagonal_of(matrix)
    return torch.where(size > 0, size, 1).rsqrt()


def _is_regular(unit: Arrowhead) -> bool:
    size = unit.diagonal()
    lowered = unit.clone().add_to_diagonal_(torch.full_like(size, -_SINGULAR))
    return bool(size.isfinite().all()) and not lowered.cholesky().failed.any()


def _onto(rows: Tensor) -> Tensor:
    """The orthogonal projection on the span of these rows."""
    rows = torch.nn.functional.normalize(rows.nan_to_num(), dim=-1, eps=1e-300)
    return torch.linalg.pinv(rows, rtol=_SINGULAR**0.5) @ rows


def generalised_inverse(
    matrix: Factorable, null: NullSpace | None, normals: Tensor | None = None
) -> Square:
    """An inverse that is right for everything identified; NaN unless positive definite.

    With the constraints' `normals`, it is the inverse within the directions that those allow.
    """
    if null is None and normals is None:  # Cholesky's rounding does not depend on the units.
        factor = cholesky(matrix)
        return nan_where(factor.failed, factor.inverse())
    scale = _to_unit_diagonal(matrix)
    unit, allowed = dense(matrix) * outer(scale), None
    if normals is not None:
        barred = _onto(normals * scale.unsqueeze(-2))
        allowed = eye_like(barred) - barred
        allowed = allowed * outer(diagonal(allowed) > _SINGULAR)  # Some parameters are held whole.
        unit = allowed @ unit @ allowed + barred
    if null is not None:
        directions = null.vectors * (null.scale / scale).unsqueeze(-1)
        directions = torch.nn.functional.normalize(directions, dim=-2, eps=1e-300)
        unit += directions @ directions.mT
    root = whitener(unit) if allowed is None else allowed @ whitener(unit)
    return gram(root.mul_(scale.unsqueeze(-1)))
