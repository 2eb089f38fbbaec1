"""Products of the two-level information matrix with K changes of the moments, in closed form.

The information is half the Hessian of a cluster's mean deviance. The matrix itself is never built.

The notation is that of `posterior`. Σ_W and Σ_B are the covariances within and between clusters, μ
is the mean, and δ marks a change. A is a row's precision, D the noise covariance of a cluster's
weighted mean v, P = (Σ_B + D)⁻¹, s = P(v − μ), and T = D − DPD. Let M = AδΣ_W A for each pattern of
missing values, N its sum over a cluster's rows, and R = PD. The expected information follows from

    δT = TNT + RᵀδΣ_B R        δP = −PδΣ_B P − RNRᵀ

The observed information is a term that depends on the data, less the expected information of the
covariances. With u a row's score, the scores change by minus those that the rows δΣ_W u + δΣ_B s +
δμ would have. A name such as `in_within` is the part of a product that belongs to Σ_W.
"""

import torch
from torch import Tensor

from torchsem._moments.moments import Moments
from torchsem._observation.levels.clusters import summed
from torchsem._observation.levels.posterior import Posterior
from torchsem._runtime import BLOCK_NUMBERS, check_interrupt


def times_information(posterior: Posterior, expected: bool, changes: Tensor) -> Tensor:
    """Multiply the observed or `expected` information by K changes of the flat moments.

    `changes` and the result are both (K, moments). The changes go in blocks, to bound the memory.
    """
    data = posterior.data
    levels = posterior.data.levels
    columns = len(levels.means)
    p = len(levels.within) + len(levels.between)
    numbers_per_change = (len(data.kind_cells) + len(data.patterns)) * columns**2 + len(
        posterior.cells.sizes
    ) * columns
    products = torch.empty_like(changes)
    block_size = max(1, BLOCK_NUMBERS // (4 * numbers_per_change))
    for block, out in zip(changes.split(block_size), products.split(block_size), strict=True):
        check_interrupt()
        cov, mean = Moments.from_flat(block, p).tensors()
        within, between = levels.blocks(cov)
        shift = mean[:, levels.means]
        in_within, in_between = _expected_term(posterior, within, between)
        in_mean = 2 * data.count * shift @ posterior.mean_precision
        if not expected:
            of_within, of_between, in_mean = _data_term(posterior, within, between, shift)
            in_within, in_between = of_within - in_within, of_between - in_between
        product = Moments(levels.joined(in_within, in_between), levels.spread_means(in_mean))
        out.copy_(product.flat(dual=True) / (2 * data.count))
    return products


def _expected_term(posterior: Posterior, within: Tensor, between: Tensor) -> tuple[Tensor, Tensor]:
    """The expected Hessian of all the clusters' deviance, times K changes of Σ_W and Σ_B.

    It returns the parts for Σ_W and Σ_B. Intermediate matrices are (patterns or kinds, K, ·, ·).
    """
    data = posterior.data
    w = within.shape[-1]
    a, t, p, r = (
        x.unsqueeze(1)
        for x in (posterior.a, posterior.t, posterior.p, posterior.p[..., :w] @ posterior.d)
    )
    m = a @ within @ a
    n = data.by_kind(m.flatten(1, 2)).unflatten(1, (-1, w))
    of_t = data.by_pattern((t @ n @ t + r.mT @ between @ r).flatten(1, 2)).unflatten(1, (-1, w))
    mixed = (m @ (data.by_pattern(posterior.t) @ posterior.a).unsqueeze(1)).sum(0)
    of_rows = torch.tensordot(data.pattern_counts.to(m), m, 1) - mixed - mixed.mT
    of_p = p @ between @ p + r @ n @ r.mT
    return of_rows + (a @ of_t @ a).sum(0), torch.tensordot(data.kind_counts, of_p, 1)


def _data_term(
    posterior: Posterior, within: Tensor, between: Tensor, shift: Tensor
) -> tuple[Tensor, ...]:
    """The term of the observed Hessian that depends on the data, times K changes.

    `within`, `between` and `shift` are δΣ_W, δΣ_B and δμ. It returns the parts for Σ_W, Σ_B and μ.
    Intermediate vectors are (cells or clusters, K, variables).
    """
    cells = posterior.cells
    w = within.shape[-1]
    a, d, p = posterior.a[cells.patterns], posterior.d[cells.kind_of], posterior.p[cells.kind_of]
    scores = ((cells.means - posterior.effects[cells.clusters]).unsqueeze(1) @ a).squeeze(1)
    shared = torch.einsum("kab,jb->jka", between, posterior.s) + shift
    of_cells = torch.einsum("kab,cb->cka", within, scores) @ a * cells.sizes[:, None, None]
    noise = summed(of_cells, cells.clusters, len(d)) @ d
    s = (shared + torch.nn.functional.pad(noise, (0, shared.shape[-1] - w))) @ p
    left = (s[..., :w] @ d - noise)[cells.clusters] @ a
    row_counts = (cells.sizes * cells.weights[cells.clusters]).unsqueeze(1)
    half = torch.einsum("cka,cb->kab", left, scores * row_counts)
    squares = posterior.a @ posterior.scatters(posterior.effects) @ posterior.a
    half += (posterior.a.unsqueeze(1) @ within @ squares.unsqueeze(1)).sum(0)
    s = s * cells.weights[:, None, None]
    of_between = torch.einsum("jka,jb->kab", s, posterior.s)
    return half + half.mT, of_between + of_between.mT, 2 * s.sum(0)
