"""What every solver takes and returns."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass
class History:
    """The loss and the time after each iteration of one problem."""

    started: float = field(default_factory=time.perf_counter)
    losses: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def record(self, loss: float) -> None:
        self.losses.append(loss)
        self.seconds.append(time.perf_counter() - self.started)


@dataclass(frozen=True)
class Settings:
    bounds: bool = True
    tolerance: float = 1e-6
    max_iterations: int = 1000
    history: History | None = None
    safety_factor: float = 4.0

    @property
    def aim(self) -> float:
        """Solvers go on well past the test, so that it is not passed narrowly."""
        return self.tolerance / self.safety_factor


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
        far = zeros + torch.inf
        return Solution(
            theta.clone(), far, far.clone(), zeros.long(), zeros.bool(), zeros, zeros.bool()
        )

    def select(self, members: Tensor | slice) -> "Solution":
        return Solution(*(each[members] for each in self))
