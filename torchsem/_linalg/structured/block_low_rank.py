"""Square matrices that are block diagonal plus low rank, stored without their dense form.

The form is closed under sums and products, and the inverse of an arrowhead matrix has it. So the
covariance of a multi-group model's estimates needs memory only linear in the groups.

B is the size of the batch and q the side of the matrix. The q coordinates fall into G sets of at
most m, each with a diagonal block, and c shared coordinates that have no block.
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
    """A division of q coordinates into G sets of at most m each, and c shared coordinates.

    In a multi-group model, a set is the parameters that only one group has.
    """

    own: Tensor  # (G, m): each set's coordinates. A smaller set is padded with the index q.
    shared: Tensor  # (c,): the shared coordinates
    place: Tensor  # (q,): each coordinate's position in `cat([own.flatten(), shared])`

    @staticmethod
    def of(owner: NDArray[np.int64], sets: int, device: torch.device) -> "Partition":
        """Build from `owner`, (q,): each coordinate's set, or the number `sets` if it is shared."""
        counts = np.bincount(owner, minlength=sets + 1)
        order = np.argsort(owner, kind="stable")
        rank = np.empty_like(order)  # Each coordinate's position within its set.
        rank[order] = np.arange(len(owner)) - np.repeat(counts.cumsum() - counts, counts)
        side = max(counts[:-1].max(), 1)
        is_in_a_set = owner < sets
        by_set = np.full((sets, side), len(owner))
        by_set[owner[is_in_a_set], rank[is_in_a_set]] = np.flatnonzero(is_in_a_set)
        arrays = (by_set, np.flatnonzero(~is_in_a_set), owner * side + rank)
        return Partition(*(constant(array, device) for array in arrays))

    @property
    def size(self) -> int:
        return len(self.place)

    @property
    def local(self) -> Tensor:
        """Each coordinate's row in the submatrices of `BlockLowRank.within_sets`, (q,).

        A set's own coordinates have the rows 0 to m − 1, and the shared ones follow.
        """
        first_shared = self.own.numel()
        side = self.own.shape[1]
        return torch.where(
            self.place < first_shared, self.place % side, self.place - first_shared + side
        )

    def split(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Split (B, q, k) into the sets' rows, (B, G, m, k), and the shared rows, (B, c, k).

        The rows that pad a smaller set are zeros.
        """
        padded = torch.cat([columns, columns.new_zeros(len(columns), 1, columns.shape[2])], 1)
        in_sets = padded.index_select(1, self.own.flatten())
        return in_sets.unflatten(1, self.own.shape), columns.index_select(1, self.shared)

    def joined(self, own: Tensor, shared: Tensor | None = None) -> Tensor:
        """Undo `split`, giving (B, q, k). The shared rows are zeros by default."""
        if shared is None:
            shared = own.new_zeros(len(own), len(self.shared), own.shape[-1])
        return torch.cat([own.flatten(1, 2), shared], 1).index_select(1, self.place)


class BlockLowRank:
    """A batch of B matrices D + UVᵀ, where D is block diagonal.

    The operators and methods mean what they do for a (B, q, q) tensor, except for `abs`.

    Args:
        partition: Which coordinates each block of D covers. D is zero on the shared ones.
        blocks: D's blocks, (B, G, m, m).
        left, right: U and V, (B, q, k).
    """

    def __init__(self, partition: Partition, blocks: Tensor, left: Tensor, right: Tensor) -> None:
        self.partition = partition
        self.blocks = blocks
        self._factors = (left, right)

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        """U and V. `Arrowhead` overrides this to compute them on demand."""
        return self._factors

    def __len__(self) -> int:
        return len(self.blocks)

    @property
    def mT(self) -> "BlockLowRank":
        left, right = self.factors
        return BlockLowRank(self.partition, self.blocks.mT, right, left)

    def abs(self) -> "BlockLowRank":
        """|D| + |U||V|ᵀ, which bounds the matrix's entries and the rounding of its products."""
        return BlockLowRank(
            self.partition, self.blocks.abs(), *(factor.abs() for factor in self.factors)
        )

    def diagonal(self) -> Tensor:
        of_blocks = self.partition.joined(diagonal(self.blocks).unsqueeze(-1)).squeeze(-1)
        return of_blocks + torch.linalg.vecdot(*self.factors)

    def scaled(self, scale: Tensor) -> "BlockLowRank":
        """The matrix with both its rows and its columns multiplied by `scale`, (B, q)."""
        column = scale.unsqueeze(-1)
        blocks = self.blocks * outer(self.partition.split(column)[0].squeeze(-1))
        return BlockLowRank(self.partition, blocks, *(factor * column for factor in self.factors))

    def plus_product(self, left: Tensor, right: Tensor) -> "BlockLowRank":
        """The matrix plus `left @ right.mT`, whose columns are appended to U and V."""
        pairs = zip(self.factors, (left, right), strict=True)
        return BlockLowRank(self.partition, self.blocks, *(torch.cat(pair, -1) for pair in pairs))

    def __add__(self, other: "BlockLowRank") -> "BlockLowRank":
        both = BlockLowRank(self.partition, self.blocks + other.blocks, *self.factors)
        return both.plus_product(*other.factors)

    def __mul__(self, factor: Tensor | float) -> "BlockLowRank":
        """Multiply by a number, or by one for each batch element, (B, 1, 1)."""
        left, right = self.factors
        blocks = self.blocks * (factor.unsqueeze(1) if isinstance(factor, Tensor) else factor)
        return BlockLowRank(self.partition, blocks, left * factor, right)

    def _blocks_times(self, columns: Tensor) -> Tensor:
        """D times `columns`, (B, q, k)."""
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
        """Each set's submatrix, (B, G, m + c, m + c): its own coordinates, then the shared ones."""
        left, right = (
            torch.cat([in_sets, shared.unsqueeze(1).expand(-1, in_sets.shape[1], -1, -1)], 2)
            for in_sets, shared in map(self.partition.split, self.factors)
        )
        submatrices = left @ right.mT
        side = self.blocks.shape[-1]
        submatrices[..., :side, :side] += self.blocks
        return submatrices

    def dense(self) -> Tensor:
        """The matrix as a (B, q, q) tensor, after a check that there is memory for it."""
        size = self.partition.size
        by_set = self.partition.own
        require_memory(
            3 * len(self) * size**2,
            f"A whole matrix of {size:,} by {size:,} parameters",
            "Use fewer groups. The default fit, its errors and its summary do without it.",
        )
        left, right = self.factors
        whole = left @ right.mT
        is_real = outer(by_set < size)  # False for the cells that pad a block.
        cells = (by_set.unsqueeze(-1) * size + by_set.unsqueeze(-2))[is_real]
        whole.flatten(1).index_add_(1, cells, self.blocks[:, is_real])
        return whole
