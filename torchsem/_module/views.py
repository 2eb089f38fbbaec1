"""The model's matrices as a user reads them, each with a leading dimension for the groups.

Inside the package, an observed variable that takes part in a regression has a dummy factor: one
with a loading of 1 and no residual, so that one matrix holds every path. The dummy factors come
after the real ones, and these functions fold them back into the observed variables.
"""

import torch
from torch import Tensor

from torchsem._distributions.joint import direct_effects
from torchsem._linalg.matrices import outer
from torchsem._runtime import full_precision
from torchsem._state.module import ModelParts
from torchsem._structure.structure import Matrices, Structure


def loadings(structure: Structure, m: Matrices) -> Tensor:
    """Λ, with the factors' paths to any dummy factors as loadings."""
    count = len(structure.table.factors)
    through_paths = m.paths[..., :count, count:].mT
    return m.loadings[..., :count].index_add(-2, structure.dummy_factors, through_paths)


def among_factors(structure: Structure, matrix: Tensor) -> Tensor:
    """The real factors' block of a square matrix such as B, Ω or Φ."""
    count = len(structure.table.factors)
    return matrix[..., :count, :count]


def residual_cov(structure: Structure, m: Matrices) -> Tensor:
    """Ψ, with the dummy factors' disturbances as residuals."""
    count = len(structure.table.factors)
    on_dummies = m.loadings[..., count:]
    of_dummies = on_dummies @ m.disturbance_cov[..., count:, count:] @ on_dummies.mT
    return structure.with_residuals(of_dummies, m)


def effects_in_data_units(model: ModelParts) -> Tensor:
    """Every loading and path, (G, from, to), among the factors and then the observed variables."""
    with full_precision(model.structure.device):
        m = model.structure.as_shown(model.hooked_matrices()[0])
        effects = direct_effects(model.structure, m)
        scale = model.coding.units(slice(None))[1]
        scale = torch.nn.functional.pad(scale, (len(model.structure.table.factors), 0), value=1.0)
        return effects * outer(1 / scale, scale)
