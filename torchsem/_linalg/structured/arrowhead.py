"""Symmetric block arrowhead matrices, and their Cholesky factorisation.

A `Partition` splits the q coordinates into G sets of at most m, and c shared coordinates. The
matrix is zero between any two sets. With the shared coordinates last, and G = 2,

    [ A₁        C₁ ]        [ L₁            ]
    [     A₂    C₂ ]   has  [      L₂       ]   as its Cholesky factor,
    [ C₁ᵀ C₂ᵀ   D  ]        [ F₁ᵀ  F₂ᵀ   L  ]

where LₖLₖᵀ = Aₖ, Fₖ = Lₖ⁻¹Cₖ and LLᵀ = D − Σ FₖᵀFₖ. The information matrix of a multi-group model
has this form: a set is one group's own parameters, and those constrained equal across groups are
shared. The work is then linear in the number of groups. B is the size of the batch.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchsem._linalg.matrices import diagonal, eye_like, outer
from torchsem._linalg.structured.block_low_rank import BlockLowRank, Partition


class Arrowhead(BlockLowRank):
    """A batch of B arrowhead matrices, stored by the parts that the module's diagram names.

    The methods that end in `_` work in place, as a tensor's do.

    Args:
        partition: Which coordinates belong to each set, and which are shared.
        blocks: The Aₖ, (B, G, m, m).
        border: The Cₖ, (B, G, m, c).
        corner: D, (B, c, c).
    """

    def __init__(
        self, partition: Partition, blocks: Tensor, border: Tensor, corner: Tensor
    ) -> None:
        self.partition = partition
        self.blocks = blocks
        self.border = border
        self.corner = corner

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.blocks, self.border, self.corner

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        """U and V, (B, q, 2c), such that UVᵀ is the border and the corner.

        With these, the methods inherited from `BlockLowRank` work on an arrowhead.
        """
        columns = self.partition.joined(self.border, self.corner / 2)
        identity = eye_like(self.corner).expand_as(self.corner)
        selector = self.partition.joined(torch.zeros_like(self.border), identity)
        return torch.cat([columns, selector], -1), torch.cat([selector, columns], -1)

    def __getitem__(self, members: Tensor) -> "Arrowhead":
        return Arrowhead(self.partition, *(part[members] for part in self.parts))

    def clone(self) -> "Arrowhead":
        return Arrowhead(self.partition, *(part.clone() for part in self.parts))

    def diagonal(self) -> Tensor:
        parts = (diagonal(square).unsqueeze(-1) for square in (self.blocks, self.corner))
        return self.partition.joined(*parts).squeeze(-1)

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Split a vector, (B, q), into the sets' entries, (B, G, m), and the shared, (B, c)."""
        in_sets, shared = self.partition.split(vector.unsqueeze(-1))
        return in_sets.squeeze(-1), shared.squeeze(-1)

    def mul_(self, factor: float) -> Self:
        for part in self.parts:
            part.mul_(factor)
        return self

    def add_(self, other: "Arrowhead") -> Self:
        for part, added in zip(self.parts, other.parts, strict=True):
            part.add_(added)
        return self

    def scale_(self, scale: Tensor) -> Self:
        """Multiply both the rows and the columns by `scale`, (B, q)."""
        in_sets, shared = self._split(scale)
        self.blocks.mul_(in_sets.unsqueeze(-1)).mul_(in_sets.unsqueeze(-2))
        self.border.mul_(in_sets.unsqueeze(-1)).mul_(shared[:, None, None])
        self.corner.mul_(outer(shared))
        return self

    def add_to_diagonal_(self, vector: Tensor) -> Self:
        in_sets, shared = self._split(vector)
        diagonal(self.blocks).add_(in_sets)
        diagonal(self.corner).add_(shared)
        return self

    def congruent(self, own: Tensor, shared: Tensor) -> "Arrowhead":
        """TᵀMT, where M is this matrix and T is block diagonal.

        `own`, (B, G, m, m), is T's block for each set, and `shared`, (B, c, c), is its last block.
        """
        border = own.mT @ self.border @ shared.unsqueeze(1)
        return Arrowhead(
            self.partition, own.mT @ self.blocks @ own, border, shared.mT @ self.corner @ shared
        )

    def shared_rows(self) -> Tensor:
        """The rows of the shared coordinates as a tensor, (B, c, q)."""
        return self.partition.joined(self.border, self.corner.mT).mT

    def cholesky(self) -> "ArrowheadCholesky":
        # A set with fewer than m coordinates is padded with zeros. Put 1 on that diagonal.
        is_padding = self.partition.own == self.partition.size
        blocks = self.blocks + torch.diag_embed(is_padding) if is_padding.any() else self.blocks
        roots, failed = torch.linalg.cholesky_ex(blocks)
        border = solve_triangular(roots, self.border, upper=False).flatten(1, 2)
        corner, corner_failed = torch.linalg.cholesky_ex(self.corner - border.mT @ border)
        any_failed = failed.bool().any(1) | corner_failed.bool()
        return ArrowheadCholesky(self.partition, roots, border, corner, any_failed)


class ArrowheadCholesky(NamedTuple):
    """The Cholesky factor of an `Arrowhead`, with the interface of `Cholesky`.

    The factor is lower triangular once the shared coordinates are put last. The columns that its
    methods take and return, (B, q, k), are in the coordinates' original order.
    """

    partition: Partition
    roots: Tensor  # the Lₖ, (B, G, m, m)
    border: Tensor  # the Fₖ, one below the other, (B, G · m, c)
    corner: Tensor  # L, (B, c, c)
    failed: Tensor  # (B,): True where the matrix is not positive definite

    def select(self, members: Tensor) -> "ArrowheadCholesky":
        """The factorisations of the batch elements that `members` indexes."""
        return ArrowheadCholesky(self.partition, *(part[members] for part in self[1:]))

    def replaced(self, members: Tensor, other: "ArrowheadCholesky") -> "ArrowheadCholesky":
        """A copy in which the batch elements that `members` indexes are replaced by `other`."""
        pairs = zip(self[1:], other[1:], strict=True)
        return ArrowheadCholesky(
            self.partition, *(old.index_put((members,), new) for old, new in pairs)
        )

    def forward(self, columns: Tensor) -> Tensor:
        """Forward substitution: the inverse of the factor, times `columns`."""
        in_sets, shared = self.partition.split(columns)
        in_sets = solve_triangular(self.roots, in_sets, upper=False)
        shared = shared - self.border.mT @ in_sets.flatten(1, 2)
        return self.partition.joined(in_sets, solve_triangular(self.corner, shared, upper=False))

    def backward(self, columns: Tensor) -> Tensor:
        """Back substitution: the inverse of the factor's transpose, times `columns`."""
        in_sets, shared = self.partition.split(columns)
        shared = solve_triangular(self.corner.mT, shared, upper=True)
        in_sets = in_sets - (self.border @ shared).view(in_sets.shape)
        return self.partition.joined(solve_triangular(self.roots.mT, in_sets, upper=True), shared)

    def solve(self, columns: Tensor) -> Tensor:
        """The inverse of the factorised matrix, times `columns`."""
        return self.backward(self.forward(columns))

    def inverse(self) -> BlockLowRank:
        """The inverse of the factorised matrix: the blocks Aₖ⁻¹, plus a term of rank c."""
        inverse_roots = solve_triangular(self.roots, eye_like(self.roots), upper=False)
        zeros = inverse_roots.new_zeros(*inverse_roots.shape[:-1], self.corner.shape[-1])
        identity = eye_like(self.corner).expand_as(self.corner)
        columns = self.backward(self.partition.joined(zeros, identity))
        return BlockLowRank(self.partition, inverse_roots.mT @ inverse_roots, columns, columns)


class Assembly:
    """Sums one symmetric (E, E) matrix for each of the partition's sets into an `Arrowhead`.

    The constructor works out once where each cell goes, so that a call is one `index_add_`.

    Args:
        partition: The partition of the result.
        target: (G, E): the coordinate that each row and column of a set's matrix is added to. It
            must be one of that set's own, a shared one, or q to leave the row and column out.
    """

    def __init__(self, partition: Partition, target: Tensor) -> None:
        sets, side = partition.own.shape
        shared_count = len(partition.shared)
        first_shared = sets * side
        self._partition = partition
        self._shapes = (sets, side, side), (sets, side, shared_count), (shared_count, shared_count)
        self._sizes = [math.prod(shape) for shape in self._shapes]
        place = torch.nn.functional.pad(partition.place, (0, 1), value=-1)[target]
        is_own = (place >= 0) & (place < first_shared)
        is_shared = place >= first_shared
        row, column = place.unsqueeze(-1), place.unsqueeze(-2)
        # The cells index one flat buffer: the blocks, the border and the corner end to end, and a
        # last cell for whatever is left out. The border is read from the input's shared rows and
        # not its shared columns, so `shared_rows` returns those even for an asymmetric input.
        in_border = self._sizes[0] + column * shared_count + (row - first_shared)
        in_corner = (
            sum(self._sizes[:2]) + (row - first_shared) * shared_count + (column - first_shared)
        )
        cells = torch.where(outer(is_own), row * side + column % side, sum(self._sizes))
        cells = torch.where(outer(is_shared, is_own), in_border, cells)
        self._cells = torch.where(outer(is_shared), in_corner, cells).flatten()

    def __call__(self, blocks: Tensor) -> Arrowhead:
        """Sum the sets' matrices, (B, G, E, E), into a batch of B arrowheads."""
        total = blocks.new_zeros(len(blocks), sum(self._sizes) + 1)
        parts = total.index_add_(1, self._cells, blocks.flatten(1))[:, :-1].split(self._sizes, 1)
        shaped = (
            part.view(len(part), *shape) for part, shape in zip(parts, self._shapes, strict=True)
        )
        return Arrowhead(self._partition, *shaped)
