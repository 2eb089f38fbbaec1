"""Score tests of many fixed or tied rows, each within its own group.

A candidate's direction is its own derivative z less what θ can absorb, Δ(ΔᵀWΔ)⁻¹c with c = ΔᵀWz.
No test needs two candidates together, so nothing here is as large as the candidates squared.
`score_tests` has the plain form, which fits them into one wider model.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

from torchsem._inference.errors.meat import variation_of
from torchsem._inference.fitted import Fitted
from torchsem._linalg.matrices import matvec
from torchsem._linalg.structured.squares import sandwich, times
from torchsem._runtime import BLOCK_NUMBERS
from torchsem._spec.table import FIXED
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Structure

# A candidate with less of its information left than this share would not be identified.
LEAST_SHARE = 1e-9


class Release(NamedTuple):
    """A model with more parameters, and how its θ follows from the fitted one's."""

    structure: Structure
    source: list[int]  # for each parameter, its place in the fitted θ, or FIXED
    tested: list[int]  # rows, each with a parameter of its own

    def theta(self, fit: Fitted) -> Tensor:
        source, layout = self.structure.tensor(np.array(self.source)), self.structure.layout
        padded = torch.nn.functional.pad(fit.theta, (0, 1))  # FIXED points at the padding.
        fixed = self.structure.tensor(layout.value[layout.first_rows])
        return torch.where(source == FIXED, fixed, padded[:, source])


class Directions(NamedTuple):
    """Half the loss's slope and curvature along each tested row's, and the slope's variance."""

    slope: Tensor
    curvature: Tensor  # NaN where the parameter would not be identified
    variance: Tensor
    own_step: Tensor  # how far the direction moves the row itself; below 1 if a tie moves back


def _row_sums(fit: Fitted, both: Jacobian, count: int, absorbed: Tensor) -> Tensor:
    """var s − 2 cov(s, absorbedᵀt) in each group, for the rows' scores t of the first `count`
    entries and s of the others: (1, G, C)."""
    assert fit.discrepancy.influence is not None
    (project, width), found = fit.weight.projector(both), []
    for g, rows in enumerate(fit.discrepancy.influence):
        n = 0
        sums = both.basis.new_zeros(both.width)
        products = absorbed.new_zeros(absorbed.shape[2])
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


def directions(release: Release, fit: Fitted, test: str) -> Directions:
    """The variance comes from the rows if the test is robust, and is otherwise the curvature."""
    robust = test != "chisq" and fit.sample.influence is not None
    wide, q, weighted = release.structure, fit.structure.size, fit.objective.weighted
    point, target = fit.objective.on(wide).evaluate(release.theta(fit)), wide.entries.target
    jacobian, tested = wide.jacobian(point.matrices), wide.tensor(wide.layout.index[release.tested])
    source = wide.tensor(np.array([*release.source, FIXED]) % (q + 1))[target]
    kept, candidates = (x.any(0).nonzero()[:, 0] for x in (source < q, torch.isin(target, tested)))
    own = jacobian.subset(kept)
    in_theta = replace(own.entries, target=source[:, kept], size=q)
    bread = cov = in_theta.matrix_in_groups(fit.bread)
    if robust:  # Any standardising counts as known. θ absorbs its effect, which so cancels.
        cov = in_theta.matrix_in_groups(sandwich(fit.bread, variation_of(fit).meat))
    step = torch.nn.functional.pad(times(fit.bread, fit.gradient), (0, 1))[:, in_theta.target]
    found = point.gradient.new_empty(4, wide.size + 1)
    for chunk in candidates.split(max(len(kept), BLOCK_NUMBERS // max(in_theta.target.numel(), 1))):
        cross, gross = map(weighted, fit.weight.added_information(own, jacobian.subset(chunk)))
        absorbed = cross @ bread
        variance = curvature = gross - vecdot(absorbed, cross)
        if robust:
            sums = _row_sums(fit, jacobian.subset(torch.cat([kept, chunk])), len(kept), absorbed)
            variance = weighted(sums) + vecdot(cross @ cov, cross)
        blank = torch.zeros_like(gross).masked_fill(~(curvature > LEAST_SHARE * gross), torch.nan)
        own_step = torch.ones_like(gross)
        rows, columns = (chunk.unsqueeze(1) == kept).nonzero(as_tuple=True)
        own_step[..., rows] -= absorbed[..., rows, columns]
        parts = matvec(cross, step), curvature + blank, variance + blank, own_step
        found[:, target[:, chunk]] = torch.cat(parts)
    pulled, *others = found[:, tested]
    return Directions((point.gradient[0, tested] - pulled) / 2, *others)
