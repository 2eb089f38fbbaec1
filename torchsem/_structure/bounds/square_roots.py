"""Ξ = [Λ(I − B)⁻ᵀTᵀ, Ψ^½], the factor of Σ that multiplies the score matrix."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.roots import triangular_root
from torchsem._structure.bounds.admissibility import BOUNDARY, smallest_margin
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError


def check_decomposable(structure: Structure, m: Matrices) -> None:
    if not smallest_margin(structure, m) >= -BOUNDARY:
        raise OptionError("The model has a negative variance, so it has no matrix decomposition.")


def block_matrix(structure: Structure, m: Matrices) -> Tensor:
    """Ξ, (..., G, p, r + p), with the Cholesky factors of Ω and Ψ as Tᵀ and Ψ^½."""
    residual = structure.with_residuals(torch.diag_embed(0 * m.uniqueness), m)
    common = m.total_loadings @ triangular_root(m.disturbance_cov)
    return torch.cat([common, triangular_root(residual)], -1)


class Root(NamedTuple):
    matrices: Matrices
    disturbances: Tensor  # Tᵀ, (..., G, r, r)
    residuals: Tensor  # the cells of Ψ^½ that can be nonzero, (..., cells)

    @property
    def common(self) -> Tensor:
        return self.matrices.total_loadings @ self.disturbances


class Roots:
    """Square roots of Ω and Ψ as functions of unconstrained coordinates."""

    def __init__(self, structure: Structure) -> None:
        self.structure, layout = structure, structure.layout
        reparameterisation, inner = structure.reparameterisation, layout.inner
        alone = np.ones_like(layout.variance_row, dtype=bool)
        for block in reparameterisation.blocks:
            alone[block.group, block.variables] = False
        factored = {(b.group, frozenset(b.variables)) for b in reparameterisation.factored}
        blocks = reparameterisation.blocks
        others = [b for b in blocks if (b.group, frozenset(b.variables)) not in factored]
        group, variable = np.nonzero(alone)
        cells = [np.stack([group, variable, variable])]
        for block in (*reparameterisation.factored, *others):
            i, j = np.indices(block.rows.shape).reshape(2, -1)
            cells.append(np.stack([0 * i + block.group, block.variables[i], block.variables[j]]))
        group, first, second = np.concatenate(cells, 1)
        structural, p, r = inner[first] >= 0, layout.p, layout.r
        tensor = structure.tensor
        self._alone = tensor(layout.variance_row[alone])
        self._others = [tensor(b.rows) for b in others]
        self._in_omega = tensor(np.flatnonzero(structural))
        self._in_psi = tensor(np.flatnonzero(~structural))
        self._omega_slots = tensor(((group * r + inner[first]) * r + inner[second])[structural])
        self.residual_slots = tensor(((group * p + first) * p + second)[~structural])
        self.residual_groups = tensor(group[~structural])

    def __call__(self, raw: Tensor) -> Root:
        structure, reparameterisation = self.structure, self.structure.reparameterisation
        m = structure.matrices(reparameterisation.constrain(raw))
        values = torch.nn.functional.pad(structure.row_values(m), (0, 1))
        variances = values[..., self._alone]
        cells = [torch.where(variances > 0, variances, 1).sqrt() * (variances > 0)]
        if reparameterisation.factored:
            factors = zip(
                reparameterisation.factors(raw).unbind(-3), reparameterisation.factored, strict=True
            )
            cells += [x[..., : len(b.rows), : len(b.rows)].flatten(-2) for x, b in factors]
        cells += [triangular_root(values[..., rows]).flatten(-2) for rows in self._others]
        flat = torch.cat(cells, -1)
        omega = _filled(m.disturbance_cov.shape, self._omega_slots, flat[..., self._in_omega])
        return Root(m, omega, flat[..., self._in_psi])

    def block_matrix(self, root: Root) -> Tensor:
        """Ξ, (..., G, p, r + p)."""
        common = root.common
        shape = (*common.shape[:-1], self.structure.p)
        return torch.cat([common, _filled(shape, self.residual_slots, root.residuals)], -1)


def _filled(shape: tuple[int, ...], slots: Tensor, values: Tensor) -> Tensor:
    """All groups' matrices, with zeros outside these slots."""
    return values.new_zeros(shape).flatten(-3).index_copy(-1, slots, values).view(shape)
