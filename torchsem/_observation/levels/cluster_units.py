"""Clusters as the independent units of a likelihood: their numbers, and rough moments."""

from collections.abc import Container, Sequence

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._likelihood.rough_moments import pairwise_moments
from torchsem._likelihood.units import Units
from torchsem._moments.moments import Moments
from torchsem._spec.levels import plain_name
from torchsem._wording import option
from torchsem.errors import DataError


def cluster_numbers(rows: Rows) -> list[Tensor]:
    """For each group, its rows' clusters, numbered from 0."""
    assert rows.clusters is not None
    return [part.unique(return_inverse=True)[1] for part in rows.split(rows.clusters)]


def cluster_units(numbers: Sequence[Tensor], like: Tensor) -> Units:
    """One unit for each cluster, from `cluster_numbers`. `like` gives the dtype and the device."""
    sizes = [int(in_group.max()) + 1 for in_group in numbers]
    if min(sizes) < 2:
        raise DataError(f"{option('cluster')} needs at least two clusters in each group.")
    return Units.unweighted(sizes, like)


def variable_mask(rows: Rows, names: Container[str]) -> Tensor:
    """True for each of the variables, (p,), that is among `names`."""
    return rows.values.new_tensor([name in names for name in rows.table.observed]).bool()


def rough_level_moments(rows: Rows) -> Moments:
    """The moments of the clusters' means, and of the rows about those, for start values."""
    table = rows.table
    is_between = variable_mask(rows, table.between)
    is_split = variable_mask(rows, table.split)
    groups = []
    for (values,), clusters in zip(rows.by_group(), cluster_numbers(rows), strict=True):
        zeros = values.new_zeros(int(clusters.max()) + 1, values.shape[1])
        counts = zeros.index_add(0, clusters, (~values.isnan()).to(values))
        means = (zeros.index_add(0, clusters, values.nan_to_num()) / counts)[clusters]
        groups.append(torch.where(is_between, means, torch.where(is_split, values - means, values)))
    weights = [values.new_ones(len(values)) for values in groups]
    cov, means = pairwise_moments(groups, weights, [*map(plain_name, table.observed)]).tensors()
    return Moments(cov * (is_between[:, None] == is_between), means * ~is_split)
