"""Products of observed variables in a study's population, such as `x:z`.

For normal x and z with means a and b, xz = bx + az + d. The remainder d is uncorrelated with every
normal variable, and the theorem of Isserlis (1918) gives its moments. So a linear model in which
the product is regressed on its parts has the right means and covariances.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchsem._spec.parsed import ParsedModel
from torchsem._spec.table import FIXED, ParameterTable, Row
from torchsem.errors import SpecError

Products = Mapping[str, tuple[str, str]]


def product_columns(parsed: ParsedModel) -> Products:
    """Each product of the population, with its two parts."""
    products = {}
    for name in (name for name in parsed.observed if ":" in name):
        parts = name.split(":")
        if len(parts) > 2 or not set(parts) <= set(parsed.observed):
            raise SpecError(f"In the population, {name} must be a product of two of its variables.")
        if name not in parsed.exogenous:
            raise SpecError(
                f"In the population, {name} follows from its parts, so it can only be a predictor."
            )
        products[name] = (parts[0], parts[1])
    return products


def with_product_moments(
    table: ParameterTable, products: Products, cov: Tensor, mean: Tensor | None
) -> ParameterTable:
    """Set the paths, intercepts and covariances that give each product its true moments.

    `cov` and `mean` are the observed variables' moments, of which only the parts' are read. The
    table's rows keep their positions, and new paths go at the end.
    """
    index_of = table.observed.index
    means = (torch.zeros(len(cov)) if mean is None else mean).tolist()
    values: dict[tuple[str, str, str], float] = {}
    for name, (first, second) in products.items():
        i, j = index_of(first), index_of(second)
        values[name, "~", first] = means[j]
        values[name, "~", second] = means[i] * (2 if i == j else 1)
        values[name, "~1", ""] = float(cov[i, j]) - means[i] * means[j]
    for a, b in combinations_with_replacement(products, 2):
        i, j, k, m = map(index_of, (*products[a], *products[b]))
        values[a, "~~", b] = float(cov[i, k] * cov[j, m] + cov[i, m] * cov[j, k])
    by_key = {Row(*cell, 0, FIXED).key: value for cell, value in values.items()}
    rows = [row._replace(value=by_key.pop(row.key, row.value)) for row in table.rows]
    paths = [Row(*key, 0, FIXED, value) for key, value in by_key.items() if key[1] == "~"]
    return replace(table, rows=(*rows, *paths))
