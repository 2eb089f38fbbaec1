"""A solution with its implied moments and derivatives, each computed on demand."""

from collections.abc import Callable
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.ml import likelihood_of_moments
from torchsem._discrepancies.weights.base import Weight
from torchsem._inference.diagnoses.identification import NullSpace, generalised_inverse
from torchsem._linalg.structured.squares import Factorable, Square
from torchsem._moments.moments import Moments
from torchsem._observation.base import ObservationModel
from torchsem._observation.kinds import observation_of
from torchsem._solvers.objective import Objective
from torchsem._structure.constraints import active_normals
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices
from torchsem._structure.vanished import held_at_zero

Answer = TypeVar("Answer")


class Fitted:
    """B solutions. `null` may be a function that finds it, and is then called at the first use.

    `start` holds the data's start values, if they have been worked out.
    """

    def __init__(
        self,
        objective: Objective,
        theta: Tensor,
        null: NullSpace | Callable[[], NullSpace | None] | None = None,
        bounds: bool = True,
        start: Tensor | None = None,
    ) -> None:
        self.objective, self.theta, self._null, self.bounds = objective, theta, null, bounds
        self.structure, self.discrepancy = objective.structure, objective.discrepancy
        self.sample, self.start = objective.sample, start
        self.known: dict[str, Any] = {}  # What `once_per_fit` functions have found.
        self.noise_share: Tensor | None = None  # After debiasing: of the loss, (B,).

    @cached_property
    def observation(self) -> ObservationModel:
        return observation_of(self.structure.table)

    @cached_property
    def null(self) -> NullSpace | None:
        """The directions in θ that the data leave open, if there are any."""
        if not callable(self._null):
            return self._null
        with torch.inference_mode():
            return self._null()

    @cached_property
    def matrices(self) -> Matrices:
        return self.structure.matrices(self.theta)

    @cached_property
    def implied(self) -> Moments:
        cov, mean = self.structure.moments(self.matrices)
        return Moments((cov + cov.mT) / 2, mean)

    @cached_property
    def jacobian(self) -> Jacobian:
        self.structure.require_matrices()
        return self.structure.jacobian(self.matrices)

    @cached_property
    def weight(self) -> Weight:
        return self.discrepancy.weight_of_model(
            self.structure, self.matrices, self.jacobian, self.implied
        )

    @cached_property
    def information(self) -> Factorable:
        """ΔᵀWΔ."""
        return self.objective.information(self.weight, self.jacobian)

    @cached_property
    def bread(self) -> Square:
        """(ΔᵀWΔ)⁻¹."""
        return self.inverse(self.information)

    @cached_property
    def normals(self) -> Tensor | None:
        """The gradients of the constraints that hold with equality."""
        if not self.structure.table.is_constrained:
            return None
        return active_normals(self.structure, self.theta, self.objective.units(self.jacobian))

    @cached_property
    def held(self) -> Tensor | None:
        """The directions of any loadings that are 0 because their factor has vanished."""
        return held_at_zero(self.structure, self.theta)

    def inverse(self, matrix: Factorable) -> Square:
        barred = [x for x in (self.normals, self.held) if x is not None]
        return generalised_inverse(matrix, self.null, torch.cat(barred, 1) if barred else None)

    @cached_property
    def _by_group(self) -> tuple[Tensor, Moments]:
        """The loss and its gradient. The metric is a closure, which would not pickle."""
        return self.discrepancy.evaluate(self.implied)[:2]

    @cached_property
    def value(self) -> Tensor:
        """The loss."""
        return self.objective.weighted(self._by_group[0]).sum(1)

    @property
    def moment_gradient(self) -> Moments:
        return self.objective.weighted_moments(self._by_group[1])

    @cached_property
    def gradient(self) -> Tensor:
        return self.structure.pullback(self.matrices, self.moment_gradient)

    def pull(self, change: Moments) -> Tensor:
        """ΔᵀWδ, (B, q), for a change δ of the moments."""
        weighted = self.objective.weighted_moments(self.weight.times(change))
        return self.structure.pullback(self.matrices, weighted)

    @cached_property
    def statistic(self) -> Tensor:
        """n times the discrepancy."""
        return self.sample.effective_n * (self.value - self.discrepancy.floor).clamp(min=0)

    def under(self, discrepancy: Discrepancy) -> "Fitted":
        """The same estimates, judged by another discrepancy."""
        objective, null = Objective(self.structure, discrepancy), partial(getattr, self, "null")
        other = Fitted(objective, self.theta, null, self.bounds)
        other.matrices, other.implied = self.matrices, self.implied
        return other

    @cached_property
    def under_normal_theory(self) -> "Fitted":
        """Under the normal likelihood of the moments, with divisor n."""
        return self.under(likelihood_of_moments(self.sample))

    @property
    def is_of_predictor(self) -> Tensor:
        """Which parameters are the predictors' own moments, (q,)."""
        table = self.structure.table
        flags = [table.rows[i].lhs in table.exogenous for i in table.first_rows]
        return self.theta.new_tensor(flags).bool()


def once_per_fit(function: Callable[[Fitted], Answer]) -> Callable[[Fitted], Answer]:
    """Keep the answer with the fit, as `cached_property` would."""

    @wraps(function)
    def cached(fit: Fitted) -> Answer:
        if function.__name__ in fit.known:
            return fit.known[function.__name__]
        answer = function(fit)
        if answer is not fit:  # A fit that held itself would wait for the garbage collector.
            fit.known[function.__name__] = answer
        return answer

    return cached
