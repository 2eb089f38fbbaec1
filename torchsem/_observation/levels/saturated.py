"""The saturated two-level model's ML estimates, with Σ_B positive semidefinite.

Σ_W takes EM's step and μ its exact one. Σ_B takes a scoring step under a Kronecker product that
stands for its information, and is then projected on the cone in that metric. So the steps end
exactly at the constrained maximum, which EM itself would only creep towards.
"""

from functools import partial

import torch
from torch import Tensor

from torchsem._linalg.anderson import fixed_point
from torchsem._linalg.cholesky import Cholesky, whitener
from torchsem._linalg.matrices import diagonal, outer, safe_eigh
from torchsem._moments.moments import Moments
from torchsem._observation.levels.clusters import Clusters, DataSets
from torchsem._observation.levels.posterior import Posterior

# Of the variance of a cluster's mean. It stands for an eigenvalue of 0, so that no variance is 0.
_FLOOR = 1e-9
_ROUNDING = 1e-12  # Of the deviance, for each value.
_HALVINGS = 20
_START_SHARE = 0.2  # Of the variance of a variable at both levels, for level 2.


def _clipped(matrix: Tensor, floor: float) -> Tensor:
    values, vectors = safe_eigh(matrix)
    return matrix + vectors * (floor - values).clamp(min=0).unsqueeze(-2) @ vectors.mT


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
    within = within - within @ in_within @ within * (data.count / data.row_count)
    basis, own = _between_basis(at), (levels.between_columns[:, None], levels.between_columns)
    inverse = torch.linalg.inv_ex(basis)[0]
    stepped = inverse @ between[own] @ inverse.mT - basis.mT @ in_between[own] @ basis
    between = between.index_put(own, basis @ _clipped(stepped, _FLOOR) @ basis.mT)
    shift = Cholesky.of(at.mean_precision).solve(in_mean.unsqueeze(1) / -2)[:, 0]
    return Moments(levels.joined(within, between), now.tensors()[1] + levels.spread_means(shift))


def saturated_moments(
    data: Clusters, members: DataSets, start: Moments | None = None
) -> tuple[Moments, Tensor]:
    """Of each of the `members`, which are the data or resamples of them; and which converged."""
    levels, w = data.levels, len(data.levels.within)
    variances = data.deviations.square().diag()
    deviations = diagonal(levels.joined(variances[:w, :w], variances)).sqrt()
    units, origin = Moments(outer(deviations), deviations).flat(), levels.spread_means(data.origin)
    rounding = _ROUNDING * data.value_count / data.count

    def moments(points: Tensor) -> Moments:
        """Acceleration may have left the cone."""
        cov, mean = Moments.from_flat(points, len(origin)).tensors()
        own = slice(None), levels.between[:, None], levels.between
        cov[own] = _clipped(cov[own], 0)
        return Moments(cov * outer(deviations), origin + mean * deviations)

    def points_of(found: Moments) -> Tensor:
        return found.minus(Moments(0 * found.cov, origin)).flat() / units

    def step(own: DataSets, points: Tensor) -> tuple[Tensor, Tensor]:
        value, *following = own.map(_value_and_following, *(now := moments(points)).tensors())
        here, there = points_of(now), points_of(Moments(*following))
        for _ in range(_HALVINGS):
            is_lower = own.map(_value, *moments(there).tensors())[0] <= value + rounding
            if (is_lower | ~value.isfinite()).all():
                break
            there = torch.where(is_lower.unsqueeze(1), there, (here + there) / 2)
        return value, there - points

    if start is None:
        shares = torch.ones_like(data.deviations)
        shares[:w] = _START_SHARE
        start = Moments(levels.joined(variances[:w, :w], variances * shares), origin).select(None)
    found, converged = fixed_point(
        lambda chosen: partial(step, members.select(chosen)), points_of(start), rounding, True
    )
    return moments(found), converged


def _value(data: Clusters, cov: Tensor, mean: Tensor) -> tuple[Tensor]:
    return (Posterior(data, cov, mean).value(),)


def _value_and_following(data: Clusters, cov: Tensor, mean: Tensor) -> tuple[Tensor, ...]:
    at = Posterior(data, cov, mean)
    return at.value(), *_following(at, Moments(cov, mean)).tensors()


def is_singular_between(data: Clusters, found: Moments) -> bool:
    between = data.levels.between
    basis = torch.linalg.inv_ex(_between_basis(Posterior(data, *found.tensors())))[0]
    return not safe_eigh(basis @ found.cov[between][:, between] @ basis.mT)[0][0] > 100 * _FLOOR
