"""The square root Ξ of the implied covariance matrix, for the matrix decomposition form of SEM.

That form (Yamashita's MDSEM) approximates the data by ZΞᵀ, where Z holds uncorrelated scores of
variance 1 for the r disturbances and the p residuals. Then Σ = ΞΞᵀ, with

    Ξ = [Λ(I − B)⁻ᵀTᵀ, Ψ^½]

Λ holds the loadings and B the paths. Tᵀ and Ψ^½ are square roots of the covariance matrices of the
disturbances, Ω = TᵀT, and of the residuals, Ψ. In shapes, G is the number of groups.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.roots import triangular_root
from torchsem._structure.bounds.admissibility import BOUNDARY, smallest_margin
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError


def check_decomposable(structure: Structure, m: Matrices) -> None:
    """Raise `OptionError` unless Ω and Ψ are positive semidefinite, as Ξ needs."""
    if not smallest_margin(structure, m) >= -BOUNDARY:
        raise OptionError("The model has a negative variance, so it has no matrix decomposition.")


def block_matrix(structure: Structure, m: Matrices) -> Tensor:
    """The matrix Ξ, (..., G, p, r + p), with the Cholesky factors of Ω and Ψ as Tᵀ and Ψ^½."""
    residual = structure.with_residuals(torch.diag_embed(0 * m.uniqueness), m)
    common = m.total_loadings @ triangular_root(m.disturbance_cov)
    return torch.cat([common, triangular_root(residual)], -1)


class Root(NamedTuple):
    """The parts of Ξ at one point, as `Roots` computes them."""

    matrices: Matrices
    disturbances: Tensor  # Tᵀ, (..., G, r, r)
    residuals: Tensor  # the cells of Ψ^½ that can be nonzero, (..., cells)

    @property
    def common(self) -> Tensor:
        """The first r columns of Ξ, Λ(I − B)⁻ᵀTᵀ: (..., G, p, r)."""
        return self.matrices.total_loadings @ self.disturbances


class Roots:
    """Computes the square roots of Ω and Ψ from the raw coordinates of `Reparameterisation`.

    A block that those coordinates write as LLᵀ has L itself as its root, which stays smooth where
    the block is singular. Other blocks get a Cholesky factor, and lone variances a square root.

    Attributes:
        residual_slots: The position of each cell of `Root.residuals` in a flattened (G, p, p).
        residual_groups: The group of each such cell.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        layout = structure.layout
        reparameterisation = structure.reparameterisation
        inner = layout.inner  # Each variable's row in Ω, or -1 if its variance is in Ψ.
        is_alone = np.ones_like(layout.variance_row, dtype=bool)
        for block in reparameterisation.blocks:
            is_alone[block.group, block.variables] = False
        factored = {(b.group, frozenset(b.variables)) for b in reparameterisation.factored}
        blocks = reparameterisation.blocks
        unfactored = [b for b in blocks if (b.group, frozenset(b.variables)) not in factored]
        group, variable = np.nonzero(is_alone)
        # The group and the two variables of every cell, in the order that `__call__` gives them.
        cells = [np.stack([group, variable, variable])]
        for block in (*reparameterisation.factored, *unfactored):
            i, j = np.indices(block.rows.shape).reshape(2, -1)
            cells.append(np.stack([0 * i + block.group, block.variables[i], block.variables[j]]))
        group, first, second = np.concatenate(cells, 1)
        is_in_omega = inner[first] >= 0
        p, r = layout.p, layout.r
        tensor = structure.tensor
        self._lone_variance_rows = tensor(layout.variance_row[is_alone])
        self._unfactored_rows = [tensor(b.rows) for b in unfactored]
        self._in_omega = tensor(np.flatnonzero(is_in_omega))
        self._in_psi = tensor(np.flatnonzero(~is_in_omega))
        self._omega_slots = tensor(((group * r + inner[first]) * r + inner[second])[is_in_omega])
        self.residual_slots = tensor(((group * p + first) * p + second)[~is_in_omega])
        self.residual_groups = tensor(group[~is_in_omega])

    def __call__(self, raw: Tensor) -> Root:
        structure = self.structure
        reparameterisation = structure.reparameterisation
        m = structure.matrices(reparameterisation.constrain(raw))
        values = torch.nn.functional.pad(structure.row_values(m), (0, 1))  # Row -1 reads a 0.
        variances = values[..., self._lone_variance_rows]
        cells = [torch.where(variances > 0, variances, 1).sqrt() * (variances > 0)]
        if reparameterisation.factored:
            factors = zip(
                reparameterisation.factors(raw).unbind(-3), reparameterisation.factored, strict=True
            )
            for factor, block in factors:
                cells.append(factor[..., : len(block.rows), : len(block.rows)].flatten(-2))
        cells += [triangular_root(values[..., rows]).flatten(-2) for rows in self._unfactored_rows]
        flat = torch.cat(cells, -1)
        omega_root = _filled(m.disturbance_cov.shape, self._omega_slots, flat[..., self._in_omega])
        return Root(m, omega_root, flat[..., self._in_psi])

    def block_matrix(self, root: Root) -> Tensor:
        """The matrix Ξ, (..., G, p, r + p), put together from its parts."""
        common = root.common
        shape = (*common.shape[:-1], self.structure.p)
        return torch.cat([common, _filled(shape, self.residual_slots, root.residuals)], -1)


def _filled(shape: tuple[int, ...], slots: Tensor, values: Tensor) -> Tensor:
    """A tensor of shape (G, rows, columns) with `values` at these flat `slots`, and 0 elsewhere."""
    return values.new_zeros(shape).flatten(-3).index_copy(-1, slots, values).view(shape)
