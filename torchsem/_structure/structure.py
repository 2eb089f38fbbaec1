"""The pure function from θ to the implied moments, and its derivatives.

    Φ = (I − B)⁻ᵀ Ω (I − B)⁻¹        Σ = Λ Φ Λᵀ + Ψ        μ = ν + Λ (I − B)⁻ᵀ α

Everything broadcasts over the leading dimensions of θ and has a group dimension after them.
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
    """A parameter table's index maps on one device.

    This class serves data that show Σ and μ themselves. Other kinds of data have subclasses in
    `_observation`, whose `structure_of` picks the right one.
    """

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
        # Whether some entries follow from the others, and whether those are variances.
        self.has_derived_entries = bool(layout.is_derived.any())
        self.has_derived = bool((layout.is_derived & layout.is_variance).any())
        # Whether the moments are standardised or conditional, and so not linear in Σ and μ.
        self.is_mapped = table.conditional or layout.has_scales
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
        return means if self._location is None else means @ self._location.to(means.dtype).mT

    def tensor(self, array: Array) -> Tensor:
        return constant(np.asarray(array), self.device)

    @cached_property
    def unrestricted(self) -> Unrestricted | None:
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
        """The matrices, with any entries that follow from the others filled in."""
        return self.unpack(flat)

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
        return Moments(self.covariance(m), self._located(m.means) if self.has_means else None)

    def theta_of(self, m: Matrices) -> Tensor:
        return self.row_values(m)[..., self.tensor(self.layout.first_rows)]

    def implied(self, theta: Tensor) -> Moments:
        return self.moments(self.matrices(theta))

    def row_values(self, m: Matrices) -> Tensor:
        """The value of every row of the table."""
        return pick(m.flat.flatten(-2), self.row_cells)

    def derived_variances(self, m: Matrices) -> Tensor:
        """The residual variances that follow from θ without being in it, in all groups."""
        return m.flat[..., :0].flatten(-2)

    def residual_variances(self, m: Matrices) -> Tensor:
        """Each observed variable's, (..., G, p). That of a dummy factor's variable is in Ω."""
        of_dummies = diagonal(m.disturbance_cov)[..., len(self.table.factors) :]
        return m.uniqueness.index_add(-1, self.dummy_factors, of_dummies)

    def standardising(self, multipliers: Tensor) -> Tensor:
        """What standardises each variable and factor, given what gives each a variance of 1."""
        return multipliers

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
        parts = [in_loadings.flatten(-2), in_paths.flatten(-2), in_omega.flatten(-2), *tail]
        return self.entries.to_theta(self._gradient_in_entries(m, parts, gradient))

    def _gradient_in_entries(self, m: Matrices, parts: list[Tensor], gradient: Moments) -> Tensor:
        """The gradient in the free entries, from `parts`: that in each matrix, laid end to end."""
        return pick(torch.cat(parts, -1), self.entries.slot) * self.entries.multiplier

    def in_means(self, gradient: Tensor) -> Tensor:
        """A gradient in the sample's means and thresholds, as one in μ."""
        return gradient if self._location is None else gradient @ self._location

    def basis_means(self, m: Matrices) -> Tensor:
        """For each column v of the basis, what an entry's u is multiplied by to give ∂μ."""
        levels = torch.nn.functional.pad(m.factor_means, (self.p + self.r, 0))
        return torch.nn.functional.pad(levels, (0, 1), value=1.0)

    def with_multipliers(self, gradient: Tensor, basis: Tensor) -> Tensor:
        """A gradient in Σ, without its component along any derived variances."""
        return gradient

    def _basis(self, m: Matrices) -> Tensor:
        """[I, Λ(I − B)⁻ᵀ, ΛΦ, 0], whose columns make up every derivative of Σ."""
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
