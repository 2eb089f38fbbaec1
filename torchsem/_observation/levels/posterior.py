"""The two-level likelihood at one Σ_W, Σ_B and μ, by way of each cluster's own effect.

A row is y = μ + b + e, where its cluster's b has covariance Σ_B and e has Σ_W. Let A be the inverse
of Σ_W on a row's observed cells, padded with zeros, and D the inverse of the sum of a cluster's A.
The weighted mean v = D Σ Ay is μ + b with noise of covariance D, and the rest of the rows does not
depend on b. So with P = (Σ_B + D)⁻¹ and s = P(v − μ), a cluster's deviance is

    Σ [(y − v)ᵀA(y − v) − log |A|] − log |D| − log |P| + (v − μ)ᵀs

Given the rows, μ + b has mean v − Ds and covariance T = D − DPD. A variable of level 2 alone
joins v as it is, without noise.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsem._linalg.cholesky import inverse_on
from torchsem._linalg.matrices import outer
from torchsem._moments.moments import Moments
from torchsem._observation.levels.clusters import Clusters, summed
from torchsem._runtime import BLOCK_NUMBERS


def _each_times(matrices: Tensor, which: Tensor, vectors: Tensor) -> Tensor:
    if len(matrices) == 1:
        return vectors @ matrices[0].mT
    return (matrices.index_select(0, which) * vectors.unsqueeze(1)).sum(-1)


class Posterior:
    """`cov` and `mean` are the model's, for its p variables.

    The scores of rows and clusters need `by_cluster`. Sums over the clusters are quicker without.
    """

    def __init__(
        self, data: Clusters, cov: Tensor, mean: Tensor, *, by_cluster: bool = False
    ) -> None:
        self.cells = cells = data.cells if by_cluster else data.condensed
        (within, between), w = data.levels.blocks(cov), len(data.levels.within)
        self.data, self._w, extra = data, w, len(between) - w
        self.a, of_rows = inverse_on(within, data.patterns)
        self.d, of_sums = inverse_on(data.by_kind(self.a), data.kind_seen[:, :w])
        noise = torch.nn.functional.pad(self.d, (0, extra, 0, extra))
        self.p, of_clusters = inverse_on(between + noise, data.kind_seen)
        self.t = self.d - self.d @ self.p[:, :w, :w] @ self.d
        self._pattern_logdets, self._kind_logdets = of_rows, of_sums + of_clusters
        pulled = _each_times(self.a, cells.patterns, cells.means * cells.sizes[:, None])
        sums = summed(pulled, cells.clusters, len(cells.kind_of))
        self.v = _each_times(self.d, cells.kind_of, sums)
        residuals = torch.cat([self.v, cells.upper], 1) + data.origin - mean[data.levels.means]
        self.s = _each_times(self.p, cells.kind_of, residuals)
        self._weighted_residuals = residuals * cells.weights.unsqueeze(1)

    @cached_property
    def effects(self) -> Tensor:
        """Each cluster's expected μ + b, less the data's origin."""
        return self.v - _each_times(self.d, self.cells.kind_of, self.s[:, : self._w])

    def scatters(self, about: Tensor) -> Tensor:
        """Of each pattern's rows, about a point for each cluster."""
        data, cells = self.data, self.cells
        shifts = cells.means - about[cells.clusters]
        weighted = shifts * (cells.sizes * cells.weights[cells.clusters]).unsqueeze(1)
        if len(data.patterns) == 1:
            return data.scatters + weighted.mT @ shifts
        return data.scatters.index_add(0, cells.patterns, outer(weighted, shifts))

    def value(self) -> Tensor:
        """The mean deviance of a cluster."""
        within = (self.a * self.scatters(self.v)).sum()
        between = (self._weighted_residuals * self.s).sum()
        logdets = self._pattern_logdets @ self.data.pattern_counts.to(within)
        logdets = logdets + self._kind_logdets @ self.data.kind_counts
        return (logdets + within + between) / self.data.count

    def log_likelihoods(self) -> Tensor:
        """Each cluster's log-likelihood, with its constant. It needs `by_cluster`."""
        data, log_two_pi = self.data, math.log(2 * math.pi)
        about_mean = data.rows - self.v[data.cluster_of]
        of_rows = (_each_times(self.a, data.pattern_of, about_mean) * about_mean).sum(1)
        by_pattern = self._pattern_logdets + log_two_pi * data.patterns.to(of_rows).sum(1)
        deviances = (
            summed(of_rows + by_pattern[data.pattern_of], data.cluster_of, data.count)
            + self._kind_logdets[self.cells.kind_of]
            + (self._weighted_residuals * self.s).sum(1)
            + log_two_pi * data.seen[:, self._w :].to(of_rows).sum(1)
        )
        return -deviances / 2

    def gradients(self) -> tuple[Tensor, Tensor, Tensor]:
        """In Σ_W, Σ_B and the columns' means."""
        data, a = self.data, self.a
        expected = self.scatters(self.effects) + data.by_pattern(self.t)
        in_within = (a * data.pattern_counts[:, None, None] - a @ expected @ a).sum(0)
        weighted = self.s.mT * (self.cells.weights / data.count)
        return in_within / data.count, self.mean_precision - weighted @ self.s, -2 * weighted.sum(1)

    @property
    def mean_precision(self) -> Tensor:
        return torch.tensordot(self.data.kind_counts / self.data.count, self.p, 1)

    def gradient(self) -> Moments:
        """`gradients`, in the model's moments."""
        (in_within, in_between, in_mean), levels = self.gradients(), self.data.levels
        return Moments(levels.joined(in_within, in_between), levels.spread_means(in_mean))

    def row_scores(self) -> Tensor:
        """A(y − μ − b) at the expected b, for each row."""
        data, size = self.data, max(1, BLOCK_NUMBERS // self._w**2)
        residuals = (data.rows - self.effects[data.cluster_of]).split(size)
        pairs = zip(data.pattern_of.split(size), residuals, strict=True)
        return torch.cat([_each_times(self.a, *pair) for pair in pairs])

    def cluster_scores(self) -> Tensor:
        """Each cluster's log-likelihood gradient in the flat moments."""
        data, a, size = (
            self.data,
            self.a[self.data.kind_patterns],
            max(1, BLOCK_NUMBERS // self._w**2),
        )
        expected = (a - a @ self.t[data.kind_cells] @ a) * data.kind_sizes[:, None, None]
        in_within = -summed(expected, data.kind_cells, len(self.t))[self.cells.kind_of]
        for clusters, scores in zip(
            data.cluster_of.split(size), self.row_scores().split(size), strict=True
        ):
            in_within.index_add_(0, clusters, outer(scores))
        in_cov = data.levels.joined(in_within, outer(self.s) - self.p[self.cells.kind_of]) / 2
        return Moments(in_cov, data.levels.spread_means(self.s)).flat(dual=True)
