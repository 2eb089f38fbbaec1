"""Rotating a model's exploratory blocks, and the equality constraints that a rotation amounts to.

A block's factors can be replaced by linear combinations of them without changing the fit. A
rotation picks the combinations that minimise a criterion of the loadings (see `_linalg/rotation`),
so the criterion's slope is zero there. Solvers and standard errors treat that as constraints.
Promax has no criterion, and gives other equations (see `_linalg/promax`).

θ, (..., q), holds the free parameters, and `m` the model's matrices at θ. Λ is the loadings, Ω the
covariances of the factors' disturbances, and B in a shape the number of data sets.
"""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg import rotation as criteria
from torchsem._linalg.matrices import diagonal, eye_like, matvec, pseudorandom
from torchsem._linalg.promax import Promax
from torchsem._spec.table import ParameterTable, Rotation
from torchsem._structure.layout import LOADING
from torchsem._structure.structure import Matrices, Structure

# A factor's main items have at least this share of its largest loading. As in lavaan, their
# positions order the factors.
_MAIN_LOADING = 0.8
_CLOSED_FORMS = {"none": criteria.principal_axes, "echelon": criteria.echelon}
_ROUNDING = 1e-8  # Far below what a restriction changes at an arbitrary θ.


def _criterion(structure: Structure, rotation: Rotation) -> criteria.Criterion:
    """The function of the loadings that a rotation minimises."""
    if rotation.criterion == "target":
        return criteria.towards(structure.tensor(np.array(rotation.target)))
    if rotation.criterion == "varimax":
        return criteria.varimax
    is_geomin = rotation.criterion in ("geomin", "bi-geomin")
    plain = criteria.geomin(rotation.options.geomin_epsilon) if is_geomin else criteria.quartimin
    return criteria.bifactor(plain) if rotation.is_bifactor else plain


def _promax(rotation: Rotation) -> Promax:
    return Promax(rotation.options.promax_kappa, rotation.kaiser, rotation.options.rstarts)


def _numbers(names: tuple[str, ...], among: tuple[str, ...]) -> list[int]:
    """The position of each of `names` in `among`."""
    number = {name: k for k, name in enumerate(among)}
    return [number[name] for name in names]


def _loadings(structure: Structure, m: Matrices, rotation: Rotation) -> Tensor:
    """The loadings of a block's items on its factors, (..., items, factors)."""
    layout = structure.layout
    rows = np.flatnonzero((layout.kind == LOADING) & (layout.group == rotation.group))
    cells = np.zeros((len(layout.names), len(layout.table.factors)), np.int64)
    cells[layout.first[rows], layout.second[rows] - layout.p] = rows
    block_cells = np.ix_(
        _numbers(rotation.items, layout.names), _numbers(rotation.factors, layout.structural)
    )
    return structure.row_values(m)[..., structure.tensor(cells[block_cells])]


def _factor_cov(structure: Structure, m: Matrices, rotation: Rotation) -> Tensor:
    """A block's part of Ω, (..., factors, factors)."""
    factors = _numbers(rotation.factors, structure.layout.structural)
    return m.disturbance_cov[..., rotation.group, factors, :][..., factors]


def _weighted_loadings(
    structure: Structure, m: Matrices, rotation: Rotation, for_errors: bool = False
) -> Tensor:
    """A block's loadings as its criterion takes them, (..., items, factors).

    Each item's are divided by the root of its common variance under Kaiser normalisation, or else
    by its standard deviation under `std_ov`. With `for_errors`, a bordered rotation computes that
    deviation as if the factors were uncorrelated.
    """
    loadings = _loadings(structure, m, rotation)
    cov = _factor_cov(structure, m, rotation)
    if rotation.kaiser and rotation.criterion != "promax":  # Promax normalises only its first step.
        return loadings * (loadings @ cov * loadings).sum(-1, keepdim=True).rsqrt()
    if not rotation.options.std_ov:
        return loadings
    items = _numbers(rotation.items, structure.layout.names)
    variances = structure.total_variances(m)[..., rotation.group, items]
    if for_errors and rotation.bordered:
        variances = variances - (loadings @ (cov - eye_like(cov)) * loadings).sum(-1)
    return loadings * variances.rsqrt().unsqueeze(-1)


def stationarity(structure: Structure, m: Matrices, rotation: Rotation, for_errors: bool) -> Tensor:
    """A rotation's equalities, (..., `rotation.equalities`), which are 0 at a stationary point.

    With D the criterion's gradient in Λ, ΛᵀD must be symmetric for an orthogonal rotation (Archer
    and Jennrich 1973), and ΛᵀDΩ⁻¹ diagonal for an oblique one (Jennrich 1973). Principal axes
    ("none") have a diagonal ΛᵀΛ, and the echelon form has zeros above Λ's diagonal.
    """
    loadings = _weighted_loadings(structure, m, rotation, for_errors)
    count = len(rotation.factors)
    i, j = torch.triu_indices(count, count, 1, device=loadings.device)
    if rotation.criterion == "none":
        return (loadings.mT @ loadings)[..., i, j]
    if rotation.criterion == "echelon":
        return loadings[..., i, j]
    if rotation.criterion == "promax":
        equations = _promax(rotation).equations(loadings, _factor_cov(structure, m, rotation))
        return torch.cat([equations[..., i, j], equations[..., j, i]], -1)
    slope = loadings.mT @ _criterion(structure, rotation)(loadings)[1]
    if rotation.orthogonal:
        return slope[..., i, j] - slope[..., j, i]
    slope = slope @ torch.linalg.inv_ex(_factor_cov(structure, m, rotation))[0]
    return torch.cat([slope[..., i, j], slope[..., j, i]], -1)


def rotation_zeros(table: ParameterTable) -> set[int]:
    """The indices in θ of the free covariances among each block's factors.

    Fixing them at 0 narrows the choice of rotation without changing the fit.
    """
    blocks = [(set(rotation.factors), rotation.group) for rotation in table.rotations]
    covariances = (
        row for row in table.listed_rows if row.op == "~~" and row.lhs != row.rhs and row.index >= 0
    )
    return {
        row.index
        for row in covariances
        if any({row.lhs, row.rhs} <= factors and row.group == group for factors, group in blocks)
    }


def _turn_(structure: Structure, m: Matrices, rotation: Rotation, to_old: Tensor) -> Tensor:
    """Change a block and its copies to new factors, in place in `m`, and return the new θ.

    The old factors are `to_old`, (..., factors, factors), times the new ones. The products that `m`
    holds, such as `effects`, are not updated.
    """
    for group, names in ((rotation.group, rotation.factors), *rotation.copies):
        factors = structure.tensor(np.array(_numbers(names, structure.layout.structural)))
        matrices = m.loadings, m.paths, m.disturbance_cov
        loadings, paths, omega = (matrix[..., group, :, :] for matrix in matrices)
        all_to_old = eye_like(paths).expand_as(paths).clone()
        all_to_old[..., factors.unsqueeze(1), factors] = to_old
        to_new = torch.linalg.inv_ex(all_to_old)[0]
        loadings.copy_(loadings @ all_to_old)
        paths.copy_(all_to_old.mT @ paths @ to_new.mT)
        omega.copy_(to_new @ omega @ to_new.mT)
        if structure.has_means:
            m.factor_intercepts[..., group, :] = matvec(to_new, m.factor_intercepts[..., group, :])
    return structure.theta_of(m)


def _mean_places(loadings: Tensor) -> Tensor:
    """The mean position of each factor's main items, (B, factors), from (B, items, factors)."""
    is_main = loadings.abs() >= _MAIN_LOADING * loadings.abs().amax(1, keepdim=True)
    places = torch.arange(loadings.shape[1], device=loadings.device).unsqueeze(1)
    return (is_main * places).sum(1).to(loadings.dtype) / is_main.sum(1)


def _arranged(rotation: Rotation, to_old: Tensor, raw: Tensor, weighted: Tensor) -> Tensor:
    """`to_old` with the new factors' order and signs chosen, where the criterion leaves them open.

    `raw` and `weighted` are the rotated loadings, without and with the items' weights. As a rule,
    each factor's loadings get a positive sum, and the factors follow the order of their main items.
    """
    deciding = {"echelon": diagonal(raw), "none": weighted.sum(1)}
    is_negative = deciding.get(rotation.criterion, raw.sum(1)) < 0
    if rotation.criterion == "target":  # Only a column of zeros leaves its sign open.
        is_negative &= ~raw.new_tensor(rotation.target).nan_to_num().any(0)
    to_old = torch.where(is_negative.unsqueeze(1), -to_old, to_old)
    if rotation.criterion in ("target", *_CLOSED_FORMS):
        return to_old
    # One item in large units can be the main one of all the factors. So the weighted loadings
    # decide where the raw ones do not.
    order = _mean_places(weighted).argsort(stable=True)
    places = _mean_places(raw)
    if rotation.is_bifactor:
        places[:, 0] = -1  # The general factor stays first.
    order = order.gather(1, places.gather(1, order).argsort(stable=True))
    return to_old.take_along_dim(order.unsqueeze(1), 2)


def _root(structure: Structure, m: Matrices, rotation: Rotation) -> Tensor:
    """The Cholesky factor of a block's Ω, which maps uncorrelated factors to the block's."""
    return torch.linalg.cholesky_ex(_factor_cov(structure, m, rotation))[0]


def uncorrelated(structure: Structure, theta: Tensor) -> Tensor:
    """θ with each block changed to uncorrelated factors of variance 1."""
    for rotation in structure.table.rotations:
        m = structure.matrices(theta)
        theta = _turn_(structure, m, rotation, _root(structure, m, rotation))
    return theta


def rotated(structure: Structure, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Rotate each block of θ, (B, q), to the minimum of its criterion.

    Returns the new θ, and the largest relative slope that remains in any block's criterion, (B,). A
    block whose loadings are not finite is left as it was, and gives an infinite slope.
    """
    largest_slope = theta.new_zeros(len(theta))
    for rotation in structure.table.rotations:
        m = structure.matrices(theta)
        root = _root(structure, m, rotation)
        loadings = _weighted_loadings(structure, m, rotation) @ root
        is_not_finite = ~loadings.isfinite().flatten(1).all(1)
        loadings[is_not_finite] = torch.eye(*loadings.shape[1:]).to(loadings)
        if rotation.criterion == "target":  # With many factors, no random start would be near.
            nearest = criteria.nearest_to(loadings.new_tensor(rotation.target), loadings)
            root, loadings = root @ nearest, loadings @ nearest
        if rotation.criterion in _CLOSED_FORMS:
            turn = _CLOSED_FORMS[rotation.criterion](loadings)
        elif rotation.criterion == "promax":
            turn, slope = _promax(rotation).rotation(loadings)
            largest_slope = largest_slope.maximum(slope)
        else:
            criterion = _criterion(structure, rotation)
            starts = rotation.options.rstarts
            turn, slope = criteria.best_rotation(loadings, criterion, rotation.orthogonal, starts)
            largest_slope = largest_slope.maximum(slope)
        to_new = torch.linalg.inv_ex(turn)[0].mT
        raw = _loadings(structure, m, rotation) @ root @ to_new
        turned = _turn_(
            structure, m, rotation, _arranged(rotation, root @ to_new, raw, loadings @ to_new)
        )
        theta = torch.where(is_not_finite.unsqueeze(1), theta, turned)
        largest_slope[is_not_finite] = torch.inf
    return theta, largest_slope


def rotates_freely(structure: Structure) -> bool:
    """Whether the rotations only choose among values of θ that imply the same moments.

    They do not if the model treats a block's factors differently, as `y ~ f1` alone does. The test
    rotates the matrices of an arbitrary θ, and checks that some θ still gives the result.
    """
    if not structure.table.rotations:
        return True
    layout = structure.layout
    is_variance = structure.tensor(layout.is_variance[layout.first_rows])
    # Small enough that a block's correlations are those of a positive definite matrix.
    theta = pseudorandom(structure.size, 1, structure.device)[:, 0] / max(layout.r, 1) + is_variance
    for rotation in structure.table.rotations:
        m = structure.matrices(theta)
        count = len(rotation.factors)
        turn = (
            pseudorandom(count, count, structure.device) / count + eye_like(m.paths)[:count, :count]
        )
        turn = torch.linalg.qr(turn)[0] if rotation.orthogonal else turn / turn.norm(dim=0)
        turned = _turn_(
            structure, m, rotation, _root(structure, m, rotation) @ torch.linalg.inv(turn).mT
        )
        if not (structure.matrices(turned).flat - m.flat).abs().max() < _ROUNDING:
            return False
    return True


def aligned(
    structure: Structure, thetas: Tensor, like: Tensor, instead: Tensor | None = None
) -> Tensor:
    """`thetas`, (B, q), with each block's factors reordered and reflected to match `like`, (q,).

    If `instead`, (K, q), is given, `thetas` must be a single θ. The change that aligns it is then
    applied to each row of `instead`, and those rows are returned.
    """
    changed = thetas if instead is None else instead
    if not structure.table.rotations or not rotates_freely(structure):
        return changed
    from scipy.optimize import linear_sum_assignment

    for rotation in structure.table.rotations:
        if rotation.criterion == "target":  # The target has already set the order.
            continue
        wanted = _weighted_loadings(structure, structure.matrices(like), rotation)
        loadings = _weighted_loadings(structure, structure.matrices(thetas), rotation)
        agreement = (wanted.mT @ loadings).nan_to_num()
        to_old = np.zeros(agreement.shape)
        for permutation, similarity in zip(to_old, agreement.cpu().numpy(), strict=True):
            places, order = linear_sum_assignment(np.abs(similarity), maximize=True)
            permutation[order, places] = np.where(similarity[places, order] < 0, -1, 1)
        changed = _turn_(structure, structure.matrices(changed), rotation, structure.tensor(to_old))
    return changed
