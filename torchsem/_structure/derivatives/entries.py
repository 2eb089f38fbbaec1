"""Entries: the cells of the model's matrices that vary, and how they map to the parameters θ.

All G groups have the same E entries, but an entry may be a different one of the q elements of θ in
each group, or be fixed in some. Derivatives are taken entry by entry and group by group, so their
cost is linear in the groups. `to_theta` and `matrix_to_theta` then apply the chain rule, which adds
up all entries that are the same element of θ. B is the number of data sets.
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

# With fewer parameters, a dense matrix in θ is factorised faster than one split by group.
_ARROWHEAD_MIN_SIZE = 200


@dataclass(frozen=True)
class Entries:
    """The E cells that are free or derived in some group. Arrays are (E,) unless stated.

    A derived cell, such as an ordered item's residual variance, is determined by the other cells.
    A slot is a position in one group's matrices, laid end to end as `Layout` describes.
    """

    kind: Array  # LOADING, REGRESSION and so on
    of_slot: Array  # (slots,): each slot's entry, or E if it has none
    slot: Tensor
    # An entry's derivative of the implied covariances is weight · (uvᵀ + vuᵀ), where u and v are
    # the columns `left` and `right` of `Jacobian.basis`.
    left: Tensor
    right: Tensor
    weight: Tensor  # ½ for a variance, and otherwise 1
    multiplier: Tensor  # what `Structure.pullback` multiplies its terms by
    target: Tensor  # (G, E): the position in θ, or q where the cell is fixed or derived
    derived: Tensor  # the entries that the others determine, one for each ordered item
    size: int  # q
    is_theta: bool  # whether the entries are θ itself, in order, so that nothing need be added up

    @staticmethod
    def of(layout: Layout, device: torch.device) -> "Entries":
        size = len(layout.first_rows)
        varying = np.flatnonzero(layout.index != FIXED)
        index = np.where(layout.is_derived, size, layout.index)
        varying = varying[np.argsort(index[varying], kind="stable")]
        # One table row for each slot that varies, in the order of θ.
        rows = varying[np.sort(np.unique(layout.slot[varying], return_index=True)[1])]
        if layout.table.group_count > 1:
            # Put the entries that cannot move the covariances last, so that products can skip them.
            # A single group keeps the order of θ, for the sake of `is_theta`.
            rows = rows[np.argsort(layout.kind[rows] > COVARIANCE, kind="stable")]
        entry_of = np.full(layout.width, len(rows))
        entry_of[layout.slot[rows]] = entry_of[layout.mirror[rows]] = np.arange(len(rows))
        target = np.full((layout.table.group_count, len(rows)), size)
        target[layout.group[varying], entry_of[layout.slot[varying]]] = index[varying]
        kind = layout.kind[rows]
        weight = np.where(layout.is_variance[rows], 0.5, 1.0)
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
        """The number of leading entries that include all loadings, paths and covariances.

        The entries after those are intercepts, thresholds and scale factors.
        """
        return int(np.flatnonzero(self.kind <= COVARIANCE).max(initial=-1)) + 1

    def through_derived(self, values: Tensor, derived_jacobian: Tensor) -> Tensor:
        """Apply the chain rule through the derived entries to derivatives `values`, (B, ..., G, E).

        `derived_jacobian`, (B, G, derived, E), says how the derived entries move with the others.
        """
        by_group = values[..., self.derived].reshape(len(values), -1, *derived_jacobian.shape[1:3])
        passed = by_group.transpose(1, 2) @ derived_jacobian
        return values + passed.transpose(1, 2).reshape(values.shape)

    def to_theta(self, values: Tensor) -> Tensor:
        """Sum derivatives in the entries, (..., G, E), into derivatives in θ, (..., q)."""
        if self.is_theta:
            return values.squeeze(-2)
        total = values.new_zeros(*values.shape[:-2], self.size + 1)
        return total.index_add(-1, self.target.flatten(), values.flatten(-2))[..., :-1]

    def subset(self, entries: Tensor) -> "Entries":
        """The entries at these positions only. The result's `derived` and `of_slot` are invalid."""
        names = ("slot", "left", "right", "weight", "multiplier")
        selected: dict[str, Any] = {name: getattr(self, name)[entries] for name in names}
        kind = self.kind[entries.cpu().numpy()]
        return replace(self, kind=kind, target=self.target[:, entries], is_theta=False, **selected)

    def restricted(self, parameters: Tensor) -> "Entries":
        """The same entries, with θ cut down to the positions `parameters`. The rest are fixed."""
        size = len(parameters)
        place = self.target.new_full((self.size + 1,), size)
        place[parameters] = torch.arange(size, device=place.device)
        return replace(self, target=place[self.target], size=size, is_theta=False)

    def matrix_in_groups(self, matrix: Square) -> Tensor:
        """Look up a (B, q, q) matrix in θ at each group's pairs of entries: (B, G, E, E).

        The row and the column of an entry that is not free in a group are 0.
        """
        if isinstance(matrix, Tensor):
            whole = matrix.unsqueeze(1)
            place = self.target
        else:
            whole = matrix.within_sets()
            place = pad(matrix.partition.local, (0, 1), value=whole.shape[-1])[self.target]
        group = torch.arange(whole.shape[1], device=place.device)[:, None, None]
        return pad(whole, (0, 1, 0, 1))[:, group, place[..., None], place[:, None]]

    @cached_property
    def partition(self) -> Partition | None:
        """A split of θ into each group's own parameters and those that groups share.

        A matrix in θ is then an arrowhead: a block for each group, and a border for the shared
        parameters. None if that saves little: for one group, a small θ, or one mostly shared.
        """
        groups = len(self.target)
        if groups == 1 or self.size < _ARROWHEAD_MIN_SIZE:
            return None
        target = self.target.cpu().numpy()
        group = np.arange(groups).repeat(target.shape[1])
        # The first and the last group that use each parameter. If they differ, it is shared.
        first = np.full(self.size + 1, groups)
        last = np.zeros_like(first)
        np.minimum.at(first, target.ravel(), group)
        np.maximum.at(last, target.ravel(), group)
        owner = np.where(first == last, first, groups)[:-1]
        if 2 * (owner == groups).sum() > self.size:
            return None
        with torch.inference_mode(False):
            return Partition.of(owner, groups, self.target.device)

    @property
    def matrix_numbers(self) -> int:
        """Roughly how many numbers a matrix in θ, or a product of a few, takes to store."""
        if self.partition is None:
            return self.size**2
        return self.size * (self.partition.own.shape[1] + 4 * len(self.partition.shared))

    @cached_property
    def _assembly(self) -> Assembly | None:
        with torch.inference_mode(False):
            return None if self.partition is None else Assembly(self.partition, self.target)

    def matrix_to_theta(self, blocks: Tensor) -> Factorable:
        """Sum the groups' (B, G, E, E) blocks into one (B, q, q) matrix in θ.

        The result is an `Arrowhead` if there is a `partition`, and otherwise a tensor.
        """
        if self.is_theta:
            return blocks.squeeze(1)
        if self._assembly is not None:
            return self._assembly(blocks)
        side = self.size + 1
        cells = (self.target.unsqueeze(-1) * side + self.target.unsqueeze(-2)).flatten()
        total = blocks.new_zeros(len(blocks), side * side).index_add_(1, cells, blocks.flatten(1))
        return total.view(-1, side, side)[:, :-1, :-1]
