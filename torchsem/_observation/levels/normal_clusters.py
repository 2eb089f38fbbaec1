"""The normal likelihood of clusters, which needs no saturated two-level model."""

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._likelihood.base import Likelihood
from torchsem._observation.levels.clusters import Clusters, Levels
from torchsem._observation.levels.posterior import Posterior
from torchsem._structure.structure import Structure


class NormalClusters(Likelihood):
    """The units are the clusters, sorted by group and then by their numbers."""

    def __init__(self, structure: Structure, rows: Rows) -> None:
        super().__init__(structure)
        assert rows.clusters is not None
        table = structure.table
        levels = Levels.of(table.observed, table.between, structure.device)
        self._by_group = [
            Clusters(values[0], clusters.unique(return_inverse=True)[1], levels, table.observed)
            for values, clusters in zip(rows.by_group(), rows.split(rows.clusters), strict=True)
        ]

    def of_units(self, theta: Tensor) -> Tensor:
        cov, mean = self.structure.implied(theta).tensors()
        return torch.cat(
            [
                Posterior(clusters, cov[group], mean[group], by_cluster=True).log_likelihoods()
                for group, clusters in enumerate(self._by_group)
            ]
        )
