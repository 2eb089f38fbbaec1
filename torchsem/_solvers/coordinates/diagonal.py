"""Square-root coordinates whose quadratic model of the loss has only a diagonal Hessian.

They serve wide models, which have too many parameters for a full information matrix. θ is the
parameters, x the solver's coordinates, and Σ the implied covariance matrix. In x, a variance ψ is
held as a root κ with ψ = κ², so it cannot be negative. A parameter's unit is the change in it that
moves a standardised moment by about 1.
"""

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
    """The loss's derivatives in k variances ψ = κ² of one problem. Each field is (1, k)."""

    roots: Tensor  # κ
    slopes: Tensor  # the loss's first derivative in ψ
    information: Tensor  # the loss's expected second derivative in ψ
    units: Tensor  # of ψ

    @property
    def root_curvatures(self) -> Tensor:
        """The loss's second derivative in κ by the chain rule, with the slope's term made positive.

        The first term vanishes at ψ = 0, and the slope's term makes that a regular minimum.
        """
        return 4 * self.roots.square() * self.information + 2 * self.slopes.abs()

    def with_saddle_step(self, model: QuadraticModel, places: Tensor | slice) -> QuadraticModel:
        """Add to `model` a step away from 0 for each κ that is stuck there, and fail its test.

        At κ = 0 the gradient vanishes even where a larger ψ would lower the loss. `places` locates
        the κ in x. The model's `saddle_step` is written in place.
        """
        inward_step = (-self.slopes / self.information / self.units).clamp(min=0)  # in units of ψ
        is_saddle = (inward_step > SADDLE_RATIO * model.step_size) & (
            inward_step * self.units > self.roots.square()
        )
        if not is_saddle.any():
            return model
        lengths = inward_step.sqrt().clamp(max=MAX_SADDLE_STEP) * self.units.sqrt() * is_saddle
        model.saddle_step[:, places] = lengths.copysign(self.roots)
        return model._replace(step_size=inward_step.amax(-1))


class _FreeBlock(NamedTuple):
    """The indices of a k × k covariance block with every cell free, written TTᵀ for a square T."""

    cells: Tensor  # (k, k): where the block's cells are in θ
    root_cells: Tensor  # (k, k): where T's cells are in x
    columns: Tensor  # (k,): the columns of the block's variables in the Jacobian's basis
    groups: Tensor  # (G,): whether each of the G groups has this block


class DiagonalCoordinates(BoundedCoordinates):
    """Bounded coordinates for a single problem, with a diagonal preconditioner.

    L-BFGS learns the curvature that the diagonal leaves out.

    Real factors are often nearly collinear, and a triangular root of their covariance is then
    badly conditioned. So a free block's root is a full square matrix. Its cells above the diagonal
    are appended to x, which is therefore longer than θ.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        structure = objective.structure
        layout = structure.layout
        self.size = structure.size  # the length of x
        self.blocks = []
        for block in structure.reparameterisation.free_blocks:
            cells = layout.index[block.rows]
            variance_rows = block.rows.diagonal()
            root_cells = cells.copy()
            upper = np.triu_indices(len(cells), 1)
            root_cells[upper] = self.size + np.arange(len(upper[0]))
            self.size += len(upper[0])
            groups = np.isin(
                np.arange(structure.table.group_count), layout.group[layout.index == cells[0, 0]]
            )
            parts = (cells, root_cells, layout.left[variance_rows], groups)
            self.blocks.append(_FreeBlock(*map(structure.tensor, parts)))

    def _padded(self, vector: Tensor) -> Tensor:
        """Extend a vector with zeros, from the length of θ to the length of x."""
        return torch.nn.functional.pad(vector, (0, self.size - vector.shape[1]))

    def unconstrain(self, theta: Tensor) -> Tensor:
        """Map θ to x, with each free block's root turned to its correlations' principal axes."""
        x = self._padded(super().unconstrain(theta))
        for block in self.blocks:
            root = x[0, block.root_cells]
            correlation_root = torch.nn.functional.normalize(root, dim=1, eps=1e-300)
            x[0, block.root_cells] = root @ torch.linalg.svd(correlation_root)[2].mT
        return x

    def constrain(self, x: Tensor) -> Tensor:
        theta = super().constrain(x[:, : self.objective.structure.size])
        floors = self.objective.floors
        for block in self.blocks:
            root = x[0, block.root_cells]
            i, j = torch.tril_indices(*block.cells.shape)
            cells = block.cells[i, j]
            values = (root @ root.mT)[None, i, j]
            theta = theta.index_copy(
                1, cells, values if floors is None else values + floors[:, cells]
            )
        return theta

    def _root_information(
        self, block: _FreeBlock, root: Tensor, weight: Weight, jacobian: Jacobian
    ) -> Tensor:
        """Approximate the loss's expected second derivative in each cell of T = `root`, (k, k).

        Let U be the block's columns of the Jacobian's basis. Then Tᵢⱼ moves Σ by Uᵢ(UT)ⱼᵀ and its
        transpose. So the basis extended by the columns UT gives a Jacobian in the cells of T.
        """
        k = len(root)
        new_columns = jacobian.basis.shape[-1] + torch.arange(k, device=root.device)
        entries = replace(
            jacobian.entries,
            left=block.columns.repeat_interleave(k),
            right=new_columns.repeat(k),
            weight=root.new_ones(k * k),
        )
        basis = torch.cat([jacobian.basis, jacobian.basis[..., block.columns] @ root], -1)
        by_group = weight.information_diagonal(
            Jacobian(entries, basis, None, None), self.objective.sample.moments
        )
        return 2 * self.objective.weighted(by_group)[0, block.groups].sum(0).view(k, k)

    def quadratic_model(
        self, x: Tensor, accuracy: Accuracy = Accuracy.PRECONDITIONER
    ) -> QuadraticModel:
        """Build a model around x from the diagonal of the information, carried over from θ to x."""
        objective = self.objective
        point = self._point(self.constrain(x))
        reparameterisation = objective.structure.reparameterisation
        weight = point.metric(accuracy)
        jacobian = objective.structure.jacobian(point.matrices)
        theta_units = objective.units(jacobian)
        information = 2 * objective.information_diagonal(weight, jacobian)
        # A parameter that has no effect at this point is given the median curvature.
        median = (information * theta_units.square()).median()
        information = torch.where(information > 0, information, median / theta_units.square())
        units = reparameterisation.units(theta_units)
        root_places = reparameterisation.is_root.nonzero()[:, 0]
        variances = Variances(
            *(vector[:, root_places] for vector in (x, point.gradient, information, theta_units))
        )
        curvatures = self._padded(information * (theta_units / units).square())
        units = self._padded(units)
        curvatures[:, root_places] = variances.root_curvatures
        for block in self.blocks:
            variance_cells = block.cells.diagonal()
            in_root = self._root_information(block, x[0, block.root_cells], weight, jacobian)
            slopes = point.gradient[0, variance_cells, None]
            curvatures[0, block.root_cells] = in_root + 2 * slopes.abs()
            units[0, block.root_cells] = theta_units[0, variance_cells, None].sqrt()
        gradient_in_x = autodiff_gradient(
            lambda moved: (self.constrain(moved) * point.gradient).sum(), x
        )
        here = Iterate(x, point.value, gradient_in_x)
        return variances.with_saddle_step(diagonal_model(here, curvatures, units), root_places)
