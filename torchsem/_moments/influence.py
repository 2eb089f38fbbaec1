"""Influence functions: each row's first-order effect on the sample moments (Hampel, 1974).

For complete data with covariance matrix S, a centred row x has the influence xxᵀ − S on the
covariances and x on the means. The covariance of the influence over the rows is Γ, which is n times
the moments' sampling covariance. Robust standard errors and tests are built from it.

Shapes are for B data sets of n rows and p variables. An argument `means` says whether the moments
include the means.
"""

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
    """How to estimate the derivatives (slopes) of a first stage's estimating equations.

    If the model of a variable is right, each derivative equals a mean product of scores, by the
    information equality. The rules differ in where they use those products instead.
    """

    EXACT = "as they are"  # It assumes nothing of the rows' distribution.
    OF_ITEMS = "by products wherever an ordered item takes part"
    OF_ALL = "by products, as if the continuous variables were normal too"  # lavaan's WLSMV


class RowChunk(NamedTuple):
    """A block of one group's rows, with their influence values. Each tensor is (B, rows, ·)."""

    rows: Tensor  # the observations, less their group's mean
    values: Tensor | None = None  # their influence; None if that is xxᵀ − S and x
    scaling: Tensor | None = None  # after standardising, their influence on its scale and shift

    def select(self, members: Tensor) -> "RowChunk":
        """The same rows in the chosen data sets only."""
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
    """One group's influence function, read in blocks. With clusters, each counts as a row."""

    def blocks(self, size: int) -> Iterator[RowChunk]:
        """All the rows held by this process, at most `size` at a time."""
        raise NotImplementedError

    def total(self, partial: Tensor) -> Tensor:
        """A sum over this process's rows, extended to every process's rows."""
        return partial


@dataclass(frozen=True)
class HeldInfluence(Influence):
    """An influence function that is held in memory. The fields are those of `RowChunk`."""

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
    """A costly influence function, which `make` computes only when its values are read."""

    make: Callable[[], Influence]

    def blocks(self, size: int) -> Iterator[RowChunk]:
        return self.make().blocks(size)


@dataclass(frozen=True)
class MappedInfluence(Influence):
    """Another influence function, with `function` applied to blocks of at most `most_rows`."""

    influence: Influence
    function: Callable[[RowChunk], RowChunk]
    most_rows: int = BLOCK_NUMBERS

    def blocks(self, size: int) -> Iterator[RowChunk]:
        # Not a generator: lazy values are then worked out before any threads share the blocks.
        return map(self.function, self.influence.blocks(min(size, self.most_rows)))

    def total(self, partial: Tensor) -> Tensor:
        return self.influence.total(partial)


def with_covariance(root: Tensor) -> HeldInfluence:
    """Artificial influence values whose mean is zero and whose covariance is `root @ root.T`."""
    values = torch.cat([root.mT, -root.mT], -2) * root.shape[-1] ** 0.5
    return HeldInfluence(values[..., :0], values)


def variances_of(influence: Influence, like: Tensor, means: bool) -> Tensor:
    """The diagonal of Γ, (B, moments).

    `like` is a batch of covariance matrices, which gives only the size, dtype and device.
    """
    count = 0
    sums, squares = like.new_zeros(()), like.new_zeros(())
    for block in influence.blocks(max(1, BLOCK_NUMBERS // like.numel())):
        values = block.flat(means)
        count += values.shape[1]
        sums = sums + values.sum(1)
        squares = squares + torch.linalg.vector_norm(values, dim=1) ** 2
    total, sums, squares = map(influence.total, (like.new_tensor(count), sums, squares))
    return squares / total - (sums / total).square()


def centred_values(influence: Influence, means: bool) -> Tensor:
    """All the influence values at once, less their mean: (B, n, moments)."""
    flat = torch.cat([block.flat(means) for block in influence.blocks(2**30)], -2)
    return flat - flat.mean(-2, keepdim=True)


def given_predictors(whole: Influence, cov: Tensor, predictors: Tensor, means: bool) -> Influence:
    """The influence function of complete rows, conditional on fixed predictors.

    Each row is predicted by regression on the variables in the mask `predictors`, (p,). Its
    influence loses that of its prediction, so that the predictors' own moments do not vary.
    """
    cross = cov[:, predictors]
    slopes = torch.linalg.solve_ex(cross[..., predictors], cross)[0]
    residual_moments = (
        Moments(cov - cross.mT @ slopes, 0 * cov[:, 0] if means else None).flat().unsqueeze(1)
    )

    def unpredicted(block: RowChunk) -> RowChunk:
        predicted = RowChunk(block.rows[..., predictors] @ slopes).flat(means)
        return block._replace(values=block.flat(means) - predicted - residual_moments)

    return MappedInfluence(whole, unpredicted, max(1, BLOCK_NUMBERS // cov.numel()))
