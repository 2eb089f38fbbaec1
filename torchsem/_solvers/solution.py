"""The types that all solvers share: their settings, their iterates and their results.

Shapes are for a batch of B independent problems, each with q parameters θ. A step size is the
largest element of the step to the estimated minimum, on the scale of the standardised moments.
A cycle is a run of quasi-Newton steps with one preconditioner.
"""

import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._structure.factor_scales import FreeScales

_CYCLE_LENGTH = 30  # Evaluations before the preconditioner is renewed, as it ages with each step.
_CYCLE_MARGIN = 4  # A cycle only estimates the step size, so it aims this many times lower.


@dataclass
class History:
    """The loss and the elapsed time after each iteration of one problem."""

    started: float = field(default_factory=time.perf_counter)
    losses: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def record(self, loss: float) -> None:
        self.losses.append(loss)
        self.seconds.append(time.perf_counter() - self.started)

    def rescaled(self, multiplier: float, shift: float) -> "History":
        """The same history for a multiple of the loss, plus a constant."""
        return replace(self, losses=[multiplier * loss + shift for loss in self.losses])

    def describe(self) -> str:
        """A line for the progress display, with the latest step and loss."""
        steps = f": step {len(self.losses) - 1}, loss {self.losses[-1]:.7g}" if self.losses else ""
        return f"Fitting{steps}"


@dataclass(frozen=True)
class Settings:
    """The options that a solver runs with."""

    bounds: bool = True  # Keep variances nonnegative and covariance blocks positive semidefinite.
    tolerance: float = 1e-6  # The largest step size that counts as converged.
    max_iterations: int = 1000  # The limit for each attempt; a restart has its own.
    history: History | None = None  # Where to record the losses, for a single problem.
    # Cycles aim at tolerance / safety_factor. Above the default, the solver goes on past
    # `tolerance`, though convergence is still judged by `tolerance`.
    safety_factor: float = _CYCLE_MARGIN
    # Whether a start that is already a rotated solution stays at that local minimum of the
    # rotation criterion. Otherwise the best rotation is searched for afresh.
    keeps_rotation: bool = True
    # Whether a singular information matrix is normal, as it is before a rotation, and so is no
    # reason to restart.
    expects_singular: bool = False

    @property
    def cycle_target(self) -> float:
        """The estimated step size at which a cycle ends early."""
        return self.tolerance / self.safety_factor

    @property
    def target(self) -> float:
        """The step size at which the solver stops. By default it equals `tolerance`."""
        return self.cycle_target * _CYCLE_MARGIN

    @property
    def cycle_length(self) -> int:
        """The most steps that one cycle may take."""
        return min(_CYCLE_LENGTH, self.max_iterations)

    def record(self, loss: Tensor) -> None:
        """Add a loss to the history, if one is being kept."""
        if self.history is not None:
            self.history.record(float(loss))


class Iterate(NamedTuple):
    """A point x in a solver's coordinates, with the loss and its gradient there."""

    x: Tensor  # (B, q)
    value: Tensor  # (B,)
    gradient: Tensor  # (B, q)

    def replaced(self, mask: Tensor, other: "Iterate") -> "Iterate":
        """Take `other` for the problems where `mask`, (B,), is true, and this one elsewhere."""
        if mask.all():
            return other
        rows = mask.unsqueeze(-1)
        x = other.x.where(rows, self.x)
        gradient = other.gradient.where(rows, self.gradient)
        return Iterate(x, other.value.where(mask, self.value), gradient)


class Solution(NamedTuple):
    """Where a solver ended for each of B problems. `theta` is (B, q), and the rest are (B,)."""

    theta: Tensor
    value: Tensor  # the loss
    step_size: Tensor  # what the convergence test compares with the tolerance
    iterations: Tensor  # summed over all attempts; the quasi-Newton solvers count evaluations
    near_singular: Tensor  # identification is in doubt or unchecked, and needs a closer look
    rounding_error: Tensor  # differences in the loss below this are rounding
    ill_conditioned: Tensor  # the variables weigh very unevenly in the loss

    @staticmethod
    def unknown(theta: Tensor) -> "Solution":
        """A placeholder at θ, with an infinite loss and step size, for a solver to fill in."""
        zeros = theta.new_zeros(len(theta))
        infinite = zeros + torch.inf
        all_false = zeros.bool()
        return Solution(
            theta=theta.clone(),
            value=infinite,
            step_size=infinite.clone(),
            iterations=zeros.long(),
            near_singular=all_false,
            rounding_error=zeros,
            ill_conditioned=all_false.clone(),
        )

    def converged(self, settings: Settings) -> Tensor:
        return self.step_size <= settings.tolerance

    def select(self, problems: Tensor | slice) -> "Solution":
        return Solution(*(column[problems] for column in self))

    def with_fixed_scales(self, free_scales: FreeScales) -> "Solution":
        """Convert a solution of the model with free factor scales to the original identification.

        Where no such conversion exists, the loss and the step size become NaN. `near_singular`
        becomes true everywhere, since a model with free scales says nothing about identification.
        """
        theta = free_scales.restore(self.theta)
        failed = ~theta.isfinite().all(-1)
        return self._replace(
            theta=theta,
            value=self.value.masked_fill(failed, torch.nan),
            step_size=self.step_size.masked_fill(failed, torch.nan),
            near_singular=torch.ones_like(failed),
        )
