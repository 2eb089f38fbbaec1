"""Each row's score ΔᵀWz, for what needs the rows one by one and not only `variation`'s sums."""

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
    """Each group's, (B, n, E), with z centred."""
    assert influence is not None
    project, width = (weight.projector_of_few if is_sketch else weight.projector)(fit.jacobian)
    found = []
    for g, rows_of in enumerate(influence):
        blocks = rows_of.blocks(max(64, BLOCK_NUMBERS // (width * len(fit.theta))))
        scores = torch.cat([project(rows, g) for rows in blocks], 1)
        found.append(scores.sub_(scores.mean(1, keepdim=True)))
    return found


def _joined(sample: Sample, by_group: list[Tensor]) -> Tensor:
    """The groups' values together. A cluster's squares add up as its rows' would."""
    if (design := sample.design) is None:
        return torch.cat(by_group, 1)
    scaled = [x * (n / x.shape[1]) ** 0.5 for x, n in zip(by_group, sample.counts, strict=True)]
    return torch.stack(scaled).sum(0) if design.spans_groups else torch.cat(scaled, 1)


def _in_theta(fit: Fitted, by_group: list[Tensor]) -> Tensor:
    """(B, n, q), from each group's in its entries."""
    scores = [fit.jacobian.of_group(g).to_theta(x.unsqueeze(-2)) for g, x in enumerate(by_group)]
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
    """What the meat gains from the groups' mean scores, which ties keep from zero.

    lavaan counts it, as is right if the groups' sizes are random too.
    """
    sample, shares = fit.sample, fit.sample.shares.unsqueeze(1)
    means = matvec(fit.jacobian.flat(), fit.moment_gradient.flat(dual=True)) / (-2 * shares)
    if sample.design is None:
        return fit.jacobian.matrix_to_theta(fit.objective.weighted(outer(means)))
    # A cluster has the mean once for each of its rows, and its size may go with its own score.
    parts = zip(sample.design.groups, sample.counts, means.unbind(1), strict=True)
    shifts = [own.sizes().to(x)[:, None] * own.scale(n) * x[:, None] for own, n, x in parts]
    centred = _in_entries(fit, exact.weight, exact.influence)
    partners = [2 * x + shift for x, shift in zip(centred, shifts, strict=True)]
    return _covariance(fit, partners, shifts)


def row_effects(fit: Fitted, bread: Square) -> Tensor | None:
    """Each row's first-order effect on θ̂, (B, n, q)."""
    if (influence := fit.discrepancy.influence) is None:
        return None
    sample, scores = fit.sample, _in_theta(fit, _in_entries(fit, fit.weight, influence))
    by_group = [next(x.blocks(sample.n)).scaling for x in influence if sample.units is not None]
    if centred := [c - c.mean(1, keepdim=True) for c in by_group if c is not None]:
        scores = scores - _joined(sample, centred) @ response_to_units(fit).of_scores.mT
    return scores @ bread / sample.effective_n


def score_covariances(
    fit: Fitted, other: Weight, sketch: Sequence[Influence]
) -> tuple[Square, Square]:
    """ΔᵀWΓWΔ, and the symmetric part of ΔᵀWΓVΔ for another weight V. Units count as known.

    Γ is that of the `sketch`, if there is one.
    """
    influence = sketch or fit.discrepancy.influence
    own, others = (_in_entries(fit, each, influence, bool(sketch)) for each in (fit.weight, other))
    return _covariance(fit, own, own), _covariance(fit, own, others)
