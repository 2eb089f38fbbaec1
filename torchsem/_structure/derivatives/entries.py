"""The matrix cells that vary, and the element of θ behind each in each group.

Derivatives are taken entry by entry and group by group, so their cost is linear in the groups.
`to_theta` then adds up the groups and the ties.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsem._linalg.structured.arrowhead import Assembly
from torchsem._linalg.structured.block_low_rank import Partition
from torchsem._linalg.structured.squares import Factorable, Square
from torchsem._runtime import constant
from torchsem._spec.table import FIXED
from torchsem._structure.layout import COVARIANCE, Array, Layout

_ARROWHEAD_MIN_SIZE = 200  # A smaller matrix is factorised faster whole.


@dataclass(frozen=True)
class Entries:
    """The E cells that are free or derived in some group."""

    kind: Array
    of_slot: Array  # each slot's entry, or one past the last
    slot: Tensor
    left: Tensor
    right: Tensor
    weight: Tensor
    multiplier: Tensor  # what `Structure.pullback` multiplies its terms by
    target: Tensor  # (G, E): in θ, or one past its end where the cell is fixed or derived
    derived: Tensor  # the entries that the others determine, one for each ordered item
    size: int
    is_theta: bool  # the entries are θ itself, in order

    @staticmethod
    def of(layout: Layout, device: torch.device) -> "Entries":
        size, varying = len(layout.first_rows), np.flatnonzero(layout.index != FIXED)
        index = np.where(layout.is_derived, size, layout.index)
        varying = varying[np.argsort(index[varying], kind="stable")]
        rows = varying[np.sort(np.unique(layout.slot[varying], return_index=True)[1])]
        if layout.table.group_count > 1:  # One group's entries stay in the order of θ.
            rows = rows[np.argsort(layout.kind[rows] > COVARIANCE, kind="stable")]
        entry_of = np.full(layout.width, len(rows))
        entry_of[layout.slot[rows]] = entry_of[layout.mirror[rows]] = np.arange(len(rows))
        target = np.full((layout.table.group_count, len(rows)), size)
        target[layout.group[varying], entry_of[layout.slot[varying]]] = index[varying]
        kind, weight = layout.kind[rows], np.where(layout.is_variance[rows], 0.5, 1.0)
        derived = entry_of[layout.slot[layout.is_derived & (layout.group == 0)]]
        return Entries(
            kind,
            entry_of,
            slot=constant(layout.slot[rows], device),
            left=constant(layout.left[rows], device),
            right=constant(layout.right[rows], device),
            weight=constant(weight, device),
            multiplier=constant(np.where(kind <= COVARIANCE, 2 * weight, 1.0), device),
            target=constant(target, device),
            derived=constant(derived, device),
            size=size,
            is_theta=target.shape == (1, size) and not layout.is_derived.any(),
        )

    @cached_property
    def in_covariance(self) -> int:
        """How many of the first entries can move Σ. The rest are intercepts and thresholds."""
        return int(np.flatnonzero(self.kind <= COVARIANCE).max(initial=-1)) + 1

    def through_derived(self, values: Tensor, derived_jacobian: Tensor) -> Tensor:
        """(B, ..., G, E), with each derived entry's value passed on to those that determine it."""
        by_group = values[..., self.derived].reshape(len(values), -1, *derived_jacobian.shape[1:3])
        passed = by_group.transpose(1, 2) @ derived_jacobian
        return values + passed.transpose(1, 2).reshape(values.shape)

    def to_theta(self, values: Tensor) -> Tensor:
        """(..., G, E) summed into (..., q)."""
        if self.is_theta:
            return values.squeeze(-2)
        total = values.new_zeros(*values.shape[:-2], self.size + 1)
        return total.index_add(-1, self.target.flatten(), values.flatten(-2))[..., :-1]

    def subset(self, entries: Tensor) -> "Entries":
        """Some of them. `derived` and `of_slot` then no longer apply."""
        names = ("slot", "left", "right", "weight", "multiplier")
        own: dict[str, Any] = {name: getattr(self, name)[entries] for name in names}
        kind = self.kind[entries.cpu().numpy()]
        return replace(self, kind=kind, target=self.target[:, entries], is_theta=False, **own)

    def restricted(self, parameters: Tensor) -> "Entries":
        """With only these elements of θ. The others count as fixed."""
        size = len(parameters)
        place = self.target.new_full((self.size + 1,), size)
        place[parameters] = torch.arange(size, device=place.device)
        return replace(self, target=place[self.target], size=size, is_theta=False)

    def matrix_in_groups(self, matrix: Square) -> Tensor:
        """The cells of a matrix in θ for each group's pairs of entries, (B, G, E, E)."""
        if isinstance(matrix, Tensor):
            place, whole = self.target, matrix.unsqueeze(1)
        else:
            whole = matrix.within_sets()
            place = pad(matrix.partition.local, (0, 1), value=whole.shape[-1])[self.target]
        group = torch.arange(whole.shape[1], device=place.device)[:, None, None]
        return pad(whole, (0, 1, 0, 1))[:, group, place[..., None], place[:, None]]

    @cached_property
    def partition(self) -> Partition | None:
        """θ as each group's own parameters and the tied ones; None if that would save little."""
        groups = len(self.target)
        if groups == 1 or self.size < _ARROWHEAD_MIN_SIZE:
            return None
        target, first = self.target.cpu().numpy(), np.full(self.size + 1, groups)
        group, last = np.arange(groups).repeat(target.shape[1]), np.zeros_like(first)
        np.minimum.at(first, target.ravel(), group)
        np.maximum.at(last, target.ravel(), group)
        owner = np.where(first == last, first, groups)[:-1]
        if 2 * (owner == groups).sum() > self.size:
            return None
        with torch.inference_mode(False):
            return Partition.of(owner, groups, self.target.device)

    @property
    def matrix_numbers(self) -> int:
        """About how many numbers a matrix in θ holds, or a product of a few."""
        if self.partition is None:
            return self.size**2
        return self.size * (self.partition.own.shape[1] + 4 * len(self.partition.shared))

    @cached_property
    def _assembly(self) -> Assembly | None:
        with torch.inference_mode(False):
            return None if self.partition is None else Assembly(self.partition, self.target)

    def matrix_to_theta(self, blocks: Tensor) -> Factorable:
        """Each group's (B, G, E, E) block, added into one (B, q, q) matrix."""
        if self.is_theta:
            return blocks.squeeze(1)
        if self._assembly is not None:
            return self._assembly(blocks)
        side = self.size + 1
        cells = (self.target.unsqueeze(-1) * side + self.target.unsqueeze(-2)).flatten()
        total = blocks.new_zeros(len(blocks), side * side).index_add_(1, cells, blocks.flatten(1))
        return total.view(-1, side, side)[:, :-1, :-1]
