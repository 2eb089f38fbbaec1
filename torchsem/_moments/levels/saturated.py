"""The saturated two-level model's ML estimates, with Σ_B positive semidefinite.

Σ_W takes EM's step and μ its exact one. Σ_B takes a scoring step under a Kronecker product that
stands for its information, and is then projected on the cone in that metric. So the steps end
exactly at the constrained maximum, which EM itself would only creep towards.
"""

import torch
from torch import Tensor

from torchsem._linalg.anderson import fixed_point
from torchsem._linalg.cholesky import Cholesky, whitener
from torchsem._linalg.matrices import diagonal, outer, safe_eigh
from torchsem._moments.levels.clusters import Clusters
from torchsem._moments.levels.posterior import Posterior
from torchsem._moments.moments import Moments

# Of the variance of a cluster's mean. It stands for an eigenvalue of 0, so that no variance is 0.
_FLOOR = 1e-9
_ROUNDING = 1e-12  # Of the deviance, for each value.
_HALVINGS = 20
_START_SHARE = 0.2  # Of the variance of a variable at both levels, for level 2.


def _clipped(matrix: Tensor, floor: float) -> Tensor:
    values, vectors = safe_eigh(matrix)
    return matrix + vectors * (floor - values).clamp(min=0) @ vectors.mT


def _between_basis(at: Posterior) -> Tensor:
    """L such that (LLᵀ)⁻¹ is a root mean square of the clusters' P, on the variables of level 2."""
    own, shares = at.data.levels.between_columns, at.data.kind_counts / at.data.count
    precisions = at.p[:, own][:, :, own]
    basis = whitener(torch.tensordot(shares, precisions, 1))
    relative = basis.mT @ precisions @ basis
    values, vectors = safe_eigh(torch.tensordot(shares, relative @ relative, 1))
    return basis @ vectors * values**-0.25


def _following(at: Posterior, now: Moments) -> Moments:
    data, levels = at.data, at.data.levels
    (within, between), (in_within, in_between, in_mean) = levels.blocks(now.cov), at.gradients()
    within = within - within @ in_within @ within * (data.count / len(data.rows))
    basis, own = _between_basis(at), (levels.between_columns[:, None], levels.between_columns)
    inverse = torch.linalg.inv_ex(basis)[0]
    stepped = inverse @ between[own] @ inverse.mT - basis.mT @ in_between[own] @ basis
    between[own] = basis @ _clipped(stepped, _FLOOR) @ basis.mT
    shift = Cholesky.of(at.mean_precision).solve(in_mean.unsqueeze(1) / -2)[:, 0]
    return Moments(levels.joined(within, between), now.tensors()[1] + levels.spread_means(shift))


def saturated_moments(data: Clusters) -> tuple[Moments, bool, bool]:
    """With whether they converged, and whether Σ_B is singular."""
    levels, w = data.levels, len(data.levels.within)
    variances = data.deviations.square().diag()
    deviations = diagonal(levels.joined(variances[:w, :w], variances)).sqrt()
    units, origin = Moments(outer(deviations), deviations).flat(), levels.spread_means(data.origin)
    rounding = _ROUNDING * data.value_count / data.count

    def moments(point: Tensor) -> Moments:
        """Acceleration may have left the cone."""
        cov, mean = Moments.from_flat(point, len(origin)).tensors()
        own = levels.between[:, None], levels.between
        cov[own] = _clipped(cov[own], 0)
        return Moments(cov * outer(deviations), origin + mean * deviations)

    def point_of(found: Moments) -> Tensor:
        return found.minus(Moments(0 * found.cov, origin)).flat() / units

    def step(points: Tensor) -> tuple[Tensor, Tensor]:
        at = Posterior(data, *(now := moments(points[0])).tensors())
        value, here, there = at.value(), point_of(now), point_of(_following(at, now))
        for _ in range(_HALVINGS):
            if Posterior(data, *moments(there).tensors()).value() <= value + rounding:
                break
            there = (here + there) / 2
        return value[None], there - points

    shares = torch.ones_like(data.deviations)
    shares[:w] = _START_SHARE
    start = point_of(Moments(levels.joined(variances[:w, :w], variances * shares), origin))
    found, converged = fixed_point(lambda _: step, start[None], rounding, accelerated=True)
    best = moments(found[0])
    basis = torch.linalg.inv_ex(_between_basis(Posterior(data, *best.tensors())))[0]
    least = safe_eigh(basis @ best.cov[levels.between][:, levels.between] @ basis.mT)[0][0]
    return best, bool(converged), not least > 100 * _FLOOR
