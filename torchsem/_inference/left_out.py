"""Score tests of many fixed parameters, each within its own group.

A candidate's direction is its own derivative z less what θ can absorb, Δ(ΔᵀWΔ)⁻¹c with c = ΔᵀWz.
No test needs two candidates together, so nothing here is as large as the candidates squared.
`score_tests` has the plain form, which fits them into one wider model.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._inference.fitted import Fitted
from torchsem._linalg.squares import sandwich, times
from torchsem._runtime import BLOCK_NUMBERS
from torchsem._structure.jacobian import Jacobian
from torchsem._structure.structure import Structure

# A candidate with less of its information left than this share would not be identified.
LEAST_SHARE = 1e-9


class Directions(NamedTuple):
    """Half the loss's slope and curvature along each candidate's, and the slope's variance."""

    slope: Tensor
    curvature: Tensor  # NaN where the parameter would not be identified
    variance: Tensor


def _row_sums(fit: Fitted, both: Jacobian, count: int, absorbed: Tensor) -> Tensor:
    """var s − 2 cov(s, absorbedᵀt) in each group, for the rows' scores t of the first `count`
    entries and s of the others: (1, G, C)."""
    assert fit.discrepancy.influence is not None
    (project, width), found = fit.weight.projector(both), []
    for g, rows in enumerate(fit.discrepancy.influence):
        n, sums, products = (
            0,
            both.basis.new_zeros(both.width),
            torch.zeros_like(absorbed[0, g, :, 0]),
        )
        for block in rows.blocks(max(1, BLOCK_NUMBERS // width)):
            scores = project(block, g)[0].mT
            own = scores[count:]
            products += torch.addmm(own, absorbed[0, g], scores[:count], alpha=-2).mul_(own).sum(1)
            n, sums = n + scores.shape[1], sums + scores.sum(1)
        means = sums / n
        found.append(
            products / n - means[count:] * (means[count:] - 2 * absorbed[0, g] @ means[:count])
        )
    return torch.stack(found)[None]


def widened_theta(fit: Fitted, wide: Structure) -> Tensor:
    added = wide.layout.first_rows[fit.structure.size :]
    return torch.cat([fit.theta, wide.tensor(wide.layout.value[added])[None]], 1)


def directions(fit: Fitted, wide: Structure, robust: bool) -> Directions:
    """For each further element of θ in `wide`, which holds it at its row's value.

    The variance comes from the rows if `robust`, and is otherwise the curvature.
    """
    q, entries, theta = fit.structure.size, wide.entries, widened_theta(fit, wide)
    point, weighted = fit.objective.on(wide).evaluate(theta), fit.objective.weighted
    jacobian, is_candidate = (
        wide.jacobian(point.matrices),
        (entries.target >= q) & (entries.target < wide.size),
    )
    kept, candidates = (x.any(0).nonzero()[:, 0] for x in (entries.target < q, is_candidate))
    own = jacobian.subset(kept)
    in_theta = own.entries.restricted(torch.arange(q, device=wide.device))
    bread = in_theta.matrix_in_groups(fit.bread)
    # Any standardising counts as known here. θ absorbs its effect, which so cancels in the sum.
    cov = in_theta.matrix_in_groups(sandwich(fit.bread, fit.variation().meat)) if robust else bread
    step = torch.nn.functional.pad(times(fit.bread, point.gradient[:, :q]), (0, 1))[
        :, in_theta.target
    ]
    found = theta.new_empty(3, wide.size + 1)
    for chunk in candidates.split(max(len(kept), BLOCK_NUMBERS // max(in_theta.target.numel(), 1))):
        cross, gross = map(weighted, fit.weight.added_information(own, jacobian.subset(chunk)))
        absorbed = cross @ bread
        variance = curvature = gross - torch.linalg.vecdot(absorbed, cross)
        if robust:
            both = jacobian.subset(torch.cat([kept, chunk]))
            variance = weighted(_row_sums(fit, both, len(kept), absorbed))
            variance += torch.linalg.vecdot(cross @ cov, cross)
        blank = torch.zeros_like(gross).masked_fill(~(curvature > LEAST_SHARE * gross), torch.nan)
        pulled = (cross @ step.unsqueeze(-1)).squeeze(-1)
        found[:, entries.target[:, chunk]] = torch.cat(
            [pulled, curvature + blank, variance + blank]
        )
    pulled, curvature, variance = found[:, q:-1]
    return Directions((point.gradient[0, q:] - pulled) / 2, curvature, variance)
