"""Each row's score ΔᵀWz, for what needs the rows one by one and not only `variation`'s sums."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsem._discrepancies.weights.base import Weight
from torchsem._inference.errors.meat import response_to_units
from torchsem._inference.fitted import Fitted
from torchsem._linalg.structured.squares import Square
from torchsem._moments.influence import Influence
from torchsem._moments.sample import Sample
from torchsem._runtime import BLOCK_NUMBERS


def _in_entries(fit: Fitted, weight: Weight, sketch: Sequence[Influence] = ()) -> list[Tensor]:
    """Each group's, (B, n, E), with z centred."""
    influence, found = sketch or fit.discrepancy.influence, []
    assert influence is not None
    project, width = (weight.projector_of_few if sketch else weight.projector)(fit.jacobian)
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


def _in_theta(fit: Fitted, weight: Weight) -> Tensor:
    """(B, n, q)."""
    by_group = enumerate(_in_entries(fit, weight))
    scores = [fit.jacobian.of_group(g).to_theta(x.unsqueeze(-2)) for g, x in by_group]
    return _joined(fit.sample, scores)


def row_effects(fit: Fitted, bread: Square) -> Tensor | None:
    """Each row's first-order effect on θ̂, (B, n, q)."""
    if fit.discrepancy.influence is None:
        return None
    sample, scores = fit.sample, _in_theta(fit, fit.weight)
    influence = fit.discrepancy.influence if sample.units is not None else ()
    by_group = [next(rows.blocks(sample.n)).scaling for rows in influence]
    if centred := [c - c.mean(1, keepdim=True) for c in by_group if c is not None]:
        scores = scores - _joined(sample, centred) @ response_to_units(fit).of_scores.mT
    return scores @ bread / sample.effective_n


def score_covariances(
    fit: Fitted, other: Weight, sketch: Sequence[Influence]
) -> tuple[Square, Square]:
    """ΔᵀWΓWΔ, and the symmetric part of ΔᵀWΓVΔ for another weight V. Units count as known.

    Γ is that of the `sketch`, if there is one.
    """

    def covariance(first: Tensor, second: Tensor, count: int) -> Tensor:
        product = first.mT @ second
        return (product + product.mT) / (2 * count)

    if fit.sample.design is not None and fit.sample.design.spans_groups:
        own, others = _in_theta(fit, fit.weight), _in_theta(fit, other)
        return covariance(own, own, fit.sample.n), covariance(own, others, fit.sample.n)
    by_group = _in_entries(fit, fit.weight, sketch)

    def pooled(partners: list[Tensor]) -> Square:
        blocks = [covariance(a, b, a.shape[1]) for a, b in zip(by_group, partners, strict=True)]
        return fit.jacobian.matrix_to_theta(fit.objective.weighted(torch.stack(blocks, 1)))

    return pooled(by_group), pooled(_in_entries(fit, other, sketch))
