"""Standard errors of two-level factor scores: each factor's deviation, given all a cluster's rows.

Let Φ be a level's factor covariances and C their covariances with its variables. With A, P and T as
in `posterior`, the factors' covariances given the rows are

    at level 1    Φ − C(A − ATA)Cᵀ
    at level 2    Φ − CPCᵀ
"""

import torch
from torch import Tensor

from torchsem._distributions.scores import standard_errors_from
from torchsem._linalg.matrices import diagonal
from torchsem._observation.levels.clusters import Clusters, Levels
from torchsem._observation.levels.posterior import Posterior
from torchsem._structure.structure import Matrices, Structure


def level_score_errors(
    structure: Structure, m: Matrices, group: int, rows: Tensor, clusters: Tensor
) -> Tensor:
    """The standard errors, (n, factors), of `level_scores` for the same arguments."""
    table = structure.table
    count = len(table.factors)
    cluster_of = clusters.unique(return_inverse=True)[1]
    levels = Levels.of(table.observed, table.between, rows.device)
    cov, mean = structure.moments(m)
    assert mean is not None
    data = Clusters(rows, cluster_of, levels, table.observed)
    posterior = Posterior(data, cov[group], mean[group], by_cluster=True)
    # Rows share their errors if they have the same missing values and the same kind of cluster.
    kinds_and_patterns = torch.stack([data.cells.kind_of[cluster_of], data.pattern_of])
    (kinds, patterns), case_of_row = kinds_and_patterns.unique(dim=1, return_inverse=True)
    cross_cov = m.cross_cov[group, :, :count]
    within, between = cross_cov[levels.within], cross_cov[levels.between]
    weights = posterior.a[patterns] @ within
    precision = posterior.p[:, levels.between_columns][..., levels.between_columns]
    explained = (weights * (within - posterior.t[kinds] @ weights)).sum(1)
    explained = explained + (precision @ between * between).sum(1)[kinds]
    factor_variances = diagonal(m.factor_cov[group])[:count]
    return standard_errors_from(factor_variances - explained, factor_variances)[case_of_row]
