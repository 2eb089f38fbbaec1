"""The coordinates in which a likelihood is maximised.

Two changes of variables lead from the q parameters θ to those that the optimiser moves:

1. With bounds, θ is a function of raw coordinates (see `Reparameterisation`), in which a variance
   of 0 is an ordinary point.
2. The raw coordinates are an origin plus a basis times y. The basis makes the loss's Hessian in y
   about the identity, so the variables' units do not matter. It leaves out the directions that
   would change an equality constraint, such as those that only rotate exploratory factors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._likelihood.loss import LikelihoodLoss, unit_scale
from torchsem._linalg.autodiff import gradient_of, hessian_of, jacobian_of
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import eye_like, outer, safe_eigh
from torchsem._solvers.solution import Iterate
from torchsem._structure.constraints import active_normals, equality_rows
from torchsem._structure.structure import Structure

# The least curvature that a direction is given, in a Hessian with a unit diagonal. A predictor
# whose mean is 10⁴ of its standard deviations still has a hundred times as much.
_LEAST_CURVATURE = 1e-10
_SADDLE = -1e-4  # A curvature below this is more than the error of a Hessian.
_INDEPENDENT = 1e-8  # A constraint within this angle of the others repeats them.


class RawCoordinates(NamedTuple):
    """The map between θ and its raw coordinates. Without bounds they are the same."""

    structure: Structure
    bounds: bool

    def to_theta(self, raw: Tensor) -> Tensor:
        return self.structure.reparameterisation.constrain(raw) if self.bounds else raw

    def from_theta(self, theta: Tensor) -> Tensor:
        return self.structure.reparameterisation.unconstrain(theta) if self.bounds else theta

    def _bounded(self) -> Tensor:
        """The indices of the parameters that differ from their raw coordinates."""
        bounded = self.structure.tensor(self.structure.reparameterisation.bounded)
        return bounded if self.bounds else bounded[:0]

    def slopes(self, raw: Tensor) -> Tensor:
        """The Jacobian of θ in the raw coordinates, (q, q)."""
        bounded = self._bounded()
        of_bounded = jacobian_of(lambda x: self.to_theta(x)[bounded], raw, len(raw))
        return torch.ones_like(raw).diag().index_copy(0, bounded, of_bounded)

    def hessian(self, raw: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
        """A function's Hessian in the raw coordinates, from its gradient and Hessian in θ."""
        bounded = self._bounded()
        if not len(bounded):
            return hessian
        slopes = self.slopes(raw)[bounded][:, bounded]
        hessian = hessian.index_copy(1, bounded, hessian[:, bounded] @ slopes)
        hessian[bounded] = slopes.mT @ hessian[bounded]
        hessian[bounded[:, None], bounded] += hessian_of(
            lambda x: self.to_theta(raw.index_copy(0, bounded, x)) @ gradient, raw[bounded]
        )
        return hessian


class WhitenedCoordinates:
    """The coordinates y around one θ, where y = 0, for the Hessian in θ that is given.

    Attributes:
        origin: The loss and its gradient in y at 0.
        downhill: A y along which the loss curves downwards, or None if there is none.
    """

    def __init__(
        self, loss: LikelihoodLoss, bounds: bool, theta: Tensor, information: Tensor
    ) -> None:
        self._loss = loss
        self._coordinates = RawCoordinates(loss.structure, bounds)
        self._raw = self._coordinates.from_theta(theta)
        value, gradient = loss.value_and_gradient(theta)
        hessian = self._coordinates.hessian(self._raw, gradient, loss.hessian(theta, information))
        self._basis, self.downhill = self._whitening(theta, hessian)
        origin = theta.new_zeros(1, self._basis.shape[1])
        self.origin = self._iterate(origin, value, gradient)

    def _allowed_directions(self, theta: Tensor, scale: Tensor) -> Tensor | None:
        """An orthonormal basis of the scaled raw directions that keep the equalities, if any."""
        structure = self._loss.structure
        if not (count := equality_rows(structure.table)):
            return None
        normals = active_normals(structure, theta[None], scale[None])[0, :count]
        normals = normals * ~self._loss.likelihood.is_held
        normals = normals @ self._coordinates.slopes(self._raw) * scale
        _, sizes, directions = torch.linalg.svd(torch.nn.functional.normalize(normals, dim=1))
        return directions[int((sizes > _INDEPENDENT).sum()) :].mT

    def _whitening(self, theta: Tensor, hessian: Tensor) -> tuple[Tensor, Tensor | None]:
        """The basis, and `downhill`. Negative curvatures count by their size."""
        scale = unit_scale(hessian)
        unit = hessian * outer(scale)
        allowed = self._allowed_directions(theta, scale)
        unit = unit if allowed is None else allowed.mT @ unit @ allowed
        basis = whitener(unit + _LEAST_CURVATURE * eye_like(unit))
        downhill = None
        if not basis.isfinite().all():
            values, vectors = safe_eigh(unit)
            basis = vectors * values.abs().clamp(min=_LEAST_CURVATURE).rsqrt()
            downhill = eye_like(unit)[:1] if values[0] < _SADDLE else None
        basis = basis if allowed is None else allowed @ basis
        return basis * (scale * ~self._loss.likelihood.is_held).unsqueeze(1), downhill

    def theta(self, y: Tensor) -> Tensor:
        """θ, (q,), at y, (1, ·)."""
        return self._coordinates.to_theta(self._raw + self._basis @ y[0])

    def _iterate(self, y: Tensor, value: Tensor, gradient: Tensor) -> Iterate:
        raw = self._raw + self._basis @ y[0]
        in_raw = gradient_of(lambda x: self._coordinates.to_theta(x) @ gradient, raw)[1]
        return Iterate(y, value[None], (in_raw @ self._basis)[None])

    def evaluate(self, y: Tensor) -> Iterate:
        """The loss at y, (1, ·), and its gradient in y."""
        return self._iterate(y, *self._loss.value_and_gradient(self.theta(y)))
