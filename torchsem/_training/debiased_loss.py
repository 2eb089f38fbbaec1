"""The loss of a batch without its small-batch bias. docs/method.md has the derivation.

S is the covariance of a batch of n rows, with divisor n − 1, and Σ is the model's. To second order,
their squared Bures-Wasserstein distance d² is a squared norm ‖S − Σ‖², a sum of terms
tr(K(S − Σ)K(S − Σ)) whose matrices K depend only on Σ. Chance inflates only the part tr(KSKS).
With xᵢ the centred rows, scaled so that S = Σᵢ xᵢxᵢᵀ, and uᵢ = xᵢᵀKxᵢ,

    (n − 1) / n(n − 2)(n − 3) · [(n − 1)(n − 2) tr(KSKS) + (Σ uᵢ)² − n(n − 1) Σ uᵢ²]

estimates that part without bias, whatever the rows' distribution (Himeno and Yamada 2014).
"""

import torch
from torch import Tensor

from torchsem._linalg.distance.quadratic_distance import Product, QuadraticDistance
from torchsem._linalg.matrices import correlation, diagonal, outer
from torchsem._linalg.roots import triangular_root
from torchsem._linalg.structured.factor_cov import FactorCov
from torchsem._training.batch_moments import BatchMoments, Total
from torchsem.errors import DataError

LEAST_ROWS = 4  # The estimator divides by n − 3.
# Far from the model the quadratic form grows as the features' fourth power, and d² as their square.
# Beyond this multiple of tr Σ, which chance hardly gives, the value is slowed to d²'s growth.
_QUADRATIC_RANGE = 2.0
# A sample correlation falls short of ρ by the share (1 − ρ²) / 2(rows − this), up to a half.
_LOST_ROWS = 1.5
TINY = 1e-30  # It keeps a batch of equal rows from dividing by 0.


def shortfall(common: Tensor, variances: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The share by which each feature's sample correlations are biased towards 0.

    The share is (1 − ρ²) / 2m, where m is the effective number of `rows` less 1.5, and at least 1.
    Returns the share and m. A feature's communality, its `common` variance over its variance,
    stands in for the correlation ρ, so that the corrected Σ is still a factor model.
    """
    communality = (common / variances).detach().nan_to_num(0.0).clamp(0, 1)
    corrected_rows = (rows - _LOST_ROWS).clamp(min=1.0)
    return (1 - communality.square()) / (2 * corrected_rows), corrected_rows


def slowed(value: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Limit the loss's growth far from the model. Returns the new value and its slope in `value`.

    Up to a limit L, a multiple of the sum of the model's `variances`, the value is unchanged.
    Beyond L it becomes 2√(L · value) − L.
    """
    limit = (_QUADRATIC_RANGE * variances.detach().sum(-1)).clamp(min=TINY)
    slope = (limit / value.maximum(limit)).sqrt()
    return 2 * value * slope - value.minimum(limit), slope


def check_debiased_rows(count: int) -> None:
    if count < LEAST_ROWS:
        raise DataError(f"debias=True needs {LEAST_ROWS} rows, and the batch has {count}.")


def _shrunk(model: FactorCov, lost: Tensor, common: Tensor) -> FactorCov:
    """The model with each feature's covariances scaled by √(1 − `lost`), and the same variances."""
    loadings = model.loadings * (1 - lost).sqrt().unsqueeze(-1)
    return FactorCov(loadings, model.core, torch.addcmul(model.diagonal, lost, common))


def _norms_from_rows(
    distance: QuadraticDistance, model: FactorCov, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """‖S − Σ‖² and ‖S‖², with neither matrix formed."""
    shape = (*rows.shape[:-2], -1, -1)
    left = torch.cat([rows, -(model.loadings @ model.core).mT.expand(shape)], -2)
    right = torch.cat([rows, model.loadings.mT.expand(shape)], -2)
    sample = Product(rows, rows, torch.zeros_like(model.diagonal))
    return distance.of_product(Product(left, right, -model.diagonal)), distance.of_product(sample)


def debiased_loss(
    batch: BatchMoments,
    model: FactorCov,
    standardize: bool,
    total: Total | None = None,
    means: Tensor | None = None,
    hooked: Tensor | None = None,
    by_cell: bool = False,
) -> Tensor:
    """The debiased loss, as the mean over the G groups weighted by their rows.

    A group with fewer than four rows adds nothing.

    Args:
        batch: The batch's moments, with their `rows`.
        model: Each group's Σ as a factor model.
        standardize: Whether `batch` is of z-scores. The model's correlations are then shrunk by the
            `shortfall` that sample correlations have.
        total: Sums over the processes, if they pool their batches.
        means: The model's means, (G, p), if it has any.
        hooked: A dense Σ to compare with in place of `model`, such as the module's hooks left it.
            The batch must then have its `cov`.
        by_cell: Give each correlation in `hooked` its own shortfall, as is needed for a Σ that is
            not made of a few factors.
    """
    assert batch.rows is not None
    n = batch.counts.clamp(min=LEAST_ROWS)
    total_count = batch.counts.sum()
    # Z-scores have a variance of 1 with the divisor that their deviations have.
    to_unbiased = (n / (n - 1) * (1 - 1 / total_count if standardize else 1))[:, None, None]
    rows = batch.rows * to_unbiased.sqrt()
    cov = None if batch.cov is None else batch.cov * to_unbiased
    root = model.loadings.detach() @ triangular_root(model.core.detach())
    model = FactorCov(*(x.to(rows.dtype) for x in model))
    distance = QuadraticDistance(root.to(rows.dtype), model.diagonal)
    lengths = distance.row_lengths(rows)
    sums = lengths.sum(-2, keepdim=True)
    squares = lengths.mT @ lengths
    if total is not None:
        sums, squares = total(torch.cat([sums, squares], -2)).split([1, squares.shape[-2]], -2)
    sums_term, squares_term = (
        (distance.mixing * x).sum((-2, -1)) for x in (sums.mT * sums, squares)
    )
    common = model.common_variances()
    variances = common + model.diagonal
    if standardize:  # Heavy tails make some rows long, and leave fewer effective ones.
        effective_rows = sums[..., 0, 0].sum(-1).square() / squares[..., 0, 0].sum(-1).clamp(
            min=TINY
        )
        lost, corrected_rows = shortfall(common, variances, effective_rows[..., None, None])
        model = _shrunk(model, lost, common)
        if hooked is not None and by_cell:
            unexplained = 1 - correlation(hooked).nan_to_num(0.0).square()
            hooked = hooked * (1 - unexplained / (2 * corrected_rows.unsqueeze(-1)))
        elif hooked is not None:
            hooked = hooked * outer((1 - lost).sqrt()) + torch.diag_embed(lost * diagonal(hooked))
    if cov is None:
        residual_norm, sample_norm = _norms_from_rows(distance, model, rows)
    else:
        implied = model.dense() if hooked is None else hooked.to(cov.dtype)
        residual_norm, sample_norm = distance.of_dense(cov - implied), distance.of_dense(cov)
    rows_term = (n - 1) / (n - 2) * (sums_term - n * (n - 1) * squares_term)
    loss = slowed(residual_norm + ((n + 1) * sample_norm + rows_term) / (n * (n - 3)), variances)[0]

    if means is not None:
        # Standardising has taken out the overall mean, and its noise with it.
        noise = rows.square().sum((-2, -1)) if cov is None else diagonal(cov).sum(-1)
        noise = noise * (1 / n - (1 / total_count if standardize else 0))
        loss = loss + (batch.mean - means.to(rows.dtype)).square().sum(-1) - noise
    return (loss * (batch.shares * (batch.counts >= LEAST_ROWS))).sum(-1)
