"""The pure function from θ to the implied moments, and its derivatives.

    Φ = (I − B)⁻ᵀ Ω (I − B)⁻¹        Σ = Λ Φ Λᵀ + Ψ        μ = ν + Λ (I − B)⁻ᵀ α

Everything broadcasts over the leading dimensions of θ and has a group dimension after them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_gradient, forward_jacobian
from torchsem._linalg.matrices import diagonal, matvec, outer, pick
from torchsem._moments.moments import Moments
from torchsem._runtime import constant, require_memory
from torchsem._spec.levels import BETWEEN
from torchsem._spec.table import FIXED, ParameterTable
from torchsem._structure.bounds.reparameterisation import Reparameterisation
from torchsem._structure.derivatives.entries import Entries
from torchsem._structure.derivatives.jacobian import Jacobian, WrittenOutJacobian
from torchsem._structure.layout import THRESHOLD, Array, Layout
from torchsem._structure.unrestricted import Unrestricted, unrestricted

_COPIES_OF_MATRICES = 6  # The index maps, the masks, the Parameters and one evaluation.
# With more free entries in a group, a matrix in θ costs more than the evaluations that it saves.
# An exploratory block makes that matrix singular, so there it saves few.
_WIDE_ENTRIES, _WIDE_EXPLORATORY_ENTRIES = 4000, 400


class Matrices(NamedTuple):
    """The model's matrices at one θ, dummy factors included."""

    flat: Tensor
    loadings: Tensor  # Λ
    paths: Tensor  # B
    disturbance_cov: Tensor  # Ω
    uniqueness: Tensor  # ψ
    residual_covs: Tensor  # Ψ off its diagonal, one value for each pair
    intercepts: Tensor  # ν
    factor_intercepts: Tensor  # α
    thresholds: Tensor
    scales: Tensor  # the ordered items' scale factors; empty if they are all 1
    effects: Tensor  # (I − B)⁻¹
    total_loadings: Tensor  # Λ (I − B)⁻ᵀ
    disturbance_cross_cov: Tensor  # Λ (I − B)⁻ᵀ Ω

    @property
    def factor_cov(self) -> Tensor:
        """Φ."""
        return self.effects.mT @ self.disturbance_cov @ self.effects

    @property
    def cross_cov(self) -> Tensor:
        """ΛΦ, the covariances of the observed variables with the factors."""
        return self.disturbance_cross_cov @ self.effects

    @property
    def factor_means(self) -> Tensor:
        return matvec(self.effects.mT, self.factor_intercepts)

    @property
    def variances(self) -> Tensor:
        """The diagonal of Σ."""
        return (self.disturbance_cross_cov * self.total_loadings).sum(-1) + self.uniqueness

    @property
    def means(self) -> Tensor:
        return self.intercepts + matvec(self.total_loadings, self.factor_intercepts)


def _depth(linked: Array) -> int | None:
    """The length of the longest chain of paths; None if it is long or has a loop."""
    chains = linked
    for depth in range(4):
        if not chains.any():
            return depth
        chains = chains @ linked
    return None


class Structure:
    """A parameter table's index maps on one device."""

    def __init__(self, table: ParameterTable, device: torch.device) -> None:
        self.table, self.device = table, device
        layout = self.layout = Layout(table)
        self.p, self.r, self.size = layout.p, layout.r, table.size
        self.has_means = table.means
        require_memory(
            _COPIES_OF_MATRICES * table.group_count * layout.width,
            f"A model of {self.p:,} variables and {self.r:,} factors",
            "Each observed variable in a regression counts as a factor.",
        )
        self.has_derived = bool((layout.is_derived & layout.is_variance).any())
        # Whether the moments are standardised or conditional, and so not linear in Σ and μ.
        self.is_mapped = table.conditional or layout.has_scales
        self.has_ordered, self.has_pairs = bool(table.ordered), bool(len(layout.residual_pairs))
        # Every matrix entry is looked up in θ followed by the constants 0, 1 and the fixed values.
        fixed = (layout.index == FIXED) & ~layout.is_zero
        constants = np.concatenate([[0.0, 1.0], layout.value[fixed]])
        source = np.where(layout.index >= 0, layout.index, self.size)
        source[fixed] = self.size + 2 + np.arange(fixed.sum())
        lookup = np.full((table.group_count, layout.width), self.size)
        dummy_columns = len(table.factors) + np.arange(len(layout.dummy_factors))
        lookup[:, layout.dummy_factors * self.r + dummy_columns] = self.size + 1
        lookup[layout.group, layout.slot] = lookup[layout.group, layout.mirror] = source
        linked = (lookup[:, layout.sizes[0] : sum(layout.sizes[:2])] != self.size).any(0)
        self.has_paths, self._depth = bool(linked.any()), _depth(linked.reshape(self.r, self.r))
        with torch.inference_mode(False):
            self._constants, self._lookup = self.tensor(constants), self.tensor(lookup.flatten())
            self.row_cells = self.tensor(layout.cell)
            self.dummy_factors = self.tensor(layout.dummy_factors)
            self.ordered_items = self.tensor(layout.ordered)
            self._identity = self.tensor(np.eye(self.r))
            self.pair_rows, self.pair_columns = map(self.tensor, layout.residual_pairs.T.copy())
            self._pair_slots = self.tensor(
                (layout.residual_pairs @ [[self.p, 1], [1, self.p]]).T.flatten()
            )
            paired, places = np.unique(layout.residual_pairs, return_inverse=True)
            self.paired_variables = self.tensor(paired)
            # Each pair's cell in the block of Ψ that those variables make.
            self.pair_places = self.tensor(places.reshape(-1, 2) @ [len(paired), 1])
            self.entries = Entries.of(layout, device)
            # From μ to the means that the sample has, if those are others.
            self._location = self._summed_over_levels() if table.between else None
            if table.ordered:
                self._index_ordered_items()

    def _summed_over_levels(self) -> Tensor:
        """The data show only the sum of a variable's two means, which stands at level 2."""
        matrix, place = np.eye(self.p), self.table.observed.index
        for name in self.table.split:
            matrix[place(name), place(name)], matrix[place(name + BETWEEN), place(name)] = 0, 1
        return self.tensor(matrix)

    def _located(self, means: Tensor) -> Tensor:
        return means if self._location is None else means @ self._location.to(means.dtype).mT

    def _index_ordered_items(self) -> None:
        layout = self.layout
        derived = np.flatnonzero(layout.is_derived & (layout.group == 0))
        self._items = self.tensor(layout.first[derived])
        self._derived_slots = self.tensor(layout.slot[derived])
        self._derived_columns = self.tensor(layout.left[derived])
        self._items_pass_variance_on = bool((layout.left[derived] >= self.p).any())
        self._derived_items = self.tensor(np.searchsorted(layout.ordered, layout.first[derived]))
        # The sample has means of the continuous variables, then thresholds less their item's mean.
        continuous = np.setdiff1d(np.arange(self.p), layout.ordered)
        identity = np.eye(self.p)
        self._location = self.tensor(
            np.concatenate([identity[continuous], -identity[layout.cut_items]])
        )
        self._continuous_count = len(continuous)
        is_predictor = np.isin(self.table.observed, self.table.given)
        given = np.isin(layout.structural, self.table.given)
        self._is_predictor, self._is_given = self.tensor(is_predictor), self.tensor(given)
        self._outcomes, self._given = (
            self.tensor(np.flatnonzero(x)) for x in (~is_predictor, given)
        )
        self._location_variables = self.tensor(np.concatenate([continuous, layout.cut_items]))

    def tensor(self, array: Array) -> Tensor:
        return constant(np.asarray(array), self.device)

    @cached_property
    def unrestricted(self) -> Unrestricted | None:
        return unrestricted(self.layout)

    @cached_property
    def unrestricted_in_each_group(self) -> "Structure | None":
        """One group's model, if each group has its own wide, unrestricted factor model."""
        table = self.table.first_group_alone() if self.is_wide else None
        alone = None if table is None else Structure(table, self.device)
        return alone if alone is not None and alone.unrestricted else None

    @property
    def is_exploratory(self) -> bool:
        return bool(self.table.rotations) or self.unrestricted is not None

    @cached_property
    def is_wide(self) -> bool:
        """Whether it is fitted without a matrix in θ."""
        entries = len(self.entries.left)
        needs_matrix = self.is_mapped or self.table.constraints or self.table.origins
        if needs_matrix or entries <= _WIDE_EXPLORATORY_ENTRIES:
            return False
        return entries > _WIDE_ENTRIES or self.is_exploratory

    def require_matrices(self) -> None:
        """Refuse work with matrices in θ if they would not fit in memory."""
        in_groups = 4 * self.table.group_count * len(self.entries.left) ** 2
        require_memory(
            in_groups + 7 * self.entries.matrix_numbers,
            f"A calculation with all pairs of {self.size:,} parameters",
            "The estimates of fit, the scores and model.loss need no matrix of that size.",
        )

    @cached_property
    def reparameterisation(self) -> Reparameterisation:
        with torch.inference_mode(False):
            return Reparameterisation(self.layout, self.device)

    def matrices(self, theta: Tensor) -> Matrices:
        constants = self._constants.to(theta.dtype).expand(*theta.shape[:-1], -1)
        flat = pick(torch.cat([theta, constants], -1), self._lookup)
        return self._completed(
            flat.view(*theta.shape[:-1], self.table.group_count, self.layout.width)
        )

    def shifted(self, m: Matrices, shift: Tensor) -> Matrices:
        """With each entry moved, (..., G or 1, E). The groups then do not affect each other."""
        by_slot = torch.nn.functional.pad(shift, (0, 1))[..., self.tensor(self.entries.of_slot)]
        return self._completed(m.flat.clone() + by_slot)

    def _completed(self, flat: Tensor) -> Matrices:
        """With the derived entries filled in."""
        matrices = self.unpack(flat)
        if not self.has_ordered:
            return matrices
        variances = self._given_predictors(matrices).variances[..., self._items]
        if not self.has_derived:  # The theta parameterisation derives the scales.
            return self.unpack(flat.index_copy(-1, self._derived_slots, variances.rsqrt()))
        # Total variances are linear in the derived ones, so one solve gives each its target.
        targets = matrices.scales[..., self._derived_items] ** -2 if self.layout.has_scales else 1
        derived = targets - variances
        if self._items_pass_variance_on:  # Otherwise the system's matrix is the identity.
            columns = self._basis(matrices)[..., self._items, :][..., self._derived_columns]
            derived = torch.linalg.solve_ex(columns.square(), derived.unsqueeze(-1))[0].squeeze(-1)
        return self.unpack(flat.index_add(-1, self._derived_slots, derived))

    def _given_predictors(self, m: Matrices) -> Matrices:
        """The model with any predictors that it is conditional on held at 0."""
        if not self.table.conditional:
            return m
        cross = m.disturbance_cross_cov * ~self._is_given
        return m._replace(
            disturbance_cross_cov=cross, factor_intercepts=m.factor_intercepts * ~self._is_given
        )

    def unpack(self, flat: Tensor) -> Matrices:
        """From the matrices laid end to end, as in `Matrices.flat`."""
        p, r, lead = self.p, self.r, flat.shape[:-1]
        loadings, paths, omega, *vectors = flat.split_with_sizes(self.layout.sizes, -1)
        matrices = loadings.view(*lead, p, r), paths.view(*lead, r, r), omega.view(*lead, r, r)
        return Matrices._make((flat, *matrices, *vectors, *self._products(*matrices)))

    def replaced(self, m: Matrices, **changed: Tensor) -> Matrices:
        """With some matrices changed, and their products made anew. `flat` stays as it was."""
        m = m._replace(**changed)
        effects, total, cross = self._products(m.loadings, m.paths, m.disturbance_cov)
        return m._replace(effects=effects, total_loadings=total, disturbance_cross_cov=cross)

    def _products(self, loadings: Tensor, paths: Tensor, omega: Tensor) -> tuple[Tensor, ...]:
        """The last three of `Matrices`."""
        identity = self._identity.to(paths.dtype)
        if self._depth is None:
            effects = torch.linalg.inv_ex(identity - paths)[0]
        else:  # I + B + B² + ..., which ends at the longest chain.
            effects = identity + paths
            for _ in range(self._depth - 1):
                effects = identity + paths @ effects
        total_loadings = loadings @ effects.mT if self.has_paths else loadings
        return effects, total_loadings, total_loadings @ omega

    def with_residuals(self, common: Tensor, m: Matrices) -> Tensor:
        """Add Ψ to a fresh (..., p, p) matrix, in place."""
        diagonal(common).add_(m.uniqueness)
        if not self.has_pairs:
            return common
        both = torch.cat([m.residual_covs, m.residual_covs], -1)
        return common.flatten(-2).index_add(-1, self._pair_slots, both).view_as(common)

    def covariance(self, m: Matrices) -> Tensor:
        """Σ. For an ordered item it is that of the normal variable behind it."""
        return self.with_residuals(m.disturbance_cross_cov @ m.total_loadings.mT, m)

    def moments(self, m: Matrices) -> Moments:
        """What the sample's moments are compared with."""
        if not self.has_ordered:
            return Moments(self.covariance(m), self._located(m.means) if self.has_means else None)
        given = self._given_predictors(m)
        cov, means = self.covariance(given), given.means
        if self.table.conditional:  # The predictors' own moments stand beside the others.
            cov = torch.where(outer(self._is_predictor), self.covariance(m), cov)
            means = torch.where(self._is_predictor, m.means, means)
        cuts = torch.nn.functional.pad(m.thresholds, (self._continuous_count, 0))
        location = self._located(means) + cuts
        if not self.is_mapped:
            return Moments(cov, location)
        is_item = torch.zeros_like(self._is_predictor).index_fill(0, self.ordered_items, True)
        scale = torch.where(is_item, diagonal(cov), 1).rsqrt()
        slopes = (m.total_loadings[..., self._given] * scale.unsqueeze(-1))[..., self._outcomes, :]
        location = torch.cat(
            [location * scale[..., self._location_variables], slopes.flatten(-2)], -1
        )
        return Moments(cov * outer(scale), location)

    def theta_of(self, m: Matrices) -> Tensor:
        return self.row_values(m)[..., self.tensor(self.layout.first_rows)]

    def implied(self, theta: Tensor) -> Moments:
        return self.moments(self.matrices(theta))

    def row_values(self, m: Matrices) -> Tensor:
        """The value of every row of the table."""
        return pick(m.flat.flatten(-2), self.row_cells)

    def derived_variances(self, m: Matrices) -> Tensor:
        """The ordered items' residual variances, which θ determines."""
        return m.flat[..., self._derived_slots].flatten(-2)

    def total_variances(self, m: Matrices) -> Tensor:
        """Of the observed variables, then the factors: (..., G, p + factors)."""
        return torch.cat([m.variances, diagonal(m.factor_cov)[..., : len(self.table.factors)]], -1)

    def pullback(self, m: Matrices, gradient: Moments) -> Tensor:
        """The gradient in θ of a function whose gradient in the moments is `gradient`.

        With G the gradient in Σ, E = (I − B)⁻¹ and L = ΛEᵀ, that in Ω is LᵀGL, in Λ 2GLΩE, in
        B 2EᵀΩLᵀGL and in Ψ G. The factors 2 are in `Entries.multiplier`.
        """
        if self.is_mapped:
            return autodiff_gradient(lambda x: gradient.inner(self.implied(x)), self.theta_of(m))
        in_total_loadings = gradient.cov @ m.total_loadings
        in_omega = m.total_loadings.mT @ in_total_loadings
        disturbance_factor_cov = m.disturbance_cov @ m.effects
        in_loadings = in_total_loadings @ disturbance_factor_cov
        in_paths = disturbance_factor_cov.mT @ in_omega
        tail = [diagonal(gradient.cov)]
        if self.has_pairs:
            tail.append(gradient.cov[..., self.pair_rows, self.pair_columns])
        if gradient.mean is not None:
            in_means = self.in_means(gradient.mean)
            in_alpha, half = matvec(m.total_loadings.mT, in_means), m.factor_means / 2
            in_loadings = in_loadings + outer(in_means, half)
            in_paths = in_paths + outer(half, in_alpha)
            tail += [in_means, in_alpha]
            if self.has_ordered:
                tail.append(gradient.mean[..., self._continuous_count :])
        flat = torch.cat(
            [in_loadings.flatten(-2), in_paths.flatten(-2), in_omega.flatten(-2), *tail], -1
        )
        values = pick(flat, self.entries.slot) * self.entries.multiplier
        if self.has_ordered:
            values = self.entries.through_derived(values, self._derived_jacobian(self._basis(m)))
        return self.entries.to_theta(values)

    def in_means(self, gradient: Tensor) -> Tensor:
        """A gradient in the sample's means and thresholds, as one in μ."""
        return gradient if self._location is None else gradient @ self._location

    def basis_means(self, m: Matrices) -> Tensor:
        """For each column v of the basis, what an entry's u is multiplied by to give ∂μ."""
        levels = torch.nn.functional.pad(m.factor_means, (self.p + self.r, 0))
        return torch.nn.functional.pad(levels, (0, 1), value=1.0)

    def with_multipliers(self, gradient: Tensor, basis: Tensor) -> Tensor:
        """A gradient in Σ that has no component along the derived variances.

        Ordered items' variances are constant, so their diagonal entries may be anything.
        """
        if not self.has_ordered:
            return gradient
        columns = basis[..., self._derived_columns]
        along = (gradient @ columns * columns).sum(-2)
        shift = torch.linalg.solve_ex(
            columns[..., self._items, :].square().mT, along.unsqueeze(-1)
        )[0]
        return gradient - torch.diag_embed(
            torch.zeros_like(gradient[..., 0]).index_copy(-1, self._items, shift.squeeze(-1))
        )

    def _basis(self, m: Matrices) -> Tensor:
        """[I, Λ(I − B)⁻ᵀ, ΛΦ, 0], whose columns make up every derivative of Σ."""
        identity = torch.diag_embed(torch.ones_like(m.uniqueness))
        return torch.cat(
            [identity, m.total_loadings, m.cross_cov, torch.zeros_like(identity[..., :1])], -1
        )

    def _derived_jacobian(self, basis: Tensor) -> Tensor:
        """How the derived variances move with the entries, (..., G, items, E)."""
        e, rows = self.entries, basis[..., self._items, :]
        change = 2 * e.weight * rows[..., e.left] * rows[..., e.right]
        return -torch.linalg.solve_ex(change[..., e.derived], change)[0]

    def jacobian(self, m: Matrices) -> Jacobian:
        if self.is_mapped:
            return self._written_out(m)
        basis, e, location = self._basis(m), self.entries, None
        if self.has_means:
            location = self._located(
                (basis[..., e.left] * self.basis_means(m)[..., None, e.right]).mT
            )
            if self.has_ordered:
                cuts = self.tensor(np.flatnonzero(e.kind == THRESHOLD))
                # The text may name them in any order.
                numbers = e.slot[cuts] - sum(self.layout.sizes[:-2])
                location[..., cuts, self._continuous_count + numbers] = 1.0
        return Jacobian(
            e, basis, location, self._derived_jacobian(basis) if self.has_ordered else None
        )

    def _written_out(self, m: Matrices) -> Jacobian:
        def outputs(shift: Tensor) -> Tensor:
            moved = self.shifted(m, shift.unsqueeze(1))
            return torch.cat([self.moments(moved).flat(), moved.flat[..., self._derived_slots]], -1)

        origin = m.flat.new_zeros(len(m.flat), len(self.entries.left))
        cost = self.table.group_count * (self.layout.width + self.p**2)
        slopes, count = forward_jacobian(outputs, origin, cost).transpose(1, 2), len(self._items)
        return WrittenOutJacobian.of(
            self.entries, slopes[..., :-count], self.p, slopes[..., -count:].mT
        )
