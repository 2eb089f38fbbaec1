"""From what a user passes to `fit` or `fit_batch`, to a sample."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsem._data import prepare
from torchsem._data.columns import as_frame, as_tensor, read_columns, read_groups
from torchsem._data.prepare import Recipe
from torchsem._data.sample import Sample
from torchsem._data.streaming import is_stream, sample_from_stream
from torchsem._structure.structure import Structure
from torchsem.errors import DataError, OptionError


def read_sample(
    recipe: Recipe,
    device: torch.device,
    data: Any,
    cov: Any,
    mean: Any,
    n: Any,
    group: Any,
    distributed: bool | None,
) -> tuple[Sample, list[Tensor] | None]:
    """The sample, and each group's rows if they are in memory."""
    check_source(data, cov, mean, n, group)
    table = recipe.table
    if cov is not None:
        matrix = prepare.read_covariance(cov, table.observed, device)
        vector = None if mean is None else prepare.read_mean(mean, table.observed, device)
        sample = prepare.sample_from_moments(matrix, vector, n, recipe)
        return prepare.inspected_moments(sample, recipe), None
    if is_stream(data) or distributed:
        return sample_from_stream(
            data if is_stream(data) else [data], recipe, device, distributed
        ), None
    values = read_columns(data, table.observed, device, table.ordered)
    membership = read_groups(data, group, table.groups, len(values), device)
    parts, notes = prepare.usable_rows(values, membership, recipe)
    sample = prepare.sample_from_rows(parts, recipe)
    return replace(sample, notes=(*notes, *sample.notes)) if notes else sample, parts


def check_source(data: Any, cov: Any, mean: Any, n: Any, group: Any) -> None:
    if (data is None) == (cov is None):
        raise DataError("Give either the rows of data, or cov= and n=.")
    if cov is None and (n is not None or mean is not None):
        raise DataError("n= and mean= go with cov=; with data they come from the rows.")
    if cov is not None and group is not None:
        raise DataError(
            "group= goes with data; with cov=, give one matrix and one n for each group."
        )


@dataclass(frozen=True)
class Source:
    """A batch as the user gave it: rows (B, n, p), or covariances with means and n."""

    values: Tensor
    membership: Tensor | None = None
    mean: Tensor | None = None
    n: Any = None
    is_rows: bool = True

    @staticmethod
    def read(structure: Structure, data: Any, cov: Any, mean: Any, n: Any, group: Any) -> "Source":
        check_source(data, cov, mean, n, group)
        table, device = structure.table, structure.device
        if table.ordered:
            raise OptionError(
                "Ordered items cannot be fitted in a batch; call fit on each data set."
            )
        if cov is not None:
            vector = None if mean is None else prepare.read_mean(mean, table.observed, device)
            source = Source(
                prepare.read_covariance(cov, table.observed, device), None, vector, n, False
            )
        else:
            if isinstance(data, list | tuple) and data and as_frame(data[0]) is not None:
                data = [read_columns(frame, table.observed, device) for frame in data]
            values = as_tensor(data, device)
            if values.ndim != 3 or values.shape[2] != structure.p:
                raise DataError(
                    f"data must have shape (B, n, {structure.p}), not {tuple(values.shape)}."
                )
            source = Source(values, read_groups(None, group, table.groups, values.shape[1], device))
            if source.membership is not None and (source.membership < 0).any():
                raise DataError("group= has missing labels.")
            if min(part.shape[1] for part in source._parts(slice(0), table.group_count)) < 2:
                raise DataError("A covariance needs two rows, in every group.")
        if source.values.ndim < 3 or not len(source.values):
            raise DataError(
                f"A batch needs at least one member; its shape is {tuple(source.values.shape)}."
            )
        if source.mean is not None and source.mean.shape != source.values.shape[:-1]:
            raise DataError(f"mean must have shape {tuple(source.values.shape[:-1])}.")
        return source

    def _parts(self, members: slice | Tensor, groups: int) -> list[Tensor]:
        rows = self.values[members]
        return (
            [rows]
            if self.membership is None
            else [rows[:, self.membership == g] for g in range(groups)]
        )

    def sample(self, members: slice | Tensor, recipe: prepare.Recipe) -> Sample:
        if self.is_rows:
            return prepare.sample_from_rows(
                self._parts(members, recipe.table.group_count), recipe, checked=False
            )
        mean = None if self.mean is None else self.mean[members]
        return prepare.sample_from_moments(self.values[members], mean, self.n, recipe, batched=True)
