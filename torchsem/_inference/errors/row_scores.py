"""Each row's score ΔᵀWz, for what needs the rows one by one and not only `variation`'s sums.

θ is the q free parameters, Δ the Jacobian of the implied moments in θ, W the estimator's weight on
the residual moments, and Γ is n times the covariance of the sample moments. z is a row's value of
the moments' influence function. The meat is the scores' covariance, ΔᵀWΓWΔ.

Shapes: B data sets, n rows or clusters, and E entries, which are the cells of one group's model
matrices that depend on θ.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsem._discrepancies.base import Sensitivity
from torchsem._discrepancies.weights.base import Weight
from torchsem._inference.errors.meat import response_to_units
from torchsem._inference.fitted import Fitted
from torchsem._linalg.matrices import matvec, outer
from torchsem._linalg.structured.squares import Factorable, Square
from torchsem._moments.influence import Influence
from torchsem._moments.sample import Sample
from torchsem._runtime import BLOCK_NUMBERS


def _in_entries(
    fit: Fitted, weight: Weight, influence: Sequence[Influence] | None, is_sketch: bool = False
) -> list[Tensor]:
    """Each group's centred scores with respect to its entries, (B, n, E).

    `is_sketch` says that `influence` holds a few artificial rows, for which another order of the
    products is faster.
    """
    assert influence is not None
    project, width = (weight.projector_of_few if is_sketch else weight.projector)(fit.jacobian)
    by_group = []
    for group, group_influence in enumerate(influence):
        blocks = group_influence.blocks(max(64, BLOCK_NUMBERS // (width * len(fit.theta))))
        scores = torch.cat([project(rows, group) for rows in blocks], 1)
        by_group.append(scores.sub_(scores.mean(1, keepdim=True)))
    return by_group


def _joined(sample: Sample, by_group: list[Tensor]) -> Tensor:
    """Join the groups' values along the rows, or add them if clusters span the groups.

    Clusters are rescaled so that their squares add up as their rows' would.
    """
    if (design := sample.design) is None:
        return torch.cat(by_group, 1)
    scaled = [
        values * (n / values.shape[1]) ** 0.5
        for values, n in zip(by_group, sample.counts, strict=True)
    ]
    return torch.stack(scaled).sum(0) if design.spans_groups else torch.cat(scaled, 1)


def _in_theta(fit: Fitted, by_group: list[Tensor]) -> Tensor:
    """The scores with respect to θ, (B, n, q), from each group's `_in_entries`."""
    scores = [
        fit.jacobian.of_group(group).to_theta(values.unsqueeze(-2))
        for group, values in enumerate(by_group)
    ]
    return _joined(fit.sample, scores)


def _covariance(fit: Fitted, first: list[Tensor], second: list[Tensor]) -> Factorable:
    """The symmetric part of the mean products of two sets of `_in_entries`, in θ."""

    def symmetrised(a: Tensor, b: Tensor) -> Tensor:
        product = a.mT @ b
        return (product + product.mT) / 2

    if fit.sample.clusters_span_groups:
        return symmetrised(_in_theta(fit, first), _in_theta(fit, second)) / fit.sample.n
    blocks = [symmetrised(a, b) / a.shape[1] for a, b in zip(first, second, strict=True)]
    return fit.jacobian.matrix_to_theta(fit.objective.weighted(torch.stack(blocks, 1)))


def between_groups(fit: Fitted, exact: Sensitivity) -> Factorable:
    """The term that the groups' mean scores add to the meat.

    Equality constraints across groups keep those means from zero. lavaan counts this term, as is
    right if the groups' sizes are random too.
    """
    sample = fit.sample
    shares = fit.sample.shares.unsqueeze(1)
    means = matvec(fit.jacobian.flat(), fit.moment_gradient.flat(dual=True)) / (-2 * shares)
    if sample.design is None:
        return fit.jacobian.matrix_to_theta(fit.objective.weighted(outer(means)))
    # A cluster has the mean once for each of its rows, and its size may go with its own score.
    parts = zip(sample.design.groups, sample.counts, means.unbind(1), strict=True)
    shifts = [
        design.sizes().to(mean)[:, None] * design.scale(n) * mean[:, None]
        for design, n, mean in parts
    ]
    centred = _in_entries(fit, exact.weight, exact.influence)
    partners = [2 * scores + shift for scores, shift in zip(centred, shifts, strict=True)]
    return _covariance(fit, partners, shifts)


def row_effects(fit: Fitted, bread: Square) -> Tensor | None:
    """Each row's first-order effect on the estimates, (B, n, q), or None without rows.

    `bread` is (ΔᵀWΔ)⁻¹ or a substitute. The effects allow for any standardising of the data.
    """
    if (influence := fit.discrepancy.influence) is None:
        return None
    sample = fit.sample
    scores = _in_theta(fit, _in_entries(fit, fit.weight, influence))
    unit_effects = [
        next(of_group.blocks(sample.n)).scaling
        for of_group in influence
        if sample.units is not None
    ]
    if centred := [
        values - values.mean(1, keepdim=True) for values in unit_effects if values is not None
    ]:
        scores = scores - _joined(sample, centred) @ response_to_units(fit).of_scores.mT
    return scores @ bread / sample.effective_n


def score_covariances(
    fit: Fitted, other: Weight, sketch: Sequence[Influence]
) -> tuple[Square, Square]:
    """The meat ΔᵀWΓWΔ, and the symmetric part of ΔᵀWΓVΔ for the `other` weight V.

    The units of standardised data count as known. Γ is that of `sketch`, a few artificial rows that
    stand in for the real ones, unless it is empty.
    """
    influence = sketch or fit.discrepancy.influence
    scores, other_scores = (
        _in_entries(fit, weight, influence, bool(sketch)) for weight in (fit.weight, other)
    )
    return _covariance(fit, scores, scores), _covariance(fit, scores, other_scores)
