"""A quadratic model of the loss, which is both the preconditioner and the test of convergence.

A parameter's unit is the change in it that moves a standardised moment by about 1. Steps are
measured in units, so the test depends neither on the data's scales nor on that of the loss.
"""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchsem._linalg.matrices import pseudorandom
from torchsem._linalg.structured.squares import (
    Factor,
    Factorable,
    Identity,
    add_to_diagonal_,
    cholesky,
    scale_,
)
from torchsem._solvers.solution import Iterate

# Levenberg-Marquardt damping, on a Hessian with a unit diagonal. At the least, rounding in the
# gradient along a direction that is not identified gives a step of 1e-8, which passes the test.
_DAMPING_PER_GRADIENT, _MIN_DAMPING, _MAX_DAMPING = 0.03, 1e-7, 0.1
_DAMPED_SPREAD = 100  # A parameter with more times the least curvature is damped as if it had this.
_MIN_RIDGE = 1e-14  # Any less would be lost in rounding beside the diagonal.
_PROBES = 3  # Right-hand sides that look for a singular direction. One alone might miss it.
_SINGULAR_RESPONSE = 1e4  # Far above a regular model's, and far below 1 / _MIN_DAMPING.
_ILL_CONDITIONED_SPREAD = 1e5  # Of the curvatures. Beyond it a line search begins to creep.
LOSS_ROUNDING = 1e-13  # Relative: machine precision, after sums and a factorisation.
_WIDE_ROUNDING = 1e-11  # The same where the matrices are large, and often nearly singular.


class QuadraticModel(NamedTuple):
    """Around a point, for each of B problems. Its Hessian is LLᵀ / (scale scaleᵀ)."""

    value: Tensor  # (B,)
    gradient: Tensor  # (B, q)
    scale: Tensor  # (B, q)
    cholesky: Factor | Identity  # L
    units: Tensor  # (B, q)
    step: Tensor  # (B, q): to the model's minimum
    step_size: Tensor  # (B,): its longest element, in units
    rounding_error: Tensor  # (B,): changes of the value below this are rounding
    near_singular: Tensor  # (B,): the Hessian may be singular
    ill_conditioned: Tensor  # (B,): some parameters weigh far more in the loss than others
    trust_radius: Tensor  # (B,): within this many units the Hessian still serves; 0 if unknown
    saddle_step: Tensor  # (B, q): off a point on the boundary that is no minimum, or zero

    def select(self, members: Tensor) -> "QuadraticModel":
        fields: Any = (
            x[members] if isinstance(x, Tensor) else x.select(members) for x in cast(Any, self)
        )
        return QuadraticModel(*fields)

    def replaced(self, members: Tensor, part: "QuadraticModel") -> "QuadraticModel":
        fields: Any = (
            x.index_put((members,), new) if isinstance(x, Tensor) else x.replaced(members, new)
            for x, new in zip(cast(Any, self), cast(Any, part), strict=True)
        )
        return QuadraticModel(*fields)

    def step_for(self, gradient: Tensor) -> Tensor:
        scaled = (gradient * self.scale).unsqueeze(-1)
        return self.cholesky.solve(scaled).squeeze(-1).mul_(self.scale).neg_()


def size_in_units(step: Tensor, units: Tensor) -> Tensor:
    return (step / units).abs_().amax(-1)


def diagonal_model(here: Iterate, curvatures: Tensor, units: Tensor) -> QuadraticModel:
    """With a diagonal Hessian, which can show neither a singular direction nor a narrow valley."""
    sizes = (curvatures * units.square()).nan_to_num()
    curvatures = curvatures.maximum(_MIN_RIDGE * sizes.amin(-1).clamp(min=1e-200) / units.square())
    step, zero = -here.gradient / curvatures, torch.zeros_like(here.value)
    return QuadraticModel(
        *(here.value, here.gradient, curvatures.rsqrt(), Identity(), units, step),
        step_size=size_in_units(step, units).add_(0 * here.value),
        rounding_error=sizes.sum(-1).add_(here.value.abs()).mul_(_WIDE_ROUNDING),
        near_singular=~zero.bool(),
        ill_conditioned=zero.bool(),
        trust_radius=zero,
        saddle_step=torch.zeros_like(step),
    )


def damped_model(
    value: Tensor, gradient: Tensor, hessian: Factorable, typical: Tensor, units: Tensor
) -> QuadraticModel:
    """`typical` is a positive stand-in for the diagonal of `hessian`, which is overwritten."""
    scale, curvatures = typical.rsqrt(), typical * units.square()
    least, most = curvatures.aminmax(dim=-1, keepdim=True)
    damping = size_in_units(gradient / typical, units).mul_(_DAMPING_PER_GRADIENT)
    damping = damping.clamp_(_MIN_DAMPING, _MAX_DAMPING).unsqueeze(-1)
    ridge = (least / curvatures).mul_(_DAMPED_SPREAD).clamp_(max=1).mul_(damping)
    factor = cholesky(add_to_diagonal_(scale_(hessian, scale), ridge.clamp_(min=_MIN_RIDGE)))
    sides = pseudorandom(scale.shape[-1], 1 + _PROBES, scale.device).repeat(len(scale), 1, 1)
    sides[..., 0] = -gradient * scale
    solved = factor.solve(sides)
    step, response = solved[..., 0] * scale, solved[..., 1:].abs().amax((-2, -1))
    return QuadraticModel(
        *(value, gradient, scale, factor, units, step),
        step_size=size_in_units(step, units).add_(0 * value),  # NaN unless the value is finite
        rounding_error=curvatures.sum(-1).add_(value.abs()).mul_(LOSS_ROUNDING),
        near_singular=(response > _SINGULAR_RESPONSE) | factor.failed,
        ill_conditioned=(most > _ILL_CONDITIONED_SPREAD * least).squeeze(-1),
        trust_radius=torch.zeros_like(value),
        saddle_step=torch.zeros_like(step),
    )
