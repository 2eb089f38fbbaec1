"""Preconditioned conjugate gradients for many right-hand sides, which lie along the last axis."""

from collections.abc import Callable

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]


def conjugate_gradients(
    inverse: Linear, subtracted: Linear, sides: Tensor, tolerance: float, max_steps: int
) -> Tensor:
    """Mx, where x solves (M − N)x = `sides`. NaN unless M − N is positive definite.

    `inverse` applies M⁻¹, the preconditioner, and `subtracted` applies N. M itself is never
    applied, since its product with each direction follows the same recurrence as the direction.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).flatten(0, -2).sum(0)

    residual, image, total = sides.clone(), sides.clone(), torch.zeros_like(sides)
    direction = inverse(residual)
    length = dot(direction, residual)
    goal = tolerance**2 * length
    for _ in range(max_steps):
        if not (going := ~(length <= goal)).any():
            return total
        product = image - subtracted(direction)
        curvature = dot(direction, product)
        if not (curvature[going] > 0).all():
            break
        step = (length / curvature).where(going, 0)
        total.addcmul_(image, step)
        preconditioned = inverse(residual.addcmul_(product, step, value=-1))
        previous, length = length, dot(preconditioned, residual)
        kept = (length / previous).where(going, 0)
        direction, image = preconditioned.addcmul_(direction, kept), residual.addcmul(image, kept)
    return total * torch.nan
