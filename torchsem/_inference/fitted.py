"""A solution with the pieces that standard errors and tests share, each computed on demand."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.fiml import (
    FullInformation,
    PatternWeighted,
    incomplete_stages,
    likelihood,
)
from torchsem._discrepancies.ml import MaximumLikelihood, QuasiLikelihood
from torchsem._discrepancies.weights.base import Weight
from torchsem._inference.diagnoses.identification import NullSpace, generalised_inverse
from torchsem._inference.efficient import efficient_solution
from torchsem._inference.errors import standardising
from torchsem._inference.errors.variation import RowSums, Variation, from_rows
from torchsem._linalg.structured.squares import Factorable, Square, dense
from torchsem._moments.influence import Influence
from torchsem._moments.moments import Moments
from torchsem._solvers.minimise import minimise, start_for
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings
from torchsem._spec.defaults import independence_table
from torchsem._structure.constraints import active_normals
from torchsem._structure.derivatives.curvature import half_model_curvature
from torchsem._structure.derivatives.jacobian import Jacobian, WrittenOutJacobian
from torchsem._structure.start.values import start_values
from torchsem._structure.structure import Matrices, Structure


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
        self.sample, self._start = objective.sample, start
        self.known_variation: Variation | None = None  # A shared pass may fill it in.
        self.noise_share: Tensor | None = None  # After debiasing: of the loss, (B,).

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

    def inverse(self, matrix: Factorable) -> Square:
        return generalised_inverse(matrix, self.null, self.normals)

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

    @cached_property
    def statistic(self) -> Tensor:
        """n times the discrepancy."""
        return self.sample.effective_n * (self.value - self.discrepancy.floor).clamp(min=0)

    def under(self, discrepancy: Discrepancy) -> "Fitted":
        """The same estimates, judged by another discrepancy."""
        other = Fitted(
            Objective(self.structure, discrepancy), self.theta, partial(getattr, self, "null")
        )
        other.matrices, other.implied = self.matrices, self.implied
        return other

    @cached_property
    def under_normal_theory(self) -> "Fitted":
        """Under the normal likelihood of the moments, with divisor n."""
        return self.under(QuasiLikelihood(self.sample.with_ddof(0)))

    @property
    def ml_refit(self) -> "Fitted":
        """The same model and sample at the minimum of the normal likelihood."""
        return self if type(self.discrepancy) is MaximumLikelihood else self._refitted

    @cached_property
    def _refitted(self) -> "Fitted":
        self.structure.require_matrices()  # What the refit is for would need them.
        own, start = self.under_normal_theory, self._start
        start = start_for(own.objective) if start is None else start
        found = efficient_solution(own.objective, start, self.theta, own.value, self.bounds)
        return Fitted(own.objective, *found)

    @property
    def efficient(self) -> "Fitted":
        """`ml_refit`; or with gaps the FIML solution, under the weight of its score test."""
        return self._weighted_by_pattern if incomplete_stages(self.sample) else self.ml_refit

    @cached_property
    def _weighted_by_pattern(self) -> "Fitted":
        normal = self
        if not isinstance(self.discrepancy, FullInformation):
            own = self.ml_refit.under(likelihood(self.sample))
            found = efficient_solution(own.objective, own.theta, self.theta, own.value, self.bounds)
            normal = Fitted(own.objective, *found)
        return normal.under(PatternWeighted(normal.sample, normal.implied))

    @cached_property
    def baseline(self) -> "Fitted | None":
        """The independence model under the same discrepancy, if that converges."""
        structure = Structure(independence_table(self.structure.table), self.theta.device)
        objective, settings = Objective(structure, self.discrepancy), Settings(bounds=False)
        found = minimise(objective, start_values(structure, self.sample), settings)
        return Fitted(objective, found.theta) if found.step_size <= settings.tolerance else None

    @cached_property
    def response(self) -> standardising.Response:
        return self.response_under(self.weight, self.implied)

    def response_under(self, weight: Weight, at: Moments) -> standardising.Response:
        return standardising.response(self.objective, weight, self.jacobian, at)

    @cached_property
    def depends_on_scaling(self) -> Tensor:
        """Whether standardising changes the model, (B,)."""
        if self.structure.unrestricted is not None:
            return self.theta.new_zeros(len(self.theta), dtype=torch.bool)
        return standardising.depends_on_scaling(
            self.objective, self.jacobian, self.implied, self.null, self.normals
        )

    @property
    def is_of_predictor(self) -> Tensor:
        """Which parameters are the predictors' own moments, (q,)."""
        table = self.structure.table
        flags = [table.rows[i].lhs in table.exogenous for i in table.first_rows]
        return self.theta.new_tensor(flags).bool()

    @property
    def holds_predictors(self) -> bool:
        """Whether the fixed predictors' estimated moments are exactly the sample's."""
        exact = isinstance(self.discrepancy, MaximumLikelihood) or bool(self.sample.given)
        return bool(self.sample.fixed) and exact

    @property
    def changed_by_standardising(self) -> bool:
        return self.sample.units is not None and bool(self.depends_on_scaling.any())

    def variation(self, with_trace: bool = False) -> Variation:
        """From the rows if there are any, and otherwise from normal theory."""
        if self.known_variation is None or (with_trace and self.known_variation.trace is None):
            if self.discrepancy.influence is None:
                self.known_variation = self.normal_variation(with_trace)
            else:
                share_pass([self], with_trace)
        assert self.known_variation is not None
        return self.known_variation

    def meat(self) -> Square:
        """ΔᵀWΓWΔ, where Γ allows for any standardising."""
        meat, _, scaling = self.variation()
        if scaling is None:
            return meat
        return standardising.corrected_meat(meat, scaling, self.response.of_scores)

    def trace(self) -> Tensor:
        """tr WΓ, likewise."""
        _, trace, scaling = self.variation(with_trace=True)
        assert trace is not None
        if scaling is None:
            return trace
        return standardising.corrected_trace(trace, scaling, self.response.length)

    def normal_variation(
        self, with_trace: bool = False, jacobian: Jacobian | None = None
    ) -> Variation:
        if (influence := self.sample.normal_influence) is not None:
            return self.from_rows(self.weight, influence, jacobian)
        cov, jacobian = self.discrepancy.normal_cov(self.implied), jacobian or self.jacobian
        meat = self.objective.weighted(self.weight.normal_meat(jacobian, cov))
        trace = scaling = None
        if with_trace:
            trace = self.weight.normal_trace(cov, self.structure.has_means).sum(1)
        if self.sample.units is not None and not isinstance(jacobian, WrittenOutJacobian):
            scaling = standardising.normal_scaling_variation(
                self.objective, self.weight, jacobian, self.implied, cov
            )
        return Variation(jacobian.matrix_to_theta(meat), trace, scaling)

    def from_rows(
        self,
        weight: Weight,
        influence: Sequence[Influence] | None,
        jacobian: Jacobian | None = None,
    ) -> Variation:
        """With another weight, other rows or another jacobian than the fit's own."""
        assert influence is not None
        job = RowSums(self.objective, weight, jacobian or self.jacobian, with_trace=False)
        return from_rows([job], influence)[0]

    @cached_property
    def small_sample_bread(self) -> Tensor:
        """Halfway between `bread` and the inverse Hessian with the residuals' noise in it.

        The first leaves out that the Hessian varies between samples. The second overstates that.
        """
        assert self.noise_share is not None
        pulled = self.objective.weighted_moments(
            self.weight.times(self.implied.minus(self.sample.moments))
        )
        noise = dense(half_model_curvature(self.structure, self.matrices, pulled, self.jacobian))
        hessian = dense(self.information) + self.noise_share[:, None, None] * (noise + noise.mT)
        observed, expected = dense(self.inverse(hessian)), dense(self.bread)
        return torch.where(observed.isnan(), expected, (observed + expected) / 2)


def share_pass(fits: Sequence[Fitted], with_trace: bool) -> None:
    """Give each fit its variation from one pass over the rows, which they have in common."""
    jobs = []
    for fit in fits:
        wide = None
        if with_trace and fit.sample.units is not None:
            wide = standardising.with_unit_changes(fit.jacobian, fit.sample, fit.implied)
        jobs.append(RowSums(fit.objective, fit.weight, fit.jacobian, with_trace, wide))
    influence = fits[0].discrepancy.influence
    assert influence is not None
    for fit, variation in zip(fits, from_rows(jobs, influence), strict=True):
        fit.known_variation = variation
