"""Local identification: the directions in θ that leave the implied moments unchanged.

θ holds the q free parameters of each of B data sets, and Δ is the Jacobian of the implied moments
in θ. The model is locally identified if Δ has no null space (Rothenberg 1971). Otherwise the
information matrix is singular, and standard errors need `generalised_inverse`.
"""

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
    """The directions in θ that are not identified.

    Direction k is `scale * vectors[..., k]`. A data set with fewer directions than others has
    columns of zeros.
    """

    vectors: Tensor  # (B, q, k), orthonormal
    scale: Tensor  # (B, q)

    @property
    def involved(self) -> Tensor:
        """Which parameters are not identified, (B, q)."""
        return self.vectors.square().sum(-1) > 1e-8

    def spoils(self, slopes: Tensor) -> Tensor:
        """Which of K functions of θ are not identified, (B, K), from their Jacobian (B, K, q)."""
        scaled = slopes * self.scale.unsqueeze(-2)
        return (scaled @ self.vectors).square().sum(-1) > 1e-8 * scaled.square().sum(-1)


def null_space(objective: Objective, theta: Tensor, suspect: Tensor) -> NullSpace | None:
    """The null space of Δ, in a metric that ignores units, or None if there is none.

    Only the data sets that `suspect`, (B,), marks are examined.
    """
    if not suspect.any():
        return None
    of_suspects = objective.select(suspect)
    structure = objective.structure
    structure.require_matrices()
    matrices = structure.matrices(theta[suspect])
    cov = structure.moments(matrices).cov
    variances = diagonal(of_suspects.sample.typical_cov)
    regular = eigenvalues_exceed(cov, 1e-9)[..., None, None]
    basis = torch.where(regular, whitener(cov), torch.diag_embed(variances.rsqrt()))
    mean_weights = of_suspects.sample.location_deviations() ** -2 if structure.has_means else None
    information = of_suspects.information(
        SpectralWeight(basis, 0.5, mean_weights), structure.jacobian(matrices)
    )
    scale = _to_unit_diagonal(information)
    information = scale_(information, scale)
    if isinstance(information, Arrowhead) and _is_regular(information):
        return None
    unit_information = dense(information)
    if structure.table.is_constrained:  # An equality constraint can identify a direction.
        normals = active_normals(structure, theta[suspect], scale)[
            :, : equality_rows(structure.table)
        ]
        unit_information = unit_information + _onto(normals * scale.unsqueeze(-2))
    if (held := held_at_zero(structure, theta[suspect])) is not None:
        unit_information = unit_information + held
    if eigenvalues_exceed(unit_information, _SINGULAR).all():
        return None
    values, vectors = safe_eigh(unit_information)
    is_null = values < _SINGULAR
    count = int(is_null.sum(-1).max())
    if not count:
        return None
    null = NullSpace(theta.new_zeros(*theta.shape, count), torch.ones_like(theta))
    null.vectors[suspect] = (vectors * is_null.unsqueeze(-2))[..., :count]
    null.scale[suspect] = scale
    return null


def _to_unit_diagonal(matrix: Square) -> Tensor:
    """The scale of rows and columns that makes each positive diagonal element 1, (B, q)."""
    size = diagonal_of(matrix)
    return torch.where(size > 0, size, 1).rsqrt()


def _is_regular(unit: Arrowhead) -> bool:
    """Whether all eigenvalues exceed `_SINGULAR`, by Cholesky and without a dense matrix."""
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
    """An inverse of a (B, q, q) matrix that is right for everything identified.

    With the constraints' gradients `normals`, it is the inverse within the directions that those
    allow. It is NaN unless the matrix is positive definite in the identified, allowed directions.
    """
    if null is None and normals is None:  # Cholesky's rounding does not depend on the units.
        factor = cholesky(matrix)
        return nan_where(factor.failed, factor.inverse())
    scale = _to_unit_diagonal(matrix)
    unit = dense(matrix) * outer(scale)
    allowed = None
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
