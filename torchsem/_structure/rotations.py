"""Rotations of exploratory blocks. Each is a set of equalities: its criterion's slope is zero."""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg import rotation as criteria
from torchsem._linalg.matrices import diagonal, eye_like, matvec, pseudorandom
from torchsem._spec.table import ParameterTable, Rotation
from torchsem._structure.layout import LOADING
from torchsem._structure.structure import Matrices, Structure

# Of a factor's largest. As in lavaan, the places of such items order the factors.
_MAIN_LOADING = 0.8
_CLOSED_FORMS = {"none": criteria.principal_axes, "echelon": criteria.echelon}
_ROUNDING = 1e-8  # Far below what a restriction changes at an arbitrary θ.


def _criterion(structure: Structure, rotation: Rotation) -> criteria.Criterion:
    if rotation.criterion == "target":
        return criteria.towards(structure.tensor(np.array(rotation.target)))
    if rotation.criterion == "varimax":
        return criteria.varimax
    is_geomin = rotation.criterion in ("geomin", "bi-geomin")
    plain = criteria.geomin(rotation.options.geomin_epsilon) if is_geomin else criteria.quartimin
    return criteria.bifactor(plain) if rotation.is_bifactor else plain


def _numbers(names: tuple[str, ...], among: tuple[str, ...]) -> list[int]:
    number = {name: k for k, name in enumerate(among)}
    return [number[name] for name in names]


def _loadings(structure: Structure, m: Matrices, rotation: Rotation) -> Tensor:
    """The block's own, (..., items, factors)."""
    layout = structure.layout
    rows = np.flatnonzero((layout.kind == LOADING) & (layout.group == rotation.group))
    cells = np.zeros((len(layout.names), len(layout.table.factors)), np.int64)
    cells[layout.first[rows], layout.second[rows] - layout.p] = rows
    own = np.ix_(
        _numbers(rotation.items, layout.names), _numbers(rotation.factors, layout.structural)
    )
    return structure.row_values(m)[..., structure.tensor(cells[own])]


def _factor_cov(structure: Structure, m: Matrices, rotation: Rotation) -> Tensor:
    factors = _numbers(rotation.factors, structure.layout.structural)
    return m.disturbance_cov[..., rotation.group, factors, :][..., factors]


def _weighted_loadings(
    structure: Structure, m: Matrices, rotation: Rotation, for_errors: bool = False
) -> Tensor:
    """The loadings as the criterion takes them."""
    loadings, cov = _loadings(structure, m, rotation), _factor_cov(structure, m, rotation)
    if rotation.kaiser:
        return loadings * (loadings @ cov * loadings).sum(-1, keepdim=True).rsqrt()
    if not rotation.options.std_ov:
        return loadings
    items = _numbers(rotation.items, structure.layout.names)
    variances = structure.total_variances(m)[..., rotation.group, items]
    if for_errors and rotation.bordered:
        variances = variances - (loadings @ (cov - eye_like(cov)) * loadings).sum(-1)
    return loadings * variances.rsqrt().unsqueeze(-1)


def stationarity(structure: Structure, m: Matrices, rotation: Rotation, for_errors: bool) -> Tensor:
    """(..., equalities), all zero where no rotation lowers the criterion to first order."""
    loadings, count = _weighted_loadings(structure, m, rotation, for_errors), len(rotation.factors)
    i, j = torch.triu_indices(count, count, 1, device=loadings.device)
    if rotation.criterion == "none":
        return (loadings.mT @ loadings)[..., i, j]
    if rotation.criterion == "echelon":
        return loadings[..., i, j]
    slope = loadings.mT @ _criterion(structure, rotation)(loadings)[1]
    if rotation.orthogonal:
        return slope[..., i, j] - slope[..., j, i]
    slope = slope @ torch.linalg.inv_ex(_factor_cov(structure, m, rotation))[0]
    return torch.cat([slope[..., i, j], slope[..., j, i]], -1)


def rotation_zeros(table: ParameterTable) -> set[int]:
    """Elements of θ that pick one rotation without changing the fit: the factors' correlations."""
    blocks = [(set(each.factors), each.group) for each in table.rotations]
    covariances = (
        row for row in table.listed_rows if row.op == "~~" and row.lhs != row.rhs and row.index >= 0
    )
    return {
        row.index
        for row in covariances
        if any({row.lhs, row.rhs} <= own and row.group == g for own, g in blocks)
    }


def _turn_(structure: Structure, m: Matrices, rotation: Rotation, to_old: Tensor) -> Tensor:
    """Change `m` to new factors, which `to_old` maps to the old ones. Returns its θ."""
    for group, names in ((rotation.group, rotation.factors), *rotation.copies):
        factors = structure.tensor(np.array(_numbers(names, structure.layout.structural)))
        own = m.loadings, m.paths, m.disturbance_cov
        loadings, paths, omega = (matrix[..., group, :, :] for matrix in own)
        whole = eye_like(paths).expand_as(paths).clone()
        whole[..., factors.unsqueeze(1), factors] = to_old
        back = torch.linalg.inv_ex(whole)[0]
        loadings.copy_(loadings @ whole)
        paths.copy_(whole.mT @ paths @ back.mT)
        omega.copy_(back @ omega @ back.mT)
        if structure.has_means:
            m.factor_intercepts[..., group, :] = matvec(back, m.factor_intercepts[..., group, :])
    return structure.theta_of(m)


def _mean_places(loadings: Tensor) -> Tensor:
    """Of each factor's main items."""
    is_main = loadings.abs() >= _MAIN_LOADING * loadings.abs().amax(1, keepdim=True)
    places = torch.arange(loadings.shape[1], device=loadings.device).unsqueeze(1)
    return (is_main * places).sum(1).to(loadings.dtype) / is_main.sum(1)


def _arranged(rotation: Rotation, to_old: Tensor, raw: Tensor, weighted: Tensor) -> Tensor:
    """`to_old` with the order and signs that the rotation leaves open, from its new loadings."""
    deciding = {"echelon": diagonal(raw), "none": weighted.sum(1)}
    is_negative = deciding.get(rotation.criterion, raw.sum(1)) < 0
    if rotation.criterion == "target":  # Only a column of zeros leaves its sign open.
        is_negative &= ~raw.new_tensor(rotation.target).nan_to_num().any(0)
    to_old = torch.where(is_negative.unsqueeze(1), -to_old, to_old)
    if rotation.criterion in ("target", *_CLOSED_FORMS):
        return to_old
    # One item in large units can be the main one of all the factors.
    order = _mean_places(weighted).argsort(stable=True)
    places = _mean_places(raw)
    if rotation.is_bifactor:
        places[:, 0] = -1
    order = order.gather(1, places.gather(1, order).argsort(stable=True))
    return to_old.take_along_dim(order.unsqueeze(1), 2)


def _root(structure: Structure, m: Matrices, rotation: Rotation) -> Tensor:
    return torch.linalg.cholesky_ex(_factor_cov(structure, m, rotation))[0]


def uncorrelated(structure: Structure, theta: Tensor) -> Tensor:
    """θ with each block turned to uncorrelated factors."""
    for rotation in structure.table.rotations:
        m = structure.matrices(theta)
        theta = _turn_(structure, m, rotation, _root(structure, m, rotation))
    return theta


def rotated(structure: Structure, theta: Tensor) -> tuple[Tensor, Tensor]:
    """θ, (B, q), with each block at its best rotation, and how far any is from stationary."""
    largest_slope = theta.new_zeros(len(theta))
    for rotation in structure.table.rotations:
        m = structure.matrices(theta)
        root = _root(structure, m, rotation)
        loadings = _weighted_loadings(structure, m, rotation) @ root
        is_lost = ~loadings.isfinite().flatten(1).all(1)
        loadings[is_lost] = torch.eye(*loadings.shape[1:]).to(loadings)
        if rotation.criterion == "target":  # With many factors, no random start would be near.
            nearest = criteria.nearest_to(loadings.new_tensor(rotation.target), loadings)
            root, loadings = root @ nearest, loadings @ nearest
        if rotation.criterion in _CLOSED_FORMS:
            turn = _CLOSED_FORMS[rotation.criterion](loadings)
        else:
            criterion, starts = _criterion(structure, rotation), rotation.options.rstarts
            turn, slope = criteria.best_rotation(loadings, criterion, rotation.orthogonal, starts)
            largest_slope = largest_slope.maximum(slope)
        to_new = torch.linalg.inv_ex(turn)[0].mT
        raw = _loadings(structure, m, rotation) @ root @ to_new
        turned = _turn_(
            structure, m, rotation, _arranged(rotation, root @ to_new, raw, loadings @ to_new)
        )
        theta, largest_slope[is_lost] = torch.where(is_lost.unsqueeze(1), theta, turned), torch.inf
    return theta, largest_slope


def rotates_freely(structure: Structure) -> bool:
    """Whether the rotations only choose among values of θ that imply the same moments.

    They do not if the model treats a block's factors differently, as `y ~ f1` alone does.
    """
    if not structure.table.rotations:
        return True
    layout = structure.layout
    is_variance = structure.tensor(layout.is_variance[layout.first_rows])
    # Small enough that a block's correlations are those of a positive definite matrix.
    theta = pseudorandom(structure.size, 1, structure.device)[:, 0] / max(layout.r, 1) + is_variance
    for rotation in structure.table.rotations:
        m, count = structure.matrices(theta), len(rotation.factors)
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
    """(B, q), with each block's factors in the order and with the signs nearest to `like`, (q,).

    `instead`, (K, q), is changed as the one θ would have been.
    """
    changed = thetas if instead is None else instead
    if not structure.table.rotations or not rotates_freely(structure):
        return changed
    from scipy.optimize import linear_sum_assignment

    for rotation in (each for each in structure.table.rotations if each.criterion != "target"):
        wanted = _weighted_loadings(structure, structure.matrices(like), rotation)
        found = _weighted_loadings(structure, structure.matrices(thetas), rotation)
        agreement = (wanted.mT @ found).nan_to_num()
        to_old = np.zeros(agreement.shape)
        for own, each in zip(to_old, agreement.cpu().numpy(), strict=True):
            places, order = linear_sum_assignment(np.abs(each), maximize=True)
            own[order, places] = np.where(each[places, order] < 0, -1, 1)
        changed = _turn_(structure, structure.matrices(changed), rotation, structure.tensor(to_old))
    return changed
