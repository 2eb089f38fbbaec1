"""Score tests of many fixed or equality-constrained parameters, each within its own group.

θ is the q fitted parameters, Δ the Jacobian of the implied moments in θ, and W the weight on the
residual moments. A candidate is a row of the parameter table that might be freed, and z is the
moments' derivative in it. Its direction is z less what θ can absorb, Δ(ΔᵀWΔ)⁻¹c with c = ΔᵀWz.

No test needs two candidates together, so nothing here is as large as the candidates squared.
`score_tests` has the plain form, which puts them all into one wider model.

Shapes: one data set, G groups and C candidates. An entry is a cell of the model's matrices.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

from torchsem._inference.errors.meat import variation_of
from torchsem._inference.fitted import AnyFit, Fitted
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
    tested: list[int]  # positions of the tested rows, each with a parameter of its own

    def theta(self, fit: AnyFit) -> Tensor:
        """The wider model's θ at the fitted solution."""
        source = self.structure.tensor(np.array(self.source))
        layout = self.structure.layout
        padded = torch.nn.functional.pad(fit.theta, (0, 1))  # FIXED points at the padding.
        fixed = self.structure.tensor(layout.value[layout.first_rows])
        return torch.where(source == FIXED, fixed, padded[:, source])


class Directions(NamedTuple):
    """Half the loss's slope and curvature in each tested direction, and the slope's variance."""

    slope: Tensor
    curvature: Tensor  # NaN where the parameter would not be identified
    variance: Tensor
    # How far the direction moves the tested row itself. That is below 1 if the parameter to which
    # the row was constrained equal moves back.
    own_step: Tensor


def _row_sums(fit: Fitted, both: Jacobian, count: int, absorbed: Tensor) -> Tensor:
    """The terms of the robust variance that need a pass over the data, (1, G, C).

    They are var s − 2 cov(s, absorbedᵀt) in each group. t holds an observation's scores for the
    first `count` entries of `both`, which are the fitted model's, and s those for the candidates.
    """
    assert fit.discrepancy.influence is not None
    (project, width) = fit.weight.projector(both)
    by_group = []
    for group, influence in enumerate(fit.discrepancy.influence):
        n = 0
        sums = both.basis.new_zeros(both.width)
        products = absorbed.new_zeros(absorbed.shape[2])
        for block in influence.blocks(max(1, BLOCK_NUMBERS // width)):
            scores = project(block, group)[0].mT
            candidate_scores = scores[count:]
            products += (
                torch.addmm(candidate_scores, absorbed[0, group], scores[:count], alpha=-2)
                .mul_(candidate_scores)
                .sum(1)
            )
            n = n + scores.shape[1]
            sums = sums + scores.sum(1)
        means = sums / n
        by_group.append(
            products / n - means[count:] * (means[count:] - 2 * absorbed[0, group] @ means[:count])
        )
    return torch.stack(by_group)[None]


def directions(release: Release, fit: Fitted, test: str) -> Directions:
    """The `Directions` of the rows that `release` tests.

    The variance comes from the rows of data if `test` is robust, and is otherwise the curvature.
    """
    robust = test != "chisq" and fit.sample.influence is not None
    wide = release.structure
    q = fit.structure.size
    weighted = fit.objective.weighted
    point = fit.objective.on(wide).evaluate(release.theta(fit))
    target = wide.entries.target
    jacobian = wide.jacobian(point.matrices)
    tested = wide.tensor(wide.layout.index[release.tested])
    source = wide.tensor(np.array([*release.source, FIXED]) % (q + 1))[target]
    kept, candidates = (
        mask.any(0).nonzero()[:, 0] for mask in (source < q, torch.isin(target, tested))
    )
    fitted_jacobian = jacobian.subset(kept)
    in_theta = replace(fitted_jacobian.entries, target=source[:, kept], size=q)
    bread = cov = in_theta.matrix_in_groups(fit.bread)
    if robust:  # Any standardising counts as known. θ absorbs its effect, which so cancels.
        cov = in_theta.matrix_in_groups(sandwich(fit.bread, variation_of(fit).meat))
    step = torch.nn.functional.pad(times(fit.bread, fit.gradient), (0, 1))[:, in_theta.target]
    # One row for each field of `Directions`. The first holds only the slope's absorbed part.
    results = point.gradient.new_empty(4, wide.size + 1)
    for chunk in candidates.split(max(len(kept), BLOCK_NUMBERS // max(in_theta.target.numel(), 1))):
        cross, raw_curvature = map(
            weighted, fit.weight.added_information(fitted_jacobian, jacobian.subset(chunk))
        )
        absorbed = cross @ bread
        variance = curvature = raw_curvature - vecdot(absorbed, cross)
        if robust:
            sums = _row_sums(fit, jacobian.subset(torch.cat([kept, chunk])), len(kept), absorbed)
            variance = weighted(sums) + vecdot(cross @ cov, cross)
        nan_if_unidentified = torch.zeros_like(raw_curvature).masked_fill(
            ~(curvature > LEAST_SHARE * raw_curvature), torch.nan
        )
        own_step = torch.ones_like(raw_curvature)
        rows, columns = (chunk.unsqueeze(1) == kept).nonzero(as_tuple=True)
        own_step[..., rows] -= absorbed[..., rows, columns]
        parts = (
            matvec(cross, step),
            curvature + nan_if_unidentified,
            variance + nan_if_unidentified,
            own_step,
        )
        results[:, target[:, chunk]] = torch.cat(parts)
    absorbed_slope, *others = results[:, tested]
    return Directions((point.gradient[0, tested] - absorbed_slope) / 2, *others)
