"""The sets of variables whose residuals or disturbances covary: the blocks of Ω and Ψ."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from torchsem._spec.table import DERIVED, FIXED
from torchsem._structure.layout import COVARIANCE, Array, Layout

Node = TypeVar("Node", bound=Hashable)

ABSENT = -1


def components(links: Iterable[Sequence[Node]]) -> list[list[Node]]:
    """The connected sets, when each link joins all of its nodes."""
    home: dict[Node, list[Node]] = {}
    for link in links:
        for node in link:
            big, small = home.setdefault(link[0], [link[0]]), home.setdefault(node, [node])
            if big is not small:
                big, small = (big, small) if len(big) >= len(small) else (small, big)
                big += small
                home.update(dict.fromkeys(small, big))
    return list({id(members): members for members in home.values()}.values())


class CovarianceBlock(NamedTuple):
    group: int
    variables: Array  # (k,)
    rows: Array  # (k, k): the table row of each cell, or ABSENT for a zero

    def reordered(self, order: Sequence[int]) -> "CovarianceBlock":
        return CovarianceBlock(self.group, self.variables[order], self.rows[np.ix_(order, order)])


def find_blocks(layout: Layout) -> list[CovarianceBlock]:
    """Every block of two or more variables."""
    linked = (layout.kind == COVARIANCE) & ~layout.is_variance & ~layout.is_zero
    blocks = []
    for group in range(layout.table.group_count):
        rows = np.flatnonzero(linked & (layout.group == group))
        first, second = layout.first[rows], layout.second[rows]
        for members in components(zip(first.tolist(), second.tolist(), strict=True)):
            variables = np.sort(members)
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
    """How many eigenvalues the model itself sets to zero, as with a correlation fixed at 1."""
    index = layout.index[block.rows]
    index = np.where(index == DERIVED, len(layout.index) + block.rows, index)
    # Arbitrary values for the free cells show what holds for all values.
    cells = np.where(index == FIXED, layout.value[block.rows], 2 + np.sin(1.0 + index**2))
    cells[block.rows == ABSENT] = 0
    deviations = np.sqrt(np.where(cells.diagonal() > 0, cells.diagonal(), 1))
    return int((np.abs(np.linalg.eigvalsh(cells / np.outer(deviations, deviations))) < 1e-10).sum())


def elimination_order(block: CovarianceBlock) -> list[int] | None:
    """An order in which the Cholesky factor has the block's own zeros, if there is one."""
    linked = block.rows != ABSENT
    if linked.all():
        return list(range(len(linked)))
    # Maximum cardinality search finds such an order, backwards, exactly when the graph is chordal.
    placed, order = np.zeros(len(linked), bool), []
    for _ in linked:
        node = int(np.where(placed, -1, linked[:, placed].sum(1)).argmax())
        neighbours = linked[node] & placed
        if not linked[np.ix_(neighbours, neighbours)].all():
            return None
        placed[node] = True
        order.append(node)
    return order[::-1]


def padded(cells: Sequence[Array], fill: int, diagonal_fill: int) -> Array:
    """Square index arrays of different sizes as one (K, k, k) array."""
    side = max(map(len, cells), default=1)
    stack = np.full((len(cells), side, side), fill)
    stack[:, np.arange(side), np.arange(side)] = diagonal_fill
    for out, block in zip(stack, cells, strict=True):
        out[: len(block), : len(block)] = block
    return stack
