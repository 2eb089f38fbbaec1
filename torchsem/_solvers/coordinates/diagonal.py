"""Bounded coordinates whose model of the loss has a diagonal Hessian, for wide models."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._discrepancies.weights.base import Weight
from torchsem._linalg.autodiff import autodiff_gradient
from torchsem._solvers.coordinates.bounded import MAX_SADDLE_STEP, SADDLE_RATIO, BoundedCoordinates
from torchsem._solvers.objective import Objective
from torchsem._solvers.quadratic import QuadraticModel, diagonal_model
from torchsem._solvers.solution import Iterate
from torchsem._structure.derivatives.jacobian import Jacobian


class Variances(NamedTuple):
    """Some variances ψ = κ², each (1, k)."""

    roots: Tensor  # κ
    slopes: Tensor  # of the loss in ψ
    information: Tensor  # its expected curvature in ψ
    units: Tensor  # of ψ

    @property
    def root_curvatures(self) -> Tensor:
        """The second term makes ψ = 0 a regular minimum."""
        return 4 * self.roots.square() * self.information + 2 * self.slopes.abs()

    def with_saddle_step(self, model: QuadraticModel, places: Tensor | slice) -> QuadraticModel:
        """At κ = 0 the gradient vanishes even where a larger ψ would lower the loss."""
        inward = (-self.slopes / self.information / self.units).clamp(min=0)
        is_saddle = (inward > SADDLE_RATIO * model.step_size) & (
            inward * self.units > self.roots.square()
        )
        if not is_saddle.any():
            return model
        lengths = inward.sqrt().clamp(max=MAX_SADDLE_STEP) * self.units.sqrt() * is_saddle
        model.saddle_step[:, places] = lengths.copysign(self.roots)
        return model._replace(step_size=inward.amax(-1))


class _FreeBlock(NamedTuple):
    """A covariance block with every cell free, as TTᵀ for any square T."""

    cells: Tensor  # (k, k): in θ
    root_cells: Tensor  # (k, k): T's, in x
    columns: Tensor  # (k,): its variables' columns in the Jacobian's basis
    groups: Tensor  # (G,): whether each group has it


class DiagonalCoordinates(BoundedCoordinates):
    """For one problem. L-BFGS learns what the diagonal leaves out.

    Real factors are often nearly collinear, and a triangular root of their covariance is then
    badly conditioned. So a free block's root is a full square, whose upper part ends x.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        structure, layout = objective.structure, objective.structure.layout
        self.size, self.blocks = structure.size, []
        for block in structure.reparameterisation.free_blocks:
            cells, variances = layout.index[block.rows], block.rows.diagonal()
            root_cells, upper = cells.copy(), np.triu_indices(len(cells), 1)
            root_cells[upper] = self.size + np.arange(len(upper[0]))
            self.size += len(upper[0])
            groups = np.isin(
                np.arange(structure.table.group_count), layout.group[layout.index == cells[0, 0]]
            )
            parts = (cells, root_cells, layout.left[variances], groups)
            self.blocks.append(_FreeBlock(*map(structure.tensor, parts)))

    def _padded(self, vector: Tensor) -> Tensor:
        return torch.nn.functional.pad(vector, (0, self.size - vector.shape[1]))

    def unconstrain(self, theta: Tensor) -> Tensor:
        """A free block's root starts along its principal axes."""
        x = self._padded(super().unconstrain(theta))
        for block in self.blocks:
            root = x[0, block.root_cells]
            scaled = torch.nn.functional.normalize(root, dim=1, eps=1e-300)
            x[0, block.root_cells] = root @ torch.linalg.svd(scaled)[2].mT
        return x

    def constrain(self, x: Tensor) -> Tensor:
        theta = super().constrain(x[:, : self.objective.structure.size])
        floors = self.objective.floors
        for block in self.blocks:
            root, (i, j) = x[0, block.root_cells], torch.tril_indices(*block.cells.shape)
            cells, values = block.cells[i, j], (root @ root.mT)[None, i, j]
            theta = theta.index_copy(
                1, cells, values if floors is None else values + floors[:, cells]
            )
        return theta

    def _root_information(
        self, block: _FreeBlock, root: Tensor, weight: Weight, jacobian: Jacobian
    ) -> Tensor:
        """(k, k). With u the block's columns, Tᵢⱼ moves Σ by uᵢ(uT)ⱼᵀ and its transpose."""
        count, first = len(root), jacobian.basis.shape[-1]
        added = first + torch.arange(count, device=root.device)
        entries = replace(
            jacobian.entries,
            left=block.columns.repeat_interleave(count),
            right=added.repeat(count),
            weight=root.new_ones(count * count),
        )
        basis = torch.cat([jacobian.basis, jacobian.basis[..., block.columns] @ root], -1)
        by_group = weight.information_diagonal(
            Jacobian(entries, basis, None, None), self.objective.sample.moments
        )
        return 2 * self.objective.weighted(by_group)[0, block.groups].sum(0).view(count, count)

    def quadratic_model(
        self, x: Tensor, accuracy: Accuracy = Accuracy.PRECONDITIONER
    ) -> QuadraticModel:
        objective, point = self.objective, self._point(self.constrain(x))
        reparameterisation, weight = objective.structure.reparameterisation, point.metric(accuracy)
        jacobian = objective.structure.jacobian(point.matrices)
        theta_units = objective.units(jacobian)
        information = 2 * objective.information_diagonal(weight, jacobian)
        usual = (information * theta_units.square()).median()
        information = torch.where(information > 0, information, usual / theta_units.square())
        units = reparameterisation.units(theta_units)
        roots = reparameterisation.is_root.nonzero()[:, 0]
        variances = Variances(
            *(each[:, roots] for each in (x, point.gradient, information, theta_units))
        )
        curvatures = self._padded(information * (theta_units / units).square())
        units = self._padded(units)
        curvatures[:, roots] = variances.root_curvatures
        for block in self.blocks:
            own = block.cells.diagonal()
            in_root = self._root_information(block, x[0, block.root_cells], weight, jacobian)
            curvatures[0, block.root_cells] = in_root + 2 * point.gradient[0, own, None].abs()
            units[0, block.root_cells] = theta_units[0, own, None].sqrt()
        in_x = autodiff_gradient(lambda moved: (self.constrain(moved) * point.gradient).sum(), x)
        here = Iterate(x, point.value, in_x)
        return variances.with_saddle_step(diagonal_model(here, curvatures, units), roots)
