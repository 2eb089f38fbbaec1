"""A quadratic model of the loss, which is both the preconditioner and the test of convergence.

A fit has converged when the step to the model's minimum is short. That step is measured in
units: a parameter's unit is the change in it that moves a standardised moment by about 1. So the
test depends neither on the data's scales nor on that of the loss.

Shapes are for a batch of B independent problems with q parameters each.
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

# Levenberg-Marquardt damping is added to a Hessian that has been scaled to a unit diagonal. It is
# proportional to the gradient, so it fades near a minimum.
_DAMPING_PER_GRADIENT = 0.03
# With this damping, rounding in the gradient along a direction that is not identified gives a
# step of 1e-8, which passes the convergence test.
_MIN_DAMPING = 1e-7
_MAX_DAMPING = 0.1
# A parameter whose curvature is over this many times the smallest is damped as if it had only that
# much. Full damping of such parameters would swamp the others' curvature.
_DAMPED_SPREAD = 100
_MIN_RIDGE = 1e-14  # Any less would be lost in rounding beside the diagonal.
# A singular Hessian is detected by solving with pseudorandom right-hand sides, called probes.
_PROBES = 3  # One alone might miss the singular direction.
_SINGULAR_RESPONSE = 1e4  # Far above a regular model's solutions, and far below 1 / _MIN_DAMPING.
_ILL_CONDITIONED_SPREAD = 1e5  # Largest over smallest curvature. Beyond it a line search creeps.
LOSS_ROUNDING = 1e-13  # A loss's relative error: machine precision, after sums and a factorisation.
_WIDE_ROUNDING = 1e-11  # A loss's relative error with large, often nearly singular matrices.


class QuadraticModel(NamedTuple):
    """A quadratic approximation to each problem's loss around one point, with its minimum.

    The Hessian is held in factored form, as LLᵀ divided elementwise by the outer product of
    `scale` with itself.
    """

    value: Tensor  # (B,): the loss at the point
    gradient: Tensor  # (B, q)
    scale: Tensor  # (B, q): about 1 / √ of the Hessian's diagonal
    cholesky: Factor | Identity  # L
    units: Tensor  # (B, q): each parameter's unit
    step: Tensor  # (B, q): from the point to the model's minimum
    step_size: Tensor  # (B,): the step's largest element, in units
    rounding_error: Tensor  # (B,): changes of the loss below this are rounding
    near_singular: Tensor  # (B,): the Hessian may be singular or indefinite
    ill_conditioned: Tensor  # (B,): some parameters weigh far more in the loss than others
    trust_radius: Tensor  # (B,): the Hessian can be reused within this many units; 0 if unknown
    saddle_step: Tensor  # (B, q): a step off a boundary point that is no minimum, or zero

    @staticmethod
    def whitened(point: Iterate, rounding_error: Tensor) -> "QuadraticModel":
        """The model in coordinates whose Hessian is the identity. The step size is its length."""
        ones = torch.ones_like(point.gradient)
        zero = torch.zeros_like(point.value)
        return QuadraticModel(
            point.value,
            point.gradient,
            scale=ones,
            cholesky=Identity(),
            units=ones,
            step=-point.gradient,
            step_size=point.gradient.norm(dim=1),
            rounding_error=rounding_error,
            near_singular=zero.bool(),
            ill_conditioned=zero.bool(),
            trust_radius=zero,
            saddle_step=0 * ones,
        )

    def select(self, problems: Tensor) -> "QuadraticModel":
        """The models of some of the problems, given by indices or by a mask."""
        fields: Any = (
            field[problems] if isinstance(field, Tensor) else field.select(problems)
            for field in cast(Any, self)
        )
        return QuadraticModel(*fields)

    def replaced(self, problems: Tensor, part: "QuadraticModel") -> "QuadraticModel":
        """A copy in which `problems` take their models from `part`, which holds only those."""
        fields: Any = (
            old.index_put((problems,), new)
            if isinstance(old, Tensor)
            else old.replaced(problems, new)
            for old, new in zip(cast(Any, self), cast(Any, part), strict=True)
        )
        return QuadraticModel(*fields)

    def step_for(self, gradient: Tensor) -> Tensor:
        """The Newton step −H⁻¹g for another gradient g, (B, q), with this model's Hessian H."""
        scaled = (gradient * self.scale).unsqueeze(-1)
        return self.cholesky.solve(scaled).squeeze(-1).mul_(self.scale).neg_()


def size_in_units(step: Tensor, units: Tensor) -> Tensor:
    """The largest absolute element of each step, measured in its parameter's unit, (B,)."""
    return (step / units).abs_().amax(-1)


def diagonal_model(here: Iterate, curvatures: Tensor, units: Tensor) -> QuadraticModel:
    """Build the model of one problem from only its Hessian's diagonal, `curvatures`, (1, q).

    A diagonal cannot reveal a singular direction, so `near_singular` is always true, to ask for a
    closer look. Nor can it reveal a narrow valley, so `ill_conditioned` is always false.
    """
    in_units = (curvatures * units.square()).nan_to_num()
    curvatures = curvatures.maximum(
        _MIN_RIDGE * in_units.amin(-1).clamp(min=1e-200) / units.square()
    )
    step = -here.gradient / curvatures
    zero = torch.zeros_like(here.value)
    return QuadraticModel(
        value=here.value,
        gradient=here.gradient,
        scale=curvatures.rsqrt(),
        cholesky=Identity(),
        units=units,
        step=step,
        step_size=size_in_units(step, units).add_(0 * here.value),  # NaN unless the loss is finite
        rounding_error=in_units.sum(-1).add_(here.value.abs()).mul_(_WIDE_ROUNDING),
        near_singular=~zero.bool(),
        ill_conditioned=zero.bool(),
        trust_radius=zero,
        saddle_step=torch.zeros_like(step),
    )


def damped_model(
    value: Tensor, gradient: Tensor, hessian: Factorable, typical: Tensor, units: Tensor
) -> QuadraticModel:
    """Build the model from a whole Hessian, with damping (Levenberg 1944; Marquardt 1963).

    `hessian`, (B, q, q), is overwritten. `typical`, (B, q), is a positive stand-in for its
    diagonal, and sets the scaling.
    """
    scale = typical.rsqrt()
    curvatures = typical * units.square()  # in units, so that parameters can be compared
    least, most = curvatures.aminmax(dim=-1, keepdim=True)
    damping = size_in_units(gradient / typical, units).mul_(_DAMPING_PER_GRADIENT)
    damping = damping.clamp_(_MIN_DAMPING, _MAX_DAMPING).unsqueeze(-1)
    ridge = (least / curvatures).mul_(_DAMPED_SPREAD).clamp_(max=1).mul_(damping)
    factor = cholesky(add_to_diagonal_(scale_(hessian, scale), ridge.clamp_(min=_MIN_RIDGE)))
    # One solve serves twice: the first column gives the step, and the others are the probes.
    right_sides = pseudorandom(scale.shape[-1], 1 + _PROBES, scale.device).repeat(len(scale), 1, 1)
    right_sides[..., 0] = -gradient * scale
    solved = factor.solve(right_sides)
    step = solved[..., 0] * scale
    probe_response = solved[..., 1:].abs().amax((-2, -1))
    return QuadraticModel(
        value=value,
        gradient=gradient,
        scale=scale,
        cholesky=factor,
        units=units,
        step=step,
        step_size=size_in_units(step, units).add_(0 * value),  # NaN unless the loss is finite
        rounding_error=curvatures.sum(-1).add_(value.abs()).mul_(LOSS_ROUNDING),
        near_singular=(probe_response > _SINGULAR_RESPONSE) | factor.failed,
        ill_conditioned=(most > _ILL_CONDITIONED_SPREAD * least).squeeze(-1),
        trust_radius=torch.zeros_like(value),
        saddle_step=torch.zeros_like(step),
    )
