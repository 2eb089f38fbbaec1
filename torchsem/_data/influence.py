"""Each row's influence on the sample moments. Its covariance over the rows is Γ."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsem._linalg.matrices import vech_indices


class Rows(NamedTuple):
    """A block of rows, (B, n, ·).

    If `is_data`, these are centred observations, whose influence is xxᵀ − S and x. That
    is never built unless `flat` is called. Otherwise they are flat influence values.
    After standardising, `scaling` holds what `standardise.scaling_influence` gives.
    """

    values: Tensor
    is_data: bool
    scaling: Tensor | None = None

    def flat(self, means: bool) -> Tensor:
        """Influence values up to a constant, ordered as `Moments.flat`."""
        if not self.is_data:
            return self.values
        columns = self.values.mT.contiguous()
        i, j = vech_indices(columns.shape[-2], columns.device)
        products = columns.index_select(-2, i).mul_(columns.index_select(-2, j))
        return (torch.cat([products, columns], -2) if means else products).mT


class Influence(Protocol):
    def blocks(self, size: int) -> Iterator[Rows]:
        """All the rows held by this process, at most `size` at a time."""

    def total(self, partial: Tensor) -> Tensor:
        """A sum over this process's rows, extended to every process's rows."""


@dataclass(frozen=True)
class HeldRows:
    """Rows that are in memory."""

    values: Tensor
    is_data: bool
    scaling: Tensor | None = None

    def blocks(self, size: int) -> Iterator[Rows]:
        for start in range(0, self.values.shape[1], size):
            block = slice(start, start + size)
            scaling = None if self.scaling is None else self.scaling[:, block]
            yield Rows(self.values[:, block], self.is_data, scaling)

    def total(self, partial: Tensor) -> Tensor:
        return partial


def rows_with_covariance(root: Tensor) -> HeldRows:
    """Stand-in rows whose mean is zero and whose covariance is `root @ root.T`."""
    rows = torch.cat([root.mT, -root.mT], -2) * root.shape[-1] ** 0.5
    return HeldRows(rows, is_data=False)


def flat_rows(influence: Influence, means: bool) -> Tensor:
    """All the influence values at once, centred: (B, n, ·)."""
    flat = torch.cat([rows.flat(means) for rows in influence.blocks(2**30)], -2)
    return flat - flat.mean(-2, keepdim=True)
