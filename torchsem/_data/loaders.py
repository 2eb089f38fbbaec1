"""Read one data set that arrives in batches, possibly split among several processes."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsem._data.columns import check_same_labels
from torchsem._data.masks import DEPENDENT_ROWS, MarkedRows, check_marked_count
from torchsem._data.rows import Rows, read_rows
from torchsem._notes import Note
from torchsem._spec.table import ParameterTable
from torchsem.errors import DataError, DataWarning, SEMError

_END = object()  # What `next` returns after the last batch.
# Two imputations agree in every observed cell. Two tables are taken for imputations if they agree
# in more than this share of the cells that chance would not make equal.
_AGREEMENT_OF_IMPUTATIONS = 0.5
_LEAST_ROWS_TO_TELL = 30  # Smaller tables may agree that well by chance.
SAME_SHARDS = (
    "Every process read the same rows, so they would be counted more than once. Give each "
    "process its own shard, or pass distributed=False."
)


@dataclass(frozen=True)
class Loader:
    """One data set as an iterable of batches. Iterating gives each batch as `Rows`.

    A batch is a table or array, or a tuple that starts with one. `shared` means that each process
    of the `torch.distributed` group holds a part (a shard) of the data set.
    """

    table: ParameterTable
    batches: Iterable[Any]
    group: Any
    device: torch.device
    shared: bool
    # To keep only some columns: which ones, and the parameter table of the model for those.
    columns: tuple[Tensor, ParameterTable] | None = None
    mask: Any = None  # the mask's key or position in each batch; for a lone table, the mask itself
    categorical: tuple[str, ...] = ()  # the columns that may hold labels

    def __iter__(self) -> Iterator[Rows]:
        # The user's code runs here, and must not be left holding inference tensors.
        with torch.inference_mode(False), torch.no_grad():
            batches = iter(self.batches)
        first: Rows | None = None
        for number in itertools.count():
            with torch.inference_mode(False), torch.no_grad():
                batch = next(batches, _END)
            if batch is _END:
                return
            rows = self._read(batch)
            if number == 0 and hasattr(batch, "columns"):
                first = rows
            elif number == 1 and first is not None:
                _refuse_imputations(first.values, rows.values)
            yield rows if self.columns is None else rows.with_columns(*self.columns)

    def _read(self, batch: Any) -> Rows:
        """One batch as `Rows`, without the rows that the mask leaves out."""
        parts = batch if isinstance(batch, list | tuple) else [batch]
        if self.mask is None:
            return read_rows(parts[0], self.group, self.table, self.device, self.categorical)
        if isinstance(self.mask, int) and not 0 < abs(self.mask) < len(parts):
            raise DataError(
                f"mask={self.mask} must be the mask's position in each batch, after the features. "
                f"A batch has {len(parts)} part(s)."
            )
        mask = parts[self.mask] if isinstance(self.mask, int) else self.mask
        marked = MarkedRows(parts[0], mask, self.table.columns)
        group = marked.select(self.group, "group")
        return read_rows(marked.data, group, self.table, self.device, self.categorical)

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """If the block raises `SEMError` in any process, raise in all, so that none hangs."""
        failure = None
        try:
            yield
        except SEMError as error:
            failure = error
        if summed(torch.tensor([int(failure is not None)], device=self.device), self.shared):
            raise failure or DataError("Another process found a fault in its rows.")

    def collected(self) -> Rows:
        """All the rows of all the processes, for estimators that need them in memory at once."""
        with self.failing_together():
            parts = [(rows.values, rows.membership, rows.labels) for rows in self]
        if self.shared:
            shards: list[Any] = [None] * dist.get_world_size()
            dist.all_gather_object(shards, parts)
            shard_sums = {sum(float(part[0].nansum()) for part in shard) for shard in shards}
            if len(shard_sums) == 1:
                raise DataError(SAME_SHARDS)
            parts = [part for shard in shards for part in shard]
        if not parts:
            raise DataError("The loader gave no rows.")
        values, memberships, labels = zip(*parts, strict=True)
        check_same_labels(labels)
        joined = torch.cat([batch.to(self.device) for batch in values], 1)
        self.check_mask(joined.shape[1])
        membership = (
            torch.cat([batch.to(self.device) for batch in memberships])
            if self.table.data_groups
            else None
        )
        return Rows(
            self.table,
            joined,
            membership,
            self.notes,
            labels=labels[0],
            is_on_every_process=self.shared,
        )

    @property
    def notes(self) -> tuple[Note, ...]:
        return (*_loader_notes(self.batches), *(() if self.mask is None else (DEPENDENT_ROWS,)))

    def check_mask(self, row_count: int) -> None:
        """Raise `DataError` if a mask marks fewer than two rows in all the batches together."""
        if self.mask is not None:
            check_marked_count(row_count, 2)


def _refuse_imputations(first: Tensor, second: Tensor) -> None:
    """Raise `DataError` if two batches, (1, n, p), look like imputations of the same table.

    Stacking those would count each row twice. The agreement that chance gives is measured by
    shifting the second batch by one row.
    """
    if first.shape != second.shape or first.shape[1] < _LEAST_ROWS_TO_TELL:
        return
    agreement, by_chance = (
        (first == other).double().mean() for other in (second, second.roll(1, 1))
    )
    if agreement - by_chance > _AGREEMENT_OF_IMPUTATIONS * (1 - by_chance):
        raise DataError(
            "The first two tables agree in most of their cells, so they are not batches of one "
            "sample. If they are imputations, fit each and pass the results to torchsem.pool."
        )


def summed(partial: Tensor, shared: bool) -> Tensor:
    """A sum over this process's rows, extended to every process's if they are `shared`."""
    if shared:
        partial = partial.contiguous()
        dist.all_reduce(partial)
    return partial


def _loader_notes(loader: Any) -> Iterator[Note]:
    """Warning notes on rows that a DataLoader silently repeats or leaves out."""
    sampler = getattr(loader, "sampler", None)
    if isinstance(sampler, torch.utils.data.DistributedSampler):
        rows = len(sampler.dataset)  # type: ignore[arg-type]
        if sampler.total_size != rows:
            message = f"DistributedSampler gives {sampler.total_size} rows for a data set of {rows}"
            yield Note(
                f"{message}; shard with Subset to use each row once.",
                "uneven_shards",
                DataWarning,
                count=int(sampler.total_size),
                total=rows,
            )
    if getattr(loader, "drop_last", False):
        yield Note(
            "The loader has drop_last=True, so it may leave out rows.", "drop_last", DataWarning
        )
