"""What solvers and inference ask of an estimator."""

import copy
import enum
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

from torch import Tensor

from torchsem._data.influence import Influence
from torchsem._data.sample import Moments, Sample
from torchsem._discrepancies.weights import AutodiffWeight, Weight


class Accuracy(enum.Enum):
    """How near a metric must be to the curvature. The value is the relative error allowed."""

    ROUGH = math.inf  # to test convergence with
    PRECONDITIONER = 0.5  # to precondition the first steps
    NEWTON = 0.03  # to take Newton's steps with


class Evaluation(NamedTuple):
    value: Tensor  # (B, G); NaN where the implied moments are outside the domain
    gradient: Moments  # in the implied moments
    metric: Callable[[Accuracy], Weight]  # a positive weight near the curvature here


class Discrepancy:
    """A function F(sample moments, implied moments), bound to one `Sample`."""

    name: ClassVar[str]
    ddof: ClassVar[int] = 0  # The sample covariance divides by n − ddof.
    normal_theory: ClassVar[bool] = False  # W is Γ⁻¹ for complete normal data.
    observed_information: ClassVar[bool] = False  # se="normal" inverts the full Hessian.
    has_own_indices: ClassVar[bool] = True  # Fit indices are defined from its own minimum.
    robust_test: ClassVar[str] = "residual"
    depends_on_units: ClassVar[bool] = False
    needs_semidefinite: ClassVar[bool] = False
    needs_rows: ClassVar[bool] = False  # to define the loss
    uses_autograd: ClassVar[bool] = False  # in `evaluate`
    takes_ordered: ClassVar[bool] = False
    _batched: ClassVar[tuple[str, ...]] = ()  # Attributes with a leading B.

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @property
    def is_efficient(self) -> bool:
        """Whether nF is χ², and (ΔᵀWΔ)⁻¹ the covariance of the estimates, for normal data."""
        return self.normal_theory and self.sample.is_plain

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        return self.sample.influence

    @property
    def floor(self) -> Tensor | float:
        """The value at a perfect fit."""
        return 0.0

    def evaluate(self, implied: Moments) -> Evaluation:
        raise NotImplementedError

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        """The same value, (B, G), twice differentiable in both arguments."""
        raise NotImplementedError

    def weight(self, at: Moments) -> Weight:
        """W where the model fits perfectly at these moments."""
        return AutodiffWeight(self.loss, at, at)

    def normal_cov(self, at: Moments) -> Tensor:
        """The covariance matrix that normal theory takes Γ from, beside `weight(at)`."""
        return at.cov

    def curvature(self, implied: Moments) -> Weight:
        """Half the exact Hessian in the implied moments."""
        return AutodiffWeight(self.loss, self.sample.moments, implied)

    def sensitivity(self, implied: Moments) -> tuple[Weight, tuple[Influence, ...] | None]:
        """A map, and the rows that it takes to their exact effect on the gradient."""
        exact = AutodiffWeight(self.loss, self.sample.moments, implied, mixed=True)
        return exact, self.sample.influence

    def select(self, members: Tensor) -> Self:
        """Some of the problems, for a solver."""
        part = copy.copy(self)
        part.sample = self.sample.select(members)
        for name in self._batched:
            if (tensor := getattr(self, name)) is not None:
                setattr(part, name, tensor[members])
        return part
