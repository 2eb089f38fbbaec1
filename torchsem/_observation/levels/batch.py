"""A training batch of clusters, in closed form and with the gradient kept.

For J clusters of sizes nⱼ and n rows in all, let S_W be the pooled covariance within clusters,
with divisor n − J, and S_M the covariance of the clusters' means, with divisor J. With h the mean
of 1 / nⱼ, these estimate

    Σ_W    and    Σ_B + h Σ_W

Both are semidefinite however few the clusters are, which an estimate of Σ_B alone is not. So the
loss compares these two. Level 1 counts n / J − 1 times, as it does in a fit.
"""

import torch
from torch import Tensor

from torchsem._linalg.distance.bures import distance
from torchsem._moments.moments import Moments
from torchsem._observation.base import SumOverProcesses
from torchsem._observation.levels.clusters import Levels, summed


class BatchOfClusters:
    """One group's rows of the model's variables, (n, p), with each row's cluster, (n,).

    `total` sums a tensor over several processes, each of which must hold whole clusters. A column
    that is only at level 2 counts by its mean in each cluster.
    """

    def __init__(
        self, variables: Tensor, clusters: Tensor, levels: Levels, total: SumOverProcesses | None
    ) -> None:
        total = total or torch.clone
        self._levels = levels
        columns = variables[:, levels.means]
        _, cluster_of, sizes = clusters.unique(return_inverse=True, return_counts=True)
        sizes = sizes.to(columns.dtype)
        cluster_means = summed(columns, cluster_of, len(sizes)) / sizes.unsqueeze(1)
        within = (columns - cluster_means[cluster_of])[:, : len(levels.within)]

        self.count = total(torch.ones_like(sizes).sum())
        divisor = self.count.clamp(min=1)
        degrees_within = total(sizes.sum()) - self.count
        self._weight_of_level_1 = degrees_within / divisor
        self._mean_inverse_size = total(sizes.reciprocal().sum()) / divisor
        self._cov_within = total(within.mT @ within) / degrees_within.clamp(min=1)
        self._mean = total(cluster_means.sum(0)) / divisor
        centred_means = cluster_means - self._mean
        self._cov_of_means = total(centred_means.mT @ centred_means) / divisor

    def _noise_in_means(self, cov_within: Tensor) -> Tensor:
        """h Σ_W, padded with zeros for the columns that are only at level 2."""
        extra = len(self._mean) - len(cov_within)
        return torch.nn.functional.pad(self._mean_inverse_size * cov_within, (0, extra, 0, extra))

    def moments(self) -> Moments:
        """S_W and S_M − h S_W as the blocks of one matrix, with the means."""
        between = self._cov_of_means - self._noise_in_means(self._cov_within)
        return Moments(
            self._levels.joined(self._cov_within, between), self._levels.spread_means(self._mean)
        )

    def distance(self, implied: Moments) -> Tensor:
        assert implied.mean is not None
        within, between = self._levels.blocks(implied.cov)
        return (
            self._weight_of_level_1 * distance(self._cov_within, within)
            + distance(self._cov_of_means, between + self._noise_in_means(within))
            + (self._mean - implied.mean[self._levels.means]).square().sum()
        )
