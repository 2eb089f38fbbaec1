"""Moments of more rows than one process holds: batch by batch, and across processes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsem._data.columns import as_frame, as_tensor, read_columns
from torchsem._data.influence import Rows
from torchsem._data.prepare import Recipe, centre, dropped_note, inspected
from torchsem._data.sample import Moments, Sample
from torchsem._data.standardise import scaling_influence
from torchsem._linalg.matrices import diagonal, outer
from torchsem._notes import Note
from torchsem.errors import DataError, DataWarning, OptionError, SEMError


def has_peers() -> bool:
    """Whether this process is one of several in a `torch.distributed` group."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class RunningMoments:
    """The mean and covariance of rows that arrive in batches, in memory of size p².

    Each batch is centred on its own mean before it is merged, so a large offset costs no
    accuracy. Everything is held in float64.

    >>> import torch
    >>> moments = RunningMoments(2)
    >>> for batch in torch.tensor([[0.0, 1], [2, 1], [4, 7], [6, 7]]).split(3):
    ...     _ = moments.update(batch)
    >>> moments.n, moments.cov().tolist()
    (4, [[5.0, 6.0], [6.0, 9.0]])
    """

    def __init__(self, variables: int, device: torch.device | str | None = None) -> None:
        self.n = 0
        self.mean = torch.zeros(variables, dtype=torch.float64, device=device)
        self._scatter = self.mean.new_zeros(variables, variables)

    def update(self, rows: Any) -> "RunningMoments":
        """Add a batch, (b, p)."""
        rows = as_tensor(rows, self.mean.device, "rows")
        if rows.ndim != 2 or rows.shape[1] != len(self.mean):
            raise DataError(f"rows must have shape (b, {len(self.mean)}), not {tuple(rows.shape)}.")
        if len(rows):
            centred, mean = centre(rows)
            if not mean.isfinite().all():
                raise DataError("rows has a missing or infinite value.")
            self._absorb(len(rows), mean, centred.mT @ centred)
        return self

    def merge(self, other: "RunningMoments") -> "RunningMoments":
        """Add the rows that another accumulator has seen."""
        if other.mean.shape != self.mean.shape:
            raise DataError(f"Cannot merge {len(other.mean)} variables into {len(self.mean)}.")
        self._absorb(other.n, other.mean.to(self.mean), other._scatter.to(self.mean))
        return self

    def _absorb(self, n: int, mean: Tensor, scatter: Tensor) -> None:
        if n:
            difference, share = mean - self.mean, n / (self.n + n)
            self._scatter = self._scatter + scatter + outer(difference * self.n * share, difference)
            self.mean = self.mean + difference * share
            self.n += n

    def all_reduce(self) -> "RunningMoments":
        """A new accumulator with the rows of every process; identical on all of them."""
        whole = RunningMoments(len(self.mean), self.mean.device)
        for part in self._gathered():
            whole.merge(part)
        return whole

    def _gathered(self) -> list["RunningMoments"]:
        if not has_peers():
            return [self]
        p = len(self.mean)
        packed = torch.cat([self.mean.new_tensor([self.n]), self.mean, self._scatter.flatten()])
        received = [torch.empty_like(packed) for _ in range(dist.get_world_size())]
        dist.all_gather(received, packed)
        parts = [RunningMoments(p, packed.device) for _ in received]
        for part, message in zip(parts, received, strict=True):
            part._absorb(int(message[0]), message[1 : p + 1], message[p + 1 :].view(p, p))
        return parts

    def cov(self, ddof: int = 0) -> Tensor:
        """The covariance matrix, divided by n − ddof."""
        if self.n < 2:
            raise DataError(f"A covariance needs two rows, and there are {self.n}.")
        return (self._scatter + self._scatter.mT) / (2 * (self.n - ddof))


def is_stream(data: Any) -> bool:
    """Whether `data` is a source of batches, such as a DataLoader, and not the rows themselves."""
    if isinstance(data, Tensor | list | tuple | str | bytes) or hasattr(data, "__array__"):
        return False
    return isinstance(data, Iterable) and as_frame(data) is None


def _complete_batches(
    loader: Iterable[Any], names: Sequence[str], device: torch.device
) -> Iterator[tuple[Tensor, int]]:
    """Each batch's complete rows, and how many rows it had."""
    for batch in loader:
        rows = read_columns(batch[0] if isinstance(batch, list | tuple) else batch, names, device)
        yield rows[~rows.isnan().any(1)], len(rows)


@dataclass
class StreamedRows:
    """Influence values from another pass over a loader."""

    loader: Iterable[Any] | None
    recipe: Recipe
    first_pass: RunningMoments  # this process's own rows
    center: Tensor
    scale: Tensor
    shared: bool

    @property
    def is_spent(self) -> bool:
        return self.loader is None

    def release(self) -> None:
        """Let go of the loader, which a result must not keep."""
        self.loader = None

    def blocks(self, size: int) -> Iterator[Rows]:
        if self.loader is None:
            raise DataError(
                "This needs another pass over the rows, and a result does not keep its loader. "
                "Fit the rows themselves, or their covariance with cov= for normal theory."
            )
        table = self.recipe.table
        first, n, drift = self.first_pass, 0, torch.zeros_like(self.center)
        for rows, _ in _complete_batches(self.loader, table.observed, self.center.device):
            n, drift = n + len(rows), drift + (rows - first.mean).sum(0)
            for block in (
                ((rows - self.center) / self.scale)[None].split(size, 1) if len(rows) else ()
            ):
                scaling = scaling_influence(block, table.means) if self.recipe.standardize else None
                yield Rows(block, True, scaling)
        allowed = 1e-6 * (n * diagonal(first._scatter)).sqrt() + 1e-13 * n * first.mean.abs()
        changed = n != first.n or bool((drift.abs() > allowed).any())
        if self.total(drift.new_tensor([changed])).item():
            raise DataError(
                "The second pass over the loader gave other rows than the first. Sandwich "
                'standard errors need the same rows twice; se="normal" needs one pass.'
            )

    def total(self, partial: Tensor) -> Tensor:
        if self.shared:
            partial = partial.contiguous()
            dist.all_reduce(partial)
        return partial


def sample_from_stream(
    loader: Iterable[Any], recipe: Recipe, device: torch.device, distributed: bool | None
) -> Sample:
    table = recipe.table
    if table.groups or table.ordered or recipe.keep_incomplete:
        raise OptionError("A loader cannot be combined with groups, ordered items or missing=.")
    shared = has_peers() and distributed is not False
    own, offered, failure = RunningMoments(len(table.observed), device), 0, None
    try:
        for rows, count in _complete_batches(loader, table.observed, device):
            own.update(rows)
            offered += count
    except SEMError as error:
        if not shared:
            raise
        failure = error  # Raised below, once the other processes have been told.
    whole = own
    if shared:
        tally = torch.tensor([offered, failure is not None], device=device)
        dist.all_reduce(tally)
        if tally[1]:
            raise failure or DataError("Another process found a fault in its rows.")
        offered, whole = int(tally[0]), own.all_reduce()
        _check_shards(own, whole)
    notes = list(_loader_notes(loader))
    if offered > whole.n:
        notes.append(dropped_note(offered - whole.n, offered, "missing values"))
    cov, mean, scale = whole.cov(recipe.ddof), whole.mean, torch.ones_like(whole.mean)
    if recipe.standardize:
        deviations = diagonal(whole.cov()).sqrt()
        scale = torch.where(deviations > 0, deviations, 1)
        cov, mean = cov / outer(scale), torch.zeros_like(mean)
    sample = Sample(
        table.observed,
        Moments(cov[None, None], mean[None, None] if table.means else None),
        (whole.n,),
        recipe.ddof,
        (StreamedRows(loader, recipe, own, whole.mean, scale, shared),),
        center=whole.mean[None],
        z_means=mean[None, None] if recipe.standardize else None,
        notes=tuple(notes),
    )
    return inspected(replace(sample, scale=scale), recipe)


def _check_shards(own: RunningMoments, whole: RunningMoments) -> None:
    """Refuse a loader that gives every process the same rows, which would inflate n."""
    same = whole.n == own.n * dist.get_world_size() and torch.allclose(
        own._scatter * dist.get_world_size(), whole._scatter, 1e-9, 0
    )
    votes = torch.tensor([int(same)], device=own.mean.device)
    dist.all_reduce(votes)
    if int(votes) == dist.get_world_size():
        raise DataError(
            "Every process read the same rows, so they would be counted more than once. Give "
            "each process its own shard, or pass distributed=False."
        )


def _loader_notes(loader: Any) -> Iterator[Note]:
    """Rows that a DataLoader repeats or leaves out without a word."""
    sampler = getattr(loader, "sampler", None)
    if isinstance(sampler, torch.utils.data.DistributedSampler):
        rows = len(sampler.dataset)  # type: ignore[arg-type]
        if sampler.total_size != rows:
            message = f"DistributedSampler gives {sampler.total_size} rows for a data set of {rows}"
            yield Note(f"{message}; shard with Subset to use each row once.", None, DataWarning)
    if getattr(loader, "drop_last", False):
        yield Note("The loader has drop_last=True, so it may leave out rows.", None, DataWarning)
