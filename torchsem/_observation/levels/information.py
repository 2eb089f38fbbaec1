"""The two-level information times K changes of the moments, in closed form.

In the notation of `posterior`, let M = AδΣ_W A for each pattern, N its sum over a cluster's rows,
and R = PD. The expected part follows from

    δT = TNT + RᵀδΣ_B R        δP = −PδΣ_B P − RNRᵀ

The observed information takes that part of the covariances away from the data's own. With u a
row's score, the scores change by minus those of the rows δΣ_W u + δΣ_B s + δμ.
"""

import torch
from torch import Tensor

from torchsem._moments.moments import Moments
from torchsem._observation.levels.clusters import summed
from torchsem._observation.levels.posterior import Posterior
from torchsem._runtime import BLOCK_NUMBERS, check_interrupt


def times_information(at: Posterior, expected: bool, changes: Tensor) -> Tensor:
    """Half the Hessian of a cluster's deviance, or its expectation, times flat changes, (K, ·)."""
    data, levels = at.data, at.data.levels
    columns, p = len(levels.means), len(levels.within) + len(levels.between)
    each = (len(data.kind_cells) + len(data.patterns)) * columns**2 + len(at.cells.sizes) * columns
    found = torch.empty_like(changes)
    size = max(1, BLOCK_NUMBERS // (4 * each))
    for part, out in zip(changes.split(size), found.split(size), strict=True):
        check_interrupt()
        cov, mean = Moments.from_flat(part, p).tensors()
        (within, between), shift = levels.blocks(cov), mean[:, levels.means]
        in_within, in_between = _expected(at, within, between)
        in_mean = 2 * data.count * shift @ at.mean_precision
        if not expected:
            of_within, of_between, in_mean = _of_data(at, within, between, shift)
            in_within, in_between = of_within - in_within, of_between - in_between
        product = Moments(levels.joined(in_within, in_between), levels.spread_means(in_mean))
        out.copy_(product.flat(dual=True) / (2 * data.count))
    return found


def _expected(at: Posterior, within: Tensor, between: Tensor) -> tuple[Tensor, Tensor]:
    """In Σ_W and Σ_B, over all clusters. Patterns or kinds come first, and changes second."""
    data, w = at.data, within.shape[-1]
    a, t, p, r = (x.unsqueeze(1) for x in (at.a, at.t, at.p, at.p[..., :w] @ at.d))
    moved = a @ within @ a
    total = data.by_kind(moved.flatten(1, 2)).unflatten(1, (-1, w))
    of_t = data.by_pattern((t @ total @ t + r.mT @ between @ r).flatten(1, 2)).unflatten(1, (-1, w))
    mixed = (moved @ (data.by_pattern(at.t) @ at.a).unsqueeze(1)).sum(0)
    of_rows = torch.tensordot(data.pattern_counts.to(moved), moved, 1) - mixed - mixed.mT
    of_p = p @ between @ p + r @ total @ r.mT
    return of_rows + (a @ of_t @ a).sum(0), torch.tensordot(data.kind_counts, of_p, 1)


def _of_data(at: Posterior, within: Tensor, between: Tensor, shift: Tensor) -> tuple[Tensor, ...]:
    """In Σ_W, Σ_B and μ. Vectors are (cells or clusters, K, variables)."""
    cells, w = at.cells, within.shape[-1]
    a, d, p = at.a[cells.patterns], at.d[cells.kind_of], at.p[cells.kind_of]
    scores = ((cells.means - at.effects[cells.clusters]).unsqueeze(1) @ a).squeeze(1)
    shared = torch.einsum("kab,jb->jka", between, at.s) + shift
    own = torch.einsum("kab,cb->cka", within, scores) @ a * cells.sizes[:, None, None]
    noise = summed(own, cells.clusters, len(d)) @ d
    s = (shared + torch.nn.functional.pad(noise, (0, shared.shape[-1] - w))) @ p
    left = (s[..., :w] @ d - noise)[cells.clusters] @ a
    row_counts = (cells.sizes * cells.weights[cells.clusters]).unsqueeze(1)
    half = torch.einsum("cka,cb->kab", left, scores * row_counts)
    squares = at.a @ at.scatters(at.effects) @ at.a
    half += (at.a.unsqueeze(1) @ within @ squares.unsqueeze(1)).sum(0)
    s = s * cells.weights[:, None, None]
    of_between = torch.einsum("jka,jb->kab", s, at.s)
    return half + half.mT, of_between + of_between.mT, 2 * s.sum(0)
