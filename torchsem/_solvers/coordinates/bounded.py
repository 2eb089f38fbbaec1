"""Coordinates in which the bounds on the variances and covariances always hold."""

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

SADDLE_RATIO = 100  # Negative curvature this many times the step size is not left to the step.
MAX_SADDLE_STEP = 0.3  # In units of a standard deviation: a tenth of the variance.


def _taken(vector: Tensor, sets: Tensor, padding: float = 0.0) -> Tensor:
    return torch.nn.functional.pad(vector, (0, 1), value=padding)[:, sets]


def _placed(vector: Tensor, sets: Tensor, values: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(vector, (0, 1))
    return padded.index_copy(1, sets.flatten(), values.reshape(len(vector), -1))[:, :-1]


class MapDerivatives(NamedTuple):
    """Of θ in x, within S sets of coordinates that do not affect each other."""

    sets: Tensor  # (S, k), padded with q. Any other coordinate is θ's own.
    slopes: Tensor  # ∂θ/∂x, (B, S, k, k)
    curvature: Tensor  # the Hessian of gradientᵀθ

    def gradient_in_x(self, gradient: Tensor) -> Tensor:
        return _placed(gradient, self.sets, matvec(self.slopes.mT, _taken(gradient, self.sets)))

    def step_in_theta(self, step: Tensor) -> Tensor:
        return _placed(step, self.sets, matvec(self.slopes, _taken(step, self.sets)))

    def hessian_in_x(self, matrix: Factorable) -> Factorable:
        """It overwrites a whole matrix, which takes one set. An arrowhead takes its own sets."""
        if isinstance(matrix, Arrowhead):
            m, c = matrix.border.shape[-2:]
            found = matrix.congruent(self.slopes[:, :-1, :m, :m], self.slopes[:, -1, :c, :c])
            found.blocks.add_(self.curvature[:, :-1, :m, :m])
            found.corner.add_(self.curvature[:, -1, :c, :c])
            return found
        which, slopes = self.sets[0], self.slopes[:, 0]
        matrix[:, which] = slopes.mT @ matrix[:, which]
        matrix[:, :, which] = matrix[:, :, which] @ slopes
        matrix[:, which.unsqueeze(-1), which] += self.curvature[:, 0]
        return matrix


class BoundedCoordinates(Coordinates):
    """Square roots and Cholesky factors, so that Ω and Ψ are positive semidefinite at every x."""

    def unconstrain(self, theta: Tensor) -> Tensor:
        theta = self.objective.above_floors(theta)
        return self.objective.structure.reparameterisation.unconstrain(theta)

    def constrain(self, x: Tensor) -> Tensor:
        theta = self.objective.structure.reparameterisation.constrain(x)
        floors = self.objective.floors
        return theta if floors is None else theta + floors

    def evaluate(self, x: Tensor) -> Iterate:
        with torch.enable_grad():
            theta = self.constrain(tracked := x.detach().requires_grad_())
        point = self.objective.evaluate(theta.detach())
        return Iterate(x, point.value, torch.autograd.grad(theta, tracked, point.gradient)[0])

    def _sets_of(self, partition: Partition) -> Tensor | None:
        """The partition's sets, unless some covariance block has parameters in two of them."""
        structure, (groups, side) = self.objective.structure, partition.own.shape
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
        """By default the bounded coordinates are one set. All sets share each pass of autograd."""
        structure, members = self.objective.structure, len(x)
        if sets is None:
            sets = structure.tensor(structure.reparameterisation.bounded)[None]
        upstream = _taken(gradient, sets).flatten(0, 1)

        def bounded(part: Tensor) -> Tensor:
            return _taken(self.constrain(_placed(x, sets, part)), sets).flatten(0, 1)

        along = torch.func.grad(lambda part: (bounded(part) * upstream).sum())
        cost = 4 * x.shape[1] // len(sets)  # `constrain` holds about four copies of x.
        part = _taken(x, sets).flatten(0, 1)
        found = (
            autodiff_jacobian(f, part, cost).unflatten(0, (members, -1)) for f in (bounded, along)
        )
        return MapDerivatives(sets, *found)

    def _scoring_model(
        self, x: Tensor, point: Point, information: Factorable, typical: Tensor, units: Tensor
    ) -> QuadraticModel:
        reparameterisation = self.objective.structure.reparameterisation
        theta_units, units = units, reparameterisation.units(units)
        typical = typical * (theta_units / units).square()
        if not len(reparameterisation.bounded):
            return damped_model(point.value, point.gradient, information, typical, units)
        sets = self._sets_of(information.partition) if isinstance(information, Arrowhead) else None
        found = self.derivatives(x, point.gradient, sets)
        # At a bounded minimum the reparameterisation's own curvature is positive semidefinite: for
        # ψ = κ² that says ∂F/∂ψ ≥ 0. Otherwise the point is a saddle, however small its gradient.
        scaling = outer(_taken(typical, found.sets, padding=1.0).sqrt())
        values, vectors = safe_eigh(found.curvature / scaling)
        absolute = vectors * values.abs().unsqueeze(-2) @ vectors.mT * scaling
        information = dense(information) if sets is None else information
        hessian = found._replace(curvature=absolute).hessian_in_x(information)
        model = damped_model(
            point.value, found.gradient_in_x(point.gradient), hessian, typical, units
        )
        inward = (-values[..., 0] / 2).clamp(min=0)  # each set's scoring step in ψ, in units
        is_saddle = inward > SADDLE_RATIO * model.step_size.unsqueeze(-1)
        length = (inward.sqrt().clamp(max=MAX_SADDLE_STEP) * is_saddle).unsqueeze(-1)
        escape = length * vectors[..., 0] * _taken(units, found.sets)
        return model._replace(
            saddle_step=_placed(model.saddle_step, found.sets, escape),
            step_size=torch.where(is_saddle.any(-1), inward.amax(-1), model.step_size),
        )
