"""The population of a study: its true values, and data drawn from it.

The population is a linear model of continuous variables, with G groups. The data's columns are made
from those variables: an ordered item is one cut at its thresholds, and a column at two levels is
the sum of two. Tensors have a dimension for the groups, except the public `cov` and `mean`.
"""

import math
import zlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import correlation
from torchsem._notes import listing, warn_unused
from torchsem._observation import capabilities
from torchsem._observation.kinds import model_table, observation_of
from torchsem._observation.products.structure import ProductStructure
from torchsem._spec.levels import BETWEEN, plain_name
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import Key, ParsedModel, key_of
from torchsem._spec.table import FIXED, ParameterTable, Row
from torchsem._structure.bounds.admissibility import smallest_margin
from torchsem._structure.reported.report import defined, reported_rows
from torchsem._structure.structure import Structure
from torchsem.errors import SpecError
from torchsem.studies._config import Distribution
from torchsem.studies._design import RowLabels
from torchsem.studies._products import Product, product_columns, with_product_moments


def _check_drawable(parsed: ParsedModel) -> None:
    """Refuse population syntax that cannot be simulated, and warn of statements without effect."""
    scale_factors = [parameter for parameter in parsed.parameters.values() if parameter.op == "~*~"]
    item_variances = [x for x in parsed.thresholded if (x, "~~", x) in parsed.parameters]
    unsupported = {
        "'group:' blocks. Give each group its value, as in c(0.5, 0.7)*x": parsed.blocks,
        "scale factors": scale_factors,
        "a variance for an ordered item. Its total variance is 1": item_variances,
        "an efa() block": parsed.exploratory,
    }
    if present := [what for what, statements in unsupported.items() if statements]:
        raise SpecError(f"A study cannot draw from a population with {present[0]}.")
    for statement in (*parsed.definitions, *parsed.constraints):
        warn_unused(f"'{statement}' in the population", "it belongs in the model")


def _thresholds_of(table: ParameterTable) -> dict[str, Tensor]:
    """Each ordered item's thresholds, (G, categories − 1)."""
    thresholds = {}
    for item in table.ordered:
        values = {(row.rhs, row.group): row.value for row in table.rows if row[:2] == (item, "|")}
        names = [f"t{k + 1}" for k in range(len(values) // table.group_count)]
        by_group = [[values.get((t, g), math.nan) for t in names] for g in range(table.group_count)]
        cuts = thresholds[item] = torch.tensor(by_group, dtype=torch.float64, device="cpu")
        if cuts.isnan().any() or (cuts.diff() <= 0).any():
            raise SpecError(
                f"In the population, the thresholds of {item} must be t1, t2 and so on, and rise."
            )
    return thresholds


def _at_level(table: ParameterTable, name: str) -> str:
    """A name with the suffix of level 2 if it is there, even if level 1 does not have it too."""
    return plain_name(name) + BETWEEN if name in table.between else name


def _parameter(table: ParameterTable, row: Row) -> tuple[Key, int]:
    """The key and the group that identify a row's parameter in any table."""
    return key_of(_at_level(table, row.lhs), row.op, _at_level(table, row.rhs)), row.group


def random_stream(distribution: Distribution, n: int, replication: int, seed: int) -> list[int]:
    """The seed of one data set's random numbers."""
    return [seed, zlib.crc32(str(distribution).encode()), n, replication]


def _noise(distribution: Distribution, shape: tuple[int, int], stream: list[int]) -> NDArray[Any]:
    """Independent rows of uncorrelated variables, each with mean 0 and variance 1."""
    rng = np.random.default_rng(stream)
    df = distribution.df or 0
    if distribution.name == "skewed":
        return (rng.chisquare(df, shape) - df) / np.sqrt(2 * df)
    spread = np.sqrt((df - 2) / rng.chisquare(df, (shape[0], 1))) if df else 1
    return rng.standard_normal(shape) * spread


class Population:
    """A population to draw from, given as model syntax with a number on every loading and path.

    Covariances and means that it leaves out are 0. A variance that it leaves out is whatever makes
    its variable's total variance 1, in each group and at each level. `options` are `SEMModule`'s,
    such as `groups`.

    Attributes:
        observed: The variables that `cov` and `mean` describe.
        columns: The data's columns. They are `observed`, unless there are two levels.
        cluster_columns: The columns that vary only between clusters.
        products: The columns that are products of two others, with those parts.
        thresholds: Each ordered item's thresholds, (G, categories − 1).
    """

    def __init__(self, text: str, **options: Any) -> None:
        spec = ModelSpec(text)
        _check_drawable(spec.parsed)
        stated = spec.parsed.parameters
        whole = model_table(spec, identification="variance", **options)
        observation_of(whole).require(capabilities.STUDY_POPULATION)
        # Only a fit needs a latent product's indicators.
        positions = [i for i, row in enumerate(whole.rows) if not whole.products.keys() & row[:3]]
        if without_value := [
            whole.name(i)
            for i in positions
            if whole.rows[i].key in stated and whole.rows[i].index >= 0
        ]:
            raise SpecError(
                f"The population gives no value to {listing(without_value)}. Write 0.5*name."
            )
        self.observed = tuple(name for name in whole.observed if name not in whole.products)
        self.columns = whole.columns
        self.cluster_columns = [name for name in self.columns if name in whole.between]
        self.products = product_columns(spec.parsed)
        self.thresholds = _thresholds_of(whole)
        self.has_levels = bool(whole.between)
        self.has_products = bool(self.products or whole.interactions)
        # Factors are drawn only if a product needs their values.
        self._drawn = (*self.observed, *(whole.factors if whole.interactions else ()))
        rows = (whole.rows[i]._replace(index=FIXED) for i in positions)
        table = ParameterTable(
            self.observed,
            whole.factors,
            tuple(row for row in rows if row.op != "|"),
            groups=whole.groups,
            means=whole.means,
            between=whole.between,
            interactions=whole.interactions,
        )
        self._complete(table, stated)
        self._check_admissible()

    def _complete(self, table: ParameterTable, stated: Collection[Key]) -> None:
        """Find the variances whose keys are not among the `stated`, and the products' moments."""
        latent_products = {name: parts for name, parts, _ in table.interactions}
        parts_by_name = self.products | latent_products
        unstated_variances = [
            i
            for i, row in enumerate(table.rows)
            if row.is_variance and row.key not in stated and row.lhs not in parts_by_name
        ]
        self._solve(table, unstated_variances)  # This first pass gives the parts' moments.
        self._products = []
        for name, (first, second) in parts_by_name.items():
            product = Product(name, (self._drawn.index(first), self._drawn.index(second)))
            is_latent = name in latent_products
            self._products.append(
                product.centred(self._covs[0], self._means[0]) if is_latent else product
            )
        if self._products:
            self._check_parts_come_first()
            table = with_product_moments(
                table, self._products, self._drawn, self._covs, self._means
            )
            self._solve(table, unstated_variances)

    def _solve(self, table: ParameterTable, open_rows: Sequence[int]) -> None:
        """Set the variances in `open_rows` so that their variables' total variances are 1.

        The totals are linear in those variances, so one linear solve finds them. This also sets the
        population's matrices, and the moments of the variables that are drawn.
        """
        table = table.freed(open_rows)
        structure_class = ProductStructure if table.interactions else Structure
        structure = self._structure = structure_class(table, torch.device("cpu"))
        groups = structure.layout.group[list(open_rows)]
        variables = structure.layout.first[list(open_rows)]

        def totals(theta: Tensor) -> Tensor:
            return structure.total_variances(structure.matrices(theta))[:, groups, variables]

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
        m = self._matrices = structure.matrices(theta)
        factors = slice(len(self._drawn) - len(self.observed))
        cross_cov = m.cross_cov[..., factors]
        of_observed = torch.cat([structure.covariance(m), cross_cov], -1)
        of_factors = torch.cat([cross_cov.mT, m.factor_cov[:, factors, factors]], -1)
        self._covs = torch.cat([of_observed, of_factors], -2)
        self._means = torch.zeros_like(self._covs[:, 0])
        if table.means:
            self._means = torch.cat([m.means, m.factor_means[:, factors]], -1)

    @property
    def cov(self) -> Tensor:
        """The covariance matrix of `observed`: (p, p), or (G, p, p) with groups."""
        p = len(self.observed)
        return self._covs[:, :p, :p].reshape(*self._structure.table.group_shape, p, p)

    @property
    def mean(self) -> Tensor | None:
        """The means of `observed`: (p,), or (G, p) with groups; None without a mean structure."""
        table = self._structure.table
        means = self._means[:, : len(self.observed)].reshape(*table.group_shape, -1)
        return means if table.means else None

    def _check_admissible(self) -> None:
        """Refuse impossible covariances. Only those between clusters may be singular."""
        between = self._structure.table.between
        within = [i for i, name in enumerate(self.observed) if name not in between]
        is_singular = torch.linalg.cholesky_ex(self._covs[:, within][:, :, within])[1].any()
        if is_singular or not smallest_margin(self._structure, self._matrices) >= 0:
            raise SpecError("The population's covariances are not positive definite.")

    def _effects_of(self, product: Product) -> Tensor:
        """The total effect of a product on each variable that is drawn, (G, variables)."""
        place = self._structure.layout.structural.index(product.name)
        on_observed = self._matrices.total_loadings[:, :, place]
        on_factors = self._matrices.effects[:, place]
        return torch.cat([on_observed, on_factors], -1)[:, : len(self._drawn)]

    def _check_parts_come_first(self) -> None:
        """Refuse a product that affects a part of any product, since the parts are drawn first."""
        parts = [part for product in self._products for part in product.parts]
        for product in self._products:
            if self._effects_of(product)[:, parts].any():
                raise SpecError(
                    f"In the population, {product.name} affects a part of a product. "
                    "That cannot be drawn."
                )

    # True values.

    def truth(self, fitted: ParameterTable, scale: str) -> Tensor:
        """The true values, on `scale`, of a fitted model's table rows and then its definitions.

        A parameter that the population lacks is 0, or NaN if it lacks one of the variables too.
        """
        table = self._structure.table
        values = reported_rows(self._structure, self._matrices, scale).tolist()
        known = {_parameter(table, row): x for row, x in zip(table.rows, values, strict=True)}
        for group in range(table.group_count):
            implied = self._moments_of_products(group, scale) | self._item_parameters(group)
            known |= {(key, group): value for key, value in implied.items()}
        names = {_at_level(table, name) for name in (*table.observed, *table.factors, "")}
        true_values = [
            known.get((key, group), 0.0 if {key[0], key[2]} <= names else np.nan)
            for key, group in (_parameter(fitted, row) for row in fitted.rows)
        ]
        rows = self._covs.new_tensor(true_values)
        return torch.cat([rows, *(value[None] for value in defined(fitted, rows))])

    def _item_parameters(self, group: int) -> dict[Key, float]:
        """The ordered items' thresholds and scale factors, which are the same on every scale."""
        parameters = {(item, "~*~", item): 1.0 for item in self.thresholds}
        for item, cuts in self.thresholds.items():
            parameters |= {(item, "|", f"t{k + 1}"): x for k, x in enumerate(cuts[group].tolist())}
        return parameters

    def _moments_of_products(self, group: int, scale: str) -> dict[Key, float]:
        """Each product column's covariances with the observed variables, and its mean.

        A fitted model has these as free parameters, while in the population they follow from the
        product's parts.
        """
        cov = correlation(self._covs[group]) if scale == "all" else self._covs[group]
        moments = {}
        for product in self.products:
            index = self.observed.index(product)
            for other, value in zip(self.observed, cov[index].tolist(), strict=False):
                moments[key_of(product, "~~", other)] = value
            if self._structure.has_means:
                unit = self._covs[group, index, index].sqrt() if scale == "all" else 1
                moments[product, "~1", ""] = float(self._means[group, index] / unit)
        return moments

    def correlations(self, fitted: ParameterTable) -> Tensor:
        """The true correlations of a model's factors, (G, r, r); NaN for a factor that it adds."""
        table = self._structure.table
        known = [_at_level(table, name) for name in table.factors]
        wanted = (_at_level(fitted, name) for name in fitted.factors)
        places = [known.index(name) if name in known else -1 for name in wanted]
        matrices = correlation(self._matrices.factor_cov)
        padded = torch.nn.functional.pad(matrices, (0, 1, 0, 1), value=math.nan)
        return padded[:, places][:, :, places]

    # Data.

    def draw(
        self,
        distribution: Distribution,
        n: int,
        replications: range,
        seed: int,
        labels: RowLabels | None = None,
    ) -> Tensor:
        """Draw one data set for each replication, (replications, n, columns).

        A data set depends only on the seed, the distribution, n and the replication's number.
        `labels` are needed with groups or two levels. An ordered item comes as the number of its
        category, from 0.
        """
        row_groups, clusters = labels or RowLabels.of(n)
        # With two levels, each cluster has a draw of its own after those of the rows.
        groups = torch.from_numpy(row_groups)
        if clusters is not None:
            groups = torch.cat([groups, groups[np.unique(clusters, return_index=True)[1]]])
        shape = (len(groups), len(self._drawn))
        streams = (random_stream(distribution, n, number, seed) for number in replications)
        draws = torch.from_numpy(np.stack([_noise(distribution, shape, x) for x in streams]))
        for group in range(len(self._covs)):
            draws[:, groups == group] = self._variables(group, draws[:, groups == group])
        if clusters is None:
            return draws[..., : len(self.observed)]
        columns = draws.new_zeros(len(draws), n, len(self.columns))
        for index, name in enumerate(self.observed):
            source = n + clusters if name in self._structure.table.between else slice(n)
            columns[..., self.columns.index(plain_name(name))] += draws[:, source, index]
        return columns

    def _variables(self, group: int, noise: Tensor) -> Tensor:
        """Turn standardised `noise`, (..., variables), into values of one group's variables."""
        values, vectors = torch.linalg.eigh(self._covs[group])
        rows = noise @ (vectors * values.clamp(min=0).sqrt() @ vectors.mT) + self._means[group]
        for product in self._products:  # Each takes the place of its normal stand-in.
            change = product.values(rows) - rows[..., self._drawn.index(product.name)]
            rows = rows + change.unsqueeze(-1) * self._effects_of(product)[group]
        for item, cuts in self.thresholds.items():
            index = self.observed.index(item)
            rows[..., index] = (rows[..., index, None] > cuts[group]).sum(-1)
        return rows
