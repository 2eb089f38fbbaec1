"""The population of a study: its true values, and data drawn from it."""

import zlib
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import correlation
from torchsem._notes import listing
from torchsem._spec.defaults import build_table
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.table import ParameterTable
from torchsem._structure.bounds.admissibility import smallest_margin
from torchsem._structure.reported.report import defined, reported_rows
from torchsem._structure.structure import Structure
from torchsem.errors import SpecError
from torchsem.studies._config import Distribution


class Population:
    """Model text with a number on every loading and path.

    Covariances and means that it leaves out are 0. A variance that it leaves out is whatever
    makes its variable's total variance 1.
    """

    def __init__(self, text: str) -> None:
        spec = ModelSpec(text)
        said = spec.parsed.parameters
        table = build_table(spec, identification="variance")
        if vague := [
            table.name(i) for i, row in enumerate(table.rows) if row.key in said and row.index >= 0
        ]:
            raise SpecError(f"The population gives no value to {listing(vague)}. Write 0.5*name.")
        open_rows = [
            i for i, row in enumerate(table.rows) if row.is_variance and row.key not in said
        ]
        rows = tuple(row._replace(index=-1) for row in table.rows)
        table = ParameterTable(table.observed, table.factors, rows, means=table.means).freed(
            open_rows
        )
        structure = self._structure = Structure(table, torch.device("cpu"))
        variables = structure.layout.first[open_rows]

        def totals(theta: Tensor) -> Tensor:
            return structure.total_variances(structure.matrices(theta))[:, 0, variables]

        zero = structure.tensor(np.zeros((1, table.size)))
        theta = torch.linalg.solve_ex(autodiff_jacobian(totals, zero)[0], 1 - totals(zero)[0])[0]
        if not (theta >= 0).all():
            names = [
                n for n, value in zip(table.parameter_names, theta, strict=True) if not value >= 0
            ]
            raise SpecError(
                f"In the population, {listing(names)} would have to be negative "
                "for a total variance of 1."
            )
        self._matrices = structure.matrices(theta)
        cov, self.mean = (None if x is None else x[0] for x in structure.moments(self._matrices))
        assert cov is not None
        if smallest_margin(structure, self._matrices) < 0 or torch.linalg.cholesky_ex(cov)[1]:
            raise SpecError("The population's covariances are not positive definite.")
        self.cov, self.observed = cov, table.observed

    def truth(self, fitted: ParameterTable, scale: str) -> Tensor:
        """The value of each row of a fitted model; NaN for a variable that the population lacks."""
        table = self._structure.table
        values = reported_rows(self._structure, self._matrices, scale).tolist()
        known = {row.key: value for row, value in zip(table.rows, values, strict=True)}
        names = {*table.observed, *table.factors, ""}
        found = [
            known.get(row.key, 0.0 if {row.lhs, row.rhs} <= names else np.nan)
            for row in fitted.rows
        ]
        rows = self.cov.new_tensor(found)
        return torch.cat([rows, *(value[None] for value in defined(fitted, rows))])

    def draw(self, distribution: Distribution, n: int, replications: range, seed: int) -> Tensor:
        """(R, n, p). A replication's rows depend on nothing but these arguments."""
        shape, df, sets = (n, len(self.cov)), distribution.df or 0, []
        for replication in replications:
            rng = np.random.default_rng(
                [seed, zlib.crc32(str(distribution).encode()), n, replication]
            )
            if distribution.name == "skewed":
                sets.append((rng.chisquare(df, shape) - df) / np.sqrt(2 * df))
            else:
                spread = np.sqrt((df - 2) / rng.chisquare(df, (n, 1))) if df else 1
                sets.append(rng.standard_normal(shape) * spread)
        values, vectors = torch.linalg.eigh(self.cov)
        rows = torch.from_numpy(np.stack(sets)) @ (vectors * values.sqrt() @ vectors.mT)
        return rows if self.mean is None else rows + self.mean

    def correlations(self, factors: Sequence[str]) -> dict[tuple[str, str], float]:
        """Of each pair of a fitted model's factors."""
        own, matrix = self._structure.table.factors, correlation(self._matrices.factor_cov[0])
        return {
            (a, b): float(matrix[own.index(a), own.index(b)]) if a in own and b in own else np.nan
            for a, b in combinations(factors, 2)
        }
