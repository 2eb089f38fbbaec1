"""Square matrices that are block diagonal plus low rank, in memory linear in their blocks.

The form is closed under sums and products, and the inverse of an arrowhead matrix has it.
"""

from dataclasses import dataclass
from typing import overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsem._linalg.matrices import diagonal, outer
from torchsem._runtime import constant, require_memory


@dataclass(frozen=True)
class Partition:
    """q coordinates, as G sets of at most m and a rest of c that those share."""

    own: Tensor  # (G, m), padded with q
    shared: Tensor  # (c,)
    place: Tensor  # (q,): in `own` flattened, and then `shared`

    @staticmethod
    def of(owner: NDArray[np.int64], sets: int, device: torch.device) -> "Partition":
        """`owner` is each coordinate's set, or `sets` if it is shared."""
        counts, order = np.bincount(owner, minlength=sets + 1), np.argsort(owner, kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(len(owner)) - np.repeat(counts.cumsum() - counts, counts)
        side, is_own = max(counts[:-1].max(), 1), owner < sets
        own = np.full((sets, side), len(owner))
        own[owner[is_own], rank[is_own]] = np.flatnonzero(is_own)
        arrays = (own, np.flatnonzero(~is_own), owner * side + rank)
        return Partition(*(constant(array, device) for array in arrays))

    @property
    def size(self) -> int:
        return len(self.place)

    @property
    def local(self) -> Tensor:
        """Each coordinate's place among one set's own, followed by the shared ones."""
        owned, side = self.own.numel(), self.own.shape[1]
        return torch.where(self.place < owned, self.place % side, self.place - owned + side)

    def split(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """(B, q, k) as (B, G, m, k), with zeros for the padding, and (B, c, k)."""
        padded = torch.cat([columns, columns.new_zeros(len(columns), 1, columns.shape[2])], 1)
        own = padded.index_select(1, self.own.flatten())
        return own.unflatten(1, self.own.shape), columns.index_select(1, self.shared)

    def joined(self, own: Tensor, shared: Tensor | None = None) -> Tensor:
        """The reverse. The shared rows are 0 by default."""
        if shared is None:
            shared = own.new_zeros(len(own), len(self.shared), own.shape[-1])
        return torch.cat([own.flatten(1, 2), shared], 1).index_select(1, self.place)


class BlockLowRank:
    """D + UVᵀ for each of B problems. Its operators mean what they do for (B, q, q) tensors.

    Args:
        blocks: D, (B, G, m, m), on the partition's own sets.
        left, right: U and V, (B, q, k).
    """

    def __init__(self, partition: Partition, blocks: Tensor, left: Tensor, right: Tensor) -> None:
        self.partition, self.blocks, self._factors = partition, blocks, (left, right)

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        return self._factors

    def __len__(self) -> int:
        return len(self.blocks)

    @property
    def mT(self) -> "BlockLowRank":
        left, right = self.factors
        return BlockLowRank(self.partition, self.blocks.mT, right, left)

    def abs(self) -> "BlockLowRank":
        """|D| + |U||V|ᵀ, which bounds the matrix's entries and the rounding of its products."""
        return BlockLowRank(self.partition, self.blocks.abs(), *(x.abs() for x in self.factors))

    def diagonal(self) -> Tensor:
        own = self.partition.joined(diagonal(self.blocks).unsqueeze(-1)).squeeze(-1)
        return own + torch.linalg.vecdot(*self.factors)

    def scaled(self, scale: Tensor) -> "BlockLowRank":
        """With its rows and its columns multiplied by `scale`, (B, q)."""
        column = scale.unsqueeze(-1)
        blocks = self.blocks * outer(self.partition.split(column)[0].squeeze(-1))
        return BlockLowRank(self.partition, blocks, *(x * column for x in self.factors))

    def plus_product(self, left: Tensor, right: Tensor) -> "BlockLowRank":
        """With `left @ right.mT` added."""
        pairs = zip(self.factors, (left, right), strict=True)
        return BlockLowRank(self.partition, self.blocks, *(torch.cat(x, -1) for x in pairs))

    def __add__(self, other: "BlockLowRank") -> "BlockLowRank":
        both = BlockLowRank(self.partition, self.blocks + other.blocks, *self.factors)
        return both.plus_product(*other.factors)

    def __mul__(self, factor: Tensor | float) -> "BlockLowRank":
        """By a number, or one for each problem, (B, 1, 1)."""
        left, right = self.factors
        blocks = self.blocks * (factor.unsqueeze(1) if isinstance(factor, Tensor) else factor)
        return BlockLowRank(self.partition, blocks, left * factor, right)

    def _blocks_times(self, columns: Tensor) -> Tensor:
        return self.partition.joined(self.blocks @ self.partition.split(columns)[0])

    @overload
    def __matmul__(self, other: Tensor) -> Tensor: ...

    @overload
    def __matmul__(self, other: "BlockLowRank") -> "BlockLowRank": ...

    def __matmul__(self, other: "Tensor | BlockLowRank") -> "Tensor | BlockLowRank":
        left, right = self.factors
        if isinstance(other, Tensor):
            return self._blocks_times(other).baddbmm_(left, right.mT @ other)
        product = BlockLowRank(self.partition, self.blocks @ other.blocks, left, other.mT @ right)
        other_left, other_right = other.factors
        return product.plus_product(self._blocks_times(other_left), other_right)

    def __rmatmul__(self, rows: Tensor) -> Tensor:
        return (self.mT @ rows.mT).mT

    def within_sets(self) -> Tensor:
        """For each set, the submatrix of its own coordinates and then the shared ones."""
        left, right = (
            torch.cat([own, shared.unsqueeze(1).expand(-1, own.shape[1], -1, -1)], 2)
            for own, shared in map(self.partition.split, self.factors)
        )
        found, side = left @ right.mT, self.blocks.shape[-1]
        found[..., :side, :side] += self.blocks
        return found

    def dense(self) -> Tensor:
        size, own = self.partition.size, self.partition.own
        require_memory(
            3 * len(self) * size**2,
            f"A whole matrix of {size:,} by {size:,} parameters",
            "Use fewer groups. The default fit, its errors and its summary do without it.",
        )
        left, right = self.factors
        whole, is_real = left @ right.mT, outer(own < size)
        cells = (own.unsqueeze(-1) * size + own.unsqueeze(-2))[is_real]
        whole.flatten(1).index_add_(1, cells, self.blocks[:, is_real])
        return whole
