"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for many right-hand sides.

The system is (M − N)x = b, where M is easy to invert and serves as the preconditioner. With missing
values, for example, M is the information of complete data and N the part that is lost.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]


def conjugate_gradients(
    inverse: Linear, subtracted: Linear, sides: Tensor, tolerance: float, max_steps: int
) -> Tensor:
    """Solve (M − N)x = `sides`, and return Mx. Apply `inverse` to the result to get x itself.

    `inverse` applies M⁻¹, and `subtracted` applies N. M itself is never applied, since its product
    with each search direction follows the same recurrence as the direction. The last axis of
    `sides` counts the right-hand sides, and the other axes together hold one vector.

    Each side stops once its residual, in the norm of M⁻¹, has shrunk by the factor `tolerance`. The
    whole result is NaN if M − N proves not to be positive definite, or if `max_steps` run out.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).flatten(0, -2).sum(0)

    residual = sides.clone()
    direction_image = sides.clone()  # M times the search direction
    solution_image = torch.zeros_like(sides)  # Mx
    direction = inverse(residual)
    squared_norm = dot(direction, residual)
    goal = tolerance**2 * squared_norm
    for _ in range(max_steps):
        if not (is_active := ~(squared_norm <= goal)).any():
            return solution_image
        product = direction_image - subtracted(direction)
        curvature = dot(direction, product)
        if not (curvature[is_active] > 0).all():
            break
        step = (squared_norm / curvature).where(is_active, 0)
        solution_image.addcmul_(direction_image, step)
        preconditioned = inverse(residual.addcmul_(product, step, value=-1))
        previous_squared_norm = squared_norm
        squared_norm = dot(preconditioned, residual)
        carry_over = (squared_norm / previous_squared_norm).where(is_active, 0)
        direction = preconditioned.addcmul_(direction, carry_over)
        direction_image = residual.addcmul(direction_image, carry_over)
    return solution_image * torch.nan
