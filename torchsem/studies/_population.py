"""The population of a study: its true values, and data drawn from it."""

import zlib
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import correlation
from torchsem._notes import listing, warn_unused
from torchsem._observation import capabilities
from torchsem._observation.kinds import model_table, observation_of
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import Key, ParsedModel, key_of
from torchsem._spec.table import FIXED, ParameterTable
from torchsem._structure.bounds.admissibility import smallest_margin
from torchsem._structure.reported.report import defined, reported_rows
from torchsem._structure.structure import Structure
from torchsem.errors import SpecError
from torchsem.studies._config import Distribution
from torchsem.studies._products import product_columns, with_product_moments


def _check_drawable(parsed: ParsedModel) -> None:
    """Refuse what the drawn rows would not have, and warn of what changes nothing."""
    scale_factors = [x for x in parsed.parameters.values() if x.op == "~*~"]
    unsupported = {
        "'group:' blocks": parsed.blocks,
        "scale factors": scale_factors,
        "an efa() block": parsed.exploratory,
    }
    if present := [what for what, found in unsupported.items() if found]:
        raise SpecError(f"A study cannot draw from a population with {present[0]}.")
    for statement in (*parsed.definitions, *parsed.constraints):
        warn_unused(f"'{statement}' in the population", "it belongs in the model")


class Population:
    """Model text with a number on every loading and path.

    Covariances and means that it leaves out are 0. A variance that it leaves out is whatever
    makes its variable's total variance 1. A product such as `x:z` is the product of its columns.
    """

    def __init__(self, text: str) -> None:
        spec = ModelSpec(text)
        _check_drawable(spec.parsed)
        said = spec.parsed.parameters
        table = model_table(spec, identification="variance")
        observation_of(table).require(capabilities.STUDY_POPULATION)
        if vague := [
            table.name(i) for i, row in enumerate(table.rows) if row.key in said and row.index >= 0
        ]:
            raise SpecError(f"The population gives no value to {listing(vague)}. Write 0.5*name.")
        self.observed, self.products = table.observed, product_columns(spec.parsed)
        open_rows = [
            i
            for i, row in enumerate(table.rows)
            if row.is_variance and row.key not in said and row.lhs not in self.products
        ]
        rows = tuple(row._replace(index=FIXED) for row in table.rows)
        table = ParameterTable(table.observed, table.factors, rows, means=table.means)
        self._solve(table, open_rows)
        if self.products:  # The first pass gave their parts' moments.
            self._check_parts_come_first()
            self._solve(with_product_moments(table, self.products, self.cov, self.mean), open_rows)
        is_admissible = smallest_margin(self._structure, self._matrices) >= 0
        if not is_admissible or torch.linalg.cholesky_ex(self.cov)[1]:
            raise SpecError("The population's covariances are not positive definite.")

    def _solve(self, table: ParameterTable, open_rows: Sequence[int]) -> None:
        """Set the variances in `open_rows` so that their variables' totals are 1."""
        table = table.freed(open_rows)
        structure = self._structure = Structure(table, torch.device("cpu"))
        variables = structure.layout.first[list(open_rows)]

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
        cov, mean = structure.moments(self._matrices)
        self.cov, self.mean = cov[0], None if mean is None else mean[0]

    def _effects_of(self, product: str) -> Tensor:
        """On every observed variable, directly or not, (p,)."""
        return self._matrices.total_loadings[0, :, self._structure.layout.structural.index(product)]

    def _check_parts_come_first(self) -> None:
        parts = [self.observed.index(part) for pair in self.products.values() for part in pair]
        if causes := [name for name in self.products if self._effects_of(name)[parts].any()]:
            raise SpecError(
                f"In the population, {causes[0]} affects a part of a product. That cannot be drawn."
            )

    def truth(self, fitted: ParameterTable, scale: str) -> Tensor:
        """The value of each row of a fitted model; NaN for a variable that the population lacks."""
        table = self._structure.table
        values = reported_rows(self._structure, self._matrices, scale).tolist()
        known = {row.key: value for row, value in zip(table.rows, values, strict=True)}
        known |= self._moments_of_products(scale)
        names = {*table.observed, *table.factors, ""}
        found = [
            known.get(row.key, 0.0 if {row.lhs, row.rhs} <= names else np.nan)
            for row in fitted.rows
        ]
        rows = self.cov.new_tensor(found)
        return torch.cat([rows, *(value[None] for value in defined(fitted, rows))])

    def _moments_of_products(self, scale: str) -> dict[Key, float]:
        """A fitted model has these as free parameters, and the population by way of the parts."""
        cov, found = correlation(self.cov) if scale == "all" else self.cov, {}
        for product in self.products:
            own = self.observed.index(product)
            for other, value in zip(self.observed, cov[own].tolist(), strict=True):
                found[key_of(product, "~~", other)] = value
            if self.mean is not None:
                unit = self.cov[own, own].sqrt() if scale == "all" else 1
                found[product, "~1", ""] = float(self.mean[own] / unit)
        return found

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
        rows = rows if self.mean is None else rows + self.mean
        for product, parts in self.products.items():  # Each takes the place of its normal stand-in.
            first, second, drawn = (rows[..., self.observed.index(x)] for x in (*parts, product))
            rows = rows + (first * second - drawn).unsqueeze(-1) * self._effects_of(product)
        return rows

    def correlations(self, factors: Sequence[str]) -> dict[tuple[str, str], float]:
        """Of each pair of a fitted model's factors."""
        own, matrix = self._structure.table.factors, correlation(self._matrices.factor_cov[0])
        return {
            (a, b): float(matrix[own.index(a), own.index(b)]) if a in own and b in own else np.nan
            for a, b in combinations(factors, 2)
        }
