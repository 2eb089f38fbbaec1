"""Covariance blocks: the sets of variables whose residuals or disturbances covary.

Join two variables if the model has a covariance between them that is not fixed at 0. Each connected
set is a diagonal block of Ω (the disturbances' covariance matrix) or Ψ (the residuals'). Those
matrices are positive semidefinite when each block is and no other variance is negative.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from torchsem._spec.table import DERIVED, FIXED
from torchsem._structure.layout import COVARIANCE, Array, Layout

Node = TypeVar("Node", bound=Hashable)

ABSENT = -1  # In place of a table row, for a cell of a block that is always 0.


def components(links: Iterable[Sequence[Node]]) -> list[list[Node]]:
    """The connected components of a graph, given links that each join any number of nodes."""
    component_of: dict[Node, list[Node]] = {}
    for link in links:
        for node in link:
            big, small = (
                component_of.setdefault(link[0], [link[0]]),
                component_of.setdefault(node, [node]),
            )
            if big is not small:
                big, small = (big, small) if len(big) >= len(small) else (small, big)
                big += small
                component_of.update(dict.fromkeys(small, big))
    return list({id(component): component for component in component_of.values()}.values())


class CovarianceBlock(NamedTuple):
    """A block of k variables in one group."""

    group: int
    variables: Array  # (k,): their numbers in `Layout.names`
    rows: Array  # (k, k): the table row of each cell, or ABSENT for a zero

    def reordered(self, order: Sequence[int]) -> "CovarianceBlock":
        return CovarianceBlock(self.group, self.variables[order], self.rows[np.ix_(order, order)])


def find_blocks(layout: Layout) -> list[CovarianceBlock]:
    """Every block of two or more variables, in every group."""
    is_link = (layout.kind == COVARIANCE) & ~layout.is_variance & ~layout.is_zero
    blocks = []
    for group in range(layout.table.group_count):
        rows = np.flatnonzero(is_link & (layout.group == group))
        first, second = layout.first[rows], layout.second[rows]
        for component in components(zip(first.tolist(), second.tolist(), strict=True)):
            variables = np.sort(component)
            place = np.full(len(layout.names), -1)
            place[variables] = np.arange(len(variables))
            inside = place[first] >= 0
            i, j = place[first[inside]], place[second[inside]]
            cells = np.full((len(variables), len(variables)), ABSENT)
            cells[i, j] = cells[j, i] = rows[inside]
            np.fill_diagonal(cells, layout.variance_row[group, variables])
            blocks.append(CovarianceBlock(group, variables, cells))
    return blocks


def forced_nullity(layout: Layout, block: CovarianceBlock) -> int:
    """How many of a block's eigenvalues the model forces to 0, as a correlation fixed at 1 does."""
    index = layout.index[block.rows]
    # Give each derived cell a number of its own, as if it were a free parameter.
    index = np.where(index == DERIVED, len(layout.index) + block.rows, index)
    # Fill the free cells with arbitrary positive values, equal where they are constrained equal.
    # An eigenvalue that is still 0, up to rounding, is then 0 for all values.
    cells = np.where(index == FIXED, layout.value[block.rows], 2 + np.sin(1.0 + index**2))
    cells[block.rows == ABSENT] = 0
    deviations = np.sqrt(np.where(cells.diagonal() > 0, cells.diagonal(), 1))
    return int((np.abs(np.linalg.eigvalsh(cells / np.outer(deviations, deviations))) < 1e-10).sum())


def elimination_order(block: CovarianceBlock) -> list[int] | None:
    """An order of the block's variables in which its Cholesky factor keeps its zeros, or None.

    Such a perfect elimination order exists exactly when the graph of nonzero covariances is
    chordal. Maximum cardinality search finds it, in reverse (Tarjan and Yannakakis 1984).
    """
    linked = block.rows != ABSENT
    if linked.all():
        return list(range(len(linked)))
    placed = np.zeros(len(linked), bool)
    order = []
    for _ in linked:
        # Take the node with the most placed neighbours. Those must all be linked to each other.
        node = int(np.where(placed, -1, linked[:, placed].sum(1)).argmax())
        neighbours = linked[node] & placed
        if not linked[np.ix_(neighbours, neighbours)].all():
            return None
        placed[node] = True
        order.append(node)
    return order[::-1]


def padded(cells: Sequence[Array], fill: int, diagonal_fill: int) -> Array:
    """Stack K square index arrays of different sizes as (K, k, k), where k is the largest size.

    The added cells hold `diagonal_fill` on the diagonal and `fill` elsewhere.
    """
    side = max(map(len, cells), default=1)
    stack = np.full((len(cells), side, side), fill)
    stack[:, np.arange(side), np.arange(side)] = diagonal_fill
    for out, block in zip(stack, cells, strict=True):
        out[: len(block), : len(block)] = block
    return stack
