"""Symmetric matrices in which sets of coordinates meet only by way of some shared ones.

    [ A₁        C₁ ]        [ L₁            ]
    [     A₂    C₂ ]   has  [      L₂       ]   as its Cholesky factor, with Fₖ = Lₖ⁻¹Cₖ and
    [ C₁ᵀ C₂ᵀ   D  ]        [ F₁ᵀ  F₂ᵀ   L  ]   LLᵀ = D − Σ FₖᵀFₖ.

Groups give the information matrix this form, so the work on it is linear in their number.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchsem._linalg.block_low_rank import BlockLowRank, Partition
from torchsem._linalg.matrices import diagonal, eye_like, outer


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
    """As `squares.Cholesky`."""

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

    def _forward(self, own: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
        own = solve_triangular(self.roots, own, upper=False)
        shared = shared - self.border.mT @ own.flatten(1, 2)
        return own, solve_triangular(self.corner, shared, upper=False)

    def _backward(self, own: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
        shared = solve_triangular(self.corner.mT, shared, upper=True)
        own = own - (self.border @ shared).view(own.shape)
        return solve_triangular(self.roots.mT, own, upper=True), shared

    def forward(self, columns: Tensor) -> Tensor:
        return self.partition.joined(*self._forward(*self.partition.split(columns)))

    def backward(self, columns: Tensor) -> Tensor:
        return self.partition.joined(*self._backward(*self.partition.split(columns)))

    def solve(self, columns: Tensor) -> Tensor:
        return self.partition.joined(
            *self._backward(*self._forward(*self.partition.split(columns)))
        )

    def inverse(self) -> BlockLowRank:
        own = solve_triangular(self.roots, eye_like(self.roots), upper=False)
        zeros = own.new_zeros(*own.shape[:-1], self.corner.shape[-1])
        identity = eye_like(self.corner).expand_as(self.corner)
        columns = self.partition.joined(*self._backward(zeros, identity))
        return BlockLowRank(self.partition, own.mT @ own, columns, columns)
