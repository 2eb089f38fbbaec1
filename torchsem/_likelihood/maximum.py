"""The maximum of a `Likelihood`, by torch's L-BFGS.

The search goes in rounds. Each round adapts any approximate integrals to the present θ, whitens
the coordinates by an information matrix, and runs L-BFGS. Rounds use the likelihood's rough
information for as long as they can, and the exact one then checks the result.

The step size is the length of the Newton step, √(gᵀH⁻¹g), for the gradient g and the information H
of an average unit. So with n units, the estimates are within √n step sizes of the maximum, in
standard errors. Constraints are met afterwards, by sequential quadratic programming (SQP).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.coordinates import WhitenedCoordinates
from torchsem._likelihood.loss import LikelihoodLoss
from torchsem._solvers.constrained.penalties import HeldAtZero
from torchsem._solvers.constrained.sequential_quadratic import sequential_quadratic
from torchsem._solvers.descent.lbfgs import lbfgs_cycle
from torchsem._solvers.quadratic import LOSS_ROUNDING, QuadraticModel
from torchsem._solvers.solution import Iterate, Settings, Solution
from torchsem._structure.constraints import is_restricted
from torchsem._structure.factor_scales import orient
from torchsem._structure.rotations import rotated

_ROUGH_ROUNDS = 6  # If so many do not arrive, the rough information is too rough.
_STALLED_ROUNDS = 3  # After so many exact rounds that gain nothing, more will not help.
# Over a step this short, the information changes too little to show in the standard errors.
_SAME_INFORMATION = 1e-4
_SADDLE_STEPS = (0.3, -0.3, 0.03, -0.03)  # Tried in turn, in the standard deviations of one unit.
_MOST_SADDLES = 3  # A search ends at a saddle only if the data are symmetric, so even one is rare.
_SQP_STEPS = 100  # Each takes an exact information matrix, and ten is usual.


class Maximum(NamedTuple):
    """Where the search ended, as a batch of one, and the exact information if that is known."""

    solution: Solution
    information: Tensor | None


class _Search:
    """The state of one search: the present θ, its loss, and the size of the next step."""

    def __init__(self, likelihood: Likelihood, start: Tensor, settings: Settings) -> None:
        self.likelihood = likelihood
        self.loss = LikelihoodLoss(likelihood)
        self.settings = settings
        self.theta = start
        self.value = math.inf
        self.step_size = math.inf
        self.evaluations = 0

    @property
    def may_go_on(self) -> bool:
        return self.evaluations < self.settings.max_iterations and not math.isnan(self.step_size)

    def _move(self, coordinates: WhitenedCoordinates, to: Iterate) -> None:
        self.theta = coordinates.theta(to.x)
        self.value = float(to.value)
        self.step_size = float(to.gradient.norm())

    def _coordinates(self, information: Tensor) -> WhitenedCoordinates:
        """The coordinates around the present θ, where the step size is measured anew."""
        coordinates = WhitenedCoordinates(self.loss, self.settings.bounds, self.theta, information)
        self._move(coordinates, coordinates.origin)
        self.evaluations += 1
        return coordinates

    def _descend(self, coordinates: WhitenedCoordinates) -> None:
        """Run L-BFGS from the coordinates' origin."""
        if not self.may_go_on:
            return
        origin = coordinates.origin
        model = QuadraticModel.whitened(origin, LOSS_ROUNDING * (1 + origin.value.abs()))
        left = self.settings.max_iterations - self.evaluations
        settings = replace(self.settings, max_iterations=left)
        best, evaluations = lbfgs_cycle(coordinates, origin.x, model, settings)
        self._move(coordinates, best)
        self.evaluations += evaluations

    def _steps_downhill(self, coordinates: WhitenedCoordinates) -> bool:
        """Move to a lower loss along a direction of negative curvature, if there is one."""
        if coordinates.downhill is None:
            return False
        for length in _SADDLE_STEPS:
            trial = coordinates.evaluate(length * coordinates.downhill)
            self.evaluations += 1
            if trial.value < self.value - length**2 / 4:  # half of the fall that is predicted
                self._move(coordinates, trial)
                self.step_size = math.inf
                return True
        return False

    def leaves_saddle(self, information: Tensor) -> bool:
        """Move off a saddle, if the present θ is one. `information` is the exact one there."""
        return self._steps_downhill(self._coordinates(information))

    def turn_factors(self) -> None:
        """Rotate any exploratory factors, and give all factors their conventional signs."""
        structure = self.likelihood.structure
        theta = rotated(structure, self.theta[None])[0]
        self.theta = (theta * orient(structure, theta))[0]

    def roughly(self, most_rounds: int) -> None:
        """Take rounds with the rough information, if the likelihood has one."""
        for _ in range(most_rounds):
            self.likelihood.adapt(self.theta)
            if (information := self.likelihood.rough_information(self.theta)) is None:
                return
            coordinates = self._coordinates(information)
            self._descend(coordinates)
            if not self.may_go_on or self.step_size <= self.settings.tolerance:
                return

    def exactly(self) -> Tensor | None:
        """Take rounds with the exact information. Returns that at the maximum, if one is found."""
        stalled = 0
        while True:
            self.turn_factors()
            self.likelihood.adapt(self.theta)
            information = self.likelihood.information(self.theta)
            coordinates = self._coordinates(information)
            is_near = self.step_size < _SAME_INFORMATION
            value_before = self.value
            if not (is_near and self.may_go_on and self._steps_downhill(coordinates)):
                if self.step_size > self.settings.tolerance:
                    self._descend(coordinates)
                if is_near and self.step_size <= self.settings.tolerance:
                    return information
            stalled += value_before - self.value < self.settings.tolerance**2
            if not self.may_go_on or stalled == _STALLED_ROUNDS:
                return None

    def within_constraints(self) -> None:
        """Meet the model's constraints."""
        steps = min(self.settings.max_iterations, _SQP_STEPS)
        settings = replace(self.settings, max_iterations=steps)
        no_penalty = HeldAtZero(torch.zeros_like(self.likelihood.is_held)[None])
        self.likelihood.adapt(self.theta)
        # Approximate integrals are adapted once more, since the constraints may move θ far.
        for _ in range(2 if self.likelihood.error else 1):
            solution = sequential_quadratic(self.loss, self.theta[None], no_penalty, settings)
            self.theta = (solution.theta * orient(self.likelihood.structure, solution.theta))[0]
            self.value = float(solution.value)
            self.step_size = float(solution.step_size)
            self.evaluations += int(solution.iterations)
            self.likelihood.adapt(self.theta)


def maximum(
    likelihood: Likelihood, start: Tensor, settings: Settings, is_exact: bool = True
) -> Maximum:
    """The θ with the greatest likelihood near `start`, (q,).

    Without `is_exact`, the rough information is enough to judge convergence. That is for a model
    with so many parameters that the exact one would take far longer than the search.
    """
    structure = likelihood.structure
    search = _Search(likelihood, start, settings)
    information = None
    search.turn_factors()
    if likelihood.is_held.all():
        likelihood.adapt(start)
        search.value = float(search.loss.value_and_gradient(start)[0])
        search.step_size = 0 * search.value
    elif structure.table.is_constrained and is_restricted(structure):
        search.roughly(1)
        search.turn_factors()
        search.within_constraints()
    else:
        search.roughly(_ROUGH_ROUNDS if is_exact else settings.max_iterations + 1)
        if is_exact or math.isinf(search.step_size):
            information = search.exactly()
        else:
            search.turn_factors()
            likelihood.adapt(search.theta)
    solution = Solution.unknown(search.theta[None])._replace(
        value=start.new_tensor([search.value]),
        step_size=start.new_tensor([search.step_size]),
        iterations=torch.tensor([search.evaluations], device=start.device),
    )
    return Maximum(solution, information)


def past_saddles(
    likelihood: Likelihood, solve: Callable[[Tensor], Solution], start: Tensor, settings: Settings
) -> Maximum:
    """Run `solve` from `start`, and again from a better point whenever it ends at a saddle.

    `solve` is a solver that stops wherever the gradient is 0. It takes a start, (q,).
    """
    solution = solve(start)
    for _ in range(_MOST_SADDLES):
        if not solution.converged(settings):
            break
        search = _Search(likelihood, solution.theta[0], settings)
        information = likelihood.information(search.theta)
        if not search.leaves_saddle(information):
            return Maximum(solution, information)
        again = solve(search.theta)
        if not again.value < solution.value - LOSS_ROUNDING * (1 + solution.value.abs()):
            return Maximum(solution, information)  # The way down crosses a bound or a constraint.
        solution = again._replace(iterations=again.iterations + solution.iterations)
    return Maximum(solution, None)
