"""What every solver takes and returns."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._structure.factor_scales import FreeScales

_CYCLE_LENGTH = 30  # Evaluations before the preconditioner is renewed, as it ages with each step.
_CYCLE_MARGIN = 4  # A cycle only estimates the step size, so it goes this far past the test.


@dataclass
class History:
    """The loss and the time after each iteration of one problem."""

    started: float = field(default_factory=time.perf_counter)
    losses: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def record(self, loss: float) -> None:
        self.losses.append(loss)
        self.seconds.append(time.perf_counter() - self.started)

    def describe(self) -> str:
        steps = f": step {len(self.losses) - 1}, loss {self.losses[-1]:.7g}" if self.losses else ""
        return f"Fitting{steps}"


@dataclass(frozen=True)
class Settings:
    bounds: bool = True
    tolerance: float = 1e-6
    max_iterations: int = 1000
    history: History | None = None
    safety_factor: float = _CYCLE_MARGIN  # A larger one asks for more than `tolerance` does.
    keeps_rotation: bool = True  # A start that is at a rotation stays with that local minimum.
    expects_singular: bool = False  # as the information is before a rotation

    @property
    def cycle_target(self) -> float:
        return self.tolerance / self.safety_factor

    @property
    def target(self) -> float:
        return self.cycle_target * _CYCLE_MARGIN

    @property
    def cycle_length(self) -> int:
        return min(_CYCLE_LENGTH, self.max_iterations)

    def record(self, loss: Tensor) -> None:
        if self.history is not None:
            self.history.record(float(loss))


class Iterate(NamedTuple):
    x: Tensor  # (B, q)
    value: Tensor  # (B,)
    gradient: Tensor  # (B, q)

    def replaced(self, which: Tensor, other: "Iterate") -> "Iterate":
        if which.all():
            return other
        rows = which.unsqueeze(-1)
        x, gradient = other.x.where(rows, self.x), other.gradient.where(rows, self.gradient)
        return Iterate(x, other.value.where(which, self.value), gradient)


class Solution(NamedTuple):
    """For each of B problems."""

    theta: Tensor
    value: Tensor
    step_size: Tensor  # what the convergence test compares with the tolerance
    iterations: Tensor
    near_singular: Tensor  # identification needs a closer look
    rounding_error: Tensor  # differences in the value below this are rounding
    ill_conditioned: Tensor  # the variables weigh very unevenly in the loss

    @staticmethod
    def unknown(theta: Tensor) -> "Solution":
        zeros = theta.new_zeros(len(theta))
        far, no = zeros + torch.inf, zeros.bool()
        return Solution(theta.clone(), far, far.clone(), zeros.long(), no, zeros, no.clone())

    def converged(self, settings: Settings) -> Tensor:
        return self.step_size <= settings.tolerance

    def select(self, members: Tensor | slice) -> "Solution":
        return Solution(*(each[members] for each in self))

    def with_fixed_scales(self, free_scales: FreeScales) -> "Solution":
        """From the model with free scales to the original identification, where it has one."""
        theta = free_scales.restore(self.theta)
        lost = ~theta.isfinite().all(-1)
        value, size = (each.masked_fill(lost, torch.nan) for each in (self.value, self.step_size))
        unchecked = torch.ones_like(lost)
        return self._replace(theta=theta, value=value, step_size=size, near_singular=unchecked)
