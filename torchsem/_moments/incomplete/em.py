"""The saturated model's ML estimates from incomplete rows, by the EM algorithm.

The saturated model has a free covariance matrix Σ and free means μ. Each step replaces them with
the expected moments of the completed rows (Dempster, Laird and Rubin, 1977). Shapes are for B data
sets of p variables. A point is Σ with μ as a further row, flattened to (B, (p + 1) p).
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.anderson import Step, fixed_point
from torchsem._linalg.matrices import eigenvalues_exceed, outer
from torchsem._moments.incomplete.completion import Completion
from torchsem._moments.incomplete.gaps import Gaps

_DEVIANCE_ROUNDING = 1e-12  # The rounding error of the deviance, for each variable.
# EM nears a singular matrix slowly, so an eigenvalue of the correlations below this counts as 0.
DEGENERATE = 1e-8


class Saturated(NamedTuple):
    """EM's estimates, (B, p, p) and (B, p), and whether it converged for each data set."""

    cov: Tensor
    mean: Tensor
    converged: Tensor


def _unpacked(point: Tensor) -> tuple[Tensor, Tensor]:
    """Unpack a point into Σ, symmetrised, and μ."""
    p = int(point.shape[1] ** 0.5)
    matrix = point.view(-1, p + 1, p)
    return (matrix[:, :-1] + matrix[:, :-1].mT) / 2, matrix[:, -1]


def em_step(gaps: Gaps, point: Tensor) -> tuple[Tensor, Tensor]:
    """The deviance at a point, (B,), and the change that one EM step makes to the point.

    The deviance is NaN where Σ is nearly singular, which stops the iteration.
    """
    completion = Completion(gaps, *_unpacked(point))
    change = completion.second_moments - outer(completion.shift) - completion.cov
    deviance = completion.value.where(eigenvalues_exceed(completion.cov, DEGENERATE), torch.nan)
    return deviance, torch.cat([change.flatten(1), completion.shift], 1)


def saturated_moments(gaps: Gaps, accelerated: bool) -> Saturated:
    """Run EM to convergence, with Anderson acceleration if `accelerated`.

    It works on z-scores, from Σ = I and μ = 0. The estimates are in the data's own units.
    """
    origin = gaps.available_means()
    batch_size, _, p = gaps.values.shape
    centred = gaps.values - origin.unsqueeze(1)
    deviations = gaps.available_means(centred.square()).sqrt()
    z_scores = gaps._replace(values=centred / deviations.unsqueeze(1))

    def step_for(active: Tensor) -> Step:
        return partial(em_step, z_scores if len(active) == batch_size else z_scores.select(active))

    start = torch.eye(p + 1, p).to(origin).flatten().expand(batch_size, -1)
    solution, converged = fixed_point(step_for, start, p * _DEVIANCE_ROUNDING, accelerated)
    cov, mean = _unpacked(solution)
    return Saturated(cov * outer(deviations), origin + mean * deviations, converged)
