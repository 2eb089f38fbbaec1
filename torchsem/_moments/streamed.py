"""The first stage for complete rows from a loader, in memory that does not grow with the rows.

`FirstPass` reads the loader once for the moments. `Streamed` reads it again whenever the influence
function is needed. Under `torch.distributed`, each process may read its own shard. G is the number
of groups, and p the number of variables.
"""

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
    """Each group's rows of the batch, without those that have a missing value."""
    return [part[0] for part in batch.where(~batch.values[0].isnan().any(1)).by_group()]


class FirstPass:
    """One pass over a loader, which accumulates each group's moments and drops incomplete rows.

    `own` has the moments of this process's rows, and `whole` those of all processes' rows.
    """

    def __init__(self, loader: Loader) -> None:
        self.loader = loader
        self.table = table = loader.table
        offered = 0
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
        """Keep only the `kept` variables, whose model is `table`. This changes `self` in place."""
        for moments in {*self.own, *self.whole}:
            moments.mean, moments.scatter = moments.mean[kept], moments.scatter[kept][:, kept]
        self.loader = replace(self.loader, columns=(kept, table))
        self.table = table
        return self

    def means_and_variances(self) -> tuple[Tensor, Tensor]:
        """Each group's means and variances over all processes, (G, p) each."""
        variances = [diagonal(moments.scatter) / moments.n for moments in self.whole]
        return torch.stack([moments.mean for moments in self.whole]), torch.stack(variances)

    def _is_repeated(self, device: torch.device) -> bool:
        """Whether every process had the same rows, which would inflate n."""
        size = dist.get_world_size()
        same = all(
            whole.n == local.n * size
            and torch.allclose(local.scatter * size, whole.scatter, 1e-9, 0)
            for local, whole in zip(self.own, self.whole, strict=True)
        )
        return int(summed(torch.tensor([int(same)], device=device), True)) == size


class Streamed(Complete, Influence):
    """One group's moments from a `FirstPass`, in the units (x − shift) / scale.

    The stage is also its own influence function, whose `blocks` reads the loader again.
    """

    has_fourth_order = False

    def __init__(self, first: FirstPass, group: int, shift: Tensor, scale: Tensor) -> None:
        self._loader: Loader | None = first.loader
        self._group = group
        self._local_moments = first.own[group]
        whole = first.whole[group]
        self._mean = whole.mean
        self._scale = scale
        self._shared = first.loader.shared
        self._was_read_again = False
        self.count = whole.n
        self.center = (whole.mean - shift) / scale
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
        """Read the centred rows again. At the end, raise if their count or mean has changed."""
        if self._loader is None:
            raise DataError(
                "This needs another pass over the rows, and a result does not keep its loader. "
                "Fit the rows themselves, or their covariance with cov= for normal theory."
            )
        self._was_read_again = True
        first_pass = self._local_moments
        n = 0
        drift = torch.zeros_like(self._mean)  # It sums to 0 if the rows are the first pass's.
        for batch in self._loader:
            rows = _complete_by_group(batch)[self._group]
            n += len(rows)
            drift = drift + (rows - first_pass.mean).sum(0)
            for part in rows.split(size) if len(rows) else ():
                yield RowChunk((part[None] - self._mean) / self._scale)
        if not n:  # A process without rows still takes part in the sums.
            yield RowChunk(drift.new_zeros(1, 0, len(drift)))
        rounding = (
            1e-6 * (n * diagonal(first_pass.scatter)).sqrt() + 1e-13 * n * first_pass.mean.abs()
        )
        changed = n != first_pass.n or bool((drift.abs() > rounding).any())
        if self.total(drift.new_tensor([changed])).item():
            raise DataError(
                "The second pass over the loader gave other rows than the first. Sandwich "
                'standard errors need the same rows twice; se="normal" needs one pass.'
            )
