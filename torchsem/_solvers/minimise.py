"""Minimisation with restarts. docs/solver.md explains the whole algorithm.

Most minima are inside the bounds, and θ itself is the best-conditioned place to look for
them, so the first attempt goes there. A problem that leaves the bounds, stalls or looks
unidentified starts again, with the bounds built in and its factors' scales left free.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import pseudorandom
from torchsem._solvers.augmented_lagrangian import with_bounded_variances
from torchsem._solvers.bfgs import bfgs_cycle
from torchsem._solvers.bounded import BoundedCoordinates
from torchsem._solvers.coordinates import Coordinates
from torchsem._solvers.descent import Cycle, descend
from torchsem._solvers.lbfgs import lbfgs_cycle
from torchsem._solvers.objective import Objective
from torchsem._solvers.penalties import HeldAtZero
from torchsem._solvers.sequential_quadratic import sequential_quadratic
from torchsem._solvers.solution import Settings, Solution
from torchsem._structure.constraints import equality_rows, slack
from torchsem._structure.factor_scales import FreeScales
from torchsem._structure.rotations import rotated, rotation_zeros
from torchsem._structure.structure import Structure

_FIRST_ATTEMPT_LENGTH = 150  # Evaluations. By then an estimate is probably running off to infinity.
_PERTURBATION = 0.3  # In units: enough to break a symmetry, and little enough to stay near.
_NEARLY_HOLDS = 1e-4  # Of a rotation's equalities, at a start that is an earlier solution.
_RESTARTS = 2  # From the same start, and then from a perturbed one.
_TIE_ROUNDING_ERRORS = 100  # Two attempts at one minimum may end this far apart in the loss.


def minimise(
    objective: Objective, start: Tensor, settings: Settings, lbfgs: bool = False
) -> Solution:
    """By BFGS on all B problems at once, or with `lbfgs` by torch's L-BFGS on one."""
    if objective.structure.table.is_constrained:
        members = torch.arange(len(start), device=start.device).split(1)
        found = [_constrained(objective.select(k), start[k], settings) for k in members]
        return Solution(*map(torch.cat, zip(*found, strict=True)))
    solve = partial(_with_restarts, lbfgs_cycle if lbfgs else bfgs_cycle)
    if settings.bounds and objective.structure.has_derived:
        return with_bounded_variances(solve, objective, start, settings)
    return solve(objective, start, settings)


def _constrained(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    """One problem. If it fails from `start`, it begins again at the minimum without constraints."""
    structure, table = objective.structure, objective.structure.table
    unpenalised = HeldAtZero(torch.zeros_like(start[0], dtype=torch.bool))
    # A rotation has many stationary points, so only a start that is at one may be kept.
    first = None
    if (
        not table.rotations
        or (slack(structure, start).abs()[:, : equality_rows(table)] < _NEARLY_HOLDS).all()
    ):
        first = sequential_quadratic(objective, start, unpenalised, settings)
        if first.step_size <= settings.tolerance:
            return first
    zeros = rotation_zeros(table)
    plain = replace(table.with_zeros(zeros), constraints=(), independent_equalities=0, rotations=())
    kept = structure.tensor(np.array([k not in zeros for k in range(structure.size)]))
    free = minimise(objective.on(Structure(plain, structure.device)), start[:, kept], settings)
    theta = torch.zeros_like(start).masked_scatter(kept, free.theta)
    start = rotated(structure, theta[0])[0][None] if theta.isfinite().all() else start
    found = sequential_quadratic(objective, start, unpenalised, settings)
    return found._replace(
        iterations=found.iterations + free.iterations + (first.iterations if first else 0)
    )


def _with_restarts(
    cycle: Cycle, objective: Objective, start: Tensor, settings: Settings
) -> Solution:
    if not objective.structure.size:
        value = objective.evaluate(start).value
        return Solution.unknown(start)._replace(value=value, step_size=0 * value)
    brief = replace(settings, max_iterations=min(_FIRST_ATTEMPT_LENGTH, settings.max_iterations))
    # Without autograd's bookkeeping, each small operation is a fifth cheaper.
    with torch.inference_mode():
        best = descend(Coordinates(objective), start, cycle, brief, check_bounds=settings.bounds)
    best = Solution(*(each.clone() for each in best))
    # A symmetric start can lead to a saddle, where the information is singular. Uneven units
    # make it nearly singular too, but are no reason to start again.
    perturb = best.near_singular & ~best.ill_conditioned
    for _ in range(_RESTARTS):
        restart = perturb | ~(best.step_size <= settings.tolerance)
        if not restart.any():
            break
        part = objective.select(members := restart.nonzero().squeeze(-1))
        theta = _perturbed(part, start[members], perturb[members])
        _keep_better(best, _restart(cycle, part, theta, settings), members, settings)
        perturb = ~(best.step_size <= settings.tolerance)
    return best


def _perturbed(objective: Objective, theta: Tensor, which: Tensor) -> Tensor:
    structure = objective.structure
    units = objective.units(structure.jacobian(structure.matrices(theta)))
    shift = _PERTURBATION * units * pseudorandom(structure.size, 1, theta.device).mT
    return torch.where(which.unsqueeze(-1), theta + shift, theta)


def _restart(cycle: Cycle, objective: Objective, theta: Tensor, settings: Settings) -> Solution:
    free_scales = FreeScales(objective.structure)
    kind = BoundedCoordinates if settings.bounds else Coordinates
    coordinates = kind(objective.on(free_scales.structure))
    found = descend(coordinates, free_scales.release(theta), cycle, settings, check_bounds=False)
    return found.with_fixed_scales(free_scales)


def _keep_better(best: Solution, second: Solution, members: Tensor, settings: Settings) -> None:
    """The lower loss wins; between equal ones the second, if it converged."""
    gain = best.value[members].nan_to_num(torch.inf, torch.inf) - second.value
    tie = _TIE_ROUNDING_ERRORS * second.rounding_error
    better = gain > torch.where(second.step_size <= settings.tolerance, -tie, tie)
    best.iterations[members] += second.iterations
    for name in ("theta", "value", "step_size", "near_singular"):
        getattr(best, name)[members[better]] = getattr(second, name)[better]
