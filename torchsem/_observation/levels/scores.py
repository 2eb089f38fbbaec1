"""Two-level factor scores: each factor's expected value, given all the rows of a cluster."""

import torch
from torch import Tensor

from torchsem._observation.levels.clusters import Clusters, Levels
from torchsem._observation.levels.posterior import Posterior
from torchsem._structure.structure import Matrices, Structure


def level_scores(
    structure: Structure, m: Matrices, group: int, rows: Tensor, clusters: Tensor
) -> Tensor:
    """Score one group's rows, (n, p), whose `clusters` are (n,). The result is (n, factors).

    A score is the factor's mean, plus its covariance with the variables times the gradient of the
    log-likelihood in their means: the row's own at level 1, and the cluster's at level 2. So the
    rows of a cluster share its scores at level 2.
    """
    table = structure.table
    cluster_of = clusters.unique(return_inverse=True)[1]
    levels = Levels.of(table.observed, table.between, rows.device)
    cov, mean = structure.moments(m)
    assert mean is not None
    data = Clusters(rows, cluster_of, levels, table.observed)
    posterior = Posterior(data, cov[group], mean[group], by_cluster=True)
    gradients = torch.zeros_like(rows)
    gradients[:, levels.within] = posterior.row_scores()
    gradients[:, levels.between] = posterior.s[cluster_of][:, levels.between_columns]
    scores = m.factor_means[group] + gradients @ m.cross_cov[group]
    return scores[:, : len(table.factors)]
