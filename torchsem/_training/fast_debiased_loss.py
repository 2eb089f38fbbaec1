"""`debiased_loss` for an ordinary eager step of one group, with its gradients from the same pass.

In the symbols of `quadratic_distance`, ‖E‖² = ⟨E, W(E)⟩ for W(E) = Σₖₗ Aₖₗ RₖERₗ. With C the Cₖ
one below the other, d̃ = Ad, and ∘ an elementwise product that repeats a shift's row or cell,

    W(E) = E ∘ dᵀd̃ − JᵀC − CᵀJ        J = CE ∘ d̃ − ½(CECᵀ ∘ A)C

The gradient in Σ is −2W(S − Σ). That in the rows X is 4B, where B = X W(cS − Σ) + Σₖ wₖ ∘ XRₖ for
a constant c and row weights wₖ. The value is then ⟨X, B⟩ − ⟨Σ, W(S − Σ)⟩.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsem._linalg.distance.low_rank import Pass, ScaledRows
from torchsem._linalg.distance.quadratic_distance import QuadraticDistance
from torchsem._linalg.matrices import centre
from torchsem._linalg.products import gram
from torchsem._training.batch_moments import batch_moments, standardised
from torchsem._training.debiased_loss import TINY, Implied, debiased_loss, shortfall, slowed
from torchsem._training.fast_loss import with_gradients
from torchsem._training.model import Trainable

_DENSE_MAX_SIDE = 128  # Up to this, the number of operations counts more than their size.


def fast_debiased_loss(
    model: Trainable, x: Tensor, standardize: bool, follow: Callable[..., None] | None
) -> Tensor:
    """`follow` is given the rows' means and count, and what they were standardised by."""
    factor_map = model.factor_map
    if factor_map:
        parameters = model.raw_parameters()
    else:
        *matrices, root = Implied.of(model.structure, *model.hooked_matrices(), x)[:4]
        parameters = tuple(matrix[0] for matrix in matrices if matrix is not None)

    def plain(x: Tensor, *parameters: Tensor) -> Tensor:
        if factor_map:
            common, unique = (m[None] for m in factor_map.forward(parameters, x.dtype).cov)
            implied = Implied(common, None, unique, common)
        else:
            implied = Implied(parameters[0][None], parameters[1][None], parameters[2][None], root)
        batch = batch_moments(x, None, 1, dense=False)
        batch = standardised(batch)[0] if standardize else batch
        return debiased_loss(batch, implied, standardize, None)

    with torch.inference_mode():
        rows, variances = _rows(x, standardize)
        if factor_map:
            at = factor_map.forward(parameters, x.dtype)
            found = _one_pass(rows, Implied(at.cov.common, None, at.cov.diagonal, at.cov.common))
            halves = factor_map.half_gradients(at, found)
        else:
            loadings, core, unique = parameters
            found = _one_pass(rows, Implied(loadings, core, unique, root[0]))
            times = found.times_common
            halves = (times @ core, loadings.mT @ times / 2, found.in_diagonal / 2)
        if follow:
            units = () if variances is None else (rows.mean, variances)
            follow(rows.mean[None], x.new_ones(1), *units)
    return with_gradients(found, halves, plain, x.dtype, x, *parameters)


def _rows(x: Tensor, standardize: bool) -> tuple[ScaledRows, Tensor | None]:
    """With the variances, if they are standardised. A constant feature stays zero."""
    values, mean = centre(x)
    if not standardize:
        return ScaledRows(values.mul_((len(x) - 1) ** -0.5), mean, None), None
    squares = (values * values).sum(0)
    norms = torch.where(squares > 0, squares, len(x)).sqrt_()
    return ScaledRows(values.div_(norms), mean, norms), squares / len(x)


def _one_pass(data: ScaledRows, model: Implied) -> Pass:
    """`times_common` is the gradient in Σ times the loadings."""
    rows, n, given = data.values, len(data.values), model
    distance = QuadraticDistance(model.root, model.unique)
    projected, squares = rows @ distance.corrections.mT, rows * rows
    lengths = squares @ distance.diagonals.mT - distance.by_shift(projected * projected)
    sums, variances = lengths.sum(0), (common := model.common()) + model.unique
    if data.norms is not None:
        total, own = sums[0], lengths[:, 0]
        total_square = own.dot(own).clamp_(min=TINY)
        effective = total * total / total_square
        lost, freedom = shortfall(common, variances, effective)
        model = model.shrunk(lost, common)

    in_rows, times_loadings, of_diagonal = _weighted(distance, model, rows, projected)
    diagonal = (squares.sum(0) - variances) * (distance.diagonals * distance.mixed_diagonals).sum(0)
    diagonal.add_(of_diagonal)  # of W(S − Σ)
    of_factors = (times_loadings * model.left()).sum(1)
    of_model = of_factors.sum() + diagonal.dot(model.unique)
    weights = torch.sub(sums, lengths, alpha=n * (n - 1)) @ distance.mixing
    weights.mul_((n - 1) / (n * (n - 2) * (n - 3)))
    if data.norms is not None:  # Through the shortfall, which follows the effective rows.
        in_lost = (of_factors / (1 - lost)).addcmul_(diagonal, common, value=-1)
        in_effective = in_lost.dot(lost) / freedom * (freedom > 1)
        weights[:, 0] -= (1 - own * (total / total_square)) * (
            2 * in_effective * total / total_square
        )
        times_loadings.mul_((1 - lost).sqrt_()[:, None])
        times_loadings.addcmul_((lost * diagonal)[:, None], given.loadings)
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
    distance: QuadraticDistance, model: Implied, rows: Tensor, projected: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """X W(cS − Σ), W(S − Σ) times the loadings, and what J adds to the diagonal of W(S − Σ)."""
    n, corrections, rank = len(rows), distance.corrections, distance.rank
    c, loadings, left = (n - 1) ** 2 / (n * (n - 3)), model.loadings, model.left()
    on_loadings, of_sample = corrections @ loadings, projected.mT @ rows
    residual = of_sample.addmm(on_loadings, left.mT, alpha=-1)
    residual.addcmul_(corrections, model.unique, value=-1)
    images = torch.stack([residual, residual.add(of_sample, alpha=c - 1)])
    mixing = distance.mixing.repeat_interleave(rank, 0).repeat_interleave(rank, 1)
    among = (images @ corrections.mT).mul_(mixing)
    images.mul_(distance.mixed_diagonals.repeat_interleave(rank, 0))
    first, second = images.sub_(among @ corrections, alpha=0.5)  # J for S − Σ and for cS − Σ

    in_rows, times = _elementwise_term(distance, rows, left, loadings, model.unique, c)
    in_rows.addmm_(rows @ second.mT, corrections, alpha=-1).addmm_(projected, second, alpha=-1)
    times.addmm_(first.mT, on_loadings, alpha=-1).addmm_(corrections.mT, first @ loadings, alpha=-1)
    return in_rows, times, (first * corrections).sum(0).mul_(-2)


def _elementwise_term(
    distance: QuadraticDistance,
    rows: Tensor,
    left: Tensor,
    loadings: Tensor,
    unique: Tensor,
    c: float,
) -> tuple[Tensor, Tensor]:
    """X((cS − Σ) ∘ dᵀd̃), and (S − Σ) ∘ dᵀd̃ times the loadings."""
    diagonals, mixed, (n, p) = distance.diagonals, distance.mixed_diagonals, rows.shape
    if p <= max(len(diagonals) * (n + distance.rank), _DENSE_MAX_SIDE):
        sample, weights = gram(rows.mT), diagonals.mT @ mixed
        residual = sample.addmm(left, loadings.mT, alpha=-1)
        residual.diagonal().sub_(unique)
        times = (residual * weights) @ loadings
        return rows @ residual.add_(sample, alpha=c - 1).mul_(weights), times
    both = torch.cat([rows, loadings.mT])  # Nothing of size p × p is formed.
    scaled = both * diagonals.unsqueeze(1)
    grams = scaled @ torch.cat([rows, -left.mT]).mT
    grams = (distance.mixing @ grams.flatten(1)).view_as(grams)
    grams[:, :n, :n] *= c
    found = (both * (diagonals * mixed).sum(0).mul_(unique)).addbmm_(grams, scaled, beta=-1)
    return found[:n], found[n:].mT
