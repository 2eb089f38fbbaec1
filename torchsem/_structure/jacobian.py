"""Δ, the Jacobian of the implied moments, held as two vectors for each parameter.

Derivatives are taken entry by entry: one for each matrix cell that is free in some group.
`to_theta` then adds up the groups and the ties, which gives derivatives in θ.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import outer, pick, unvech, vech_indices
from torchsem._moments.moments import Moments
from torchsem._runtime import constant, require_memory
from torchsem._spec.table import FIXED
from torchsem._structure.layout import COVARIANCE, Array, Layout

# Up to this many entries, picking one triangle cell by cell beats copying whole rows.
_CELLWISE_MAX_ENTRIES = 100


@dataclass(frozen=True)
class Entries:
    """The E cells that vary, and the element of θ behind each in each group."""

    kind: Array
    slot: Tensor
    left: Tensor
    right: Tensor
    weight: Tensor
    multiplier: Tensor  # what `Structure.pullback` multiplies its terms by
    target: Tensor  # (G, E): in θ, then among the derived variances, then one past the end
    size: int
    extended_size: int
    is_theta: bool  # the entries are θ itself, in order

    @staticmethod
    def of(layout: Layout, device: torch.device) -> "Entries":
        size, varying = len(layout.first_rows), np.flatnonzero(layout.index != FIXED)
        extended_size = size + int(layout.is_derived.sum())
        index = np.where(layout.is_derived, size - 1 + layout.is_derived.cumsum(), layout.index)
        varying = varying[np.argsort(index[varying], kind="stable")]
        rows = varying[np.sort(np.unique(layout.slot[varying], return_index=True)[1])]
        entry_of = np.zeros(layout.width, dtype=np.int64)
        entry_of[layout.slot[rows]] = np.arange(len(rows))
        target = np.full((layout.table.group_count, len(rows)), extended_size)
        target[layout.group[varying], entry_of[layout.slot[varying]]] = index[varying]
        kind, weight = layout.kind[rows], np.where(layout.is_variance[rows], 0.5, 1.0)
        multiplier = np.where(kind <= COVARIANCE, 2 * weight, 1.0)
        arrays = (
            layout.slot[rows],
            layout.left[rows],
            layout.right[rows],
            weight,
            multiplier,
            target,
        )
        slot, left, right, weights, multipliers, targets = (constant(a, device) for a in arrays)
        is_theta = target.shape == (1, size) and size == extended_size
        return Entries(
            kind, slot, left, right, weights, multipliers, targets, size, extended_size, is_theta
        )

    def paired(self, products: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
        """The sum of A[uₖ, uₗ] B[vₖ, vₗ] + A[uₖ, vₗ] B[vₖ, uₗ] over pairs (A, B), with weights.

        A and B are symmetric matrices over the columns of the basis. The answer, (..., E, E),
        must be symmetric too.
        """
        left, right, count = self.left, self.right, len(self.left)
        a, b = next(products := iter(products))
        pairs = itertools.chain([(a, b)], products)
        if count <= _CELLWISE_MAX_ENTRIES:  # One triangle, picked cell by cell.
            (i, j), side = vech_indices(count, left.device), a.shape[-1]
            in_a = torch.cat([left[j], right[j]]) + side * left[i].repeat(2)
            in_b = torch.cat([right[j], left[j]]) + side * right[i].repeat(2)
            total = a.new_zeros(*a.shape[:-2], len(in_a))
            for a, b in pairs:
                total.addcmul_(pick(a.flatten(-2), in_a), pick(b.flatten(-2), in_b))
            return unvech(total[..., : len(i)] + total[..., len(i) :], count).mul_(
                outer(self.weight)
            )
        total, first, second = (a.new_zeros(*a.shape[:-2], count, count) for _ in range(3))
        for a, b in pairs:  # Copying whole rows is faster when they are long.
            u, v = (x.index_select(-2, k).mT.contiguous() for x, k in ((a, left), (b, right)))
            for i, j in ((left, right), (right, left)):
                total.addcmul_(
                    torch.index_select(u, -2, i, out=first),
                    torch.index_select(v, -2, j, out=second),
                )
        return total.mul_(self.weight).mul_(self.weight.unsqueeze(-1))

    def scatter(self, values: Tensor) -> Tensor:
        """(..., G, E) summed into θ and the derived variances."""
        total = values.new_zeros(*values.shape[:-2], self.extended_size + 1)
        return total.index_add(-1, self.target.flatten(), values.flatten(-2))[..., :-1]

    def to_theta(self, values: Tensor, derived_jacobian: Tensor | None) -> Tensor:
        """(B, ..., G, E) to (B, ..., q)."""
        if self.is_theta:
            return values.squeeze(-2)
        total = self.scatter(values)
        if derived_jacobian is None:
            return total
        derived = total[..., self.size :].reshape(len(total), -1, derived_jacobian.shape[-2])
        return total[..., : self.size] + (derived @ derived_jacobian).view(
            *total.shape[:-1], self.size
        )


@dataclass(frozen=True)
class Jacobian:
    entries: Entries
    basis: Tensor  # (B, G, p, ·): entry e has ∂Σ = weight · (uvᵀ + vuᵀ) for two of its columns
    location: Tensor | None  # (B, G, E, m): derivatives of the means and thresholds
    derived_jacobian: Tensor | None  # (B, items, q): derivatives of the derived variances

    @property
    def width(self) -> int:
        """E, the number of derivatives in each group."""
        return len(self.entries.left)

    def transformed(self, matrix: Tensor) -> "WrittenOutJacobian":
        """Δ times a (B, q, q) matrix."""
        dense, groups = self.flat().mT.unsqueeze(-2), self.basis.shape[1]
        own_group = torch.eye(groups, dtype=dense.dtype, device=dense.device)
        in_theta = self.to_theta(dense * own_group[:, None, :, None]) @ matrix.unsqueeze(1)
        return WrittenOutJacobian.of(self.entries, in_theta.mT, self.basis.shape[-2], None)

    def vectors(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's u (with its weight) and v as rows, (..., E, p), from a transformed basis."""
        e, rows = self.entries, basis.mT
        return rows.index_select(-2, e.left) * e.weight.unsqueeze(-1), rows.index_select(
            -2, e.right
        )

    def flat(self) -> Tensor:
        """Every entry's derivative in full, ordered as `Moments.flat`: (B, G, E, ·)."""
        u, v = (x.mT.contiguous() for x in self.vectors(self.basis))
        i, j = vech_indices(u.shape[-2], u.device)
        require_memory(
            4 * u[..., 0, :].numel() * len(i),
            f"The Jacobian of {len(i):,} moments in {u.shape[-1]:,} parameters",
            "BW, ML and GLS with their default standard errors and test do without it.",
        )
        cov = u.index_select(-2, i).mul_(v.index_select(-2, j))
        cov = cov.addcmul_(u.index_select(-2, j), v.index_select(-2, i)).mT
        return cov if self.location is None else torch.cat([cov, self.location], -1)

    def widened(
        self, columns: Tensor, left: Tensor, right: Tensor, weight: Tensor, location: Tensor | None
    ) -> "Jacobian":
        """Δ with k further directions after θ, which all groups share.

        `columns` go at the end of the basis. The others describe the new entries.
        """
        e, count = self.entries, len(left)
        added = (e.size + torch.arange(count, device=left.device)).expand(len(e.target), -1)
        entries = replace(
            e,
            left=torch.cat([e.left, left]),
            right=torch.cat([e.right, right]),
            weight=torch.cat([e.weight, weight]),
            target=torch.cat([e.target + count * (e.target >= e.size), added], 1),
            size=e.size + count,
            extended_size=e.extended_size + count,
        )
        if location is not None and self.location is not None:
            location = torch.cat([self.location, location], -2)
        derived_jacobian = self.derived_jacobian
        if derived_jacobian is not None:
            derived_jacobian = torch.nn.functional.pad(derived_jacobian, (0, count))
        return Jacobian(entries, torch.cat([self.basis, columns], -1), location, derived_jacobian)

    def to_theta(self, values: Tensor) -> Tensor:
        return self.entries.to_theta(values, self.derived_jacobian)

    def matrix_to_theta(self, blocks: Tensor) -> Tensor:
        """Each group's (B, G, E, E) block, added into one (B, q, q) matrix."""
        e = self.entries
        if e.is_theta:
            return blocks.squeeze(1)
        side = e.extended_size + 1
        cells = (e.target.unsqueeze(-1) * side + e.target.unsqueeze(-2)).flatten()
        total = blocks.new_zeros(len(blocks), side * side).index_add_(1, cells, blocks.flatten(1))
        total = total.view(-1, side, side)[:, :-1, :-1]
        if self.derived_jacobian is None:
            return total
        total = total[..., : e.size] + total[..., e.size :] @ self.derived_jacobian
        return total[:, : e.size] + self.derived_jacobian.mT @ total[:, e.size :]

    def units(self, deviations: Tensor, location_deviations: Tensor | None) -> Tensor:
        """For each parameter, the change that moves the standardised moments by about 1."""
        e = self.entries
        lengths = (self.basis / deviations.unsqueeze(-1)).square().sum(-2)
        effect = pick(lengths, e.left) * pick(lengths, e.right)
        if self.location is not None and location_deviations is not None:
            moved = (self.location / location_deviations.unsqueeze(-2)).square().sum(-1)
            effect = torch.where(effect > 0, effect, moved)
        total = effect.squeeze(-2) if e.is_theta else e.scatter(effect)[..., : e.size]
        return torch.where(total > 0, total, 1).rsqrt()


@dataclass(frozen=True)
class WrittenOutJacobian(Jacobian):
    """Δ in full, with a derivative for each element of θ in each group."""

    dense: Tensor  # (B, G, q, ·)

    @staticmethod
    def of(entries: Entries, dense: Tensor, p: int, derived: Tensor | None) -> "WrittenOutJacobian":
        location, basis = dense[..., p * (p + 1) // 2 :], dense.new_zeros(*dense.shape[:2], p, 0)
        return WrittenOutJacobian(
            entries, basis, location if location.shape[-1] else None, derived, dense
        )

    @property
    def width(self) -> int:
        return self.dense.shape[-2]

    def flat(self) -> Tensor:
        return self.dense

    def to_theta(self, values: Tensor) -> Tensor:
        return values.sum(-2)

    def matrix_to_theta(self, blocks: Tensor) -> Tensor:
        return blocks.sum(1)

    def units(self, deviations: Tensor, location_deviations: Tensor | None) -> Tensor:
        sizes = Moments(outer(deviations), location_deviations).flat()
        total = (self.dense / sizes.unsqueeze(-2)).square().sum((1, 3))
        return torch.where(total > 0, total, 1).rsqrt()
