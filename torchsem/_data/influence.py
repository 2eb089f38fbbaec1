"""Each row's influence on the sample moments. Its covariance over the rows is Γ."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsem._linalg.matrices import vech_indices
from torchsem.errors import DataError


class Rows(NamedTuple):
    """A block of rows, (B, n, ·).

    If `is_data`, these are centred observations, whose influence is xxᵀ − S and x. That
    is never built unless `flat` is called. Otherwise they are flat influence values.
    """

    values: Tensor
    is_data: bool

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

    def blocks(self, size: int) -> Iterator[Rows]:
        return (Rows(block, self.is_data) for block in self.values.split(size, -2))

    def total(self, partial: Tensor) -> Tensor:
        return partial


def rows_with_covariance(root: Tensor) -> HeldRows:
    """Stand-in rows whose mean is zero and whose covariance is `root @ root.T`."""
    rows = torch.cat([root.mT, -root.mT], -2) * root.shape[-1] ** 0.5
    return HeldRows(rows, is_data=False)


class SpentRows:
    """Stands for a loader's rows in a result, which keeps no hold on the loader."""

    def blocks(self, size: int) -> Iterator[Rows]:
        raise DataError(
            "This needs another pass over the rows, and a result does not keep its loader. "
            "Fit the rows themselves, or their covariance with cov= for normal theory."
        )

    def total(self, partial: Tensor) -> Tensor:
        return partial


def flat_rows(influence: Influence, means: bool) -> Tensor:
    """All the influence values at once, centred: (B, n, ·)."""
    flat = torch.cat([rows.flat(means) for rows in influence.blocks(2**30)], -2)
    return flat - flat.mean(-2, keepdim=True)
