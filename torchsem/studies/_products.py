"""Products in a study's population, such as `x:z`, of observed variables or of factors.

For normal x and z with means a and b, xz = bx + az + d. The remainder d is uncorrelated with every
normal variable, and the theorem of Isserlis (1918) gives its moments. So a linear model in which
the product is regressed on its parts has the right means and covariances.

As in a fitted model, a product of two observed variables is not centred. A product with a factor is
measured from its parts' means in the first group, and has a mean of 0 there.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

from torch import Tensor

from torchsem._spec.parsed import ParsedModel
from torchsem._spec.table import FIXED, ParameterTable, Row
from torchsem.errors import SpecError


class Product(NamedTuple):
    """The variable (first − origins[0]) · (second − origins[1]) − offset.

    `parts` holds the positions of the two variables among those that are drawn.
    """

    name: str
    parts: tuple[int, int]
    origins: tuple[float, float] = (0.0, 0.0)
    offset: float = 0.0

    def centred(self, cov: Tensor, mean: Tensor) -> "Product":
        """The product that is centred in a group with these moments."""
        i, j = self.parts
        return self._replace(origins=(float(mean[i]), float(mean[j])), offset=float(cov[i, j]))

    def values(self, rows: Tensor) -> Tensor:
        """The product in each row of (..., variables)."""
        first = rows[..., self.parts[0]] - self.origins[0]
        second = rows[..., self.parts[1]] - self.origins[1]
        return first * second - self.offset


def product_columns(parsed: ParsedModel) -> dict[str, tuple[str, str]]:
    """Each product of two observed variables in the population, with its two parts."""
    products = {}
    for name in (name for name in parsed.observed if ":" in name):
        if parsed.between:
            raise SpecError(f"A study cannot draw a product, such as {name}, with two levels.")
        parts = name.split(":")
        if len(parts) > 2 or not set(parts) <= set(parsed.observed):
            raise SpecError(f"In the population, {name} must be a product of two of its variables.")
        if name not in parsed.exogenous:
            raise SpecError(
                f"In the population, {name} follows from its parts, so it can only be a predictor."
            )
        if parsed.thresholded.intersection(parts):
            raise SpecError(f"A study cannot draw {name}, a product with an ordered item.")
        products[name] = (parts[0], parts[1])
    return products


def with_product_moments(
    table: ParameterTable,
    products: Sequence[Product],
    names: Sequence[str],
    covs: Tensor,
    means: Tensor,
) -> ParameterTable:
    """Set the paths, intercepts and covariances that give each product its true moments.

    `covs` and `means` are each group's moments of the variables `names`, of which only the parts'
    are read. The table's rows keep their positions, and new ones go at the end.
    """
    values: dict[tuple[str, str, str, int], float] = {}
    for group, (cov, mean) in enumerate(zip(covs.tolist(), means.tolist(), strict=True)):
        for name, (i, j), origins, offset in products:
            first_shift = mean[i] - origins[0]
            second_shift = mean[j] - origins[1]
            values[name, "~", names[i], group] = second_shift
            values[name, "~", names[j], group] = first_shift * (2 if i == j else 1)
            if table.means:
                # This gives the product a mean of cov + first_shift · second_shift − offset.
                values[name, "~1", "", group] = (
                    cov[i][j] - first_shift * mean[j] - second_shift * origins[0] - offset
                )
        for one, other in combinations_with_replacement(products, 2):
            i, j, k, m = (*one.parts, *other.parts)
            values[one.name, "~~", other.name, group] = (
                cov[i][k] * cov[j][m] + cov[i][m] * cov[j][k]
            )
    new_rows = (Row(*cell, FIXED, value) for cell, value in values.items())
    by_key = {(row.key, row.group): row for row in new_rows}
    rows = [row._replace(value=by_key.pop((row.key, row.group), row).value) for row in table.rows]
    return replace(table, rows=(*rows, *by_key.values()))
