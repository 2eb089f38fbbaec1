"""A discrepancy as a function of θ: value, gradient and Hessians."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchsem._discrepancies.base import Accuracy, Discrepancy
from torchsem._discrepancies.weights.base import Weight
from torchsem._linalg.matrices import diagonal
from torchsem._linalg.structured.squares import Factorable, add_
from torchsem._moments.moments import Moments
from torchsem._runtime import check_interrupt
from torchsem._structure.derivatives.curvature import half_model_curvature
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure


class Point(NamedTuple):
    value: Tensor  # (B,)
    gradient: Tensor  # (B, q)
    matrices: Matrices
    moment_gradient: Moments
    metric: Callable[[Accuracy], Weight]


def numbers_per_problem(structure: Structure) -> int:
    """About how many numbers one problem takes while it is solved."""
    p, entries = structure.p, len(structure.entries.left)
    each_group = 16 * p * p + 4 * entries**2
    return structure.table.group_count * each_group + 3 * structure.entries.matrix_numbers


class Objective:
    """The sum over groups, weighted by their shares, for each of B problems."""

    def __init__(self, structure: Structure, discrepancy: Discrepancy) -> None:
        self.structure, self.discrepancy = structure, discrepancy
        self.sample = discrepancy.sample
        self._shares = self.sample.shares if len(self.sample.counts) > 1 else None

    def select(self, members: Tensor) -> "Objective":
        return Objective(self.structure, self.discrepancy.select(members))

    def on(self, structure: Structure) -> "Objective":
        return Objective(structure, self.discrepancy)

    @cached_property
    def floors(self) -> Tensor | None:
        """The least value of each uniqueness in θ and 0 elsewhere, (B, q); None if all are 0.

        They are part of the bounds. A singular S needs them, since its likelihood may have no
        maximum otherwise, and so does the profile likelihood of a wide model.
        """
        structure, share = self.structure, self.discrepancy.least_uniqueness
        if not share:
            return None
        is_unrestricted = bool(structure.unrestricted or structure.unrestricted_in_each_group)
        applies = self.sample.is_singular | (structure.is_wide and is_unrestricted)
        if not applies.any():
            return None
        layout, rows = structure.layout, structure.layout.uniqueness_rows
        variances = diagonal(self.sample.moments.cov)[:, layout.group[rows], layout.first[rows]]
        index = structure.tensor(layout.index[rows]).expand_as(variances)
        floors = variances.new_zeros(len(variances), structure.size)
        return floors.scatter_reduce(1, index, share * variances * applies.unsqueeze(1), "amax")

    def above_floors(self, theta: Tensor) -> Tensor:
        return theta if self.floors is None else theta - self.floors

    def weighted(self, by_group: Tensor) -> Tensor:
        """(B, G, ...) times each group's share."""
        if self._shares is None:
            return by_group
        return by_group * self._shares.view(-1, *[1] * (by_group.ndim - 2))

    def weighted_moments(self, by_group: Moments) -> Moments:
        return Moments(*map(self.weighted, by_group.tensors()))

    def evaluate(self, theta: Tensor) -> Point:
        check_interrupt()
        matrices = self.structure.matrices(theta)
        value, slope, metric = self.discrepancy.evaluate_model(self.structure, matrices)
        value, slope = self.weighted(value), self.weighted_moments(slope)
        gradient = self.structure.pullback(matrices, slope)
        return Point(value.sum(1), gradient, matrices, slope, metric)

    def loss(self, sample: Moments, theta: Tensor) -> Tensor:
        """The value again, for autograd."""
        return self.weighted(self.discrepancy.loss(sample, self.structure.implied(theta))).sum(1)

    def information(self, weight: Weight, jacobian: Jacobian) -> Factorable:
        """ΔᵀWΔ, (B, q, q)."""
        self.structure.require_matrices()
        return jacobian.matrix_to_theta(self.weighted(weight.information(jacobian)))

    def information_diagonal(self, weight: Weight, jacobian: Jacobian) -> Tensor:
        """Its diagonal within a small factor, (B, q)."""
        by_entry = weight.information_diagonal(jacobian, self.sample.moments)
        return jacobian.entries.to_theta(self.weighted(by_entry))

    def half_hessian(self, theta: Tensor) -> Factorable:
        """Half the full Hessian in θ: ΔᵀWΔ with the exact W, and the curvature of the model."""
        structure, point = self.structure, self.evaluate(theta)
        weight = self.discrepancy.curvature(structure.moments(point.matrices))
        jacobian = structure.jacobian(point.matrices)
        curvature = half_model_curvature(structure, point.matrices, point.moment_gradient, jacobian)
        total = add_(self.information(weight, jacobian), curvature)
        return (total + total.mT) / 2 if isinstance(total, Tensor) else total

    @cached_property
    def _deviations(self) -> tuple[Tensor, Tensor | None]:
        located = self.sample.location_deviations() if self.structure.has_means else None
        return diagonal(self.sample.typical_cov).sqrt(), located

    def units(self, jacobian: Jacobian) -> Tensor:
        return jacobian.units(*self._deviations)
