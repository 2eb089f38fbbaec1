"""The factors of both levels, expected from all the rows of a cluster."""

import torch
from torch import Tensor

from torchsem._observation.levels.clusters import Clusters, Levels
from torchsem._observation.levels.posterior import Posterior
from torchsem._structure.structure import Matrices, Structure


def level_scores(
    structure: Structure, m: Matrices, group: int, x: Tensor, clusters: Tensor
) -> Tensor:
    """(n, factors) for one group's rows. Each row has its cluster's scores at level 2.

    A score is the factor's mean, plus its covariance with the variables times the gradient of the
    log-likelihood in their means: the row's own at level 1, and the cluster's at level 2.
    """
    table, cluster_of = structure.table, clusters.unique(return_inverse=True)[1]
    levels = Levels.of(table.observed, table.between, x.device)
    cov, mean = structure.moments(m)
    assert mean is not None
    data = Clusters(x, cluster_of, levels, table.observed)
    at = Posterior(data, cov[group], mean[group], by_cluster=True)
    gradients = torch.zeros_like(x)
    gradients[:, levels.within] = at.row_scores()
    gradients[:, levels.between] = at.s[cluster_of][:, levels.between_columns]
    found = m.factor_means[group] + gradients @ m.cross_cov[group]
    return found[:, : len(table.factors)]
