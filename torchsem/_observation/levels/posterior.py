"""The two-level likelihood at one Σ_W, Σ_B and μ, by way of each cluster's own effect.

A row is y = μ + b + e, where its cluster's b has covariance Σ_B and e has Σ_W. Let A be the inverse
of Σ_W on a row's observed values, padded with zeros, and D the inverse of the sum of a cluster's A.
The weighted mean v = D Σ Ay is μ + b with noise of covariance D, and the rest of the rows does not
depend on b. So with P = (Σ_B + D)⁻¹ and s = P(v − μ), a cluster's deviance is

    Σ [(y − v)ᵀA(y − v) − log |A|] − log |D| − log |P| + (v − μ)ᵀs

Given the rows, μ + b has mean v − Ds and covariance T = D − DPD. A variable of level 2 alone
joins v as it is, without noise.

The deviance is −2 times the log-likelihood, less its constant, and Σ[...] sums over the cluster's
rows. The data have C columns, of which the first w vary within clusters. A *pattern* is a set of
observed values, a *cell* is a cluster's rows with one pattern, and clusters of one *kind* have the
same cells. So A is computed once per pattern, and D, P and T once per kind.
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


def _chosen_matvec(matrices: Tensor, which: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each vector by the matrix that `which` chooses for it."""
    if len(matrices) == 1:
        return vectors @ matrices[0].mT
    return (matrices.index_select(0, which) * vectors.unsqueeze(1)).sum(-1)


class Posterior:
    """The clusters' effects given their rows, with the likelihood and gradients that follow.

    `cov` and `mean` are the model's, for its p variables. Results for single rows and clusters need
    `by_cluster`. Without it, like clusters are merged, which makes sums over them quicker.

    Attributes:
        a: A for each pattern, (patterns, w, w).
        d: D for each kind, (kinds, w, w).
        p: P for each kind, (kinds, C, C).
        t: T for each kind, (kinds, w, w).
        v: v for each cluster, less the data's origin, (clusters, w).
        s: s for each cluster, (clusters, C).
    """

    def __init__(
        self, data: Clusters, cov: Tensor, mean: Tensor, *, by_cluster: bool = False
    ) -> None:
        self.cells = cells = data.cells if by_cluster else data.condensed
        within, between = data.levels.blocks(cov)
        w = len(data.levels.within)
        self.data = data
        self._w = w
        level_2_only = len(between) - w
        self.a, row_logdets = inverse_on(within, data.patterns)
        self.d, sum_logdets = inverse_on(data.by_kind(self.a), data.kind_seen[:, :w])
        noise = torch.nn.functional.pad(self.d, (0, level_2_only, 0, level_2_only))
        self.p, cluster_logdets = inverse_on(between + noise, data.kind_seen)
        self.t = self.d - self.d @ self.p[:, :w, :w] @ self.d
        self._pattern_logdets = row_logdets
        self._kind_logdets = sum_logdets + cluster_logdets
        weighted_cell_sums = _chosen_matvec(
            self.a, cells.patterns, cells.means * cells.sizes[:, None]
        )
        sums = summed(weighted_cell_sums, cells.clusters, len(cells.kind_of))
        self.v = _chosen_matvec(self.d, cells.kind_of, sums)
        residuals = torch.cat([self.v, cells.upper], 1) + data.origin - mean[data.levels.means]
        self.s = _chosen_matvec(self.p, cells.kind_of, residuals)
        self._weighted_residuals = residuals * cells.weights.unsqueeze(1)

    @cached_property
    def effects(self) -> Tensor:
        """Each cluster's expected μ + b, less the data's origin."""
        return self.v - _chosen_matvec(self.d, self.cells.kind_of, self.s[:, : self._w])

    def scatters(self, about: Tensor) -> Tensor:
        """Sum the outer products of each pattern's residuals, (patterns, w, w).

        A row's residual is taken from its cluster's point in `about`, (clusters, w).
        """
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
        data = self.data
        log_two_pi = math.log(2 * math.pi)
        about_mean = data.rows - self.v[data.cluster_of]
        of_rows = (_chosen_matvec(self.a, data.pattern_of, about_mean) * about_mean).sum(1)
        by_pattern = self._pattern_logdets + log_two_pi * data.patterns.to(of_rows).sum(1)
        deviances = (
            summed(of_rows + by_pattern[data.pattern_of], data.cluster_of, data.count)
            + self._kind_logdets[self.cells.kind_of]
            + (self._weighted_residuals * self.s).sum(1)
            + log_two_pi * data.seen[:, self._w :].to(of_rows).sum(1)
        )
        return -deviances / 2

    def gradients(self) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients of `value` with respect to Σ_W, Σ_B and the columns' means."""
        data = self.data
        a = self.a
        expected = self.scatters(self.effects) + data.by_pattern(self.t)
        in_within = (a * data.pattern_counts[:, None, None] - a @ expected @ a).sum(0)
        weighted = self.s.mT * (self.cells.weights / data.count)
        return in_within / data.count, self.mean_precision - weighted @ self.s, -2 * weighted.sum(1)

    @property
    def mean_precision(self) -> Tensor:
        """The mean of P over the clusters, (C, C)."""
        return torch.tensordot(self.data.kind_counts / self.data.count, self.p, 1)

    def gradient(self) -> Moments:
        """The gradient of `value` with respect to the model's moments, (p, p) and (p,)."""
        in_within, in_between, in_mean = self.gradients()
        levels = self.data.levels
        return Moments(levels.joined(in_within, in_between), levels.spread_means(in_mean))

    def row_scores(self) -> Tensor:
        """Each row's score A(y − μ − b) at the expected b, (n, w). It needs `by_cluster`."""
        data = self.data
        block_size = max(1, BLOCK_NUMBERS // self._w**2)
        residuals = (data.rows - self.effects[data.cluster_of]).split(block_size)
        pairs = zip(data.pattern_of.split(block_size), residuals, strict=True)
        return torch.cat([_chosen_matvec(self.a, *pair) for pair in pairs])

    def cluster_scores(self) -> Tensor:
        """Each cluster's log-likelihood gradient in the flat moments. It needs `by_cluster`."""
        data = self.data
        a = self.a[self.data.kind_patterns]
        block_size = max(1, BLOCK_NUMBERS // self._w**2)
        expected = (a - a @ self.t[data.kind_cells] @ a) * data.kind_sizes[:, None, None]
        in_within = -summed(expected, data.kind_cells, len(self.t))[self.cells.kind_of]
        for clusters, scores in zip(
            data.cluster_of.split(block_size), self.row_scores().split(block_size), strict=True
        ):
            in_within.index_add_(0, clusters, outer(scores))
        in_cov = data.levels.joined(in_within, outer(self.s) - self.p[self.cells.kind_of]) / 2
        return Moments(in_cov, data.levels.spread_means(self.s)).flat(dual=True)
