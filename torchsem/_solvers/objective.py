"""The loss that a fit minimises, as a function of the parameters: value, gradient and Hessians.

A batch holds B independent problems, each with G groups, p observed variables and q free
parameters θ. S is the sample's moments and Σ the model's. Δ is the Jacobian of Σ in θ, and W is
half the Hessian of the discrepancy in Σ. A uniqueness is an observed variable's residual variance.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchsem._discrepancies.base import Accuracy, Discrepancy
from torchsem._discrepancies.weights.base import Weight
from torchsem._linalg.matrices import diagonal
from torchsem._linalg.structured.squares import Factorable, add_, dense
from torchsem._moments.moments import Moments
from torchsem._runtime import check_interrupt
from torchsem._structure.derivatives.curvature import half_model_curvature
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure


class Point(NamedTuple):
    """The loss and its gradient at one θ, with the by-products that a Hessian there needs."""

    value: Tensor  # (B,)
    gradient: Tensor  # in θ, (B, q)
    matrices: Matrices  # the model's matrices at θ
    moment_gradient: Moments  # in Σ, weighted by the groups' shares
    metric: Callable[[Accuracy], Weight]  # builds a positive approximation to W at this θ


class Curvatures(NamedTuple):
    """A loss's Hessian as the sum of two parts, (B, q, q), with the parameters' units, (B, q)."""

    information: Tensor  # positive semidefinite, and near the Hessian if the model fits
    rest: Tensor
    units: Tensor  # the changes in θ that move the standardised moments by about 1


class SmoothLoss(Protocol):
    """What sequential quadratic programming needs of a loss. `Objective` describes the methods.

    A point has at least the first three fields of `Point`.
    """

    structure: Structure

    def select(self, problems: Tensor) -> "SmoothLoss": ...

    def above_floors(self, theta: Tensor) -> Tensor: ...

    def evaluate(self, theta: Tensor) -> Any: ...

    def curvatures(self, point: Any) -> Curvatures: ...


def numbers_per_problem(structure: Structure) -> int:
    """Estimate how many floats one problem takes while it is solved, to choose a batch size."""
    p = structure.p
    entry_count = len(structure.entries.left)
    per_group = 16 * p * p + 4 * entry_count**2
    return structure.table.group_count * per_group + 3 * structure.entries.matrix_numbers


class Objective:
    """A model's structure joined to a discrepancy, giving a loss in θ for each of B problems.

    The loss is the sum of the groups' discrepancies, each weighted by its share of the sample.
    """

    def __init__(self, structure: Structure, discrepancy: Discrepancy) -> None:
        self.structure = structure
        self.discrepancy = discrepancy
        self.sample = discrepancy.sample
        self._shares = self.sample.shares if len(self.sample.counts) > 1 else None

    def select(self, problems: Tensor) -> "Objective":
        """The objective of some of the batch's problems, given by indices or by a mask."""
        return Objective(self.structure, self.discrepancy.select(problems))

    def on(self, structure: Structure) -> "Objective":
        """The objective of another model, with the same data and discrepancy."""
        return Objective(structure, self.discrepancy)

    @cached_property
    def floors(self) -> Tensor | None:
        """Lower bounds on the uniquenesses in θ, with 0 elsewhere, (B, q); None if all are 0.

        A floor is a small share of the variable's sample variance, and counts as one of the
        bounds. ML needs floors for a singular S, whose likelihood may otherwise have no maximum,
        and for the profile likelihood of a wide exploratory model.
        """
        structure = self.structure
        share = self.discrepancy.least_uniqueness
        if not share:
            return None
        is_unrestricted = bool(structure.unrestricted or structure.unrestricted_in_each_group)
        applies = self.sample.is_singular | (structure.is_wide and is_unrestricted)
        if not applies.any():
            return None
        layout = structure.layout
        rows = layout.uniqueness_rows
        variances = diagonal(self.sample.moments.cov)[:, layout.group[rows], layout.first[rows]]
        index = structure.tensor(layout.index[rows]).expand_as(variances)
        floors = variances.new_zeros(len(variances), structure.size)
        # Uniquenesses that are constrained equal share the largest of their floors.
        return floors.scatter_reduce(1, index, share * variances * applies.unsqueeze(1), "amax")

    def above_floors(self, theta: Tensor) -> Tensor:
        """θ minus `floors`, so that every uniqueness has its lower bound at 0."""
        return theta if self.floors is None else theta - self.floors

    def weighted(self, by_group: Tensor) -> Tensor:
        """Multiply a (B, G, ...) tensor by each group's share of the sample, without summing."""
        if self._shares is None:
            return by_group
        return by_group * self._shares.view(-1, *[1] * (by_group.ndim - 2))

    def weighted_moments(self, by_group: Moments) -> Moments:
        """Multiply covariances and means by each group's share of the sample."""
        return Moments(*map(self.weighted, by_group.tensors()))

    def evaluate(self, theta: Tensor) -> Point:
        """Compute the loss and its gradient at θ, (B, q)."""
        check_interrupt()
        matrices = self.structure.matrices(theta)
        value, moment_gradient, metric = self.discrepancy.evaluate_model(self.structure, matrices)
        value = self.weighted(value)
        moment_gradient = self.weighted_moments(moment_gradient)
        gradient = self.structure.pullback(matrices, moment_gradient)
        return Point(value.sum(1), gradient, matrices, moment_gradient, metric)

    def quick_loss(self, theta: Tensor) -> Tensor | None:
        """The loss, (B,), for autograd, if the discrepancy has a quicker way than `evaluate`."""
        by_group = self.discrepancy.quick_loss(self.structure, theta)
        return None if by_group is None else self.weighted(by_group).sum(1)

    def loss(self, sample: Moments, theta: Tensor) -> Tensor:
        """The loss, (B,), in a form that autograd can differentiate in both `sample` and θ."""
        return self.weighted(self.discrepancy.loss(sample, self.structure.implied(theta))).sum(1)

    def information(self, weight: Weight, jacobian: Jacobian) -> Factorable:
        """The information ΔᵀWΔ, (B, q, q), which is half the Hessian where the model fits."""
        self.structure.require_matrices()
        return jacobian.matrix_to_theta(self.weighted(weight.information(jacobian)))

    def information_diagonal(self, weight: Weight, jacobian: Jacobian) -> Tensor:
        """The diagonal of ΔᵀWΔ to within a small factor, (B, q), without forming the matrix."""
        by_entry = weight.information_diagonal(jacobian, self.sample.moments)
        return jacobian.entries.to_theta(self.weighted(by_entry))

    def curvatures(self, point: Point) -> Curvatures:
        """The Hessian at a point that `evaluate` gave, for a method without a line search."""
        structure = self.structure
        jacobian = structure.jacobian(point.matrices)
        if self.discrepancy.has_rough_metric:
            weight = self.discrepancy.weight(structure.moments(point.matrices))
        else:
            weight = point.metric(Accuracy.NEWTON)
        of_model = half_model_curvature(structure, point.matrices, point.moment_gradient, jacobian)
        information = dense(self.information(weight, jacobian))
        return Curvatures(2 * information, 2 * dense(of_model), self.units(jacobian))

    def half_hessian(self, theta: Tensor) -> Factorable:
        """Half the exact Hessian of the loss in θ, (B, q, q).

        The Hessian has two terms: ΔᵀWΔ with the exact W, and the second derivatives of Σ(θ)
        weighted by the loss's gradient in Σ.
        """
        structure = self.structure
        point = self.evaluate(theta)
        weight = self.discrepancy.curvature(structure.moments(point.matrices))
        jacobian = structure.jacobian(point.matrices)
        curvature = half_model_curvature(structure, point.matrices, point.moment_gradient, jacobian)
        total = add_(self.information(weight, jacobian), curvature)
        return (total + total.mT) / 2 if isinstance(total, Tensor) else total

    @cached_property
    def _deviations(self) -> tuple[Tensor, Tensor | None]:
        """The standard deviations that standardise the covariances, and those for any means."""
        for_means = self.sample.location_deviations() if self.structure.has_means else None
        return diagonal(self.sample.typical_cov).sqrt(), for_means

    def units(self, jacobian: Jacobian) -> Tensor:
        """For each parameter, the change that moves the standardised moments by about 1, (B, q)."""
        return jacobian.units(*self._deviations)
