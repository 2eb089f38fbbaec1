"""Constant variables, such as a network's dead units, which an exploratory fit leaves out.

The results are then padded back to all p variables. G is the number of groups, θ the q free
parameters, and Σ the implied covariance matrix.
"""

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
    """How nearly constant variables are treated. Both fields are shares of the median variance."""

    negligible: float  # A variance up to this counts as none.
    stand_in: float  # The uniqueness that such a variable gets, so that Σ keeps its inverse.


@dataclass(frozen=True)
class Constants:
    """The variables that were left out, and how to put them back."""

    whole: ParameterTable  # the model with all its variables
    table: ParameterTable  # the model without the constants
    is_kept: Tensor  # (p,)
    parameters: Embedding  # the smaller model's θ within the whole model's
    means: Tensor  # (G, p), of all the variables
    uniqueness: float  # what each constant is given
    are_exact: bool  # whether their variances are exactly 0, and not just negligible

    @staticmethod
    def among(
        table: ParameterTable, means: Tensor, variances: Tensor, tolerance: Tolerance
    ) -> "Constants | None":
        """Find the constants from each group's means and variances, (G, p), or return None.

        A variable is left out if its variance is negligible in every group, and the model uses it
        only as an indicator of exploratory factors.
        """
        largest = variances.amax(0)
        typical = float(largest[largest > 0].median().nan_to_num(1.0))
        is_constant = largest <= tolerance.negligible * typical
        if is_constant.any():
            optional = table.only_explored
            is_constant &= is_constant.new_tensor([name in optional for name in table.observed])
        if not is_constant.any():
            return None
        reduced_table, indices = table.without(set(compress(table.observed, is_constant.tolist())))
        if any(len(block.items) <= len(block.factors) for block in reduced_table.rotations):
            raise DataError(
                f"The column {named(table.observed, is_constant)} is constant, which leaves too "
                "few variables for the factors."
            )
        places = torch.tensor(indices, device=means.device)
        are_exact = not largest[is_constant].any()
        stand_in = tolerance.stand_in * typical
        others = _theta_of_constants(table, means, stand_in)
        parameters = Embedding(table.parameter_names, places, others, torch.nan)
        return Constants(table, reduced_table, ~is_constant, parameters, means, stand_in, are_exact)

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
        """Expand values of the kept variables to (..., p), with `filler` for the constants."""
        whole = values.new_zeros(*values.shape[:-1], len(self.is_kept)) + filler
        whole[..., self.is_kept] = values
        return whole

    def cov(self, cov: Tensor, variance: float) -> Tensor:
        """Expand a covariance matrix to (..., p, p), with uncorrelated constants of `variance`."""
        whole = self.by_variable(self.by_variable(cov, 0).mT, 0)
        whole.diagonal(dim1=-2, dim2=-1)[..., ~self.is_kept] = variance
        return whole


def _theta_of_constants(table: ParameterTable, means: Tensor, uniqueness: float) -> Tensor:
    """The whole θ, (q,), if every variable were constant."""
    theta = [0.0] * table.size
    by_group = means.tolist()
    column_of = {name: j for j, name in enumerate(table.observed)}
    for row in table.rows:
        if row.lhs in column_of and row.index >= 0:
            is_mean = row.op == "~1"
            theta[row.index] = by_group[row.group][column_of[row.lhs]] if is_mean else uniqueness
    return means.new_tensor(theta)
