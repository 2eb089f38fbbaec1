"""Covariance matrices and means that a user gives in place of rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._data.columns import as_frame, as_tensor, frame_values, locate
from torchsem._linalg.matrices import diagonal
from torchsem._notes import check_count
from torchsem._spec.table import ParameterTable
from torchsem.errors import DataError


@dataclass(frozen=True)
class GivenMoments:
    """The moments of B data sets with G groups. Only their shapes have been checked."""

    table: ParameterTable
    cov: Tensor  # (B, G, p, p)
    mean: Tensor  # (B, G, p); zeros if none were given
    counts: tuple[int, ...]
    has_mean: bool = True

    def __len__(self) -> int:
        return len(self.cov)

    def select(self, members: Tensor | slice) -> "GivenMoments":
        return replace(self, cov=self.cov[members], mean=self.mean[members])

    def with_columns(self, kept: Tensor, table: ParameterTable) -> "GivenMoments":
        cov = self.cov[..., kept, :][..., kept]
        return replace(self, table=table, cov=cov, mean=self.mean[..., kept])

    def means_and_variances(self) -> tuple[Tensor, Tensor]:
        """Of one data set, (G, p)."""
        return self.mean[0], diagonal(self.cov[0]).abs()


def read_covariance(cov: Any, names: Sequence[str], device: torch.device) -> Tensor:
    """A tensor (..., p, p), also from a lower triangle. Labelled ones get the model's order."""
    if isinstance(cov, list | tuple) and [_length(row) for row in cov] == [*range(1, len(cov) + 1)]:
        cov = [[*row, *[math.nan] * (len(cov) - len(row))] for row in cov]
    if isinstance(cov, list | tuple) and cov and as_frame(cov[0]) is not None:
        return torch.stack([read_covariance(one, names, device) for one in cov])
    if (frame := as_frame(cov)) is not None:
        numbered = frame.index.dtype.kind in "iu" and len(frame) == frame.shape[1]
        labels = (frame.columns if numbered else frame.index).tolist()
        locate(frame.columns.tolist(), names)  # A product's moments cannot be made from these.
        in_file_order = [names[k] for k in np.argsort(locate(labels, names, "row"))]
        cov = frame_values(frame.iloc[locate(labels, in_file_order, "row")], in_file_order)
        places = locate(in_file_order, names)
        return _mirrored(as_tensor(cov, device, "cov"))[places][:, places]
    return _mirrored(as_tensor(cov, device, "cov"))


def _length(row: Any) -> int:
    return len(row) if isinstance(row, list | tuple) else 0


def _mirrored(cov: Tensor) -> Tensor:
    """The whole matrix, if all above its diagonal is NaN or 0."""
    if cov.ndim < 2 or cov.shape[-1] != cov.shape[-2] or cov.nan_to_num().triu(1).any():
        return cov
    return cov.tril() + cov.tril(-1).mT


def read_mean(mean: Any, names: Sequence[str], device: torch.device) -> Tensor:
    if isinstance(mean, list | tuple) and mean and hasattr(mean[0], "iloc"):
        return torch.stack([read_mean(one, names, device) for one in mean])
    if hasattr(mean, "iloc"):
        is_table = mean.ndim == 2
        mean = frame_values(mean, names) if is_table else mean.iloc[locate(list(mean.index), names)]
    return as_tensor(mean, device, "mean")


def variable_names(given: Any) -> list[list[Any]]:
    """Of each matrix or vector of means; none if they have no names."""
    parts = given if isinstance(given, list | tuple) else [given]
    parts = [x if hasattr(x, "iloc") else as_frame(x) for x in parts]
    return [] if any(x is None for x in parts) else [x.axes[-1].tolist() for x in parts]


def read_moments(
    cov: Any, mean: Any, names: Sequence[str], device: torch.device, keep_tensors: bool = False
) -> tuple[Tensor, Tensor | None]:
    """In the order of `names`. If only one of the two has names, the other is in its order.

    With `keep_tensors`, a tensor stays as it is, and so in its graph.
    """
    is_kept = [keep_tensors and isinstance(x, Tensor) for x in (cov, mean)]
    matrices = cov if is_kept[0] else read_covariance(cov, names, device)
    if mean is None:
        return matrices, None
    means = mean if is_kept[1] else read_mean(mean, names, device)
    of_cov, of_mean = variable_names(cov), variable_names(mean)
    if of_cov and not of_mean and means.ndim > 0:
        means = _reordered(means, of_cov, names)
    if of_mean and not of_cov and matrices.ndim > 1:
        matrices = _reordered(_reordered(matrices, of_mean, names).mT, of_mean, names).mT
    return matrices, means


def _reordered(values: Tensor, orders: list[list[Any]], names: Sequence[str]) -> Tensor:
    """The last dimension in the order of `names`, from one order or one for each of the first.

    If the lengths differ, as beside a larger matrix, it is in the order of `names` already.
    """
    if len(orders) not in (1, len(values)) or any(len(x) != values.shape[-1] for x in orders):
        return values
    if len(orders) == 1:
        return values[..., locate(orders[0], names)]
    return torch.stack([x[..., locate(own, names)] for x, own in zip(values, orders, strict=True)])


def given_moments(
    cov: Tensor, mean: Tensor | None, n: Any, table: ParameterTable, batched: bool
) -> GivenMoments:
    p, groups = len(table.observed), table.group_shape
    wanted = (*cov.shape[:batched], *groups, p, p)
    if cov.shape != wanted:
        shown = ("B",) * batched + (*groups, p, p)
        raise DataError(f"cov must have shape {shown}, not {tuple(cov.shape)}.".replace("'", ""))
    if mean is None and table.means:
        raise DataError(
            "The model has means, so cov= needs mean= beside it; or build it with means=False."
        )
    if mean is not None and batched and not table.means:  # One fit keeps it to centre new rows.
        raise DataError(
            "The model has no mean structure to fit mean= to; build it with means=True."
        )
    if mean is not None and not table.means and not mean.isfinite().all():
        raise DataError("mean has a missing or infinite value.")
    if mean is not None and mean.shape != wanted[:-1]:
        raise DataError(f"mean must have shape {wanted[:-1]}, not {tuple(mean.shape)}.")
    cov = cov.reshape(-1, table.group_count, p, p)
    means = torch.zeros_like(cov[..., 0]) if mean is None else mean.reshape(cov.shape[:-1])
    return GivenMoments(table, cov, means, _counts(n, table.group_count), mean is not None)


def _counts(n: Any, groups: int) -> tuple[int, ...]:
    if n is None:
        raise DataError("cov= needs n=, the number of rows it was computed from.")
    given = n.tolist() if hasattr(n, "tolist") else n
    counts = list(given) if isinstance(given, list | tuple) else [given]
    counts = [int(c) if isinstance(c, float) and c.is_integer() else c for c in counts]
    if len(counts) != groups:
        raise DataError(f"n must give one count for each of the model's {groups} group(s).")
    for count in counts:
        check_count("n", count, 2)
    return tuple(counts)
