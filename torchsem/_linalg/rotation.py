"""Criteria of simple structure, and their minimisation by Jennrich's gradient projection."""

from collections.abc import Callable

import torch
from torch import Tensor

# Loadings (..., p, m) to the criterion's value and its gradient.
Criterion = Callable[[Tensor], tuple[Tensor, Tensor]]
_MAX_STEPS, _TOLERANCE = 2000, 1e-5  # The caller's Newton steps finish the descent.


def geomin(epsilon: float) -> Criterion:
    def criterion(loadings: Tensor) -> tuple[Tensor, Tensor]:
        squares = loadings.square() + epsilon
        by_row = squares.log().mean(-1, keepdim=True).exp()
        return by_row.sum((-2, -1)), 2 / loadings.shape[-1] * loadings / squares * by_row

    return criterion


def varimax(loadings: Tensor) -> tuple[Tensor, Tensor]:
    spread = loadings.square() - loadings.square().mean(-2, keepdim=True)
    return -spread.square().sum((-2, -1)) / 4, -loadings * spread


def quartimin(loadings: Tensor) -> tuple[Tensor, Tensor]:
    others = loadings.square().sum(-1, keepdim=True) - loadings.square()
    return (loadings.square() * others).sum((-2, -1)) / 4, loadings * others


def best_rotation(loadings: Tensor, criterion: Criterion, orthogonal: bool, starts: int) -> Tensor:
    """T with unit columns. The new loadings are ΛT⁻ᵀ, and the factors' correlations TᵀT."""
    count = loadings.shape[-1]
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(
        starts + 1, count, count, dtype=loadings.dtype, generator=generator, device="cpu"
    )
    turn = torch.linalg.qr(noise)[0].to(loadings.device)
    turn[0] = torch.eye(count)

    def evaluated(turn: Tensor) -> tuple[Tensor, Tensor]:
        inverse = turn.mT if orthogonal else torch.linalg.inv_ex(turn)[0]
        value, slope = criterion(rotated := loadings @ inverse.mT)
        if orthogonal:
            gradient = loadings.mT @ slope
            return value, gradient - turn @ (turn.mT @ gradient + gradient.mT @ turn) / 2
        gradient = -(rotated.mT @ slope @ inverse).mT
        return value, gradient - turn * (turn * gradient).sum(-2, keepdim=True)

    (value, gradient), length = evaluated(turn), loadings.new_ones(len(turn))
    for _ in range(_MAX_STEPS):
        squares = gradient.square().sum((-2, -1))
        if not (squares > _TOLERANCE**2).any():
            break
        trial = turn - length[:, None, None] * gradient
        if orthogonal:
            left, _, right = torch.linalg.svd(trial)
            trial = left @ right
        trial = torch.nn.functional.normalize(trial, dim=-2)
        new_value, new_gradient = evaluated(trial)
        pays = new_value < value - length * squares / 2
        turn[pays], value[pays], gradient[pays] = trial[pays], new_value[pays], new_gradient[pays]
        length = length * torch.where(pays, 1.5, 0.5)
    return turn[value.nan_to_num(torch.inf).argmin()]
