"""The saturated model's ML estimates from incomplete rows, by accelerated EM."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.anderson import Step, fixed_point
from torchsem._linalg.matrices import eigenvalues_exceed, outer
from torchsem._moments.incomplete.completion import Completion
from torchsem._moments.incomplete.gaps import Gaps

_DEVIANCE_ROUNDING = 1e-12  # For each variable.
DEGENERATE = 1e-8  # EM nears a singular matrix slowly, so this much counts as one.


class Saturated(NamedTuple):
    cov: Tensor
    mean: Tensor
    converged: Tensor


def _moments(point: Tensor) -> tuple[Tensor, Tensor]:
    """A point is Σ with μ below it."""
    p = int(point.shape[1] ** 0.5)
    whole = point.view(-1, p + 1, p)
    return (whole[:, :-1] + whole[:, :-1].mT) / 2, whole[:, -1]


def em_step(gaps: Gaps, point: Tensor) -> tuple[Tensor, Tensor]:
    at = Completion(gaps, *_moments(point))
    change = at.second_moments - outer(at.shift) - at.cov
    value = at.value.where(eigenvalues_exceed(at.cov, DEGENERATE), torch.nan)  # It stops there.
    return value, torch.cat([change.flatten(1), at.shift], 1)


def saturated_moments(gaps: Gaps, accelerated: bool) -> Saturated:
    """EM runs on z-scores, from independence."""
    origin, (members, _, p) = gaps.available_means(), gaps.values.shape
    centred = gaps.values - origin.unsqueeze(1)
    deviations = gaps.available_means(centred.square()).sqrt()
    z_scores = gaps._replace(values=centred / deviations.unsqueeze(1))

    def step_for(some: Tensor) -> Step:
        return partial(em_step, z_scores if len(some) == members else z_scores.select(some))

    start = torch.eye(p + 1, p).to(origin).flatten().expand(members, -1)
    found, converged = fixed_point(step_for, start, p * _DEVIANCE_ROUNDING, accelerated)
    cov, mean = _moments(found)
    return Saturated(cov * outer(deviations), origin + mean * deviations, converged)
