"""Checks that sample moments can be fitted, and messages that say why they cannot.

The `is_` functions give a mask over a batch of B data sets. The `check_` functions take one data
set and raise `DataError`. G is the number of groups, n of rows and p of variables.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsem._data.columns import named
from torchsem._linalg.matrices import SINGULAR, correlation, diagonal, eigenvalues_exceed
from torchsem._moments.sample import Sample
from torchsem._notes import listing
from torchsem._spec.table import ParameterTable
from torchsem._wording import option
from torchsem.errors import DataError

_INDEFINITE = -1e-5  # An eigenvalue below this is more than rounding, even of a float32 matrix.
_MAX_VARIANCE = 1e150  # The product of two such variances is still finite.


class NoSaturatedModel(DataError):
    """The rows do not determine free means and covariances, though they may determine a model."""


def is_usable(sample: Sample) -> Tensor:
    """Which of the data sets `check_sample` would pass, (B,)."""
    cov = sample.moments.cov
    usable = sample.moments.flat().isfinite().flatten(1).all(1) & ~_is_asymmetric(sample)
    usable &= ((diagonal(cov) > 0) & (diagonal(cov) < _MAX_VARIANCE)).flatten(1).all(1)
    if any(stage.may_be_indefinite for stage in sample.stages) and sample.is_singular.any():
        usable &= eigenvalues_exceed(cov, _INDEFINITE).all(1)
    return usable


def check_sample(sample: Sample, table: ParameterTable) -> None:
    """Raise `DataError`, with the reason, if one data set's moments cannot be fitted."""
    if is_usable(sample):
        return
    for what, tensor in zip(("cov", "mean"), sample.moments.tensors(), strict=False):
        if sample.influence is None and (broken := ~tensor.isfinite().flatten(0, -2).all(0)).any():
            raise DataError(
                f"{what} has a missing or infinite value for {named(sample.names, broken)}."
            )
    for group, variances in enumerate(diagonal(sample.moments.cov[0])):
        check_variances(variances, sample.names, table.in_group(group))
    if _is_asymmetric(sample):
        raise DataError("cov is not symmetric. Give the full matrix, not one triangle.")
    raise DataError(
        "cov is not positive semidefinite, so no data have it as their covariance. Pairwise "
        f"deletion can cause this; {option('missing', 'two_stage')} on the rows does not."
    )


def _is_asymmetric(sample: Sample) -> Tensor:
    is_asymmetric = torch.zeros_like(sample.is_singular)
    for stage in sample.stages:
        is_asymmetric |= stage.is_asymmetric
    return is_asymmetric


def check_variances(variances: Tensor, names: Sequence[str], where: str = "") -> None:
    """Raise if a variance is 0, negative, NaN or huge. `where` is a phrase naming the group."""
    if (constant := variances == 0).any():
        raise DataError(f"The column {named(names, constant)} is constant{where}.")
    if (extreme := ~((variances > 0) & (variances < _MAX_VARIANCE))).any():
        raise DataError(
            f"The variance of {named(names, extreme)} is negative or out of range{where}."
        )


def dependent_columns(cov: Tensor, names: Sequence[str]) -> tuple[str, ...]:
    """The columns that take part in a linear dependence, in any of the (G, p, p) matrices."""
    values, vectors = torch.linalg.eigh(correlation(cov).nan_to_num())
    # A column's weight is the squared length of its projection on the null space.
    weight = (vectors.square() * (values < 2 * SINGULAR).unsqueeze(-2)).sum(-1).amax(0)
    return tuple(name for name, w in zip(names, weight.tolist(), strict=True) if w > 1e-10)


def why_singular(sample: Sample, with_names: bool = True) -> str:
    """A clause for a message, which says why the sample covariance is singular."""
    fewest = min(sample.counts)
    p = len(sample.names)
    if fewest <= p:
        return f"{fewest} rows are too few for {p} variables, so their covariance is singular"
    if not with_names:  # Finding them takes longer than some fits.
        return "the columns are linearly dependent"
    names = dependent_columns(sample.moments.cov[0], sample.names)
    return f"the columns {listing(names)} are linearly dependent"


def is_covered(values: Tensor, shares: Tensor) -> Tensor:
    """Whether every pair of columns is observed together, in each of B data sets.

    `values` is (B, n, p), with NaN where missing. Rows whose `shares`, (B, n), are 0 do not count.
    """
    seen = (~values.isnan()).to(values.dtype)
    return (seen.mT * shares.unsqueeze(1) @ seen > 0).flatten(1).all(1)


def check_pairs(together: Tensor, names: Sequence[str]) -> None:
    """Raise if a column is empty, or never observed with another. `together` counts each pair."""
    if (empty := diagonal(together) == 0).any():
        raise NoSaturatedModel(f"The column {names[int(empty.nonzero()[0])]!r} has no values.")
    if apart := (together == 0).triu().nonzero().tolist():
        pairs = listing(f"{names[i]} and {names[j]}" for i, j in apart)
        raise NoSaturatedModel(
            f"{pairs} are never observed together, so their covariance is unknown."
        )


def check_coverage(values: Tensor, names: Sequence[str]) -> None:
    """Raise if a column of the rows, (n, p), is empty, constant or never observed with another."""
    seen = (~values.isnan()).to(values.dtype)
    check_pairs(seen.mT @ seen, names)
    ranges = values.nan_to_num(-torch.inf).amax(0) - values.nan_to_num(torch.inf).amin(0)
    check_variances(ranges, names)
