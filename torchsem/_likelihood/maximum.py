"""The maximum of a `Likelihood`, by torch's L-BFGS."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._likelihood.base import Likelihood
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import diagonal
from torchsem._structure.bounds.open_coordinates import from_reals, to_reals

_STEPS_A_ROUND = 30  # Between two estimates of the curvature, each of which costs q gradients.
_MOST_ROUNDS = 30
_RIDGE = 1e-6  # Of each diagonal entry. It keeps the curvature definite with few units.
# Converged: the next step would move the estimates by less than so many standard errors.
_TOLERANCE = 1e-5


class Maximum(NamedTuple):
    theta: Tensor
    converged: bool


def maximum(likelihood: Likelihood, start: Tensor) -> Maximum:
    """The θ with the greatest likelihood and positive variances, from a valid start, (q,).

    Each round whitens the coordinates by the sum of the scores' outer products, which is near the
    curvature (Berndt, Hall, Hall and Hausman 1974). So the variables' units do not matter.
    """
    coordinates = likelihood.structure.reparameterisation
    reals = to_reals(coordinates, start)
    for _ in range(_MOST_ROUNDS):
        theta = from_reals(coordinates, reals)
        slopes = torch.autograd.functional.jacobian(lambda x: from_reals(coordinates, x), reals)
        scores = likelihood.scores(theta) @ slopes
        curvature = scores.mT @ scores
        basis = whitener(curvature + _RIDGE * diagonal(curvature).diag())
        if (scores.sum(0) @ basis).norm() < _TOLERANCE:
            return Maximum(theta, True)
        reals = _improved(likelihood, reals, basis)
    return Maximum(from_reals(coordinates, reals), False)


def _improved(likelihood: Likelihood, reals: Tensor, basis: Tensor) -> Tensor:
    """The unconstrained parameters after one round of L-BFGS along the columns of `basis`."""
    coordinates = likelihood.structure.reparameterisation
    step = torch.zeros_like(reals, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [step],
        max_iter=_STEPS_A_ROUND,
        tolerance_grad=_TOLERANCE / 100,
        tolerance_change=0.0,
        line_search_fn="strong_wolfe",
    )

    def loss() -> Tensor:
        value = -likelihood.total(from_reals(coordinates, reals + basis @ step))
        (step.grad,) = torch.autograd.grad(value, step)
        return value

    optimiser.step(loss)
    return reals + basis @ step.detach()
