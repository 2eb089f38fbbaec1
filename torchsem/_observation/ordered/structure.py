"""The implied moments of a model with ordered items.

The data cannot show the mean or the variance of the normal variable behind an item. So they show
each threshold less that mean, and the variance is set by convention (Muthén and Asparouhov 2002):

- Under the delta parameterisation, an item's residual variance is *derived*: it is whatever makes
  the total variance 1, or Δ⁻² for a scale factor Δ.
- Under the theta parameterisation, the residual variance is a parameter and Δ is derived.

The vector of means that the sample has is the continuous variables' means, then the thresholds,
and then, if the model is conditional on its predictors, the slopes on those.
"""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.autodiff import forward_jacobian
from torchsem._linalg.matrices import diagonal, outer
from torchsem._moments.moments import Moments
from torchsem._observation.ordered.marginal.equations import ItemEquations
from torchsem._spec.table import ParameterTable
from torchsem._structure.derivatives.jacobian import Jacobian, WrittenOutJacobian
from torchsem._structure.layout import THRESHOLD, Array
from torchsem._structure.structure import Matrices, Structure


class ThresholdStructure(Structure):
    """A `Structure` that fills in the derived entries, and whose moments include thresholds."""

    def __init__(self, table: ParameterTable, device: torch.device) -> None:
        super().__init__(table, device)
        layout = self.layout
        derived_rows = np.flatnonzero(layout.is_derived & (layout.group == 0))
        continuous = np.setdiff1d(np.arange(self.p), layout.ordered)
        is_given = np.isin(table.observed, table.given)
        is_given_factor = np.isin(layout.structural, table.given)  # among the dummy factors
        self._continuous_count = len(continuous)
        # If an item predicts another, its residual variance is part of the other's total variance.
        self._items_pass_variance_on = bool((layout.left[derived_rows] >= self.p).any())
        with torch.inference_mode(False):
            # For each derived entry: its item among the variables and among the items, its place
            # in `Matrices.flat`, and the column of the basis along which it moves Σ.
            self._derived_variables = self.tensor(layout.first[derived_rows])
            self._derived_items = self.tensor(
                np.searchsorted(layout.ordered, layout.first[derived_rows])
            )
            self._derived_slots = self.tensor(layout.slot[derived_rows])
            self._derived_columns = self.tensor(layout.left[derived_rows])
            self._is_given = self.tensor(is_given)
            self._is_given_factor = self.tensor(is_given_factor)
            self._given_factors = self.tensor(np.flatnonzero(is_given_factor))
            self._outcomes = self.tensor(np.flatnonzero(~is_given))
            self._variable_of_location = self.tensor(np.concatenate([continuous, layout.cut_items]))
            # Each threshold's item among the items, and its number among that item's thresholds.
            keys = {row[:3] for row in table.listed_rows if row.op == "|"}
            item_number = {name: k for k, name in enumerate(table.ordered)}
            places = sorted((item_number[name], int(rhs[1:]) - 1) for name, _, rhs in keys)
            self._threshold_places = self.tensor(np.array(places, np.int64).reshape(-1, 2).T)
            self.equations = ItemEquations(self)

    def with_own_thresholds(self, thresholds: Tensor, m: Matrices) -> Tensor:
        """The items' padded thresholds, (..., items, K − 1), with those that `m` has put in."""
        items, numbers = self._threshold_places
        if not len(items):
            return thresholds
        shape = torch.broadcast_shapes(thresholds.shape[:-2], m.thresholds.shape[:-1])
        flat = thresholds.to(m.thresholds.dtype).expand(*shape, -1, -1).flatten(-2)
        places = items * thresholds.shape[-1] + numbers
        flat = flat.index_copy(-1, places, m.thresholds.expand(*shape, -1))
        return flat.unflatten(-1, thresholds.shape[-2:])

    def _map_of_means(self) -> Array:
        """The continuous variables' means, and then minus its item's mean for each threshold."""
        identity = np.eye(self.p)
        continuous = np.setdiff1d(np.arange(self.p), self.layout.ordered)
        return np.concatenate([identity[continuous], -identity[self.layout.cut_items]])

    def _completed(self, flat: Tensor) -> Matrices:
        m = self.unpack(flat)
        variances = self._given_predictors(m).variances[..., self._derived_variables]
        if not self.has_derived:  # The theta parameterisation.
            return self.unpack(flat.index_copy(-1, self._derived_slots, variances.rsqrt()))
        # Total variances are linear in the derived ones, so one solve gives each its target.
        targets = m.scales[..., self._derived_items] ** -2 if self.layout.has_scales else 1
        derived = targets - variances
        if self._items_pass_variance_on:  # Otherwise the system's matrix is the identity.
            effects = self._basis(m)[..., self._derived_variables, :][..., self._derived_columns]
            derived = torch.linalg.solve_ex(effects.square(), derived.unsqueeze(-1))[0].squeeze(-1)
        return self.unpack(flat.index_add(-1, self._derived_slots, derived))

    def _given_predictors(self, m: Matrices) -> Matrices:
        """The model with any predictors that it is conditional on held at 0."""
        if not self.table.conditional:
            return m
        return m._replace(
            disturbance_cross_cov=m.disturbance_cross_cov * ~self._is_given_factor,
            factor_intercepts=m.factor_intercepts * ~self._is_given_factor,
        )

    def moments(self, m: Matrices) -> Moments:
        given = self._given_predictors(m)
        cov, means = self.covariance(given), given.means
        if self.table.conditional:  # The predictors' own moments stand beside the others.
            cov = torch.where(outer(self._is_given), self.covariance(m), cov)
            means = torch.where(self._is_given, m.means, means)
        thresholds = torch.nn.functional.pad(m.thresholds, (self._continuous_count, 0))
        locations = self._located(means) + thresholds
        if not self.is_mapped:
            return Moments(cov, locations)
        # The sample gives each item a variance of 1, so the model's items are rescaled to that.
        is_item = torch.zeros_like(self._is_given).index_fill(0, self.ordered_items, True)
        scale = torch.where(is_item, diagonal(cov), 1).rsqrt()
        slopes = m.total_loadings[..., self._given_factors] * scale.unsqueeze(-1)
        locations = locations * scale[..., self._variable_of_location]
        locations = torch.cat([locations, slopes[..., self._outcomes, :].flatten(-2)], -1)
        return Moments(cov * outer(scale), locations)

    def derived_variances(self, m: Matrices) -> Tensor:
        return m.flat[..., self._derived_slots].flatten(-2)

    def _gradient_in_entries(self, m: Matrices, parts: list[Tensor], gradient: Moments) -> Tensor:
        assert gradient.mean is not None
        in_thresholds = gradient.mean[..., self._continuous_count :]
        direct = super()._gradient_in_entries(m, [*parts, in_thresholds], gradient)
        return self.entries.through_derived(direct, self._derived_jacobian(self._basis(m)))

    def with_multipliers(self, gradient: Tensor, basis: Tensor) -> Tensor:
        """The items' variances are constant, so their diagonal entries can cancel that part."""
        directions = basis[..., self._derived_columns]
        along_derived = (gradient @ directions * directions).sum(-2)
        effects = directions[..., self._derived_variables, :].square().mT
        multipliers = torch.linalg.solve_ex(effects, along_derived.unsqueeze(-1))[0].squeeze(-1)
        by_variable = torch.zeros_like(gradient[..., 0])
        by_variable = by_variable.index_copy(-1, self._derived_variables, multipliers)
        return gradient - torch.diag_embed(by_variable)

    def _derived_jacobian(self, basis: Tensor) -> Tensor:
        """How the derived variances move with the E free entries, (..., G, items, E)."""
        entries, rows = self.entries, basis[..., self._derived_variables, :]
        in_totals = 2 * entries.weight * rows[..., entries.left] * rows[..., entries.right]
        return -torch.linalg.solve_ex(in_totals[..., entries.derived], in_totals)[0]

    def jacobian(self, m: Matrices) -> Jacobian:
        if self.is_mapped:
            return self._jacobian_by_autodiff(m)
        entries, basis = self.entries, self._basis(m)
        of_locations = self._jacobian_of_means(m, basis)
        thresholds = self.tensor(np.flatnonzero(entries.kind == THRESHOLD))
        # The syntax may name the thresholds in any order.
        numbers = entries.slot[thresholds] - self.layout.threshold_start
        of_locations[..., thresholds, self._continuous_count + numbers] = 1.0
        return Jacobian(entries, basis, of_locations, self._derived_jacobian(basis))

    def _jacobian_by_autodiff(self, m: Matrices) -> Jacobian:
        """Δ written out in full, since rescaled moments have no low-rank derivatives."""

        def outputs(shift: Tensor) -> Tensor:
            moved = self.shifted(m, shift.unsqueeze(1))
            return torch.cat([self.moments(moved).flat(), moved.flat[..., self._derived_slots]], -1)

        origin = m.flat.new_zeros(len(m.flat), len(self.entries.left))
        cost = self.table.group_count * (self.layout.width + self.p**2)
        slopes = forward_jacobian(outputs, origin, cost).transpose(1, 2)
        count = len(self._derived_slots)
        return WrittenOutJacobian.of(
            self.entries, slopes[..., :-count], self.p, slopes[..., -count:].mT
        )
