"""The first stage for complete rows from a loader, in memory that does not grow with n."""

from collections.abc import Iterator
from dataclasses import replace

import torch
import torch.distributed as dist
from torch import Tensor

from torchsem._data.loaders import SAME_SHARDS, Loader, summed
from torchsem._data.rows import Rows, check_counts, dropped_note
from torchsem._linalg.matrices import diagonal, outer
from torchsem._moments.complete import Complete
from torchsem._moments.influence import Influence, RowChunk
from torchsem._moments.moments import Moments
from torchsem._moments.running import RunningMoments
from torchsem._notes import Note
from torchsem._spec.table import ParameterTable
from torchsem.errors import DataError


def _complete_by_group(batch: Rows) -> list[Tensor]:
    return [part[0] for part in batch.where(~batch.values[0].isnan().any(1)).by_group()]


class FirstPass:
    """Each group's moments: over this process's rows (`own`), and over all (`whole`)."""

    def __init__(self, loader: Loader) -> None:
        self.loader, self.table = loader, loader.table
        table, offered = loader.table, 0
        self.own = [
            RunningMoments(len(table.observed), loader.device) for _ in range(table.group_count)
        ]
        with loader.failing_together():
            for batch in loader:
                offered += batch.values.shape[1]
                for moments, rows in zip(self.own, _complete_by_group(batch), strict=True):
                    moments.update(rows)
        self.whole = [moments.all_reduce() for moments in self.own] if loader.shared else self.own
        if loader.shared and self._is_repeated(loader.device):
            raise DataError(SAME_SHARDS)
        offered = int(summed(torch.tensor([offered], device=loader.device), loader.shared))
        loader.check_mask(offered)
        counts = [moments.n for moments in self.whole]
        reason = "missing values or labels" if table.groups else "missing values"
        self.notes: tuple[Note, ...] = loader.notes
        if dropped := offered - sum(counts):
            self.notes += (dropped_note(dropped, offered, reason),)
        check_counts(counts, table, self.notes)

    def with_columns(self, kept: Tensor, table: ParameterTable) -> "FirstPass":
        """It is changed in place."""
        for moments in {*self.own, *self.whole}:
            moments.mean, moments.scatter = moments.mean[kept], moments.scatter[kept][:, kept]
        self.loader, self.table = replace(self.loader, columns=(kept, table)), table
        return self

    def means_and_variances(self) -> tuple[Tensor, Tensor]:
        """(G, p) each."""
        variances = [diagonal(moments.scatter) / moments.n for moments in self.whole]
        return torch.stack([moments.mean for moments in self.whole]), torch.stack(variances)

    def _is_repeated(self, device: torch.device) -> bool:
        """Whether every process had the same rows, which would inflate n."""
        size = dist.get_world_size()
        same = all(
            whole.n == own.n * size and torch.allclose(own.scatter * size, whole.scatter, 1e-9, 0)
            for own, whole in zip(self.own, self.whole, strict=True)
        )
        return int(summed(torch.tensor([int(same)], device=device), True)) == size


class Streamed(Complete, Influence):
    """One group, in the units (x − shift) / scale. Its influence takes another pass."""

    has_fourth_order = False

    def __init__(self, first: FirstPass, group: int, shift: Tensor, scale: Tensor) -> None:
        self._loader: Loader | None = first.loader
        self._group, self._own, whole = group, first.own[group], first.whole[group]
        self._mean, self._scale, self._shared = whole.mean, scale, first.loader.shared
        self._was_read_again = False
        self.count, self.center = whole.n, (whole.mean - shift) / scale
        self.moments = Moments(whole.cov() / outer(scale), self.center)

    @property
    def influence(self) -> Influence | None:
        return self if self._loader is not None or self._was_read_again else None

    @property
    def is_streamed(self) -> bool:
        return True

    def thin_root(self) -> None:
        return None

    def release(self) -> None:
        self._loader = None

    def total(self, partial: Tensor) -> Tensor:
        return summed(partial, self._shared)

    def blocks(self, size: int) -> Iterator[RowChunk]:
        if self._loader is None:
            raise DataError(
                "This needs another pass over the rows, and a result does not keep its loader. "
                "Fit the rows themselves, or their covariance with cov= for normal theory."
            )
        self._was_read_again = True
        first, n, drift = self._own, 0, torch.zeros_like(self._mean)
        for batch in self._loader:
            rows = _complete_by_group(batch)[self._group]
            n, drift = n + len(rows), drift + (rows - first.mean).sum(0)
            for part in rows.split(size) if len(rows) else ():
                yield RowChunk((part[None] - self._mean) / self._scale)
        if not n:  # A process without rows still takes part in the sums.
            yield RowChunk(drift.new_zeros(1, 0, len(drift)))
        rounding = 1e-6 * (n * diagonal(first.scatter)).sqrt() + 1e-13 * n * first.mean.abs()
        changed = n != first.n or bool((drift.abs() > rounding).any())
        if self.total(drift.new_tensor([changed])).item():
            raise DataError(
                "The second pass over the loader gave other rows than the first. Sandwich "
                'standard errors need the same rows twice; se="normal" needs one pass.'
            )
