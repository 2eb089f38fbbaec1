"""The training loss of a two-level model, whose independent units are clusters and not rows.

The observation model summarises each group's clusters as a `ClusteredBatch`, which gives their
moments and their distance from the model's.
"""

from typing import Any

import torch
from torch import Tensor

from torchsem._data.design import read_clusters
from torchsem._data.masks import MarkedRows, check_marked_count, named_mask
from torchsem._moments.moments import Moments
from torchsem._observation.base import ClusteredBatch
from torchsem._runtime import working_dtype
from torchsem._state.module import ModelParts
from torchsem._torch_state import is_traced
from torchsem._training.batch_moments import Total
from torchsem._training.features import checked_clusters, features, membership_of
from torchsem.errors import DataError, OptionError


def clustered_batches(
    model: ModelParts, data: Any, group: Any, cluster: Any, mask: Any, total: Total | None
) -> list[ClusteredBatch]:
    """Read a batch, and return a summary of the clusters in each of the model's groups.

    `data`, `group`, `cluster` and `mask` are the user's arguments. `total`, if given, sums over the
    processes, and so pools their batches.
    """
    table = model.structure.table
    if is_traced():
        raise OptionError("The number of clusters depends on the data, so it cannot be traced.")
    if mask is not None:
        marked = MarkedRows(data, named_mask(data, mask), table.columns)
        check_marked_count(marked.count, 0 if total else 2)
        data = marked.data
        group, cluster = marked.select(group, "group"), marked.select(cluster, "cluster")
    x = features(model, data)
    if x.ndim != 2:
        raise DataError("With cluster=, x must be one batch, (rows, p), or come with a mask.")
    if isinstance(data, dict) and isinstance(cluster, str) and cluster in data:
        cluster = data[cluster]
    clusters = read_clusters(data, cluster, len(x), x.device)
    clusters = checked_clusters(model.observation, clusters, "A batch")
    assert clusters is not None
    membership = membership_of(data, group, table.groups, len(x), x.device)
    if membership is None:
        membership = torch.zeros_like(clusters)
    elif (membership < 0).any():
        raise DataError("group= has missing labels.")
    x = x.to(working_dtype(x.device))
    in_groups = (membership == index for index in range(table.group_count))
    batches = [
        model.observation.clustered_batch(x[rows], clusters[rows], total) for rows in in_groups
    ]
    if not any(batch.count > 1 for batch in batches):
        raise DataError("A covariance between clusters needs two of them, and the batch has fewer.")
    return batches


def clustered_loss(model: ModelParts, batches: list[ClusteredBatch]) -> Tensor:
    """The mean of the groups' distances from the model, weighted by their numbers of clusters.

    A group with fewer than two clusters adds nothing.
    """
    matrices, hooked_cov = model.hooked_matrices()
    cov, mean = model.structure.moments(matrices)
    implied = Moments(cov if hooked_cov is None else hooked_cov.view_as(cov), mean)
    terms = [
        batch.count * batch.distance(implied.select(group))
        for group, batch in enumerate(batches)
        if batch.count > 1
    ]
    return torch.stack(terms).sum() / sum(batch.count for batch in batches)
