"""The original MDSEM: ‖X − FΛᵀ − UΨ^½‖² + α ‖F − FB‖², over the scores and the parameters.

Write F = F̃T with F̃ᵀF̃ = nI and unit columns in T, and let Z = [F̃, U]. Over n the loss is

    ‖X − Z [ΛTᵀ, K]ᵀ‖² / n + α ‖T(I − B)‖²        K = diag(κ)

The second term is free of Z, so Z is a Procrustes solution. With [C, D] = XᵀZ / n and
Φ = TᵀT, each of the other blocks has an exact minimiser:

    κ = diag D
    each row of Λ, and each column of B, by least squares on its free entries
    tⱼ ∝ (CᵀΛ)ⱼ − Σₖ≠ⱼ Aₖⱼ tₖ        A = ΛᵀΛ + α (I − B)(I − B)ᵀ
"""

import math
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import correlation, diagonal, eye_like, outer
from torchsem._linalg.roots import triangular_root
from torchsem._solvers.decomposition.alternating import Procrustes
from torchsem._solvers.solution import Settings, Solution
from torchsem._spec.parsed import key_of
from torchsem._spec.scaling import unit_setting_rows
from torchsem._spec.table import FIXED, ParameterTable, Row
from torchsem._structure.factor_scales import FreeScales
from torchsem._structure.structure import Structure
from torchsem.errors import OptionError

_RATE_WINDOW = 10  # Iterations that the rate of convergence is averaged over, to steady it.
_SLOWEST_RATE = 1 - 1e-6  # Steps that do not shrink would put the limit infinitely far away.
_ROUNDING = 1e-14  # Steps and ridges are on a standardised scale, where this is rounding error.
_ZERO_COVARIANCE = 1e-9  # Below this, a disturbance covariance is zero but for rounding.


class Decomposition(NamedTuple):
    loadings: Tensor  # Λ
    paths: Tensor  # B
    root: Tensor  # T
    kappa: Tensor

    @property
    def block_matrix(self) -> Tensor:
        return torch.cat([self.loadings @ self.root.mT, torch.diag(self.kappa)], 1)


def check_expressible(structure: Structure) -> None:
    table, layout = structure.table, structure.layout
    unit_rows = {k for k in unit_setting_rows(table).values() if table.rows[k].op != "~"}
    fixed = [
        table.name(i)
        for i, row in enumerate(table.rows)
        if row.index == FIXED and i not in unit_rows and (row.value or row.op == "~~")
    ]
    loadings = [row for row in table.rows if row.op == "=~" and not row.is_zero]
    measured = {row.lhs for row in loadings if row.rhs in table.observed}
    faults = {
        "means, groups or ordered items": table.means or table.groups,
        "a regression or a covariance with an observed variable": len(layout.dummy_factors)
        or not table.factors,
        "residual covariances": structure.has_pairs,
        "a factor without observed indicators": len(measured) < len(table.factors),
        "tied parameters": layout.has_ties,
        f"the fixed value of {fixed[0] if fixed else ''}": fixed,
        "a factor without a scale": len(unit_rows) < len(table.factors),
    }
    for fault, present in faults.items():
        if present:
            raise OptionError(
                f'estimator="mdsem_alpha" cannot express {fault}. It has free or zero loadings '
                'and paths, and free factor correlations. estimator="bw" fits such a model.'
            )


def _masked_regressions(gram: Tensor, products: Tensor, free: Tensor) -> Tensor:
    """Each row's least-squares coefficients on its `free` predictors."""
    systems = torch.where(outer(free), gram + _ROUNDING * eye_like(gram), eye_like(gram))
    return torch.linalg.solve(systems, (products * free).unsqueeze(-1)).squeeze(-1)


def _update(
    now: Decomposition, cross: Tensor, free: tuple[Tensor, Tensor], alpha: float
) -> Decomposition:
    count = len(now.root)
    common, root = cross[:, :count], now.root.clone()
    loadings = _masked_regressions(root.mT @ root, common @ root, free[0])
    i_minus_b = eye_like(root) - now.paths
    coupling = loadings.mT @ loadings + alpha * i_minus_b @ i_minus_b.mT  # A
    targets = common.mT @ loadings
    diagonal(coupling).zero_()
    for j in range(count):
        column = targets[:, j] - root @ coupling[:, j]
        if (length := column.norm()) > 0:
            root[:, j] = column / length
    phi = root.mT @ root
    paths = _masked_regressions(phi, phi, free[1].mT).mT
    return Decomposition(loadings, paths, root, diagonal(cross[:, count:]))


def _distance_to_limit(steps: list[float]) -> float:
    """Convergence is linear, so the distance left is the last step over one minus the rate."""
    if steps[-1] < _ROUNDING:
        return steps[-1]
    if len(steps) <= _RATE_WINDOW:
        return math.inf
    rate = (steps[-1] / steps[-1 - _RATE_WINDOW]) ** (1 / _RATE_WINDOW)
    return steps[-1] / (1 - min(rate, _SLOWEST_RATE))


def by_blocks(
    structure: Structure, start: Tensor, procrustes: Procrustes, alpha: float, settings: Settings
) -> tuple[Decomposition, Solution]:
    """The blocks at the end, and a solution whose θ is still the start."""
    m = structure.matrices(start[0])
    deviations, phi = diagonal(m.factor_cov[0]).sqrt(), correlation(m.factor_cov[0])
    present = structure.matrices(torch.ones_like(start[0]))
    free = (present.loadings[0] != 0, present.paths[0] != 0)
    paths, root = _masked_regressions(phi, phi, free[1].mT).mT, triangular_root(phi).mT
    now = Decomposition(m.loadings[0] * deviations, paths, root, m.uniqueness[0].sqrt())
    units, found = m.variances[0].sqrt().unsqueeze(-1), Solution.unknown(start)
    steps: list[float] = []
    for iteration in range(settings.max_iterations + 1):
        block = now.block_matrix
        cross = procrustes(block[None, None])[0, 0]
        penalty = (now.root - now.root @ now.paths).square().sum()
        found.value[0] = (cross - block).square().sum() + alpha * penalty
        found.iterations[0] = iteration
        settings.record(found.value)
        if found.step_size <= settings.tolerance or iteration == settings.max_iterations:
            break
        before, now = now, _update(now, cross, free, alpha)
        block_move = (now.block_matrix - block) / units
        moves = (block_move, now.paths - before.paths, now.root - before.root)
        steps.append(max(float(move.abs().max()) for move in moves))
        found.step_size[0] = _distance_to_limit(steps)
    return now, found


def as_parameters(structure: Structure, blocks: Decomposition) -> tuple[Structure, Tensor]:
    """The decomposition as θ. The table gains any disturbance covariance that it lacked."""
    table: ParameterTable = structure.table
    half = blocks.root - blocks.root @ blocks.paths
    omega, listed = half.mT @ half, {row.key for row in table.rows}
    extra = [
        Row(a, "~~", b, 0, FIXED)
        for (i, a), (j, b) in combinations(enumerate(table.factors), 2)
        if key_of(a, "~~", b) not in listed and abs(omega[i, j]) > _ZERO_COVARIANCE
    ]
    structure = Structure(table.extended(extra), structure.device) if extra else structure
    free_scales = FreeScales(structure)
    parts = (blocks.loadings, blocks.paths, omega, blocks.kappa.square())
    flat, layout = torch.cat([part.flatten() for part in parts]), free_scales.structure.layout
    theta = flat[structure.tensor(layout.slot[layout.first_rows])]
    return structure, free_scales.restore(theta[None])
