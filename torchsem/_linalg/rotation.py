"""Rotations of a loading matrix: criteria of simple structure, and their minimisation.

A rotation is a matrix T with unit columns. Loadings Λ on uncorrelated factors become ΛT⁻ᵀ, and
the factors' correlations TᵀT.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.matrices import diagonal, eye_like
from torchsem._runtime import check_interrupt

# Loadings (..., p, m) to the criterion's value and its gradient.
Criterion = Callable[[Tensor], tuple[Tensor, Tensor]]
_MAX_STEPS = 5000
# The starts race in rounds. Each has a tolerance for the gradient, relative to its size at the
# starts, and the number that go on from it.
_ROUNDS = ((1e-3, 8), (1e-5, 1), (1e-9, 1))
_RIDGE = 1e-8  # Relative. It allows a factor without loadings.
_MEMORY = 8  # A step must improve on the worst of this many values, so it may climb a little.
_SUFFICIENT_FALL = 1e-4  # Armijo's usual share of the predicted fall.
_RELATIVE_ROUNDING = 1e-14  # Of a criterion's value.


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


def towards(target: Tensor) -> Criterion:
    """Least squares on the cells of `target` that are not NaN (Browne 1972)."""

    def criterion(loadings: Tensor) -> tuple[Tensor, Tensor]:
        difference = (loadings - target.nan_to_num()) * ~target.isnan()
        return difference.square().sum((-2, -1)), 2 * difference

    return criterion


def bifactor(of_specific: Criterion) -> Criterion:
    """The first factor is general, so its loadings cost nothing (Jennrich and Bentler 2011)."""

    def criterion(loadings: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = of_specific(loadings[..., 1:])
        return value, torch.nn.functional.pad(slope, (1, 0))

    return criterion


def principal_axes(loadings: Tensor) -> Tensor:
    """The orthogonal T that makes the columns orthogonal, with the longest first."""
    return torch.linalg.eigh(loadings.mT @ loadings)[1].flip(-1)


def echelon(loadings: Tensor) -> Tensor:
    """The orthogonal T that puts zeros above the diagonal."""
    return torch.linalg.qr(loadings[..., : loadings.shape[-1], :].mT)[0]


def nearest_to(target: Tensor, loadings: Tensor) -> Tensor:
    """The orthogonal T that brings the loadings nearest to `target`, with its NaN read as 0."""
    left, _, right = torch.linalg.svd(loadings.mT @ target.nan_to_num())
    return left @ right


def _turns(count: int, side: int) -> Tensor:
    """The identity, and then so many orthogonal matrices. They are the same on every call."""
    generator = torch.Generator().manual_seed(0)
    shape = (count + 1, side, side)
    noise = torch.randn(shape, dtype=torch.float64, generator=generator, device="cpu")
    turn, triangle = torch.linalg.qr(noise)  # Its signs are not random, and a target needs all.
    turn = turn * diagonal(triangle).sign().unsqueeze(1)
    turn[0] = torch.eye(side)
    return turn


class _Descent(NamedTuple):
    """Of many starts at once."""

    point: Tensor  # T, or RT⁻ᵀ if it is oblique
    value: Tensor
    gradient: Tensor  # along the rotations that are allowed


def best_rotation(
    loadings: Tensor, criterion: Criterion, orthogonal: bool, random_starts: int
) -> tuple[Tensor, Tensor]:
    """T by Jennrich's gradient projection, and the relative size of the gradient that is left.

    For each of B matrices of loadings, it is the best from the identity and so many random turns.
    """
    starts = _turns(random_starts, loadings.shape[-1]).to(loadings)
    # Unrotated columns differ much in length. In the coordinates RT⁻ᵀ, with RᵀR = ΛᵀΛ, that does
    # not slow an oblique descent.
    products, identity = loadings.mT @ loadings, eye_like(starts)
    ridge = _RIDGE * diagonal(products).sum(-1)[:, None, None] * identity + 1e-300
    roots = identity.expand_as(products) if orthogonal else Cholesky.of(products + ridge).root.mT
    bases = loadings @ torch.linalg.inv_ex(roots)[0]

    def at(point: Tensor, members: Tensor) -> _Descent:
        basis = bases[members]
        if orthogonal:
            left, _, right = torch.linalg.svd(point)
            value, slope = criterion(basis @ (point := left @ right))
            gradient = basis.mT @ slope
            return _Descent(point, value, (gradient - point @ gradient.mT @ point) / 2)
        inverse = torch.linalg.inv_ex(point)[0].mT
        lengths = (turn := roots[members].mT @ inverse).square().sum(-2, keepdim=True).sqrt_()
        point, inverse, turn = point * lengths, inverse / lengths, turn / lengths
        value, slope = criterion(basis @ point)
        gradient = basis.mT @ slope
        pressure = (point * gradient).sum(-2, keepdim=True)  # on each factor's unit variance
        return _Descent(point, value, gradient - inverse * pressure @ turn.mT @ turn)

    points = roots.unsqueeze(1) @ starts
    slopes = bases.unsqueeze(1).mT @ criterion(bases.unsqueeze(1) @ points)[1]
    size = torch.linalg.matrix_norm(slopes).amax(1)
    size, every = torch.where(size > 0, size, 1), torch.arange(len(size), device=size.device)
    for tolerance, survivors in _ROUNDS:
        members = every.repeat_interleave(points.shape[1])
        ends = _descended(at, points.flatten(0, 1), members, size[members], tolerance)
        order = ends.value.view(len(size), -1).argsort(stable=True)[:, :survivors]
        best = order + every.unsqueeze(1) * points.shape[1]
        points = ends.point[best]
    found = points[:, 0] if orthogonal else roots.mT @ torch.linalg.inv_ex(points[:, 0])[0].mT
    return found, torch.linalg.matrix_norm(ends.gradient[best[:, 0]]) / size


def _descended(
    at: Callable[[Tensor, Tensor], _Descent],
    points: Tensor,
    members: Tensor,
    size: Tensor,
    tolerance: float,
) -> _Descent:
    """By Barzilai and Borwein's step lengths. `size` is that of a typical gradient."""
    here, lengths = at(points, members), 1 / size
    recent, goal = here.value.unsqueeze(1).repeat(1, _MEMORY), (tolerance * size).square()
    for _ in range(_MAX_STEPS):
        check_interrupt()
        squares = here.gradient.square().sum((-2, -1))
        if not len(going := (squares > goal).nonzero().squeeze(-1)):
            break
        old, length = _Descent(*(x[going] for x in here)), lengths[going]
        new = at(old.point - length[:, None, None] * old.gradient, members[going])
        limit = recent[going].amax(1) + _RELATIVE_ROUNDING * old.value.abs()
        pays = new.value < limit - _SUFFICIENT_FALL * length * squares[going]
        moved, change = new.point - old.point, new.gradient - old.gradient
        secant = (moved * change).sum((-2, -1)) / change.square().sum((-2, -1))
        lengths[going] = torch.where(pays, torch.where(secant > 0, secant, 2 * length), length / 4)
        taken = going[pays]
        for whole, part in zip(here, new, strict=True):
            whole[taken] = part[pays]
        recent[taken] = torch.cat([recent[taken, 1:], here.value[taken, None]], 1)
    return here
