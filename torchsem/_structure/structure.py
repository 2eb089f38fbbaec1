"""`Structure`: the pure function from the free parameters θ to the implied moments Σ and μ.

    Φ = (I − B)⁻ᵀ Ω (I − B)⁻¹        Σ = Λ Φ Λᵀ + Ψ        μ = ν + Λ (I − B)⁻ᵀ α

This is the LISREL model (Bollen 1989), for p observed and r structural variables. The latter are
the factors, then dummy factors, which stand in for observed variables in regressions.

    Λ (p, r)   loadings
    B (r, r)   paths among the structural variables; B[j, i] is the effect of j on i
    Ω, Φ       covariances of their disturbances, and of the structural variables themselves
    Ψ (p, p)   covariances of the observed variables' residuals
    ν, α       intercepts of the observed and of the structural variables

θ is (..., q). Everything broadcasts over its leading dimensions, and has a dimension for the G
groups after them. `m` is always the `Matrices` at some θ. Derivatives are taken in the E "entries":
the cells of one group's matrices that are not fixed in all groups (see `Entries`).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_gradient
from torchsem._linalg.matrices import diagonal, matvec, outer, pick
from torchsem._moments.moments import Moments
from torchsem._runtime import constant, require_memory
from torchsem._spec.table import FIXED, ParameterTable
from torchsem._structure.bounds.reparameterisation import Reparameterisation
from torchsem._structure.derivatives.entries import Entries
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.layout import Array, Layout
from torchsem._structure.unrestricted import Unrestricted, unrestricted

_COPIES_OF_MATRICES = 6  # The index maps, the masks, the Parameters and one evaluation.
# With more free entries in a group, a q × q matrix costs more than the evaluations that it saves.
_WIDE_ENTRIES = 4000
# An exploratory block makes that matrix singular, so there it saves few.
_WIDE_EXPLORATORY_ENTRIES = 400


class Matrices(NamedTuple):
    """The model's matrices at one θ, dummy factors included, and three products of them."""

    flat: Tensor  # the fields from `loadings` to `coefficients` laid end to end, (..., G, width)
    loadings: Tensor  # Λ, (..., G, p, r)
    paths: Tensor  # B, (..., G, r, r)
    disturbance_cov: Tensor  # Ω, (..., G, r, r)
    uniqueness: Tensor  # ψ, the diagonal of Ψ, (..., G, p)
    residual_covs: Tensor  # Ψ off its diagonal, one value for each pair
    intercepts: Tensor  # ν
    factor_intercepts: Tensor  # α
    thresholds: Tensor
    scales: Tensor  # the ordered items' scale factors; empty if they are all 1
    coefficients: Tensor  # moderators' slopes, or a class's logits
    effects: Tensor  # (I − B)⁻¹
    total_loadings: Tensor  # Λ (I − B)⁻ᵀ
    disturbance_cross_cov: Tensor  # Λ (I − B)⁻ᵀ Ω

    @property
    def factor_cov(self) -> Tensor:
        """Φ, the covariances of the structural variables, (..., G, r, r)."""
        return self.effects.mT @ self.disturbance_cov @ self.effects

    @property
    def cross_cov(self) -> Tensor:
        """ΛΦ, the covariances of the observed variables with the factors."""
        return self.disturbance_cross_cov @ self.effects

    @property
    def factor_means(self) -> Tensor:
        """The means of the structural variables, (I − B)⁻ᵀα, (..., G, r)."""
        return matvec(self.effects.mT, self.factor_intercepts)

    @property
    def variances(self) -> Tensor:
        """The diagonal of Σ."""
        return (self.disturbance_cross_cov * self.total_loadings).sum(-1) + self.uniqueness

    @property
    def means(self) -> Tensor:
        """μ, the means of the observed variables, (..., G, p)."""
        return self.intercepts + matvec(self.total_loadings, self.factor_intercepts)


def _depth(linked: Array) -> int | None:
    """The length of the longest chain of paths in the boolean (r, r) matrix `linked`.

    It is None for a loop or a chain of more than three paths. (I − B)⁻¹ is then found by inversion,
    and otherwise as a short sum of powers of B.
    """
    chains = linked
    for depth in range(4):
        if not chains.any():
            return depth
        chains = chains @ linked
    return None


class Structure:
    """A model's implied moments and their derivatives, from index maps kept on one device.

    This class serves data that show Σ and μ themselves. Other kinds of data have subclasses in
    `_observation`, whose `structure_of` picks the right one.
    """

    def __init__(self, table: ParameterTable, device: torch.device) -> None:
        self.table = table
        self.device = device
        layout = self.layout = Layout(table)
        self.p = layout.p
        self.r = layout.r
        self.size = table.size  # q
        self.has_means = table.means
        require_memory(
            _COPIES_OF_MATRICES * table.group_count * layout.width,
            f"A model of {self.p:,} variables and {self.r:,} factors",
            "Each observed variable in a regression counts as a factor.",
        )
        # Whether some entries follow from the others, and whether those are variances.
        self.has_derived_entries = bool(layout.is_derived.any())
        self.has_derived = bool((layout.is_derived & layout.is_variance).any())
        # Whether the moments are standardised or conditional, and so not linear in Σ and μ.
        self.is_mapped = table.conditional or layout.has_scales
        self.has_varying_rows = bool(layout.is_varying.any())
        self.has_pairs = bool(len(layout.residual_pairs))  # of residuals that covary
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
        self.has_paths = bool(linked.any())
        self._depth = _depth(linked.reshape(self.r, self.r))
        with torch.inference_mode(False):
            self._constants = self.tensor(constants)
            self._lookup = self.tensor(lookup.flatten())
            self.row_cells = self.tensor(layout.cell)
            self.dummy_factors = self.tensor(layout.dummy_factors)
            self.ordered_items = self.tensor(layout.ordered)
            self._identity = self.tensor(np.eye(self.r))
            self.pair_rows, self.pair_columns = map(self.tensor, layout.residual_pairs.T.copy())
            # The cells of each residual covariance in the flattened Ψ, then their transposes.
            self._pair_slots = self.tensor(
                (layout.residual_pairs @ [[self.p, 1], [1, self.p]]).T.flatten()
            )
            paired, places = np.unique(layout.residual_pairs, return_inverse=True)
            self.paired_variables = self.tensor(paired)
            # Each pair's cell in the block of Ψ that those variables make.
            self.pair_places = self.tensor(places.reshape(-1, 2) @ [len(paired), 1])
            self.entries = Entries.of(layout, device)
            map_of_means = self._map_of_means()
            self._location = None if map_of_means is None else self.tensor(map_of_means)

    def _map_of_means(self) -> Array | None:
        """The matrix that takes μ to the means that the sample has; None if those are μ."""
        return None

    @property
    def is_direct(self) -> bool:
        """Whether the sample's moments are compared with Σ and μ themselves."""
        return self._location is None

    def for_table(self, table: ParameterTable) -> "Structure":
        """The structure of another model for the same kind of data, on the same device."""
        return self if table is self.table else type(self)(table, self.device)

    def _located(self, means: Tensor) -> Tensor:
        """Map μ to the means that the sample has; see `_map_of_means`."""
        return means if self._location is None else means @ self._location.to(means.dtype).mT

    def tensor(self, array: Array) -> Tensor:
        """An array as a constant tensor on this structure's device."""
        return constant(np.asarray(array), self.device)

    @cached_property
    def unrestricted(self) -> Unrestricted | None:
        """The positions of the parameters in θ if the model is an unrestricted factor model."""
        return unrestricted(self.layout)

    @cached_property
    def unrestricted_in_each_group(self) -> "Structure | None":
        """One group's model, if each group has its own wide, unrestricted factor model."""
        table = self.table.first_group_alone() if self.is_wide else None
        alone = None if table is None else self.for_table(table)
        return alone if alone is not None and alone.unrestricted else None

    @property
    def is_exploratory(self) -> bool:
        return bool(self.table.rotations) or self.unrestricted is not None

    @cached_property
    def is_wide(self) -> bool:
        """Whether the model has so many parameters that it is fitted without a q × q matrix."""
        entries = len(self.entries.left)
        needs_matrix = self.is_mapped or self.table.constraints or self.table.origins
        if needs_matrix or entries <= _WIDE_EXPLORATORY_ENTRIES:
            return False
        return entries > _WIDE_ENTRIES or self.is_exploratory

    def require_matrices(self) -> None:
        """Refuse work with q × q matrices if they would not fit in memory."""
        in_groups = 4 * self.table.group_count * len(self.entries.left) ** 2
        require_memory(
            in_groups + 7 * self.entries.matrix_numbers,
            f"A calculation with all pairs of {self.size:,} parameters",
            "The estimates of fit, the scores and model.loss need no matrix of that size.",
        )

    @cached_property
    def reparameterisation(self) -> Reparameterisation:
        """The map between θ and the coordinates that keep its variances within bounds."""
        with torch.inference_mode(False):
            return Reparameterisation(self.layout, self.device)

    def matrices(self, theta: Tensor) -> Matrices:
        """The model's matrices at θ, (..., q)."""
        constants = self._constants.to(theta.dtype).expand(*theta.shape[:-1], -1)
        flat = pick(torch.cat([theta, constants], -1), self._lookup)
        return self._completed(
            flat.view(*theta.shape[:-1], self.table.group_count, self.layout.width)
        )

    def as_shown(self, m: Matrices) -> Matrices:
        """The matrices for users, with NaN for any entry that differs between rows or clusters."""
        layout = self.layout
        if not self.has_varying_rows:
            return m
        slots = np.concatenate([layout.slot[layout.is_varying], layout.mirror[layout.is_varying]])
        return self.unpack(m.flat.index_fill(-1, self.tensor(slots), torch.nan))

    def nan_if_varying(self, like: Tensor) -> Tensor:
        """NaN for each variable whose moments differ between rows, else 0, (G, p + factors).

        Adding it to a result leaves the derivatives of the other results as they are.
        """
        varies = self.tensor(self.layout.has_varying_moments)
        return like.new_zeros(varies.shape).masked_fill(varies, torch.nan)

    def shifted(self, m: Matrices, shift: Tensor) -> Matrices:
        """The matrices with `shift`, (..., G or 1, E), added to their entries.

        Each group's entries move on their own, even if they are constrained equal across groups.
        """
        by_slot = torch.nn.functional.pad(shift, (0, 1))[..., self.tensor(self.entries.of_slot)]
        return self._completed(m.flat.clone() + by_slot)

    def _completed(self, flat: Tensor) -> Matrices:
        """The matrices, with any entries that follow from the others filled in."""
        return self.unpack(flat)

    def unpack(self, flat: Tensor) -> Matrices:
        """Split `flat`, laid out as `Matrices.flat`, into views, and compute their products."""
        p, r = self.p, self.r
        lead = flat.shape[:-1]
        loadings, paths, omega, *vectors = flat.split_with_sizes(self.layout.sizes, -1)
        matrices = loadings.view(*lead, p, r), paths.view(*lead, r, r), omega.view(*lead, r, r)
        return Matrices._make((flat, *matrices, *vectors, *self._products(*matrices)))

    def replaced(self, m: Matrices, **changed: Tensor) -> Matrices:
        """`m` with some matrices changed and their products recomputed. `flat` stays as it was."""
        m = m._replace(**changed)
        effects, total, cross = self._products(m.loadings, m.paths, m.disturbance_cov)
        return m._replace(effects=effects, total_loadings=total, disturbance_cross_cov=cross)

    def _products(self, loadings: Tensor, paths: Tensor, omega: Tensor) -> tuple[Tensor, ...]:
        """(I − B)⁻¹, Λ(I − B)⁻ᵀ and Λ(I − B)⁻ᵀΩ, the last three fields of `Matrices`."""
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
        """Return `common` + Ψ. The (..., p, p) matrix `common` is overwritten, so must be fresh."""
        diagonal(common).add_(m.uniqueness)
        if not self.has_pairs:
            return common
        both = torch.cat([m.residual_covs, m.residual_covs], -1)
        return common.flatten(-2).index_add(-1, self._pair_slots, both).view_as(common)

    def covariance(self, m: Matrices) -> Tensor:
        """Σ, (..., G, p, p). An ordered item is represented by the normal variable behind it."""
        return self.with_residuals(m.disturbance_cross_cov @ m.total_loadings.mT, m)

    def moments(self, m: Matrices) -> Moments:
        """The implied moments, in the form that the sample's moments are compared with."""
        return Moments(self.covariance(m), self._located(m.means) if self.has_means else None)

    def theta_of(self, m: Matrices) -> Tensor:
        """Read θ, (..., q), back from the matrices."""
        return self.row_values(m)[..., self.tensor(self.layout.first_rows)]

    def implied(self, theta: Tensor) -> Moments:
        """The implied moments at θ."""
        return self.moments(self.matrices(theta))

    def row_values(self, m: Matrices) -> Tensor:
        """The value of every row of the parameter table, (..., rows)."""
        return pick(m.flat.flatten(-2), self.row_cells)

    def derived_variances(self, m: Matrices) -> Tensor:
        """The residual variances that follow from θ without being in it, in all groups.

        Only ordered items have any, so the result is empty here.
        """
        return m.flat[..., :0].flatten(-2)

    def residual_variances(self, m: Matrices) -> Tensor:
        """Each observed variable's residual variance, (..., G, p).

        It is in Ω for a variable with a dummy factor, and otherwise in Ψ.
        """
        of_dummies = diagonal(m.disturbance_cov)[..., len(self.table.factors) :]
        return m.uniqueness.index_add(-1, self.dummy_factors, of_dummies)

    def standardising(self, multipliers: Tensor) -> Tensor:
        """The multipliers that standardise the variables, from those that give unit variances.

        The two are the same here. They differ for latent products, whose subclass overrides this.
        """
        return multipliers

    def total_variances(self, m: Matrices) -> Tensor:
        """The variances of the observed variables, then of the factors, (..., G, p + factors)."""
        return torch.cat([m.variances, diagonal(m.factor_cov)[..., : len(self.table.factors)]], -1)

    def pullback(self, m: Matrices, gradient: Moments) -> Tensor:
        """The gradient in θ of a function whose gradient in the moments is `gradient`.

        Let D be the gradient in Σ, A = (I − B)⁻¹ and L = ΛAᵀ. The gradient is then LᵀDL in Ω, 2DLΩA
        in Λ, 2AᵀΩLᵀDL in B, and D in Ψ. `Entries.multiplier` supplies the factors of 2, so the
        terms from the means are halved here. A local `in_x` is the gradient in x.
        """
        if self.is_mapped:
            return autodiff_gradient(
                lambda theta: gradient.inner(self.implied(theta)), self.theta_of(m)
            )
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
            in_alpha = matvec(m.total_loadings.mT, in_means)
            half_factor_means = m.factor_means / 2
            in_loadings = in_loadings + outer(in_means, half_factor_means)
            in_paths = in_paths + outer(half_factor_means, in_alpha)
            tail += [in_means, in_alpha]
        parts = [in_loadings.flatten(-2), in_paths.flatten(-2), in_omega.flatten(-2), *tail]
        return self.entries.to_theta(self._gradient_in_entries(m, parts, gradient))

    def _gradient_in_entries(self, m: Matrices, parts: list[Tensor], gradient: Moments) -> Tensor:
        """The gradient in the entries, (..., G, E), from the flat `parts`, one for each matrix."""
        return pick(torch.cat(parts, -1), self.entries.slot) * self.entries.multiplier

    def in_means(self, gradient: Tensor) -> Tensor:
        """Turn a gradient in the sample's means and thresholds into one in μ."""
        return gradient if self._location is None else gradient @ self._location

    def basis_means(self, m: Matrices) -> Tensor:
        """The coefficient that each column of `_basis` has in the derivative of μ.

        An entry with the columns u and v has ∂μ = u times v's coefficient. That is a factor's mean
        for a column of ΛΦ, 1 for the last column, which intercepts use, and otherwise 0.
        """
        levels = torch.nn.functional.pad(m.factor_means, (self.p + self.r, 0))
        return torch.nn.functional.pad(levels, (0, 1), value=1.0)

    def with_multipliers(self, gradient: Tensor, basis: Tensor) -> Tensor:
        """Remove from a gradient in Σ its component along any derived variances.

        Only ordered items have such variances, and their subclass does this by Lagrange
        multipliers.
        """
        return gradient

    def _basis(self, m: Matrices) -> Tensor:
        """The basis [I, Λ(I − B)⁻ᵀ, ΛΦ, 0], (..., G, p, p + 2r + 1).

        The derivative of Σ in any entry is a multiple of uvᵀ + vuᵀ, for two of its columns u and v.
        """
        identity = torch.diag_embed(torch.ones_like(m.uniqueness))
        return torch.cat(
            [identity, m.total_loadings, m.cross_cov, torch.zeros_like(identity[..., :1])], -1
        )

    def jacobian(self, m: Matrices) -> Jacobian:
        """Δ, the derivative of `moments` in the free entries."""
        basis = self._basis(m)
        of_means = self._jacobian_of_means(m, basis) if self.has_means else None
        return Jacobian(self.entries, basis, of_means, None)

    def _jacobian_of_means(self, m: Matrices, basis: Tensor) -> Tensor:
        """The derivative of the sample's means in the E free entries, (..., G, E, means)."""
        left, right = self.entries.left, self.entries.right
        return self._located((basis[..., left] * self.basis_means(m)[..., None, right]).mT)
