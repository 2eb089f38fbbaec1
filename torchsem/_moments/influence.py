"""Each row's influence on the sample moments. Its covariance over the rows is Γ."""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import vech_indices
from torchsem._moments.moments import Moments
from torchsem._runtime import BLOCK_NUMBERS


class SlopeRule(enum.Enum):
    """How the slopes of the estimating equations are estimated.

    If the model of a variable is right, each slope equals a mean product of scores.
    """

    EXACT = "as they are"  # It assumes nothing of the rows' distribution.
    OF_ITEMS = "by products wherever an ordered item takes part"
    OF_ALL = "by products, as if the continuous variables were normal too"  # lavaan's WLSMV


class RowChunk(NamedTuple):
    """Some rows of one group, each tensor (B, n, ·)."""

    rows: Tensor  # the observations, less their group's mean
    values: Tensor | None = None  # their influence; None if that is xxᵀ − S and x
    scaling: Tensor | None = None  # after standardising, their influence on the units

    def select(self, members: Tensor) -> "RowChunk":
        return RowChunk(self.rows[members], *(x if x is None else x[members] for x in self[1:]))

    def flat(self, means: bool) -> Tensor:
        """Influence values up to a constant, ordered as `Moments.flat`."""
        if self.values is not None:
            return self.values
        columns = self.rows.mT.contiguous()
        i, j = vech_indices(columns.shape[-2], columns.device)
        products = columns.index_select(-2, i).mul_(columns.index_select(-2, j))
        return (torch.cat([products, columns], -2) if means else products).mT


class Influence:
    """Of one group's rows. A cluster takes the place of a row where there are clusters."""

    def blocks(self, size: int) -> Iterator[RowChunk]:
        """All the rows held by this process, at most `size` at a time."""
        raise NotImplementedError

    def total(self, partial: Tensor) -> Tensor:
        """A sum over this process's rows, extended to every process's rows."""
        return partial


@dataclass(frozen=True)
class HeldInfluence(Influence):
    """Of rows that are in memory."""

    rows: Tensor
    values: Tensor | None = None

    def blocks(self, size: int) -> Iterator[RowChunk]:
        for start in range(0, self.rows.shape[1], size):
            part = slice(start, start + size)
            yield RowChunk(
                self.rows[:, part], None if self.values is None else self.values[:, part]
            )


@dataclass(frozen=True)
class LazyInfluence(Influence):
    """One that is costly, and so is worked out only once its values are read."""

    make: Callable[[], Influence]

    def blocks(self, size: int) -> Iterator[RowChunk]:
        return self.make().blocks(size)


@dataclass(frozen=True)
class MappedInfluence(Influence):
    """Another one, with a function applied to each block of at most `most_rows`."""

    influence: Influence
    function: Callable[[RowChunk], RowChunk]
    most_rows: int = BLOCK_NUMBERS

    def blocks(self, size: int) -> Iterator[RowChunk]:
        # Not a generator: lazy values are then worked out before any threads share the blocks.
        return map(self.function, self.influence.blocks(min(size, self.most_rows)))

    def total(self, partial: Tensor) -> Tensor:
        return self.influence.total(partial)


def with_covariance(root: Tensor) -> HeldInfluence:
    """Values of no real rows, whose mean is zero and whose covariance is `root @ root.T`."""
    values = torch.cat([root.mT, -root.mT], -2) * root.shape[-1] ** 0.5
    return HeldInfluence(values[..., :0], values)


def variances_of(influence: Influence, like: Tensor, means: bool) -> Tensor:
    """The diagonal of Γ, (B, ·). `like` is a batch of the covariance matrices."""
    count, sums, squares = 0, like.new_zeros(()), like.new_zeros(())
    for block in influence.blocks(max(1, BLOCK_NUMBERS // like.numel())):
        values = block.flat(means)
        count += values.shape[1]
        sums, squares = sums + values.sum(1), squares + torch.linalg.vector_norm(values, dim=1) ** 2
    total, sums, squares = map(influence.total, (like.new_tensor(count), sums, squares))
    return squares / total - (sums / total).square()


def centred_values(influence: Influence, means: bool) -> Tensor:
    """All the influence values at once: (B, n, ·)."""
    flat = torch.cat([block.flat(means) for block in influence.blocks(2**30)], -2)
    return flat - flat.mean(-2, keepdim=True)


def given_predictors(whole: Influence, cov: Tensor, predictors: Tensor, means: bool) -> Influence:
    """Of complete rows whose predictors are fixed: less that of their prediction from those."""
    cross = cov[:, predictors]
    slopes = torch.linalg.solve_ex(cross[..., predictors], cross)[0]
    left = Moments(cov - cross.mT @ slopes, 0 * cov[:, 0] if means else None).flat().unsqueeze(1)

    def unpredicted(block: RowChunk) -> RowChunk:
        predicted = RowChunk(block.rows[..., predictors] @ slopes).flat(means)
        return block._replace(values=block.flat(means) - predicted - left)

    return MappedInfluence(whole, unpredicted, max(1, BLOCK_NUMBERS // cov.numel()))
