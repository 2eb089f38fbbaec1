"""The Jacobian Δ of the implied moments in the free parameters θ, stored in factored form.

An entry is a cell of the model's matrices that varies (see `Entries`). The derivative of the
implied covariance matrix Σ in one entry has rank at most 2:

    ∂Σ = weight · (uvᵀ + vuᵀ)

Here u and v are two columns of the basis [I, Λ(I − B)⁻ᵀ, ΛΦ, 0], for loadings Λ, paths B and factor
covariances Φ. So only the basis is stored, and not p(p + 1) / 2 numbers for each entry.

Shapes: B data sets, G groups, p observed variables, m means and thresholds, E entries in each
group, and q parameters.
"""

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
    """The derivatives of each group's moments in its entries. `to_theta` converts products to θ."""

    entries: Entries
    basis: Tensor  # (B, G, p, columns): `entries.left` and `entries.right` pick u and v from it
    location: Tensor | None  # (B, G, E, m): derivatives of the means and thresholds
    # (B, G, items, E): derivatives of the ordered items' variances that the other entries determine
    derived_jacobian: Tensor | None

    @property
    def width(self) -> int:
        """E, the number of derivatives in each group."""
        return self.entries.target.shape[1]

    def transformed(self, matrix: Tensor) -> "WrittenOutJacobian":
        """The product of Δ and a (B, q, q) matrix. It has one entry for each of the q columns."""
        entries = self.entries
        dense = self.flat()
        if self.derived_jacobian is not None:
            dense = dense + self.derived_jacobian.mT @ dense[:, :, entries.derived]
        rows = torch.nn.functional.pad(matrix, (0, 0, 0, 1))[:, entries.target]
        target = torch.arange(entries.size, device=dense.device).expand(len(entries.target), -1)
        new_entries = replace(entries, target=target, is_theta=len(target) == 1)
        return WrittenOutJacobian.of(new_entries, rows.mT @ dense, self.basis.shape[-2], None)

    def of_group(self, group: int) -> "Jacobian":
        """One group's part of the Jacobian, with G = 1."""
        selected = slice(group, group + 1)
        location, derived = (
            tensor if tensor is None else tensor[:, selected]
            for tensor in (self.location, self.derived_jacobian)
        )
        entries = replace(self.entries, target=self.entries.target[selected])
        return Jacobian(entries, self.basis[:, selected], location, derived)

    def subset(self, entries: Tensor) -> "Jacobian":
        """The Jacobian of the entries at these positions, in a model without ordered items."""
        location = None if self.location is None else self.location[:, :, entries]
        return Jacobian(self.entries.subset(entries), self.basis, location, None)

    def vectors(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's weight · u and v as rows, both (..., E, p).

        They are picked from `basis`, which is this Jacobian's or a linear transformation of it.
        """
        rows = basis.mT
        u = rows.index_select(-2, self.entries.left) * self.entries.weight.unsqueeze(-1)
        return u, rows.index_select(-2, self.entries.right)

    def flat(self) -> Tensor:
        """Every entry's derivative written out, ordered as `Moments.flat`: (B, G, E, moments)."""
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
        """The Jacobian with k more parameters after θ, which all groups share.

        Args:
            columns: Columns to append to the basis.
            left, right, weight: (k,), the new entries' columns in the longer basis, and weights.
            location: (B, G, k, m), their derivatives of the means, or None without means.
        """
        old = self.entries
        count = len(left)
        added = (old.size + torch.arange(count, device=left.device)).expand(len(old.target), -1)
        entries = replace(
            old,
            kind=np.append(old.kind, [COVARIANCE] * count),
            left=torch.cat([old.left, left]),
            right=torch.cat([old.right, right]),
            weight=torch.cat([old.weight, weight]),
            # The mark of a fixed entry is the size of θ, so it grows too.
            target=torch.cat([old.target + count * (old.target >= old.size), added], 1),
            size=old.size + count,
        )
        if location is not None and self.location is not None:
            location = torch.cat([self.location, location], -2)
        derived_jacobian = self.derived_jacobian
        if derived_jacobian is not None:
            derived_jacobian = torch.nn.functional.pad(derived_jacobian, (0, count))
        return Jacobian(entries, torch.cat([self.basis, columns], -1), location, derived_jacobian)

    def to_theta(self, values: Tensor) -> Tensor:
        """Convert derivatives in the entries, (B, ..., G, E), to derivatives in θ, (B, ..., q)."""
        if self.derived_jacobian is not None:
            values = self.entries.through_derived(values, self.derived_jacobian)
        return self.entries.to_theta(values)

    def matrix_to_theta(self, blocks: Tensor) -> Factorable:
        """Convert the groups' matrices in the entries, (B, G, E, E), to one in θ, (B, q, q)."""
        if (slopes := self.derived_jacobian) is not None:
            blocks = blocks + blocks[..., self.entries.derived] @ slopes
            blocks = blocks + slopes.mT @ blocks[..., self.entries.derived, :]
        return self.entries.matrix_to_theta(blocks)

    def units(self, deviations: Tensor, location_deviations: Tensor | None) -> Tensor:
        """For each parameter, the change that moves the standardised moments by about 1: (B, q).

        `deviations`, (B, G, p), standardise the covariances, and `location_deviations`, (B, G, m),
        the means and thresholds. A parameter that has no effect gets 1.
        """
        entries = self.entries
        squared_lengths = (self.basis / deviations.unsqueeze(-1)).square().sum(-2)
        effect = pick(squared_lengths, entries.left) * pick(squared_lengths, entries.right)
        if self.location is not None and location_deviations is not None:
            location_effect = (self.location / location_deviations.unsqueeze(-2)).square().sum(-1)
            effect = torch.where(effect > 0, effect, location_effect)
        total = entries.to_theta(effect)
        return torch.where(total > 0, total, 1).rsqrt()


@dataclass(frozen=True)
class WrittenOutJacobian(Jacobian):
    """A Jacobian stored in full, for moments whose derivatives do not have the rank-2 form.

    Its basis is empty. Each entry's derivative already includes its effect through the derived
    entries, whose own derivatives are 0.
    """

    dense: Tensor  # (B, G, E, moments), ordered as `Moments.flat`

    @staticmethod
    def of(entries: Entries, dense: Tensor, p: int, derived: Tensor | None) -> "WrittenOutJacobian":
        """Wrap the derivatives `dense` of p variables' moments. `derived` is `derived_jacobian`."""
        location = dense[..., p * (p + 1) // 2 :]
        basis = dense.new_zeros(*dense.shape[:2], p, 0)
        return WrittenOutJacobian(
            entries, basis, location if location.shape[-1] else None, derived, dense
        )

    def flat(self) -> Tensor:
        return self.dense

    def units(self, deviations: Tensor, location_deviations: Tensor | None) -> Tensor:
        sizes = Moments(outer(deviations), location_deviations).flat()
        total = self.entries.to_theta((self.dense / sizes.unsqueeze(-2)).square().sum(-1))
        return torch.where(total > 0, total, 1).rsqrt()
