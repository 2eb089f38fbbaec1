"""The moments of fixed predictors, which a likelihood is conditional on and so cannot estimate.

A search holds them at their rough start values. Standardised estimates and R² depend on them, so
the result gets the sample's own. θ has q elements, and a group has n rows of p variables.
"""

from torch import Tensor

from torchsem._likelihood.base import Likelihood
from torchsem._structure.layout import INTERCEPT


def with_predictor_moments(likelihood: Likelihood, theta: Tensor) -> Tensor:
    """θ, (q,), with the sample means and covariances of any fixed predictors."""
    structure = likelihood.structure
    table, layout = structure.table, structure.layout
    if likelihood.estimates_predictors or not table.fixed_predictors:
        return theta
    places = [table.observed.index(name) for name in table.fixed_predictors]
    means, covs = [], []
    groups = likelihood.rows.by_group()
    for (values,), weights in zip(groups, likelihood.weights_of_values(), strict=True):
        shares = weights[:, places] / weights[:, places].sum(0)
        means.append((shares * values[:, places]).sum(0))
        centred = values[:, places] - means[-1]
        covs.append((shares * centred).mT @ centred)
    theta = theta.clone()
    for index in table.predictor_indices:
        row = layout.first_rows[index]
        group = layout.group[row] if table.data_groups else 0
        first, second = places.index(layout.first[row]), places.index(layout.second[row])
        is_mean = layout.kind[row] == INTERCEPT
        theta[index] = means[group][first] if is_mean else covs[group][first, second]
    return theta
