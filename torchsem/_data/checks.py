"""Faults in data that are legal arrays but cannot give an honest fit."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsem._data.columns import named
from torchsem._linalg.matrices import correlation, eye_like, finite_or_identity
from torchsem._notes import listing
from torchsem.errors import DataError

# An eigenvalue of the correlation matrix below this counts as an exact linear dependence.
SINGULAR = 1e-11
# Further below zero than this, it is more than rounding, even of a float32 matrix.
INDEFINITE = -1e-5


def eigenvalues_exceed(cov: Tensor, level: float) -> Tensor:
    """Whether every eigenvalue of the correlation matrix is above `level`."""
    unit, finite = finite_or_identity(correlation(cov))
    return finite & (torch.linalg.cholesky_ex(unit - level * eye_like(unit))[1] == 0)


def dependent_columns(cov: Tensor, names: Sequence[str]) -> tuple[str, ...]:
    """The columns that take part in a linear dependence, in any of the (G, p, p) matrices."""
    if eigenvalues_exceed(cov, SINGULAR).all():
        return ()
    values, vectors = torch.linalg.eigh(correlation(cov))
    weight = (vectors.square() * (values < 2 * SINGULAR).unsqueeze(-2)).sum(-1).amax(0)
    return tuple(name for name, w in zip(names, weight.tolist(), strict=True) if w > 1e-10)


def describe_dependence(names: Sequence[str], counts: Sequence[int], p: int) -> str:
    if min(counts) <= p:
        return f"{min(counts)} rows are too few for {p} variables, so their covariance is singular"
    return f"the columns {listing(names)} are linearly dependent"


def check_variances(variances: Tensor, names: Sequence[str], where: str = "") -> None:
    if bool(((variances > 0) & (variances < 1e150)).all()):
        return
    if (constant := variances == 0).any():
        raise DataError(f"The column {named(names, constant)} is constant{where}.")
    extreme = ~((variances > 0) & (variances < 1e150))
    raise DataError(f"The variance of {named(names, extreme)} is negative or out of range{where}.")


def check_not_a_covariance(values: Tensor) -> None:
    square = values.shape[0] == values.shape[1] > 1
    if (
        square
        and bool((values.diagonal() > 0).all())
        and torch.allclose(values, values.mT, 1e-4, 0)
    ):
        raise DataError(
            "The data are square and symmetric, like a covariance matrix. If they are one, "
            "pass it as fit(cov=..., n=...)."
        )
