"""Δ, the Jacobian of the implied moments, held as two vectors for each of the `Entries`."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import outer, pick, vech_indices
from torchsem._linalg.structured.squares import Factorable
from torchsem._moments.moments import Moments
from torchsem._runtime import require_memory
from torchsem._structure.derivatives.entries import Entries
from torchsem._structure.layout import COVARIANCE


@dataclass(frozen=True)
class Jacobian:
    entries: Entries
    basis: Tensor  # (B, G, p, ·): entry e has ∂Σ = weight · (uvᵀ + vuᵀ) for two of its columns
    location: Tensor | None  # (B, G, E, m): derivatives of the means and thresholds
    derived_jacobian: Tensor | None  # (B, G, items, E): derivatives of the derived variances

    @property
    def width(self) -> int:
        """E, the number of derivatives in each group."""
        return self.entries.target.shape[1]

    def transformed(self, matrix: Tensor) -> "WrittenOutJacobian":
        """Δ times a (B, q, q) matrix. Its entries are the elements of θ, in every group."""
        e, dense = self.entries, self.flat()
        if self.derived_jacobian is not None:
            dense = dense + self.derived_jacobian.mT @ dense[:, :, e.derived]
        rows = torch.nn.functional.pad(matrix, (0, 0, 0, 1))[:, e.target]
        every = torch.arange(e.size, device=dense.device).expand(len(e.target), -1)
        entries = replace(e, target=every, is_theta=len(every) == 1)
        return WrittenOutJacobian.of(entries, rows.mT @ dense, self.basis.shape[-2], None)

    def of_group(self, group: int) -> "Jacobian":
        own = slice(group, group + 1)
        location, derived = (
            x if x is None else x[:, own] for x in (self.location, self.derived_jacobian)
        )
        entries = replace(self.entries, target=self.entries.target[own])
        return Jacobian(entries, self.basis[:, own], location, derived)

    def subset(self, entries: Tensor) -> "Jacobian":
        """Some entries' derivatives, in a model without ordered items."""
        location = None if self.location is None else self.location[:, :, entries]
        return Jacobian(self.entries.subset(entries), self.basis, location, None)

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
            kind=np.append(e.kind, [COVARIANCE] * count),
            left=torch.cat([e.left, left]),
            right=torch.cat([e.right, right]),
            weight=torch.cat([e.weight, weight]),
            target=torch.cat([e.target + count * (e.target >= e.size), added], 1),
            size=e.size + count,
        )
        if location is not None and self.location is not None:
            location = torch.cat([self.location, location], -2)
        derived_jacobian = self.derived_jacobian
        if derived_jacobian is not None:
            derived_jacobian = torch.nn.functional.pad(derived_jacobian, (0, count))
        return Jacobian(entries, torch.cat([self.basis, columns], -1), location, derived_jacobian)

    def to_theta(self, values: Tensor) -> Tensor:
        """(B, ..., G, E) to (B, ..., q)."""
        if self.derived_jacobian is not None:
            values = self.entries.through_derived(values, self.derived_jacobian)
        return self.entries.to_theta(values)

    def matrix_to_theta(self, blocks: Tensor) -> Factorable:
        """Each group's (B, G, E, E) block, added into one (B, q, q) matrix."""
        if (slopes := self.derived_jacobian) is not None:
            blocks = blocks + blocks[..., self.entries.derived] @ slopes
            blocks = blocks + slopes.mT @ blocks[..., self.entries.derived, :]
        return self.entries.matrix_to_theta(blocks)

    def units(self, deviations: Tensor, location_deviations: Tensor | None) -> Tensor:
        """For each parameter, the change that moves the standardised moments by about 1."""
        e = self.entries
        lengths = (self.basis / deviations.unsqueeze(-1)).square().sum(-2)
        effect = pick(lengths, e.left) * pick(lengths, e.right)
        if self.location is not None and location_deviations is not None:
            moved = (self.location / location_deviations.unsqueeze(-2)).square().sum(-1)
            effect = torch.where(effect > 0, effect, moved)
        total = e.to_theta(effect)
        return torch.where(total > 0, total, 1).rsqrt()


@dataclass(frozen=True)
class WrittenOutJacobian(Jacobian):
    """Δ in full. Its entries' derivatives already allow for the derived ones, which have none."""

    dense: Tensor  # (B, G, E, ·)

    @staticmethod
    def of(entries: Entries, dense: Tensor, p: int, derived: Tensor | None) -> "WrittenOutJacobian":
        location, basis = dense[..., p * (p + 1) // 2 :], dense.new_zeros(*dense.shape[:2], p, 0)
        return WrittenOutJacobian(
            entries, basis, location if location.shape[-1] else None, derived, dense
        )

    def flat(self) -> Tensor:
        return self.dense

    def units(self, deviations: Tensor, location_deviations: Tensor | None) -> Tensor:
        sizes = Moments(outer(deviations), location_deviations).flat()
        total = self.entries.to_theta((self.dense / sizes.unsqueeze(-2)).square().sum(-1))
        return torch.where(total > 0, total, 1).rsqrt()
