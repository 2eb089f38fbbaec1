"""Minimisation with restarts. docs/solver.md explains the whole algorithm.

Most minima are inside the bounds, and θ itself is the best-conditioned place to look for
them, so the first attempt goes there. A problem that leaves the bounds, stalls or looks
unidentified starts again, with the bounds built in and its factors' scales left free.

A wide model has too many parameters for the matrices in θ that those attempts use. It goes
straight to bounded coordinates, with a diagonal in place of the matrix.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, outer, pseudorandom
from torchsem._linalg.structured.squares import dense
from torchsem._solvers.constrained.penalties import HeldAtZero
from torchsem._solvers.constrained.sequential_quadratic import sequential_quadratic
from torchsem._solvers.coordinates.bounded import BoundedCoordinates
from torchsem._solvers.coordinates.diagonal import DiagonalCoordinates
from torchsem._solvers.coordinates.exploratory import factor_coordinates, separate_groups
from torchsem._solvers.coordinates.plain import Coordinates
from torchsem._solvers.descent.bfgs import bfgs_cycle
from torchsem._solvers.descent.cycles import Cycle, descend
from torchsem._solvers.descent.lbfgs import lbfgs_cycle
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings, Solution
from torchsem._structure.bounds.admissibility import BOUNDARY, pulled_inside, smallest_margin
from torchsem._structure.constraints import equality_rows, is_restricted, slack
from torchsem._structure.factor_scales import FreeScales
from torchsem._structure.rotations import rotated, rotation_zeros, uncorrelated
from torchsem._structure.start.values import start_values
from torchsem._structure.structure import Structure
from torchsem._structure.vanished import vanished_loadings

Solver = Callable[[Objective, Tensor, Settings], Solution]
_FIRST_ATTEMPT_LENGTH = 150  # Evaluations. By then an estimate is probably running off to infinity.
_PERTURBATION = 0.3  # In units: enough to break a symmetry, and little enough to stay near.
_MANY_VARIABLES = 200  # From here on, an evaluation costs far more than the solver's own work.
_LARGE_RESIDUAL = 0.05  # The root mean square of the residual correlations, beyond chance.
_MAX_FALLBACK_ENTRIES = 6000  # With more, attempts with the whole matrix would take many minutes.
_NEARLY_HOLDS = 1e-4  # Of a rotation's equalities, at a start that is an earlier solution.
_DIAGONAL_RESTART_VARIABLES = 40  # With more, a restart without matrices is faster and surer.
_RESTARTS = 2  # From the same start, and then from a perturbed one.
_TIE_ROUNDING_ERRORS = 100  # Two attempts at one minimum may end this far apart in the loss.


def start_for(objective: Objective) -> Tensor:
    """Start values from the data, (B, q)."""
    if groups := separate_groups(objective):
        return torch.cat([start_for(group) for group in groups], 1)
    if (kind := factor_coordinates(objective)) is None:
        return start_values(objective.structure, objective.sample)
    members = torch.arange(len(objective.sample.moments.cov), device=objective.structure.device)
    return torch.cat([kind(objective.select(k)).start() for k in members.split(1)])


def misfits_widely(objective: Objective, start: Tensor) -> bool:
    """Whether a model of many variables is so far from fitting that it counts as wide.

    The information is then a poor model of the loss, and is not worth its cost.
    """
    structure, cov = objective.structure, objective.sample.moments.cov
    has_constraints = structure.table.constraints or structure.table.origins
    if structure.p < _MANY_VARIABLES or structure.is_mapped or has_constraints:
        return False
    residuals = (cov - structure.implied(start).cov) * outer(diagonal(cov).rsqrt())
    by_chance = 1 / min(objective.sample.counts)
    return bool(residuals.square().mean() - by_chance > _LARGE_RESIDUAL**2) and structure.r > 0


def minimise(
    objective: Objective, start: Tensor, settings: Settings, lbfgs: bool = False
) -> Solution:
    """By BFGS on all B problems at once, or with `lbfgs` by torch's L-BFGS on one.

    The problems of a wide model go one at a time.
    """
    structure = objective.structure
    if settings.bounds and (floors := objective.floors) is not None:
        start = torch.where(floors > 0, start.maximum(2 * floors), start)
    if structure.is_wide or misfits_widely(objective, start):
        return _one_at_a_time(_wide, objective, start, settings)
    if structure.table.is_constrained:
        found = _constrained(objective, start, settings)
    else:
        solve = partial(_with_restarts, lbfgs_cycle if lbfgs else bfgs_cycle)
        found = _within_bounds(solve, objective, start, settings)
    return _without_vanished_factors(objective, found, settings)


def _without_vanished_factors(
    objective: Objective, found: Solution, settings: Settings
) -> Solution:
    """Where a factor's loadings have run to 0, the minimum with them exactly there.

    No step by the information matrix settles at such a point, so the rest is solved without them.
    That stands if the loss is no higher, and rises in each direction of those loadings.
    """
    structure = objective.structure
    is_open = (found.near_singular | ~found.converged(settings)) & found.value.isfinite()
    if not is_open.any():
        return found
    vanished = vanished_loadings(structure, found.theta) & is_open.unsqueeze(1)
    for zeros in vanished[vanished.any(1)].unique(dim=0) if vanished.any() else ():
        members = (vanished == zeros).all(1).nonzero().squeeze(1)
        table = structure.table.with_zeros(set(zeros.nonzero().flatten().tolist()))
        part, start = objective.select(members), found.theta[members][:, ~zeros]
        rest = minimise(part.on(Structure(table, structure.device)), start, settings)
        theta = torch.zeros_like(found.theta[members]).masked_scatter(~zeros, rest.theta)
        curvature = dense(part.half_hessian(theta))[:, zeros][:, :, zeros]
        is_minimum = rest.converged(settings) & (torch.linalg.cholesky_ex(curvature)[1] == 0)
        rest = rest._replace(theta=theta, near_singular=torch.ones_like(is_minimum))
        _keep_better(found, rest.select(is_minimum), members[is_minimum], settings)
    return found


def _one_at_a_time(
    solve: Solver, objective: Objective, start: Tensor, settings: Settings
) -> Solution:
    members = torch.arange(len(start), device=start.device).split(1)
    found = [solve(objective.select(k), start[k], settings) for k in members]
    return Solution(*map(torch.cat, zip(*found, strict=True)))


def _within_bounds(
    solve: Solver, objective: Objective, start: Tensor, settings: Settings
) -> Solution:
    """An ordered item's residual variance is a function of θ, so no coordinates can bound it."""
    found = solve(objective, start, settings)
    is_outside = _leaves_derived_bounds(objective, found.theta, settings)
    return _continued(_constrained_from, objective, found, is_outside, start, settings)


def _leaves_derived_bounds(objective: Objective, theta: Tensor, settings: Settings) -> Tensor:
    structure = objective.structure
    if not (settings.bounds and structure.has_derived):
        return theta.new_zeros(len(theta), dtype=torch.bool)
    return ~(structure.derived_variances(structure.matrices(theta)) >= 0).all(1)


def _continued(
    solve: Solver,
    objective: Objective,
    found: Solution,
    which: Tensor,
    start: Tensor,
    settings: Settings,
) -> Solution:
    """With the members that `which` marks solved again. Their iterations add up."""
    if not which.any():
        return found
    again = solve(objective if which.all() else objective.select(which), start[which], settings)
    again = again._replace(iterations=again.iterations + found.iterations[which])
    return Solution(*(x.index_put((which,), new) for x, new in zip(found, again, strict=True)))


def _wide(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    if groups := separate_groups(objective):
        return _group_by_group(objective, groups, start, settings)
    found = _within_bounds(_without_matrix, objective, start, settings)
    return with_rotation(objective, found, settings)


def _group_by_group(
    objective: Objective, groups: list[Objective], start: Tensor, settings: Settings
) -> Solution:
    """One problem whose groups share nothing. Its history has only the final loss."""
    alone, starts = replace(settings, history=None), start.chunk(len(groups), 1)
    parts = [_wide(*problem, alone) for problem in zip(groups, starts, strict=True)]
    each = Solution(*map(torch.stack, zip(*parts, strict=True)))
    theta = each.theta.view(1, -1)
    value = objective.sample.shares @ each.value
    if len({bool(group.sample.is_singular) for group in groups}) > 1:
        value = objective.evaluate(theta).value  # One singular group changes ML's constant in all.
    settings.record(value)
    return Solution(
        theta,
        value,
        each.step_size.amax(0),
        each.iterations.sum(0),
        each.near_singular.any(0),
        objective.sample.shares @ each.rounding_error,
        each.ill_conditioned.any(0),
    )


def with_rotation(objective: Objective, found: Solution, settings: Settings) -> Solution:
    """From the minimum without the rotations and constraints to the one with them."""
    structure = objective.structure
    if not structure.table.is_constrained:
        return found
    theta, slope = rotated(structure, found.theta)
    found = found._replace(theta=theta, step_size=found.step_size.maximum(slope))
    is_open = theta.isfinite().all(1)
    if not is_restricted(structure):  # Only what has not converged needs more.
        is_open &= ~found.converged(settings) & (not structure.is_wide)
    return _continued(_constrained_from, objective, found, is_open, theta, settings)


def _without_matrix(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    """It has bounds built in. Without them it goes on from a solution on a bound, if it can."""
    structure, kind = objective.structure, factor_coordinates(objective)
    if kind is not None:
        with torch.inference_mode():
            found = descend(kind(objective), start, lbfgs_cycle, settings, check_bounds=False)
        found = Solution(*(each.clone() for each in found))
    else:
        found = _with_diagonal(objective, start, settings)
    converged = bool(found.converged(settings))
    if converged and not settings.bounds:
        matrices = structure.matrices(objective.above_floors(found.theta))
        if smallest_margin(structure, matrices) <= BOUNDARY:
            start, converged = found.theta, False
            found.step_size.fill_(torch.inf)
    elif kind is not None:
        return found
    if not converged and len(structure.entries.left) <= _MAX_FALLBACK_ENTRIES:
        second = _with_restarts(lbfgs_cycle, objective, start, settings)
        _keep_better(found, second, found.iterations.new_zeros(1), settings)
    return found


def _with_diagonal(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    inside = pulled_inside(objective.structure, start)
    return _with_free_scales(DiagonalCoordinates, lbfgs_cycle, objective, inside, settings)


def _constrained(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    """A problem that fails from `start` begins again at the minimum without constraints."""
    structure, table = objective.structure, objective.structure.table
    # A rotation has many stationary points, so only a start that is at one may be kept.
    is_kept = torch.ones_like(start[:, 0], dtype=torch.bool)
    if table.rotations:
        is_kept = (slack(structure, start).abs()[:, : equality_rows(table)] < _NEARLY_HOLDS).all(1)
        is_kept &= settings.keeps_rotation
    found = _continued(
        _constrained_from, objective, Solution.unknown(start), is_kept, start, settings
    )
    failed = ~found.converged(settings)
    return _continued(_by_free_minimum, objective, found, failed, start, settings)


def _by_free_minimum(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    structure, table = objective.structure, objective.structure.table
    zeros = rotation_zeros(table) | table.origin_indices
    plain = table.with_zeros(zeros).unconstrained()
    kept = structure.tensor(np.array([k not in zeros for k in range(structure.size)]))
    first = uncorrelated(structure, start)
    first = torch.where(first.isfinite(), first, start)
    unrotated = replace(settings, expects_singular=bool(table.rotations))
    free = minimise(objective.on(Structure(plain, structure.device)), first[:, kept], unrotated)
    theta = torch.zeros_like(start).masked_scatter(kept, free.theta)
    found = free._replace(theta=theta, near_singular=torch.ones_like(free.near_singular))
    return with_rotation(objective, found, settings)


def _constrained_from(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    unpenalised = HeldAtZero(torch.zeros_like(start, dtype=torch.bool))
    return sequential_quadratic(objective, start, unpenalised, settings)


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
    perturb = best.near_singular & ~best.ill_conditioned & (not settings.expects_singular)
    structure = objective.structure
    with_matrix = partial(
        _with_free_scales, BoundedCoordinates if settings.bounds else Coordinates, cycle
    )
    restarts: list[Solver] = [with_matrix] * _RESTARTS
    if settings.bounds and structure.p > _DIAGONAL_RESTART_VARIABLES and not structure.is_mapped:
        restarts[0] = partial(_one_at_a_time, _with_diagonal)
    for attempt in restarts:
        restart = perturb | ~best.converged(settings)
        # These go on to the constrained solver, where a restart would only run off again.
        restart &= ~_leaves_derived_bounds(objective, best.theta, settings)
        if not restart.any():
            break
        part = objective.select(members := restart.nonzero().squeeze(-1))
        theta = _perturbed(part, start[members], perturb[members])
        _keep_better(best, attempt(part, theta, settings), members, settings)
        perturb = ~best.converged(settings)
    return best


def _perturbed(objective: Objective, theta: Tensor, which: Tensor) -> Tensor:
    structure = objective.structure
    units = objective.units(structure.jacobian(structure.matrices(theta)))
    shift = _PERTURBATION * units * pseudorandom(structure.size, 1, theta.device).mT
    return pulled_inside(structure, torch.where(which.unsqueeze(-1), theta + shift, theta))


def _with_free_scales(
    kind: type[Coordinates], cycle: Cycle, objective: Objective, theta: Tensor, settings: Settings
) -> Solution:
    free_scales = FreeScales(objective.structure)
    coordinates = kind(objective.on(free_scales.structure))
    found = descend(coordinates, free_scales.release(theta), cycle, settings, check_bounds=False)
    return found.with_fixed_scales(free_scales)


def _keep_better(best: Solution, second: Solution, members: Tensor, settings: Settings) -> None:
    """The lower loss wins; between equal ones the second, if it converged."""
    gain = best.value[members].nan_to_num(torch.inf, torch.inf) - second.value
    tie = _TIE_ROUNDING_ERRORS * second.rounding_error
    better = gain > torch.where(second.converged(settings), -tie, tie)
    best.iterations[members] += second.iterations
    for name in ("theta", "value", "step_size", "near_singular", "rounding_error"):
        getattr(best, name)[members[better]] = getattr(second, name)[better]
