"""A fitted model with its implied moments and derivatives, each computed on demand.

All standard errors, tests and diagnoses start from a `Fitted`. θ holds the q free parameters of
each of B data sets. Δ is the Jacobian of the implied moments in θ. W is the estimator's weight:
near a perfect fit the loss is rᵀWr, for residual moments r.
"""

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
from torchsem._moments.sample import Sample
from torchsem._observation.base import ObservationModel
from torchsem._observation.kinds import observation_of
from torchsem._solvers.objective import Objective
from torchsem._structure.constraints import active_normals
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure
from torchsem._structure.vanished import held_at_zero

Answer = TypeVar("Answer")


class AnyFit:
    """The estimates `theta`, (B, q), of one model on B data sets, however they were found.

    Attributes:
        bounds: Whether the fit was kept to admissible values.
        null: The directions in θ that are not identified, or None if there are none.
        normals: Any constraints' gradients, (B, K, q), with zeros for an inactive inequality.
    """

    null: NullSpace | None
    normals: Tensor | None

    def __init__(self, structure: Structure, theta: Tensor, sample: Sample, bounds: bool) -> None:
        self.structure = structure
        self.theta = theta
        self.sample = sample
        self.bounds = bounds

    @cached_property
    def observation(self) -> ObservationModel:
        """The rules for this model's kind of data, such as continuous, ordered or two-level."""
        return observation_of(self.structure.table)

    @cached_property
    def matrices(self) -> Matrices:
        return self.structure.matrices(self.theta)

    @cached_property
    def implied(self) -> Moments:
        """The moments that the model implies, with an exactly symmetric covariance matrix."""
        cov, mean = self.structure.moments(self.structure.as_shown(self.matrices))
        return Moments((cov + cov.mT) / 2, mean)

    @property
    def parameter_count(self) -> int:
        """The number of parameters as AIC counts them."""
        return self.structure.table.parameter_count

    def covariate_moments(self) -> dict[str, tuple[float, float]]:
        """The mean and standard deviation of each of the table's `covariates`, over all groups."""
        return {}

    @property
    def floors(self) -> tuple[Tensor, float] | None:
        """Any lower bounds above 0 on the uniquenesses in θ, and their share of the variances."""
        return None

    @property
    def above_floors(self) -> Matrices:
        """The matrices with any `floors` subtracted, so that every lower bound is at 0."""
        floors = self.floors
        return self.matrices if floors is None else self.structure.matrices(self.theta - floors[0])


class Fitted(AnyFit):
    """Estimates that minimise a discrepancy from the sample's moments, and what follows from them.

    `null` may be a function that finds those directions, and is called at the first use. `start`
    holds the start values from the data, if they have been computed.
    """

    def __init__(
        self,
        objective: Objective,
        theta: Tensor,
        null: NullSpace | Callable[[], NullSpace | None] | None = None,
        bounds: bool = True,
        start: Tensor | None = None,
    ) -> None:
        super().__init__(objective.structure, theta, objective.sample, bounds)
        self.objective = objective
        self._null = null
        self.discrepancy = objective.discrepancy
        self.start = start
        self.known: dict[str, Any] = {}  # results cached by `once_per_fit` and others
        # Set only by debiasing: the share of the loss that sampling noise explains, (B,).
        self.noise_share: Tensor | None = None

    @cached_property
    def null(self) -> NullSpace | None:  # type: ignore[override]
        """The directions in θ that are not identified, or None if there are none."""
        if not callable(self._null):
            return self._null
        with torch.inference_mode():
            return self._null()

    @property
    def floors(self) -> tuple[Tensor, float] | None:
        floors = self.objective.floors if self.bounds else None
        return None if floors is None else (floors, self.discrepancy.least_uniqueness)

    @property
    def units(self) -> Tensor:
        """The change in each parameter that moves the standardised moments by about 1, (B, q)."""
        return self.objective.units(self.jacobian)

    @cached_property
    def jacobian(self) -> Jacobian:
        """The Jacobian Δ at the estimates."""
        self.structure.require_matrices()
        return self.structure.jacobian(self.matrices)

    @cached_property
    def weight(self) -> Weight:
        """The weight W at the implied moments."""
        return self.discrepancy.weight_of_model(
            self.structure, self.matrices, self.jacobian, self.implied
        )

    @cached_property
    def information(self) -> Factorable:
        """The information matrix ΔᵀWΔ, (B, q, q)."""
        return self.objective.information(self.weight, self.jacobian)

    @cached_property
    def bread(self) -> Square:
        """The inverse information (ΔᵀWΔ)⁻¹, which is the outer factor of a sandwich covariance."""
        return self.inverse(self.information)

    @cached_property
    def normals(self) -> Tensor | None:  # type: ignore[override]
        """The constraints' gradients, (B, K, q), with zeros for any inactive inequality."""
        if not self.structure.table.is_constrained:
            return None
        return active_normals(self.structure, self.theta, self.units)

    @cached_property
    def held(self) -> Tensor | None:
        """The directions of any loadings that are 0 because their factor has vanished."""
        return held_at_zero(self.structure, self.theta)

    def inverse(self, matrix: Factorable) -> Square:
        """Invert a (B, q, q) matrix within the identified directions that the constraints allow."""
        barred = [directions for directions in (self.normals, self.held) if directions is not None]
        return generalised_inverse(matrix, self.null, torch.cat(barred, 1) if barred else None)

    @cached_property
    def _by_group(self) -> tuple[Tensor, Moments]:
        """Each group's loss, and its gradient in the moments.

        The third result of `evaluate`, the metric, is dropped: it is a closure and would not
        pickle.
        """
        return self.discrepancy.evaluate(self.implied)[:2]

    @cached_property
    def value(self) -> Tensor:
        """The loss, (B,): the weighted sum of the groups' discrepancies."""
        return self.objective.weighted(self._by_group[0]).sum(1)

    @property
    def moment_gradient(self) -> Moments:
        """The gradient of the loss in the implied moments."""
        return self.objective.weighted_moments(self._by_group[1])

    @cached_property
    def gradient(self) -> Tensor:
        """The gradient of the loss in θ, (B, q)."""
        return self.structure.pullback(self.matrices, self.moment_gradient)

    def pull(self, change: Moments) -> Tensor:
        """The product ΔᵀWδ, (B, q), for a change δ of the moments."""
        weighted = self.objective.weighted_moments(self.weight.times(change))
        return self.structure.pullback(self.matrices, weighted)

    @cached_property
    def statistic(self) -> Tensor:
        """The unscaled test statistic, (B,): n times the loss's excess over a perfect fit's."""
        return self.sample.effective_n * (self.value - self.discrepancy.floor).clamp(min=0)

    def widened(self, structure: Structure, theta: Tensor) -> "Fitted":
        """A model with more parameters, on the same data, at the θ that equals these estimates."""
        wide = Fitted(self.objective.on(structure), theta)
        wide.weight = self.weight
        return wide

    def under(self, discrepancy: Discrepancy) -> "Fitted":
        """The same estimates, judged by another discrepancy. Nothing is refitted."""
        objective = Objective(self.structure, discrepancy)
        null = partial(getattr, self, "null")
        other = Fitted(objective, self.theta, null, self.bounds)
        other.matrices = self.matrices
        other.implied = self.implied
        return other

    @cached_property
    def under_normal_theory(self) -> "Fitted":
        """The same estimates, judged by the normal likelihood of the moments with divisor n."""
        return self.under(likelihood_of_moments(self.sample))

    @property
    def is_of_predictor(self) -> Tensor:
        """Which parameters are moments of the observed exogenous predictors, (q,)."""
        table = self.structure.table
        flags = [table.rows[i].lhs in table.exogenous for i in table.first_rows]
        return self.theta.new_tensor(flags).bool()


def once_per_fit(function: Callable[[Fitted], Answer]) -> Callable[[Fitted], Answer]:
    """Cache a function of a fit in `fit.known`, as `cached_property` would.

    The key is the function's name, so no two decorated functions may share a name.
    """

    @wraps(function)
    def cached(fit: Fitted) -> Answer:
        if function.__name__ in fit.known:
            return fit.known[function.__name__]
        answer = function(fit)
        if answer is not fit:  # A fit that held itself would wait for the garbage collector.
            fit.known[function.__name__] = answer
        return answer

    return cached
