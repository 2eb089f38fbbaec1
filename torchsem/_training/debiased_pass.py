"""`debiased_loss` for one group and Σ = FFᵀ + diag(ψ), with its gradients from the same pass.

X is the batch's n centred rows of p features, scaled so that S = XᵀX is its covariance or
correlation matrix. The loss estimates the squared Bures-Wasserstein distance without its
small-batch bias. `quadratic_distance` approximates that distance by ‖E‖² = ⟨E, W(E)⟩, for
E = S − Σ and W(E) = Σₖₗ Aₖₗ RₖERₗ. There Rₖ = (Σ + tₖI)⁻¹ = diag(dₖ) − CₖᵀCₖ for three numbers tₖ,
the "shifts", and A is a 3 × 3 matrix. Let d have the dₖ as rows, d̃ = Ad, and C be the Cₖ one below
the other. With ∘ an elementwise product that repeats a shift's row or cell as needed,

    W(E) = E ∘ dᵀd̃ − JᵀC − CᵀJ        J = CE ∘ d̃ − ½(CECᵀ ∘ A)C

The gradient in Σ is −2W(S − Σ). That in X is 4B, where B = X W(cS − Σ) + Σₖ wₖ ∘ XRₖ, for
c = (n − 1)² / n(n − 3) and row weights wₖ. These two do the debiasing. The value is then
⟨X, B⟩ − ⟨Σ, W(S − Σ)⟩. Far from the model, `slowed` reduces it and scales the gradients to match.

A name `in_x` means a gradient with respect to x, up to a constant factor.
"""

import torch
from torch import Tensor

from torchsem._linalg.distance.low_rank import LowRank, Pass, ScaledRows
from torchsem._linalg.distance.quadratic_distance import QuadraticDistance
from torchsem._linalg.matrices import gram
from torchsem._training.debiased_loss import TINY, shortfall, slowed

# Up to this p, forming p × p matrices is faster, since it takes fewer operations.
_DENSE_MAX_SIDE = 128


def debiased_pass(data: ScaledRows | Tensor, cov: LowRank, with_data: bool) -> Pass:
    """Compute the debiased loss of the rows `data` against Σ = `cov`, and its gradients.

    The `Pass` holds the value, the gradient in the rows, half that in F, and that in ψ.

    This overwrites `data.values`, and gives the gradient in the rows whatever `with_data` says.
    Other passes return None if they doubt their rounding error. This one never does, because its
    sampling noise is far above float32's rounding.
    """
    assert isinstance(data, ScaledRows)
    n = len(data.values)
    model = cov
    if data.norms is None:  # Change the divisor of S from n to n − 1.
        data.values.mul_((n / (n - 1)) ** 0.5)
    else:  # A constant feature stays zero.
        is_constant = data.norms == 0
        data.values.masked_fill_(is_constant, 0)
        data = data._replace(norms=data.norms.masked_fill(is_constant, n**0.5))
    rows = data.values
    distance = QuadraticDistance(*cov)
    projected = rows @ distance.corrections.mT
    squares = rows * rows
    lengths = squares @ distance.diagonals.mT - distance.by_shift(projected * projected)  # xᵀRₖx
    sums = lengths.sum(0)
    common = cov.common.square().sum(1)
    variances = common + cov.diagonal
    if data.norms is not None:  # Shrink the model's correlations as sampling shrinks the batch's.
        total = sums[0]
        first_lengths = lengths[:, 0]
        total_square = first_lengths.dot(first_lengths).clamp_(min=TINY)
        effective_rows = total * total / total_square
        lost_share, corrected_rows = shortfall(common, variances, effective_rows)
        shrinkage = (1 - lost_share).sqrt_()[:, None]
        model = LowRank(cov.common * shrinkage, torch.addcmul(cov.diagonal, lost_share, common))

    in_rows, times_loadings, diagonal_from_j = _weighted_residuals(distance, model, rows, projected)
    diagonal = (squares.sum(0) - variances) * (distance.diagonals * distance.mixed_diagonals).sum(0)
    diagonal.add_(diagonal_from_j)  # It is now the diagonal of W(S − Σ).
    common_terms = (times_loadings * model.common).sum(1)
    model_term = common_terms.sum() + diagonal.dot(model.diagonal)
    row_weights = torch.sub(sums, lengths, alpha=n * (n - 1)) @ distance.mixing
    row_weights.mul_((n - 1) / (n * (n - 2) * (n - 3)))
    if data.norms is not None:  # Add the gradient through the shrinkage, which depends on the rows.
        in_lost = (common_terms / (1 - lost_share)).addcmul_(diagonal, common, value=-1)
        in_effective = in_lost.dot(lost_share) / corrected_rows * (corrected_rows > 1)
        row_weights[:, 0] -= (1 - first_lengths * (total / total_square)) * (
            2 * in_effective * total / total_square
        )
        times_loadings.mul_(shrinkage).addcmul_((lost_share * diagonal)[:, None], cov.common)
    in_rows.addcmul_(rows, row_weights @ distance.diagonals)
    in_rows.addmm_(
        projected * row_weights.repeat_interleave(distance.rank, 1), distance.corrections, alpha=-1
    )

    value, slope = slowed(rows.flatten().dot(in_rows.flatten()) - model_term, variances)
    # `pulled_back` takes half the gradient, 2B. Unless the rows are standardised, it also assumes
    # that they were divided by √n, and here they were divided by √(n − 1).
    factor = 2.0 if data.norms is not None else 2 * (n / (n - 1)) ** 0.5
    in_rows = data.pulled_back(in_rows.sub_(in_rows.mean(0)).mul_(factor * slope))
    return Pass(value, in_rows, times_loadings.mul_(slope := -2 * slope), diagonal.mul_(slope))


def _weighted_residuals(
    distance: QuadraticDistance, model: LowRank, rows: Tensor, projected: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return X W(cS − Σ), W(S − Σ)F, and what J adds to the diagonal of W(S − Σ).

    `rows` is X, `projected` is XCᵀ, and `model` holds F and ψ.
    """
    n = len(rows)
    corrections = distance.corrections
    rank = distance.rank
    c = (n - 1) ** 2 / (n * (n - 3))
    loadings, uniqueness = model
    projected_loadings = corrections @ loadings
    projected_sample = projected.mT @ rows
    residual = projected_sample.addmm(projected_loadings, loadings.mT, alpha=-1)
    residual.addcmul_(corrections, uniqueness, value=-1)
    images = torch.stack([residual, residual.add(projected_sample, alpha=c - 1)])
    mixing = distance.mixing.repeat_interleave(rank, 0).repeat_interleave(rank, 1)
    both_sides = (images @ corrections.mT).mul_(mixing)
    images.mul_(distance.mixed_diagonals.repeat_interleave(rank, 0))
    # J for E = S − Σ, and for E = cS − Σ.
    j_plain, j_scaled = images.sub_(both_sides @ corrections, alpha=0.5)

    in_rows, times_loadings = _elementwise_term(distance, rows, loadings, uniqueness, c)
    in_rows.addmm_(rows @ j_scaled.mT, corrections, alpha=-1).addmm_(projected, j_scaled, alpha=-1)
    times_loadings.addmm_(j_plain.mT, projected_loadings, alpha=-1).addmm_(
        corrections.mT, j_plain @ loadings, alpha=-1
    )
    return in_rows, times_loadings, (j_plain * corrections).sum(0).mul_(-2)


def _elementwise_term(
    distance: QuadraticDistance, rows: Tensor, loadings: Tensor, uniqueness: Tensor, c: float
) -> tuple[Tensor, Tensor]:
    """The terms from E ∘ dᵀd̃ in W: return X((cS − Σ) ∘ dᵀd̃), and ((S − Σ) ∘ dᵀd̃)F."""
    diagonals = distance.diagonals
    mixed = distance.mixed_diagonals
    n, p = rows.shape
    if p <= max(len(diagonals) * (n + distance.rank), _DENSE_MAX_SIDE):
        sample = gram(rows.mT)
        weights = diagonals.mT @ mixed
        residual = sample.addmm(loadings, loadings.mT, alpha=-1)
        residual.diagonal().sub_(uniqueness)
        times_loadings = (residual * weights) @ loadings
        return rows @ residual.add_(sample, alpha=c - 1).mul_(weights), times_loadings
    stacked = torch.cat([rows, loadings.mT])  # Nothing of size p × p is formed.
    scaled = stacked * diagonals.unsqueeze(1)
    grams = scaled @ torch.cat([rows, -loadings.mT]).mT
    grams = (distance.mixing @ grams.flatten(1)).view_as(grams)
    grams[:, :n, :n] *= c
    products = (stacked * (diagonals * mixed).sum(0).mul_(uniqueness)).addbmm_(
        grams, scaled, beta=-1
    )
    return products[:n], products[n:].mT
