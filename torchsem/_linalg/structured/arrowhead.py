"""Symmetric matrices in which sets of coordinates meet only by way of some shared ones.

    [ A₁        C₁ ]        [ L₁            ]
    [     A₂    C₂ ]   has  [      L₂       ]   as its Cholesky factor, with Fₖ = Lₖ⁻¹Cₖ and
    [ C₁ᵀ C₂ᵀ   D  ]        [ F₁ᵀ  F₂ᵀ   L  ]   LLᵀ = D − Σ FₖᵀFₖ.

Groups give the information matrix this form, so the work on it is linear in their number.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchsem._linalg.matrices import diagonal, eye_like, outer
from torchsem._linalg.structured.block_low_rank import BlockLowRank, Partition


class Arrowhead(BlockLowRank):
    """The methods that end in `_` work in place, as a tensor's do.

    Args:
        blocks: A, (B, G, m, m).
        border: C, (B, G, m, c).
        corner: D, (B, c, c).
    """

    def __init__(
        self, partition: Partition, blocks: Tensor, border: Tensor, corner: Tensor
    ) -> None:
        self.partition, self.blocks, self.border, self.corner = partition, blocks, border, corner

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.blocks, self.border, self.corner

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        columns = self.partition.joined(self.border, self.corner / 2)
        identity = eye_like(self.corner).expand_as(self.corner)
        selector = self.partition.joined(torch.zeros_like(self.border), identity)
        return torch.cat([columns, selector], -1), torch.cat([selector, columns], -1)

    def __getitem__(self, members: Tensor) -> "Arrowhead":
        return Arrowhead(self.partition, *(part[members] for part in self.parts))

    def clone(self) -> "Arrowhead":
        return Arrowhead(self.partition, *(part.clone() for part in self.parts))

    def diagonal(self) -> Tensor:
        parts = (diagonal(x).unsqueeze(-1) for x in (self.blocks, self.corner))
        return self.partition.joined(*parts).squeeze(-1)

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        own, shared = self.partition.split(vector.unsqueeze(-1))
        return own.squeeze(-1), shared.squeeze(-1)

    def mul_(self, factor: float) -> Self:
        for part in self.parts:
            part.mul_(factor)
        return self

    def add_(self, other: "Arrowhead") -> Self:
        for part, added in zip(self.parts, other.parts, strict=True):
            part.add_(added)
        return self

    def scale_(self, scale: Tensor) -> Self:
        own, shared = self._split(scale)
        self.blocks.mul_(own.unsqueeze(-1)).mul_(own.unsqueeze(-2))
        self.border.mul_(own.unsqueeze(-1)).mul_(shared[:, None, None])
        self.corner.mul_(outer(shared))
        return self

    def add_to_diagonal_(self, vector: Tensor) -> Self:
        own, shared = self._split(vector)
        diagonal(self.blocks).add_(own)
        diagonal(self.corner).add_(shared)
        return self

    def congruent(self, own: Tensor, shared: Tensor) -> "Arrowhead":
        """TᵀMT for the block-diagonal T with these blocks."""
        border = own.mT @ self.border @ shared.unsqueeze(1)
        return Arrowhead(
            self.partition, own.mT @ self.blocks @ own, border, shared.mT @ self.corner @ shared
        )

    def shared_rows(self) -> Tensor:
        """(B, c, q)."""
        return self.partition.joined(self.border, self.corner.mT).mT

    def cholesky(self) -> "ArrowheadCholesky":
        is_padding = self.partition.own == self.partition.size
        blocks = self.blocks + torch.diag_embed(is_padding) if is_padding.any() else self.blocks
        roots, failed = torch.linalg.cholesky_ex(blocks)
        border = solve_triangular(roots, self.border, upper=False).flatten(1, 2)
        corner, corner_failed = torch.linalg.cholesky_ex(self.corner - border.mT @ border)
        any_failed = failed.bool().any(1) | corner_failed.bool()
        return ArrowheadCholesky(self.partition, roots, border, corner, any_failed)


class ArrowheadCholesky(NamedTuple):
    """As `Cholesky`."""

    partition: Partition
    roots: Tensor  # (B, G, m, m)
    border: Tensor  # F, (B, G · m, c)
    corner: Tensor  # (B, c, c)
    failed: Tensor

    def select(self, members: Tensor) -> "ArrowheadCholesky":
        return ArrowheadCholesky(self.partition, *(part[members] for part in self[1:]))

    def replaced(self, members: Tensor, other: "ArrowheadCholesky") -> "ArrowheadCholesky":
        pairs = zip(self[1:], other[1:], strict=True)
        return ArrowheadCholesky(self.partition, *(a.index_put((members,), b) for a, b in pairs))

    def forward(self, columns: Tensor) -> Tensor:
        own, shared = self.partition.split(columns)
        own = solve_triangular(self.roots, own, upper=False)
        shared = shared - self.border.mT @ own.flatten(1, 2)
        return self.partition.joined(own, solve_triangular(self.corner, shared, upper=False))

    def backward(self, columns: Tensor) -> Tensor:
        own, shared = self.partition.split(columns)
        shared = solve_triangular(self.corner.mT, shared, upper=True)
        own = own - (self.border @ shared).view(own.shape)
        return self.partition.joined(solve_triangular(self.roots.mT, own, upper=True), shared)

    def solve(self, columns: Tensor) -> Tensor:
        return self.backward(self.forward(columns))

    def inverse(self) -> BlockLowRank:
        own = solve_triangular(self.roots, eye_like(self.roots), upper=False)
        zeros = own.new_zeros(*own.shape[:-1], self.corner.shape[-1])
        identity = eye_like(self.corner).expand_as(self.corner)
        columns = self.backward(self.partition.joined(zeros, identity))
        return BlockLowRank(self.partition, own.mT @ own, columns, columns)


class Assembly:
    """Adds a matrix for each of the partition's sets into one arrowhead.

    Args:
        target: (G, E): the coordinate of each row and column of a set's matrix, which is one of
            its own or a shared one. One past the last coordinate leaves it out.
    """

    def __init__(self, partition: Partition, target: Tensor) -> None:
        (sets, side), shared = partition.own.shape, len(partition.shared)
        self._partition, owned = partition, sets * side
        self._shapes = (sets, side, side), (sets, side, shared), (shared, shared)
        self._sizes = [math.prod(shape) for shape in self._shapes]
        place = torch.nn.functional.pad(partition.place, (0, 1), value=-1)[target]
        is_own, is_shared = (place >= 0) & (place < owned), place >= owned
        row, column = place.unsqueeze(-1), place.unsqueeze(-2)
        # The three parts lie end to end, and one more cell takes what is left out. The border is
        # read from the shared rows, which `shared_rows` gives back.
        in_border = self._sizes[0] + column * shared + (row - owned)
        in_corner = sum(self._sizes[:2]) + (row - owned) * shared + (column - owned)
        cells = torch.where(outer(is_own), row * side + column % side, sum(self._sizes))
        cells = torch.where(outer(is_shared, is_own), in_border, cells)
        self._cells = torch.where(outer(is_shared), in_corner, cells).flatten()

    def __call__(self, blocks: Tensor) -> Arrowhead:
        """From (B, G, E, E)."""
        total = blocks.new_zeros(len(blocks), sum(self._sizes) + 1)
        parts = total.index_add_(1, self._cells, blocks.flatten(1))[:, :-1].split(self._sizes, 1)
        shaped = (x.view(len(x), *shape) for x, shape in zip(parts, self._shapes, strict=True))
        return Arrowhead(self._partition, *shaped)
