"""`debiased_loss` for one group and Σ = FFᵀ + diag(ψ), with its gradients from the same pass.

In the symbols of `quadratic_distance`, ‖E‖² = ⟨E, W(E)⟩ for W(E) = Σₖₗ Aₖₗ RₖERₗ. With C the Cₖ
one below the other, d̃ = Ad, and ∘ an elementwise product that repeats a shift's row or cell,

    W(E) = E ∘ dᵀd̃ − JᵀC − CᵀJ        J = CE ∘ d̃ − ½(CECᵀ ∘ A)C

The gradient in Σ is −2W(S − Σ). That in the rows X is 4B, where B = X W(cS − Σ) + Σₖ wₖ ∘ XRₖ for
a constant c and row weights wₖ. The value is then ⟨X, B⟩ − ⟨Σ, W(S − Σ)⟩.
"""

import torch
from torch import Tensor

from torchsem._linalg.distance.low_rank import LowRank, Pass, ScaledRows
from torchsem._linalg.distance.quadratic_distance import QuadraticDistance
from torchsem._linalg.matrices import gram
from torchsem._training.debiased_loss import TINY, shortfall, slowed

_DENSE_MAX_SIDE = 128  # Up to this, the number of operations counts more than their size.


def debiased_pass(data: ScaledRows | Tensor, cov: LowRank, with_data: bool) -> Pass:
    """Its noise is far above float32's rounding, so it needs no check of its accuracy."""
    assert isinstance(data, ScaledRows)
    n, model = len(data.values), cov
    if data.norms is None:
        data.values.mul_((n / (n - 1)) ** 0.5)
    else:  # A constant feature stays zero.
        is_constant = data.norms == 0
        data.values.masked_fill_(is_constant, 0)
        data = data._replace(norms=data.norms.masked_fill(is_constant, n**0.5))
    rows, distance = data.values, QuadraticDistance(*cov)
    projected, squares = rows @ distance.corrections.mT, rows * rows
    lengths = squares @ distance.diagonals.mT - distance.by_shift(projected * projected)
    sums, variances = lengths.sum(0), (common := cov.common.square().sum(1)) + cov.diagonal
    if data.norms is not None:
        total, own = sums[0], lengths[:, 0]
        total_square = own.dot(own).clamp_(min=TINY)
        effective = total * total / total_square
        lost, freedom = shortfall(common, variances, effective)
        kept = (1 - lost).sqrt_()[:, None]
        model = LowRank(cov.common * kept, torch.addcmul(cov.diagonal, lost, common))

    in_rows, times_loadings, of_diagonal = _weighted(distance, model, rows, projected)
    diagonal = (squares.sum(0) - variances) * (distance.diagonals * distance.mixed_diagonals).sum(0)
    diagonal.add_(of_diagonal)  # of W(S − Σ)
    of_factors = (times_loadings * model.common).sum(1)
    of_model = of_factors.sum() + diagonal.dot(model.diagonal)
    weights = torch.sub(sums, lengths, alpha=n * (n - 1)) @ distance.mixing
    weights.mul_((n - 1) / (n * (n - 2) * (n - 3)))
    if data.norms is not None:  # Through the shortfall, which follows the effective rows.
        in_lost = (of_factors / (1 - lost)).addcmul_(diagonal, common, value=-1)
        in_effective = in_lost.dot(lost) / freedom * (freedom > 1)
        weights[:, 0] -= (1 - own * (total / total_square)) * (
            2 * in_effective * total / total_square
        )
        times_loadings.mul_(kept).addcmul_((lost * diagonal)[:, None], cov.common)
    in_rows.addcmul_(rows, weights @ distance.diagonals)
    in_rows.addmm_(
        projected * weights.repeat_interleave(distance.rank, 1), distance.corrections, alpha=-1
    )

    value, slope = slowed(rows.flatten().dot(in_rows.flatten()) - of_model, variances)
    # `pulled_back` is for rows that were divided by √n, unless they are standardised.
    factor = 2.0 if data.norms is not None else 2 * (n / (n - 1)) ** 0.5
    in_rows = data.pulled_back(in_rows.sub_(in_rows.mean(0)).mul_(factor * slope))
    return Pass(value, in_rows, times_loadings.mul_(slope := -2 * slope), diagonal.mul_(slope))


def _weighted(
    distance: QuadraticDistance, model: LowRank, rows: Tensor, projected: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """X W(cS − Σ), W(S − Σ) times the loadings, and what J adds to the diagonal of W(S − Σ)."""
    n, corrections, rank = len(rows), distance.corrections, distance.rank
    c, (loadings, unique) = (n - 1) ** 2 / (n * (n - 3)), model
    on_loadings, of_sample = corrections @ loadings, projected.mT @ rows
    residual = of_sample.addmm(on_loadings, loadings.mT, alpha=-1)
    residual.addcmul_(corrections, unique, value=-1)
    images = torch.stack([residual, residual.add(of_sample, alpha=c - 1)])
    mixing = distance.mixing.repeat_interleave(rank, 0).repeat_interleave(rank, 1)
    among = (images @ corrections.mT).mul_(mixing)
    images.mul_(distance.mixed_diagonals.repeat_interleave(rank, 0))
    first, second = images.sub_(among @ corrections, alpha=0.5)  # J for S − Σ and for cS − Σ

    in_rows, times = _elementwise_term(distance, rows, loadings, unique, c)
    in_rows.addmm_(rows @ second.mT, corrections, alpha=-1).addmm_(projected, second, alpha=-1)
    times.addmm_(first.mT, on_loadings, alpha=-1).addmm_(corrections.mT, first @ loadings, alpha=-1)
    return in_rows, times, (first * corrections).sum(0).mul_(-2)


def _elementwise_term(
    distance: QuadraticDistance, rows: Tensor, loadings: Tensor, unique: Tensor, c: float
) -> tuple[Tensor, Tensor]:
    """X((cS − Σ) ∘ dᵀd̃), and (S − Σ) ∘ dᵀd̃ times the loadings."""
    diagonals, mixed, (n, p) = distance.diagonals, distance.mixed_diagonals, rows.shape
    if p <= max(len(diagonals) * (n + distance.rank), _DENSE_MAX_SIDE):
        sample, weights = gram(rows.mT), diagonals.mT @ mixed
        residual = sample.addmm(loadings, loadings.mT, alpha=-1)
        residual.diagonal().sub_(unique)
        times = (residual * weights) @ loadings
        return rows @ residual.add_(sample, alpha=c - 1).mul_(weights), times
    both = torch.cat([rows, loadings.mT])  # Nothing of size p × p is formed.
    scaled = both * diagonals.unsqueeze(1)
    grams = scaled @ torch.cat([rows, -loadings.mT]).mT
    grams = (distance.mixing @ grams.flatten(1)).view_as(grams)
    grams[:, :n, :n] *= c
    found = (both * (diagonals * mixed).sum(0).mul_(unique)).addbmm_(grams, scaled, beta=-1)
    return found[:n], found[n:].mT
