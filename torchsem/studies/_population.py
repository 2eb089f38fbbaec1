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
    """Refuse population syntax that cannot be simulated, and warn of statements without effect."""
    scale_factors = [parameter for parameter in parsed.parameters.values() if parameter.op == "~*~"]
    unsupported = {
        "'group:' blocks": parsed.blocks,
        "scale factors": scale_factors,
        "an efa() block": parsed.exploratory,
    }
    if present := [what for what, statements in unsupported.items() if statements]:
        raise SpecError(f"A study cannot draw from a population with {present[0]}.")
    for statement in (*parsed.definitions, *parsed.constraints):
        warn_unused(f"'{statement}' in the population", "it belongs in the model")


class Population:
    """A population to draw from, given as model syntax with a number on every loading and path.

    Covariances and means that it leaves out are 0. A variance that it leaves out is whatever
    makes its variable's total variance 1. A product such as `x:z` is the product of its columns.
    """

    def __init__(self, text: str) -> None:
        spec = ModelSpec(text)
        _check_drawable(spec.parsed)
        stated = spec.parsed.parameters
        table = model_table(spec, identification="variance")
        observation_of(table).require(capabilities.STUDY_POPULATION)
        if without_value := [
            table.name(i)
            for i, row in enumerate(table.rows)
            if row.key in stated and row.index >= 0
        ]:
            raise SpecError(
                f"The population gives no value to {listing(without_value)}. Write 0.5*name."
            )
        self.observed = table.observed
        self.products = product_columns(spec.parsed)
        unstated_variances = [
            i
            for i, row in enumerate(table.rows)
            if row.is_variance and row.key not in stated and row.lhs not in self.products
        ]
        rows = tuple(row._replace(index=FIXED) for row in table.rows)
        table = ParameterTable(table.observed, table.factors, rows, means=table.means)
        self._solve(table, unstated_variances)
        if self.products:  # The first pass gave their parts' moments.
            self._check_parts_come_first()
            self._solve(
                with_product_moments(table, self.products, self.cov, self.mean), unstated_variances
            )
        is_admissible = smallest_margin(self._structure, self._matrices) >= 0
        if not is_admissible or torch.linalg.cholesky_ex(self.cov)[1]:
            raise SpecError("The population's covariances are not positive definite.")

    def _solve(self, table: ParameterTable, open_rows: Sequence[int]) -> None:
        """Set the variances in `open_rows` so that their variables' total variances are 1.

        The totals are linear in those variances, so one linear solve finds them. This also sets the
        population's matrices, `cov` and `mean`.
        """
        table = table.freed(open_rows)
        structure = self._structure = Structure(table, torch.device("cpu"))
        variables = structure.layout.first[list(open_rows)]

        def totals(theta: Tensor) -> Tensor:
            return structure.total_variances(structure.matrices(theta))[:, 0, variables]

        zero = structure.tensor(np.zeros((1, table.size)))
        theta = torch.linalg.solve_ex(autodiff_jacobian(totals, zero)[0], 1 - totals(zero)[0])[0]
        if not (theta >= 0).all():
            names = [
                name
                for name, value in zip(table.parameter_names, theta, strict=True)
                if not value >= 0
            ]
            raise SpecError(
                f"In the population, {listing(names)} would have to be negative "
                "for a total variance of 1."
            )
        self._matrices = structure.matrices(theta)
        cov, mean = structure.moments(self._matrices)
        self.cov, self.mean = cov[0], None if mean is None else mean[0]

    def _effects_of(self, product: str) -> Tensor:
        """The total effect of a product on each observed variable, (p,)."""
        return self._matrices.total_loadings[0, :, self._structure.layout.structural.index(product)]

    def _check_parts_come_first(self) -> None:
        """Refuse a product that affects a part of any product, since the parts are drawn first."""
        parts = [self.observed.index(part) for pair in self.products.values() for part in pair]
        if causes := [name for name in self.products if self._effects_of(name)[parts].any()]:
            raise SpecError(
                f"In the population, {causes[0]} affects a part of a product. That cannot be drawn."
            )

    def truth(self, fitted: ParameterTable, scale: str) -> Tensor:
        """The true values, on `scale`, of a fitted model's table rows and then its definitions.

        A parameter that the population lacks is 0, or NaN if it lacks one of the variables too.
        """
        table = self._structure.table
        values = reported_rows(self._structure, self._matrices, scale).tolist()
        known = {row.key: value for row, value in zip(table.rows, values, strict=True)}
        known |= self._moments_of_products(scale)
        names = {*table.observed, *table.factors, ""}
        true_values = [
            known.get(row.key, 0.0 if {row.lhs, row.rhs} <= names else np.nan)
            for row in fitted.rows
        ]
        rows = self.cov.new_tensor(true_values)
        return torch.cat([rows, *(value[None] for value in defined(fitted, rows))])

    def _moments_of_products(self, scale: str) -> dict[Key, float]:
        """Each product's covariances with the observed variables, and its mean, by parameter key.

        A fitted model has these as free parameters, while in the population they follow from the
        product's parts.
        """
        cov = correlation(self.cov) if scale == "all" else self.cov
        moments = {}
        for product in self.products:
            index = self.observed.index(product)
            for other, value in zip(self.observed, cov[index].tolist(), strict=True):
                moments[key_of(product, "~~", other)] = value
            if self.mean is not None:
                unit = self.cov[index, index].sqrt() if scale == "all" else 1
                moments[product, "~1", ""] = float(self.mean[index] / unit)
        return moments

    def draw(self, distribution: Distribution, n: int, replications: range, seed: int) -> Tensor:
        """Draw one data set for each replication, (replications, n, p).

        A data set depends only on the seed, the distribution, n and the replication's number.
        """
        shape = (n, len(self.cov))
        df = distribution.df or 0
        data_sets = []
        for replication in replications:
            rng = np.random.default_rng(
                [seed, zlib.crc32(str(distribution).encode()), n, replication]
            )
            if distribution.name == "skewed":
                data_sets.append((rng.chisquare(df, shape) - df) / np.sqrt(2 * df))
            else:
                spread = np.sqrt((df - 2) / rng.chisquare(df, (n, 1))) if df else 1
                data_sets.append(rng.standard_normal(shape) * spread)
        values, vectors = torch.linalg.eigh(self.cov)
        rows = torch.from_numpy(np.stack(data_sets)) @ (vectors * values.sqrt() @ vectors.mT)
        rows = rows if self.mean is None else rows + self.mean
        for product, parts in self.products.items():  # Each takes the place of its normal stand-in.
            first, second, drawn = (
                rows[..., self.observed.index(name)] for name in (*parts, product)
            )
            rows = rows + (first * second - drawn).unsqueeze(-1) * self._effects_of(product)
        return rows

    def correlations(self, factors: Sequence[str]) -> dict[tuple[str, str], float]:
        """The true correlation of each pair of `factors`; NaN if the population lacks either."""
        known = self._structure.table.factors
        matrix = correlation(self._matrices.factor_cov[0])
        return {
            (a, b): float(matrix[known.index(a), known.index(b)])
            if a in known and b in known
            else np.nan
            for a, b in combinations(factors, 2)
        }
