"""Read the covariance matrices and means (the moments) that a user gives in place of rows.

B is the number of data sets, G of groups and p of observed variables. `names` are the model's
variables, in its order.
"""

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
from torchsem._wording import option
from torchsem.errors import DataError


@dataclass(frozen=True)
class GivenMoments:
    """The moments of B data sets with G groups. Only their shapes have been checked."""

    table: ParameterTable
    cov: Tensor  # (B, G, p, p)
    mean: Tensor  # (B, G, p); zeros if none were given
    counts: tuple[int, ...]  # the number of rows in each group
    has_mean: bool = True

    def __len__(self) -> int:
        return len(self.cov)

    def select(self, data_sets: Tensor | slice) -> "GivenMoments":
        """The data sets at these positions of the batch."""
        return replace(self, cov=self.cov[data_sets], mean=self.mean[data_sets])

    def with_columns(self, kept: Tensor, table: ParameterTable) -> "GivenMoments":
        """Only the `kept` variables, with the parameter table of the model for those."""
        cov = self.cov[..., kept, :][..., kept]
        return replace(self, table=table, cov=cov, mean=self.mean[..., kept])

    def means_and_variances(self) -> tuple[Tensor, Tensor]:
        """The first data set's means and absolute variances, each (G, p)."""
        return self.mean[0], diagonal(self.cov[0]).abs()


def read_covariance(cov: Any, names: Sequence[str], device: torch.device) -> Tensor:
    """Covariance matrices, given whole or as lower triangles, as a tensor (..., p, p).

    A matrix with named columns is put in the order of `names`. That is done last, since a triangle
    can be mirrored only in its own order.
    """
    if isinstance(cov, list | tuple) and [_length(row) for row in cov] == [*range(1, len(cov) + 1)]:
        cov = [[*row, *[math.nan] * (len(cov) - len(row))] for row in cov]
    if isinstance(cov, list | tuple) and cov and as_frame(cov[0]) is not None:
        return torch.stack([read_covariance(matrix, names, device) for matrix in cov])
    if (frame := as_frame(cov)) is not None:
        has_numbered_rows = frame.index.dtype.kind in "iu" and len(frame) == frame.shape[1]
        labels = (frame.columns if has_numbered_rows else frame.index).tolist()
        # Every name must be a column: `frame_values` would make up "a:b" by multiplying two.
        locate(frame.columns.tolist(), names)
        in_given_order = [names[k] for k in np.argsort(locate(labels, names, "row"))]
        cov = frame_values(frame.iloc[locate(labels, in_given_order, "row")], in_given_order)
        places = locate(in_given_order, names)
        return _mirrored(as_tensor(cov, device, "cov"))[places][:, places]
    return _mirrored(as_tensor(cov, device, "cov"))


def _length(row: Any) -> int:
    return len(row) if isinstance(row, list | tuple) else 0


def _mirrored(cov: Tensor) -> Tensor:
    """Fill in the upper triangle from the lower if it holds only NaN or 0."""
    if cov.ndim < 2 or cov.shape[-1] != cov.shape[-2] or cov.nan_to_num().triu(1).any():
        return cov
    return cov.tril() + cov.tril(-1).mT


def read_mean(mean: Any, names: Sequence[str], device: torch.device) -> Tensor:
    """Means as a tensor (..., p). A Series or DataFrame is put in the order of `names`."""
    if isinstance(mean, list | tuple) and mean and hasattr(mean[0], "iloc"):
        return torch.stack([read_mean(vector, names, device) for vector in mean])
    if hasattr(mean, "iloc"):
        is_table = mean.ndim == 2
        mean = frame_values(mean, names) if is_table else mean.iloc[locate(list(mean.index), names)]
    return as_tensor(mean, device, "mean")


def variable_names(given: Any) -> list[list[Any]]:
    """The variable names of each given matrix or vector of means, or [] if any lacks names."""
    parts = given if isinstance(given, list | tuple) else [given]
    parts = [part if hasattr(part, "iloc") else as_frame(part) for part in parts]
    return [] if any(part is None for part in parts) else [part.axes[-1].tolist() for part in parts]


def read_moments(
    cov: Any, mean: Any, names: Sequence[str], device: torch.device, keep_tensors: bool = False
) -> tuple[Tensor, Tensor | None]:
    """The covariances (..., p, p) and any means (..., p), in the order of `names`.

    If only one of the two has names, the other is taken to be in the same order. With
    `keep_tensors`, a tensor is not converted, and so stays in its autograd graph.
    """
    keeps_cov = keep_tensors and isinstance(cov, Tensor)
    keeps_mean = keep_tensors and isinstance(mean, Tensor)
    matrices = cov if keeps_cov else read_covariance(cov, names, device)
    if mean is None:
        return matrices, None
    means = mean if keeps_mean else read_mean(mean, names, device)
    cov_names = variable_names(cov)
    mean_names = variable_names(mean)
    if cov_names and not mean_names and means.ndim > 0:
        means = _reordered(means, cov_names, names)
    if mean_names and not cov_names and matrices.ndim > 1:
        matrices = _reordered(_reordered(matrices, mean_names, names).mT, mean_names, names).mT
    return matrices, means


def _reordered(values: Tensor, orders: list[list[Any]], names: Sequence[str]) -> Tensor:
    """`values` with the last dimension put in the order of `names`.

    `orders` holds the present order: one list of names, or one for each entry of the first
    dimension. If the lengths differ, as when means come with a matrix of more variables than the
    model's, `values` is taken to be in the order of `names` already.
    """
    if len(orders) not in (1, len(values)) or any(
        len(order) != values.shape[-1] for order in orders
    ):
        return values
    if len(orders) == 1:
        return values[..., locate(orders[0], names)]
    return torch.stack(
        [part[..., locate(order, names)] for part, order in zip(values, orders, strict=True)]
    )


def given_moments(
    cov: Tensor, mean: Tensor | None, n: Any, table: ParameterTable, batched: bool
) -> GivenMoments:
    """Check the shapes of the moments and the row counts `n`, and add any B and G dimensions.

    `batched` says that the first dimension counts data sets. A group dimension comes next, if the
    model has groups.
    """
    p = len(table.observed)
    groups = table.group_shape
    wanted = (*cov.shape[:batched], *groups, p, p)
    if cov.shape != wanted:
        shown = ("B",) * batched + (*groups, p, p)
        raise DataError(f"cov must have shape {shown}, not {tuple(cov.shape)}.".replace("'", ""))
    if mean is None and table.means:
        raise DataError(
            f"The model has means, so {option('cov')} needs mean= beside it; or build it with "
            f"{option('means', False)}."
        )
    # A single fit accepts means that it does not model, and keeps them to centre new rows.
    if mean is not None and batched and not table.means:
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
    """The argument `n` as one whole number of rows for each group."""
    if n is None:
        raise DataError(
            f"{option('cov')} needs {option('n')}, the number of rows it was computed from."
        )
    given = n.tolist() if hasattr(n, "tolist") else n
    counts = list(given) if isinstance(given, list | tuple) else [given]
    counts = [
        int(count) if isinstance(count, float) and count.is_integer() else count for count in counts
    ]
    if len(counts) != groups:
        raise DataError(f"n must give one count for each of the model's {groups} group(s).")
    for count in counts:
        check_count("n", count, 2)
    return tuple(counts)
