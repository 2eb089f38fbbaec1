"""The original matrix-decomposition SEM (MDSEM), behind `estimator="mdsem_alpha"`.

It minimises ‖X − FΛᵀ − UΨ^½‖² + α ‖F − FB‖² over both the scores and the parameters. X, (n, p), is
the centred data. F, (n, r), and U, (n, p), are the scores of the common and the unique factors. Λ
holds the loadings, B the paths among the factors, and the diagonal Ψ the uniquenesses κ². The
weight α balances the paths' misfit against the measurements'. B[i, j] is the effect of factor i on
factor j. The method is "original" beside Yamashita's Bures-Wasserstein formulation of MDSEM, the
default estimator, which has no α.

Write F = F̃T with F̃ᵀF̃ = nI and unit columns tⱼ in T, so that Φ = TᵀT is the factors' correlation
matrix. With Z = [F̃, U], the loss divided by n is

    ‖X − Z [ΛTᵀ, K]ᵀ‖² / n + α ‖T(I − B)‖²        K = diag(κ)

The unknowns form the blocks Z, Λ, T, B and κ, and the solver updates one at a time. The second
term is free of Z, so Z is a Procrustes solution. With [C, D] = XᵀZ / n, each of the other blocks
has an exact minimiser:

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
from torchsem._wording import option
from torchsem.errors import OptionError

_RATE_WINDOW = 10  # Iterations that the rate of convergence is averaged over, to steady it.
_SLOWEST_RATE = 1 - 1e-6  # Steps that do not shrink would put the limit infinitely far away.
_ROUNDING = 1e-14  # Steps and ridges are on a standardised scale, where this is rounding error.
_ZERO_COVARIANCE = 1e-9  # Below this, a disturbance covariance is zero but for rounding.


class Decomposition(NamedTuple):
    """The parameter blocks of the original MDSEM, for factors with variance 1."""

    loadings: Tensor  # Λ, (p, r)
    paths: Tensor  # B, (r, r)
    root: Tensor  # T, (r, r)
    kappa: Tensor  # κ, (p,)

    @property
    def block_matrix(self) -> Tensor:
        """The matrix [ΛTᵀ, diag(κ)], (p, r + p), that multiplies the scores Z."""
        return torch.cat([self.loadings @ self.root.mT, torch.diag(self.kappa)], 1)


def check_expressible(structure: Structure) -> None:
    """Raise `OptionError` if the model has a feature that the original MDSEM cannot express."""
    table, layout = structure.table, structure.layout
    # A value may be fixed only to set a factor's scale, or to make a loading or a path zero.
    # A composite's weight ("~") does not count as setting a scale.
    scale_rows = {k for k in unit_setting_rows(table).values() if table.rows[k].op != "~"}
    fixed = [
        table.name(i)
        for i, row in enumerate(table.rows)
        if row.index == FIXED and i not in scale_rows and (row.value or row.op == "~~")
    ]
    loadings = [row for row in table.rows if row.op == "=~" and not row.is_zero]
    measured_factors = {row.lhs for row in loadings if row.rhs in table.observed}
    faults = {
        "means, groups or ordered items": table.means or table.groups,
        "a regression or a covariance with an observed variable": len(layout.dummy_factors)
        or not table.factors,
        "residual covariances": structure.has_pairs,
        "a factor without observed indicators": len(measured_factors) < len(table.factors),
        "tied parameters": layout.has_ties,
        f"the fixed value of {fixed[0] if fixed else ''}": fixed,
        "a factor without a scale": len(scale_rows) < len(table.factors),
    }
    fault = next((name for name, is_present in faults.items() if is_present), None)
    if fault is not None:
        raise OptionError(
            f"{option('estimator', 'mdsem_alpha')} cannot express {fault}. It has free or zero "
            f"loadings and paths, and free factor correlations. {option('estimator', 'bw')} fits "
            "such a model."
        )


def _masked_regressions(gram: Tensor, products: Tensor, free: Tensor) -> Tensor:
    """Regress each of k outcomes on its own subset of r predictors, giving coefficients (k, r).

    `gram`, (r, r), holds the predictors' cross-products, and `products`, (k, r), those of outcomes
    with predictors. A coefficient is 0 where the mask `free`, (k, r), is false.
    """
    systems = torch.where(outer(free), gram + _ROUNDING * eye_like(gram), eye_like(gram))
    return torch.linalg.solve(systems, (products * free).unsqueeze(-1)).squeeze(-1)


def _update(
    blocks: Decomposition, cross: Tensor, free_loadings: Tensor, free_paths: Tensor, alpha: float
) -> Decomposition:
    """Update Λ, T, B and κ in turn, for the scores that gave `cross` = [C, D]."""
    r = len(blocks.root)
    common = cross[:, :r]  # C
    root = blocks.root.clone()
    loadings = _masked_regressions(root.mT @ root, common @ root, free_loadings)
    i_minus_b = eye_like(root) - blocks.paths
    coupling = loadings.mT @ loadings + alpha * i_minus_b @ i_minus_b.mT  # A
    targets = common.mT @ loadings
    diagonal(coupling).zero_()
    for j in range(r):
        column = targets[:, j] - root @ coupling[:, j]
        if (length := column.norm()) > 0:
            root[:, j] = column / length
    phi = root.mT @ root
    paths = _masked_regressions(phi, phi, free_paths.mT).mT
    return Decomposition(loadings, paths, root, diagonal(cross[:, r:]))


def _distance_to_limit(steps: list[float]) -> float:
    """Estimate how far the iteration is from its limit, from the sizes of its steps so far.

    Convergence is linear, so the distance is the last step divided by one minus the rate.
    """
    if steps[-1] < _ROUNDING:
        return steps[-1]
    if len(steps) <= _RATE_WINDOW:
        return math.inf
    rate = (steps[-1] / steps[-1 - _RATE_WINDOW]) ** (1 / _RATE_WINDOW)
    return steps[-1] / (1 - min(rate, _SLOWEST_RATE))


def by_blocks(
    structure: Structure, start: Tensor, procrustes: Procrustes, alpha: float, settings: Settings
) -> tuple[Decomposition, Solution]:
    """Minimise the loss for one problem, from the parameters θ = `start`, (1, q).

    Returns the final blocks, and a `Solution` with the loss and the test of convergence. That
    solution's θ is still `start`; `as_parameters` converts the blocks to θ.
    """
    matrices = structure.matrices(start[0])
    factor_deviations = diagonal(matrices.factor_cov[0]).sqrt()
    phi = correlation(matrices.factor_cov[0])
    # With every parameter at 1, the nonzero cells are the loadings and paths that the model has.
    pattern = structure.matrices(torch.ones_like(start[0]))
    free_loadings = pattern.loadings[0] != 0
    free_paths = pattern.paths[0] != 0
    paths = _masked_regressions(phi, phi, free_paths.mT).mT
    root = triangular_root(phi).mT
    loadings = matrices.loadings[0] * factor_deviations
    blocks = Decomposition(loadings, paths, root, matrices.uniqueness[0].sqrt())
    item_deviations = matrices.variances[0].sqrt().unsqueeze(-1)
    solution = Solution.unknown(start)
    steps: list[float] = []
    for iteration in range(settings.max_iterations + 1):
        multiplier = blocks.block_matrix
        cross = procrustes(multiplier[None, None])[0, 0]
        path_misfit = (blocks.root - blocks.root @ blocks.paths).square().sum()
        # At the best Z, ‖cross‖² is ‖X‖² / n, so the first sum is the whole data term.
        solution.value[0] = (cross - multiplier).square().sum() + alpha * path_misfit
        solution.iterations[0] = iteration
        settings.record(solution.value)
        if solution.step_size <= settings.tolerance or iteration == settings.max_iterations:
            break
        before = blocks
        blocks = _update(before, cross, free_loadings, free_paths, alpha)
        block_move = (blocks.block_matrix - multiplier) / item_deviations
        moves = (block_move, blocks.paths - before.paths, blocks.root - before.root)
        steps.append(max(float(move.abs().max()) for move in moves))
        solution.step_size[0] = _distance_to_limit(steps)
    return blocks, solution


def as_parameters(structure: Structure, blocks: Decomposition) -> tuple[Structure, Tensor]:
    """Convert the blocks to parameters θ, (1, q), and return θ's structure with it.

    The decomposition lets all the factors' disturbances covary. So the returned structure gains
    each nonzero disturbance covariance that the model lacked.
    """
    table: ParameterTable = structure.table
    disturbance_root = blocks.root - blocks.root @ blocks.paths  # T(I − B)
    disturbance_cov = disturbance_root.mT @ disturbance_root
    listed = {row.key for row in table.rows}
    extra_rows = [
        Row(a, "~~", b, 0, FIXED)  # In group 0. `extended` replaces FIXED by a free index.
        for (i, a), (j, b) in combinations(enumerate(table.factors), 2)
        if key_of(a, "~~", b) not in listed and abs(disturbance_cov[i, j]) > _ZERO_COVARIANCE
    ]
    structure = structure.for_table(table.extended(extra_rows)) if extra_rows else structure
    # The blocks have factors of variance 1. Read them as a model with free scales, and rescale.
    free_scales = FreeScales(structure)
    parts = (blocks.loadings, blocks.paths, disturbance_cov, blocks.kappa.square())
    flat = torch.cat([part.flatten() for part in parts])
    layout = free_scales.structure.layout
    # For each element of θ, take its first table row, and that row's position in `flat`.
    theta = flat[structure.tensor(layout.slot[layout.first_rows])]
    return structure, free_scales.restore(theta[None])
