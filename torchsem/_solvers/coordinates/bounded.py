"""Coordinates x in which the bounds on the variances and covariances always hold.

A variance ψ is written as κ², and a covariance block by its Cholesky factor. x holds those roots,
and the rest of the q parameters θ unchanged. The map itself is the structure's
`reparameterisation`. This module carries gradients and Hessians through it, for B problems.

The gradient in κ is zero at κ = 0 even if a larger ψ would lower the loss. So the quadratic model
also detects such saddle points, and gives a step off them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import matvec, outer, safe_eigh
from torchsem._linalg.structured.arrowhead import Arrowhead
from torchsem._linalg.structured.block_low_rank import Partition
from torchsem._linalg.structured.squares import Factorable, dense
from torchsem._solvers.coordinates.plain import Coordinates
from torchsem._solvers.objective import Point
from torchsem._solvers.quadratic import QuadraticModel, damped_model
from torchsem._solvers.solution import Iterate

# A point counts as a saddle if a variance would grow by this many times the model's step size.
SADDLE_RATIO = 100
MAX_SADDLE_STEP = 0.3  # In units of a standard deviation: a tenth of the variance.


def _gather(vector: Tensor, sets: Tensor, padding: float = 0.0) -> Tensor:
    """Index `vector`, (B, q), by `sets`, (S, k), to give (B, S, k). Index q reads `padding`."""
    return torch.nn.functional.pad(vector, (0, 1), value=padding)[:, sets]


def _scatter(vector: Tensor, sets: Tensor, values: Tensor) -> Tensor:
    """Copy `vector`, (B, q), with `values` written at the indices `sets`. Index q is ignored."""
    padded = torch.nn.functional.pad(vector, (0, 1))
    return padded.index_copy(1, sets.flatten(), values.reshape(len(vector), -1))[:, :-1]


class MapDerivatives(NamedTuple):
    """The first and second derivatives of the map from x to θ, to apply the chain rule with.

    They are block diagonal, over S sets of at most k coordinates that do not affect each other.
    The map leaves a coordinate that is in no set unchanged.
    """

    sets: Tensor  # (S, k): indices into x, padded with q
    slopes: Tensor  # J = ∂θ/∂x, (B, S, k, k)
    curvature: Tensor  # the Hessian of gᵀθ(x), for the loss's gradient g in θ, (B, S, k, k)

    def gradient_in_x(self, gradient: Tensor) -> Tensor:
        """Convert a gradient in θ, (B, q), to one in x, by multiplying it by Jᵀ."""
        return _scatter(gradient, self.sets, matvec(self.slopes.mT, _gather(gradient, self.sets)))

    def step_in_theta(self, step: Tensor) -> Tensor:
        """Convert a small step in x, (B, q), to one in θ, by multiplying it by J."""
        return _scatter(step, self.sets, matvec(self.slopes, _gather(step, self.sets)))

    def hessian_in_x(self, matrix: Factorable) -> Factorable:
        """Convert a Hessian H in θ to the Hessian in x, JᵀHJ + `curvature`.

        A dense H is overwritten, and needs S = 1. An `Arrowhead` needs one set for each of its
        diagonal blocks, and a last one for the shared parameters in its corner.
        """
        if isinstance(matrix, Arrowhead):
            side, shared = matrix.border.shape[-2:]
            hessian = matrix.congruent(
                self.slopes[:, :-1, :side, :side], self.slopes[:, -1, :shared, :shared]
            )
            hessian.blocks.add_(self.curvature[:, :-1, :side, :side])
            hessian.corner.add_(self.curvature[:, -1, :shared, :shared])
            return hessian
        indices = self.sets[0]
        slopes = self.slopes[:, 0]
        matrix[:, indices] = slopes.mT @ matrix[:, indices]
        matrix[:, :, indices] = matrix[:, :, indices] @ slopes
        matrix[:, indices.unsqueeze(-1), indices] += self.curvature[:, 0]
        return matrix


class BoundedCoordinates(Coordinates):
    """Square roots and Cholesky factors in place of the variances and covariances.

    The covariance matrices of the disturbances and of the residuals are then positive semidefinite
    at every x. A residual variance that has a floor is that floor plus κ².
    """

    def unconstrain(self, theta: Tensor) -> Tensor:
        theta = self.objective.above_floors(theta)
        return self.objective.structure.reparameterisation.unconstrain(theta)

    def constrain(self, x: Tensor) -> Tensor:
        theta = self.objective.structure.reparameterisation.constrain(x)
        floors = self.objective.floors
        return theta if floors is None else theta + floors

    def evaluate(self, x: Tensor) -> Iterate:
        with torch.enable_grad():
            tracked = x.detach().requires_grad_()
            theta = self.constrain(tracked)
            if (value := self.objective.quick_loss(theta)) is not None:
                return Iterate(x, value.detach(), torch.autograd.grad(value.sum(), tracked)[0])
        point = self.objective.evaluate(theta.detach())
        return Iterate(x, point.value, torch.autograd.grad(theta, tracked, point.gradient)[0])

    def _sets_of(self, partition: Partition) -> Tensor | None:
        """Index sets, (S, k), for each group's own parameters and then for the shared ones.

        Returns None if the map from x to θ may mix those sets: when a covariance block has both own
        and shared parameters, or is bounded by a radial map and not by a Cholesky factor.
        """
        structure = self.objective.structure
        groups, side = partition.own.shape
        if structure.reparameterisation.radial_maps:
            return None
        is_shared = (partition.place >= groups * side).cpu().numpy()
        for block in structure.reparameterisation.factored:
            index = structure.layout.index[block.rows[block.rows >= 0]]
            if len(np.unique(is_shared[index[index >= 0]])) > 1:
                return None
        sets = [*partition.own, partition.shared]
        return torch.nn.utils.rnn.pad_sequence(sets, True, partition.size)

    def derivatives(
        self, x: Tensor, gradient: Tensor, sets: Tensor | None = None
    ) -> MapDerivatives:
        """Differentiate the map to θ twice at x, given the loss's `gradient` in θ, (B, q).

        By default all the coordinates that the map changes form one set. Several `sets` are treated
        as a larger batch, so that they share each pass of autograd.
        """
        structure = self.objective.structure
        batch_size = len(x)
        if sets is None:
            sets = structure.tensor(structure.reparameterisation.bounded)[None]
        upstream = _gather(gradient, sets).flatten(0, 1)

        def to_theta(part: Tensor) -> Tensor:
            return _gather(self.constrain(_scatter(x, sets, part)), sets).flatten(0, 1)

        to_gradient = torch.func.grad(lambda part: (to_theta(part) * upstream).sum())
        cost = 4 * x.shape[1] // len(sets)  # `constrain` holds about four copies of x.
        part = _gather(x, sets).flatten(0, 1)
        slopes, curvature = (
            autodiff_jacobian(function, part, cost).unflatten(0, (batch_size, -1))
            for function in (to_theta, to_gradient)
        )
        return MapDerivatives(sets, slopes, curvature)

    def _scoring_model(
        self, x: Tensor, point: Point, information: Factorable, typical: Tensor, units: Tensor
    ) -> QuadraticModel:
        """Carry the information matrix over to x, and add a step off any saddle on the boundary."""
        reparameterisation = self.objective.structure.reparameterisation
        theta_units = units
        units = reparameterisation.units(theta_units)
        typical = typical * (theta_units / units).square()
        if not len(reparameterisation.bounded):
            return damped_model(point.value, point.gradient, information, typical, units)
        sets = self._sets_of(information.partition) if isinstance(information, Arrowhead) else None
        derivatives = self.derivatives(x, point.gradient, sets)
        # The map's curvature enters with its eigenvalues made positive, so that the step descends.
        scaling = outer(_gather(typical, derivatives.sets, padding=1.0).sqrt())
        eigenvalues, eigenvectors = safe_eigh(derivatives.curvature / scaling)
        absolute = eigenvectors * eigenvalues.abs().unsqueeze(-2) @ eigenvectors.mT * scaling
        information = dense(information) if sets is None else information
        hessian = derivatives._replace(curvature=absolute).hessian_in_x(information)
        model = damped_model(
            point.value, derivatives.gradient_in_x(point.gradient), hessian, typical, units
        )
        # At a bounded minimum that curvature is positive semidefinite: for ψ = κ² this says that
        # the loss's slope in ψ is at least 0. Otherwise the point is a saddle, however small its
        # gradient. The lowest eigenvalue gives each set's scoring step in ψ, in units.
        inward_step = (-eigenvalues[..., 0] / 2).clamp(min=0)
        is_saddle = inward_step > SADDLE_RATIO * model.step_size.unsqueeze(-1)
        length = (inward_step.sqrt().clamp(max=MAX_SADDLE_STEP) * is_saddle).unsqueeze(-1)
        escape = length * eigenvectors[..., 0] * _gather(units, derivatives.sets)
        return model._replace(
            saddle_step=_scatter(model.saddle_step, derivatives.sets, escape),
            step_size=torch.where(is_saddle.any(-1), inward_step.amax(-1), model.step_size),
        )
