"""The saturated two-level model's ML estimates, with Σ_B positive semidefinite.

The saturated model leaves free the covariances within and between clusters, Σ_W and Σ_B, and the
means μ. In each iteration Σ_W takes the step of the EM algorithm, and μ goes to its exact optimum.
Σ_B takes a Fisher scoring step, with a Kronecker product in place of its information, and is then
projected on the semidefinite matrices in that metric. So the steps end exactly at the constrained
maximum, which EM itself would only creep towards. Anderson acceleration speeds them up.

P is the precision of a cluster's mean, as in `posterior`.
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

# The least eigenvalue of Σ_B, as a share of the variance of a cluster's mean. It stands for 0, so
# that no variance is exactly 0.
_FLOOR = 1e-9
_ROUNDING = 1e-12  # The rounding error allowed in the deviance, for each observed value.
_HALVINGS = 20  # A step that raises the deviance is halved at most this often.
_START_SHARE = 0.2  # A column at both levels starts with this share of its variance at level 2.


def _clipped(matrix: Tensor, floor: float) -> Tensor:
    """Raise a symmetric matrix's eigenvalues to at least `floor`."""
    values, vectors = safe_eigh(matrix)
    return matrix + vectors * (floor - values).clamp(min=0).unsqueeze(-2) @ vectors.mT


def _between_basis(posterior: Posterior) -> Tensor:
    """The basis in which the information of Σ_B is near the identity.

    It is L such that (LLᵀ)⁻¹ is a root mean square of the clusters' P, on the variables of level 2.
    """
    level_2 = posterior.data.levels.between_columns
    shares = posterior.data.kind_counts / posterior.data.count
    precisions = posterior.p[:, level_2][:, :, level_2]
    basis = whitener(torch.tensordot(shares, precisions, 1))
    relative = basis.mT @ precisions @ basis
    values, vectors = safe_eigh(torch.tensordot(shares, relative @ relative, 1))
    return basis @ vectors * values**-0.25


def _next_moments(posterior: Posterior, current: Moments) -> Moments:
    """Take one step in Σ_W, Σ_B and μ from `current`, at which `posterior` was computed."""
    data = posterior.data
    levels = posterior.data.levels
    within, between = levels.blocks(current.cov)
    in_within, in_between, in_mean = posterior.gradients()
    within = within - within @ in_within @ within * (data.count / data.row_count)
    basis = _between_basis(posterior)
    level_2 = levels.between_columns[:, None], levels.between_columns
    inverse = torch.linalg.inv_ex(basis)[0]
    stepped = inverse @ between[level_2] @ inverse.mT - basis.mT @ in_between[level_2] @ basis
    between = between.index_put(level_2, basis @ _clipped(stepped, _FLOOR) @ basis.mT)
    shift = Cholesky.of(posterior.mean_precision).solve(in_mean.unsqueeze(1) / -2)[:, 0]
    return Moments(
        levels.joined(within, between), current.tensors()[1] + levels.spread_means(shift)
    )


def saturated_moments(
    data: Clusters, members: DataSets, start: Moments | None = None
) -> tuple[Moments, Tensor]:
    """Estimate the saturated moments of B data sets, and say which of them converged, (B,).

    `members` is `data` itself or a batch of its resamples. The iteration works on *points*: flat
    moments in units of the columns' standard deviations, with the means taken from `data.origin`.
    """
    levels = data.levels
    w = len(data.levels.within)
    variances = data.deviations.square().diag()
    deviations = diagonal(levels.joined(variances[:w, :w], variances)).sqrt()
    units = Moments(outer(deviations), deviations).flat()
    origin = levels.spread_means(data.origin)
    rounding = _ROUNDING * data.value_count / data.count

    def moments_at(points: Tensor) -> Moments:
        """Convert points to moments, and clip a Σ_B that acceleration made indefinite."""
        cov, mean = Moments.from_flat(points, len(origin)).tensors()
        level_2 = slice(None), levels.between[:, None], levels.between
        cov[level_2] = _clipped(cov[level_2], 0)
        return Moments(cov * outer(deviations), origin + mean * deviations)

    def points_of(estimates: Moments) -> Tensor:
        return estimates.minus(Moments(0 * estimates.cov, origin)).flat() / units

    def step(data_sets: DataSets, points: Tensor) -> tuple[Tensor, Tensor]:
        """The deviance at `points`, and a step that is halved until it does not raise that."""
        deviance, *proposed = data_sets.map(
            _deviance_and_next, *(current := moments_at(points)).tensors()
        )
        here, there = points_of(current), points_of(Moments(*proposed))
        for _ in range(_HALVINGS):
            is_lower = (
                data_sets.map(_deviance, *moments_at(there).tensors())[0] <= deviance + rounding
            )
            if (is_lower | ~deviance.isfinite()).all():
                break
            there = torch.where(is_lower.unsqueeze(1), there, (here + there) / 2)
        return deviance, there - points

    if start is None:
        shares = torch.ones_like(data.deviations)
        shares[:w] = _START_SHARE
        start = Moments(levels.joined(variances[:w, :w], variances * shares), origin).select(None)
    solution, converged = fixed_point(
        lambda chosen: partial(step, members.select(chosen)),
        points_of(start),
        rounding,
        accelerated=True,
    )
    return moments_at(solution), converged


def _deviance(data: Clusters, cov: Tensor, mean: Tensor) -> tuple[Tensor]:
    return (Posterior(data, cov, mean).value(),)


def _deviance_and_next(data: Clusters, cov: Tensor, mean: Tensor) -> tuple[Tensor, ...]:
    posterior = Posterior(data, cov, mean)
    return posterior.value(), *_next_moments(posterior, Moments(cov, mean)).tensors()


def is_singular_between(data: Clusters, estimates: Moments) -> bool:
    """Whether the estimate of Σ_B has an eigenvalue at or near the floor that stands for 0."""
    between = data.levels.between
    basis = torch.linalg.inv_ex(_between_basis(Posterior(data, *estimates.tensors())))[0]
    return not safe_eigh(basis @ estimates.cov[between][:, between] @ basis.mT)[0][0] > 100 * _FLOOR
