"""Constant variables, which an exploratory fit leaves out. A network's dead units are such."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data.columns import named
from torchsem._moments.embedding import Embedding
from torchsem._notes import Note
from torchsem._spec.table import ParameterTable
from torchsem.errors import DataError


class Tolerance(NamedTuple):
    """Both are shares of the median variance."""

    negligible: float  # A variance up to this counts as none.
    stand_in: float  # The uniqueness that such a variable gets, so that Σ keeps its inverse.


@dataclass(frozen=True)
class Constants:
    """The variables that were left out, and how to put them back."""

    whole: ParameterTable
    table: ParameterTable  # without them
    is_kept: Tensor  # (p,)
    parameters: Embedding
    means: Tensor  # (G, p), of all the variables
    uniqueness: float
    are_exact: bool

    @staticmethod
    def among(
        table: ParameterTable, means: Tensor, variances: Tensor, tolerance: Tolerance
    ) -> "Constants | None":
        """From each group's moments, (G, p). None if there are none that may be left out."""
        largest = variances.amax(0)
        typical = float(largest[largest > 0].median().nan_to_num(1.0))
        is_constant = largest <= tolerance.negligible * typical
        if is_constant.any():
            optional = table.only_explored
            is_constant &= is_constant.new_tensor([name in optional for name in table.observed])
        if not is_constant.any():
            return None
        rest, indices = table.without(set(compress(table.observed, is_constant.tolist())))
        if any(len(block.items) <= len(block.factors) for block in rest.rotations):
            raise DataError(
                f"The column {named(table.observed, is_constant)} is constant, which leaves too "
                "few variables for the factors."
            )
        places = torch.tensor(indices, device=means.device)
        are_exact = not largest[is_constant].any()
        stand_in = tolerance.stand_in * typical
        others = _theta_of_constants(table, means, stand_in)
        parameters = Embedding(table.parameter_names, places, others, torch.nan)
        return Constants(table, rest, ~is_constant, parameters, means, stand_in, are_exact)

    @property
    def note(self) -> Note:
        what = "constant" if self.are_exact else "constant, or too small for this estimator to see"
        left_out = list(compress(self.whole.observed, (~self.is_kept).tolist()))
        return Note(
            f"{len(left_out)} of the variables are {what}, and were left out of the "
            f"fit: {named(self.whole.observed, ~self.is_kept)}. They get loadings of 0 and a "
            f"uniqueness of {self.uniqueness:.1e}.",
            "constant_variables",
            count=len(left_out),
            variables=left_out,
            uniqueness=self.uniqueness,
        )

    def by_variable(self, values: Tensor, filler: Tensor | float) -> Tensor:
        """(..., kept) to (..., p)."""
        whole = values.new_zeros(*values.shape[:-1], len(self.is_kept)) + filler
        whole[..., self.is_kept] = values
        return whole

    def cov(self, cov: Tensor, variance: float) -> Tensor:
        """With rows and columns for the constants, which have this variance."""
        whole = self.by_variable(self.by_variable(cov, 0).mT, 0)
        whole.diagonal(dim1=-2, dim2=-1)[..., ~self.is_kept] = variance
        return whole


def _theta_of_constants(table: ParameterTable, means: Tensor, uniqueness: float) -> Tensor:
    """The whole θ, (q,), if every variable were constant."""
    theta, by_group = [0.0] * table.size, means.tolist()
    number = {name: j for j, name in enumerate(table.observed)}
    for row in table.rows:
        if row.lhs in number and row.index >= 0:
            is_mean = row.op == "~1"
            theta[row.index] = by_group[row.group][number[row.lhs]] if is_mean else uniqueness
    return means.new_tensor(theta)
