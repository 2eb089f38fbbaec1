"""Promax rotation (Hendrickson and White 1964), and the equations that its solution satisfies.

Promax minimises no criterion. It takes the varimax loadings V, (B, p, m), and raises them to a
power, keeping their signs. That target Q has small loadings nearer to 0. The promax loadings Λ are
the least-squares fit of Q by combinations of V's columns, rescaled to factors of variance 1. So the
regression of each column of Q on Λ has just one coefficient that is not 0.

T is a rotation, as in `rotation`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, eye_like, matvec
from torchsem._linalg.rotation import best_rotation, varimax

# At a solution, each Newton step makes one more order of derivatives exact. Standard errors from
# the full Hessian need two.
_NEWTON_STEPS = 2
_LEAST_COMMUNALITY = 1e-300  # so that an item without loadings can be normalised


class Promax(NamedTuple):
    """The settings of a promax rotation."""

    power: float
    kaiser: bool  # Whether the varimax step scales each row to length 1. The target never does.
    random_starts: int

    def rotation(self, loadings: Tensor) -> tuple[Tensor, Tensor]:
        """T for the loadings on uncorrelated factors, and the slope left by varimax, (B,)."""
        to_varimax, slope = self._varimax(loadings)
        inverse = torch.linalg.inv_ex(self._coefficients(loadings, loadings @ to_varimax))[0].mT
        return inverse / inverse.norm(dim=-2, keepdim=True), slope

    def equations(self, loadings: Tensor, factor_cov: Tensor) -> Tensor:
        """An (..., m, m) matrix that is the identity if these are promax loadings.

        It holds the coefficients of the target on the loadings, with each column divided by its
        diagonal element. Its first two derivatives allow for the varimax step.
        """
        uncorrelated = loadings @ torch.linalg.cholesky_ex(factor_cov)[0]
        flat = uncorrelated.reshape(-1, *loadings.shape[-2:])
        to_varimax = self._varimax(flat.detach().nan_to_num(0.0, 0.0, 0.0))[0]
        to_varimax = to_varimax @ _following_varimax(self._weighted(flat) @ to_varimax)
        coefficients = self._coefficients(loadings, (flat @ to_varimax).view_as(loadings))
        # Varimax gives its factors in any order. Each belongs with its largest coefficient.
        order = coefficients.abs().argmax(-2, keepdim=True).argsort(stable=True)
        coefficients = coefficients.take_along_dim(order, -1)
        return coefficients / diagonal(coefficients).unsqueeze(-2)

    def _weighted(self, loadings: Tensor) -> Tensor:
        if not self.kaiser:
            return loadings
        return loadings * loadings.square().sum(-1, True).clamp(min=_LEAST_COMMUNALITY).rsqrt()

    def _varimax(self, loadings: Tensor) -> tuple[Tensor, Tensor]:
        return best_rotation(self._weighted(loadings), varimax, True, self.random_starts)

    def _coefficients(self, loadings: Tensor, varimax_loadings: Tensor) -> Tensor:
        """The least-squares coefficients, (..., m, m), of the target's columns on `loadings`."""
        # A column's scale does not matter, and its largest loading keeps powers from underflowing.
        relative = varimax_loadings / varimax_loadings.detach().abs().amax(-2, keepdim=True)
        target = relative.sign() * relative.abs() ** self.power
        return torch.linalg.inv_ex(loadings.mT @ loadings)[0] @ loadings.mT @ target


def _following_varimax(loadings: Tensor) -> Tensor:
    """The rotation, (B, m, m), that keeps varimax loadings at their optimum as they change.

    Its value is the identity, and only its derivatives matter. With D the criterion's gradient, the
    optimum has a symmetric VᵀD. Newton's method solves that for the angle of each pair of factors.
    """
    count = loadings.shape[-1]
    i, j = torch.triu_indices(count, count, 1, device=loadings.device)
    identity = torch.eye(count, dtype=loadings.dtype, device=loadings.device)
    planes = identity[i, :, None] * identity[j, None, :]
    planes = planes - planes.mT  # For each pair, the derivative of a rotation in its angle.

    def asymmetry(matrix: Tensor) -> Tensor:
        return matrix[..., i, j] - matrix[..., j, i]

    def centred(columns: Tensor) -> Tensor:
        return columns - columns.mean(-2, keepdim=True)

    optimum = loadings.detach().unsqueeze(1)
    moves = optimum @ planes
    gradient_moves = -moves * centred(optimum.square()) - 2 * optimum * centred(optimum * moves)
    jacobian = asymmetry(moves.mT @ varimax(optimum)[1] + optimum.mT @ gradient_moves).mT
    inverse_jacobian = torch.linalg.inv_ex(jacobian)[0]
    rotation = identity
    for _ in range(_NEWTON_STEPS):
        rotated = loadings @ rotation
        angles = -matvec(inverse_jacobian, asymmetry(rotated.mT @ varimax(rotated)[1]))
        step = torch.tensordot(angles, planes, 1)
        rotation = rotation @ (eye_like(step) + step + step @ step / 2)
    return rotation
