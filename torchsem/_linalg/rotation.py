"""Factor rotation: criteria of simple structure, and their minimisation.

Λ, (..., p, m), holds the loadings of p variables on m uncorrelated factors. A rotation is an (m, m)
matrix T whose columns have length 1. It turns the loadings into ΛT⁻ᵀ, and gives the factors the
correlations TᵀT. If T is orthogonal the factors stay uncorrelated; otherwise the rotation is called
oblique. Browne (2001) reviews the criteria.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.matrices import diagonal, eye_like
from torchsem._runtime import check_interrupt

# Maps loadings (..., p, m) to the value to minimise, (...), and its gradient in the loadings.
Criterion = Callable[[Tensor], tuple[Tensor, Tensor]]
_MAX_STEPS = 5000  # For each round, so that a descent that never converges still ends.
# Criteria have local minima, so many starts compete in rounds. Each round is a pair: the tolerance
# for the gradient, relative to its size at the starts, and how many of the best starts go on.
_ROUNDS = ((1e-3, 8), (1e-5, 1), (1e-9, 1))
_RIDGE = 1e-8  # Added to ΛᵀΛ, relative to its trace, so that a factor may have no loadings.
_MEMORY = 8  # A step must improve on the worst of this many values, so it may climb a little.
_SUFFICIENT_FALL = 1e-4  # Armijo's usual share of the predicted fall.
_RELATIVE_ROUNDING = 1e-14  # A rise in the criterion within this share of it is only rounding.


def geomin(epsilon: float) -> Criterion:
    """Geomin (Yates 1987): the sum over rows of the geometric mean of loading² + `epsilon`."""

    def criterion(loadings: Tensor) -> tuple[Tensor, Tensor]:
        squares = loadings.square() + epsilon
        geometric_means = squares.log().mean(-1, keepdim=True).exp()
        return geometric_means.sum((-2, -1)), 2 / loadings.shape[
            -1
        ] * loadings / squares * geometric_means

    return criterion


def varimax(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """The varimax criterion (Kaiser 1958), negated so that smaller is better.

    Varimax rewards a large variance of the squared loadings within each column.
    """
    spread = loadings.square() - loadings.square().mean(-2, keepdim=True)
    return -spread.square().sum((-2, -1)) / 4, -loadings * spread


def quartimin(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """The quartimin criterion, which penalises products of squared loadings within a row.

    Among orthogonal rotations it has the same minimum as quartimax (Neuhaus and Wrigley 1954),
    which maximises the sum of the loadings' fourth powers.
    """
    others = loadings.square().sum(-1, keepdim=True) - loadings.square()
    return (loadings.square() * others).sum((-2, -1)) / 4, loadings * others


def towards(target: Tensor) -> Criterion:
    """The criterion of target rotation: least squares on the cells of `target` that are not NaN.

    See Browne (1972).
    """

    def criterion(loadings: Tensor) -> tuple[Tensor, Tensor]:
        difference = (loadings - target.nan_to_num()) * ~target.isnan()
        return difference.square().sum((-2, -1)), 2 * difference

    return criterion


def bifactor(of_specific: Criterion) -> Criterion:
    """A bifactor criterion (Jennrich and Bentler 2011): `of_specific` on all factors but the first.

    The first factor is the general one, so its loadings cost nothing.
    """

    def criterion(loadings: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = of_specific(loadings[..., 1:])
        return value, torch.nn.functional.pad(slope, (1, 0))

    return criterion


def principal_axes(loadings: Tensor) -> Tensor:
    """The orthogonal T that makes the columns of ΛT orthogonal, with the longest first."""
    return torch.linalg.eigh(loadings.mT @ loadings)[1].flip(-1)


def echelon(loadings: Tensor) -> Tensor:
    """The orthogonal T that gives ΛT zeros above its diagonal."""
    return torch.linalg.qr(loadings[..., : loadings.shape[-1], :].mT)[0]


def nearest_to(target: Tensor, loadings: Tensor) -> Tensor:
    """The orthogonal T that brings the loadings nearest to `target`, with its NaN read as 0."""
    left, _, right = torch.linalg.svd(loadings.mT @ target.nan_to_num())
    return left @ right


def _starting_rotations(count: int, side: int) -> Tensor:
    """The identity and then `count` random orthogonal matrices, the same on every call."""
    generator = torch.Generator().manual_seed(0)
    shape = (count + 1, side, side)
    noise = torch.randn(shape, dtype=torch.float64, generator=generator, device="cpu")
    rotations, triangle = torch.linalg.qr(noise)
    # QR fixes the columns' signs by a convention. Undo that: a target rotation depends on signs.
    rotations = rotations * diagonal(triangle).sign().unsqueeze(1)
    rotations[0] = torch.eye(side)
    return rotations


class _Iterate(NamedTuple):
    """The current state of many descents, one for each start, along the first dimension."""

    point: Tensor  # T, or for an oblique rotation RT⁻ᵀ, where RᵀR = ΛᵀΛ
    value: Tensor  # the criterion there
    gradient: Tensor  # its gradient, projected onto the directions that keep T a rotation


def best_rotation(
    loadings: Tensor, criterion: Criterion, orthogonal: bool, random_starts: int
) -> tuple[Tensor, Tensor]:
    """Minimise `criterion` over rotations of Λ, (B, p, m), by gradient projection.

    The method is Jennrich's (2001, 2002). Each of the B matrices starts from the identity and from
    `random_starts` random rotations. Returns the best T, (B, m, m), and the norm of the gradient
    that remains there, (B,), relative to the largest at the starts.
    """
    starts = _starting_rotations(random_starts, loadings.shape[-1]).to(loadings)
    # Unrotated columns differ much in length, which would slow an oblique descent. So it moves the
    # point RT⁻ᵀ, with RᵀR = ΛᵀΛ, and the rotated loadings are the basis ΛR⁻¹ times that point.
    # An orthogonal descent has R = I.
    products = loadings.mT @ loadings
    identity = eye_like(starts)
    ridge = _RIDGE * diagonal(products).sum(-1)[:, None, None] * identity + 1e-300
    roots = identity.expand_as(products) if orthogonal else Cholesky.of(products + ridge).root.mT
    bases = loadings @ torch.linalg.inv_ex(roots)[0]

    def evaluate(point: Tensor, owners: Tensor) -> _Iterate:
        """Move each point to a valid rotation, and evaluate the criterion there.

        `owners` says which of the B loading matrices each point belongs to.
        """
        basis = bases[owners]
        if orthogonal:
            left, _, right = torch.linalg.svd(point)
            point = left @ right  # The nearest orthogonal matrix.
            value, slope = criterion(basis @ point)
            gradient = basis.mT @ slope
            return _Iterate(point, value, (gradient - point @ gradient.mT @ point) / 2)
        inverse = torch.linalg.inv_ex(point)[0].mT
        rotation = roots[owners].mT @ inverse  # T, whose columns are scaled to length 1 next.
        lengths = rotation.square().sum(-2, keepdim=True).sqrt_()
        point, inverse, rotation = point * lengths, inverse / lengths, rotation / lengths
        value, slope = criterion(basis @ point)
        gradient = basis.mT @ slope
        # Remove the part of the gradient that would only change each factor's variance from 1.
        scale_slopes = (point * gradient).sum(-2, keepdim=True)
        return _Iterate(point, value, gradient - inverse * scale_slopes @ rotation.mT @ rotation)

    points = roots.unsqueeze(1) @ starts
    slopes = bases.unsqueeze(1).mT @ criterion(bases.unsqueeze(1) @ points)[1]
    gradient_scale = torch.linalg.matrix_norm(slopes).amax(1)
    gradient_scale = torch.where(gradient_scale > 0, gradient_scale, 1)
    batch_indices = torch.arange(len(gradient_scale), device=gradient_scale.device)
    for tolerance, survivors in _ROUNDS:
        owners = batch_indices.repeat_interleave(points.shape[1])
        ends = _descend(evaluate, points.flatten(0, 1), owners, gradient_scale[owners], tolerance)
        order = ends.value.view(len(gradient_scale), -1).argsort(stable=True)[:, :survivors]
        best = order + batch_indices.unsqueeze(1) * points.shape[1]
        points = ends.point[best]
    rotations = points[:, 0] if orthogonal else roots.mT @ torch.linalg.inv_ex(points[:, 0])[0].mT
    return rotations, torch.linalg.matrix_norm(ends.gradient[best[:, 0]]) / gradient_scale


def _descend(
    evaluate: Callable[[Tensor, Tensor], _Iterate],
    points: Tensor,
    owners: Tensor,
    gradient_scale: Tensor,
    tolerance: float,
) -> _Iterate:
    """Run projected gradient descent from each point, with Barzilai and Borwein's (1988) steps.

    A descent stops when its gradient's norm is within `tolerance` times its `gradient_scale`, the
    norm of a typical gradient. `owners` is passed on to `evaluate`.
    """
    current = evaluate(points, owners)
    lengths = 1 / gradient_scale
    recent = current.value.unsqueeze(1).repeat(1, _MEMORY)
    goal = (tolerance * gradient_scale).square()
    for _ in range(_MAX_STEPS):
        check_interrupt()
        squared_norms = current.gradient.square().sum((-2, -1))
        active = (squared_norms > goal).nonzero().squeeze(-1)
        if not len(active):
            break
        old = _Iterate(*(field[active] for field in current))
        length = lengths[active]
        new = evaluate(old.point - length[:, None, None] * old.gradient, owners[active])
        limit = recent[active].amax(1) + _RELATIVE_ROUNDING * old.value.abs()
        is_accepted = new.value < limit - _SUFFICIENT_FALL * length * squared_norms[active]
        move = new.point - old.point
        slope_change = new.gradient - old.gradient
        # The next step's length is the inverse of the curvature that this step met.
        secant = (move * slope_change).sum((-2, -1)) / slope_change.square().sum((-2, -1))
        lengths[active] = torch.where(
            is_accepted, torch.where(secant > 0, secant, 2 * length), length / 4
        )
        accepted = active[is_accepted]
        for whole, part in zip(current, new, strict=True):
            whole[accepted] = part[is_accepted]
        recent[accepted] = torch.cat([recent[accepted, 1:], current.value[accepted, None]], 1)
    return current
