"""The solver's entry point, `minimise`, which picks a method for a model and restarts failed fits.

It takes a batch of B independent problems, each with q parameters θ. The bounds keep variances
nonnegative and covariance blocks positive semidefinite. There are three routes:

- An ordinary model is first solved in θ itself, which is best conditioned, since most minima are
  inside the bounds. A problem that leaves the bounds, stalls or looks unidentified starts again,
  in square-root coordinates that build the bounds in, and with its factors' scales left free.
- A model with constraints or a rotation goes to sequential quadratic programming (SQP).
- A wide model has too many parameters for a q × q information matrix. It goes straight to
  square-root coordinates, with a diagonal in place of that matrix.

docs/solver.md explains the whole algorithm.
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
from torchsem._structure.vanished import vanished_loadings

Solver = Callable[[Objective, Tensor, Settings], Solution]  # The tensor is the start, (B, q).
_FIRST_ATTEMPT_LENGTH = 150  # Evaluations. By then an estimate is probably running off to infinity.
# A restart's shift, in standardised units: enough to break a symmetry, little enough to stay near.
_PERTURBATION = 0.3
_MANY_VARIABLES = 200  # From here on, an evaluation costs far more than the solver's own work.
_LARGE_RESIDUAL = 0.05  # The root mean square of the residual correlations, beyond chance.
_MAX_FALLBACK_ENTRIES = 6000  # With more free cells, attempts with the whole matrix take minutes.
# A start that meets a rotation's equalities within this is taken to be an earlier solution.
_NEARLY_HOLDS = 1e-4
_DIAGONAL_RESTART_VARIABLES = 40  # With more, a restart with only the diagonal is faster and surer.
_RESTARTS = 2  # Usually from the same start, and then from a perturbed one.
_TIE_ROUNDING_ERRORS = 100  # Two attempts at one minimum may differ by this many rounding errors.


def start_for(objective: Objective) -> Tensor:
    """Compute start values from the data, (B, q).

    A wide exploratory model starts from principal components.
    """
    if groups := separate_groups(objective):
        return torch.cat([start_for(group) for group in groups], 1)
    if (coordinates_class := factor_coordinates(objective)) is None:
        return start_values(objective.structure, objective.sample)
    problems = torch.arange(len(objective.sample.moments.cov), device=objective.structure.device)
    return torch.cat([coordinates_class(objective.select(k)).start() for k in problems.split(1)])


def misfits_widely(objective: Objective, start: Tensor) -> bool:
    """Whether a model of many variables fits so badly at `start` that it should be solved as wide.

    The information matrix then approximates the Hessian poorly, and is not worth its cost.
    """
    structure = objective.structure
    cov = objective.sample.moments.cov
    has_constraints = structure.table.constraints or structure.table.origins
    if structure.p < _MANY_VARIABLES or structure.is_mapped or has_constraints:
        return False
    residuals = (cov - structure.implied(start).cov) * outer(diagonal(cov).rsqrt())
    by_chance = 1 / min(objective.sample.counts)  # about the sampling variance of a correlation
    return bool(residuals.square().mean() - by_chance > _LARGE_RESIDUAL**2) and structure.r > 0


def minimise(
    objective: Objective, start: Tensor, settings: Settings, lbfgs: bool = False
) -> Solution:
    """Minimise the objective from `start`, (B, q). A failure shows in the solution's `step_size`.

    An ordinary model is solved by BFGS on all B problems at once, or with `lbfgs` by torch's
    L-BFGS, which needs B = 1. The problems of a wide model always go to L-BFGS, one at a time.
    """
    structure = objective.structure
    if settings.bounds and (floors := objective.floors) is not None:
        start = torch.where(floors > 0, start.maximum(2 * floors), start)
    if structure.is_wide or misfits_widely(objective, start):
        return _one_at_a_time(_solve_wide, objective, start, settings)
    if structure.table.is_constrained:
        solution = _solve_constrained(objective, start, settings)
    else:
        solve = partial(_solve_with_restarts, lbfgs_cycle if lbfgs else bfgs_cycle)
        solution = _within_derived_bounds(solve, objective, start, settings)
    return _without_vanished_factors(objective, solution, settings)


def _without_vanished_factors(
    objective: Objective, solution: Solution, settings: Settings
) -> Solution:
    """Where a factor's loadings have run to 0, fix them there and solve for the other parameters.

    The information matrix is singular at such a point, so no ordinary step settles. The new
    estimates overwrite those in `solution` if their loss is no higher, and if the loss rises in
    every direction of the fixed loadings.
    """
    structure = objective.structure
    in_doubt = (solution.near_singular | ~solution.converged(settings)) & solution.value.isfinite()
    if not in_doubt.any():
        return solution
    vanished = vanished_loadings(structure, solution.theta) & in_doubt.unsqueeze(1)
    # Problems in which the same loadings vanished are solved together.
    for zeros in vanished[vanished.any(1)].unique(dim=0) if vanished.any() else ():
        problems = (vanished == zeros).all(1).nonzero().squeeze(1)
        table = structure.table.with_zeros(set(zeros.nonzero().flatten().tolist()))
        part = objective.select(problems)
        start = solution.theta[problems][:, ~zeros]
        refit = minimise(part.on(structure.for_table(table)), start, settings)
        theta = torch.zeros_like(solution.theta[problems]).masked_scatter(~zeros, refit.theta)
        curvature = dense(part.half_hessian(theta))[:, zeros][:, :, zeros]
        is_minimum = refit.converged(settings) & (torch.linalg.cholesky_ex(curvature)[1] == 0)
        refit = refit._replace(theta=theta, near_singular=torch.ones_like(is_minimum))
        _keep_better(solution, refit.select(is_minimum), problems[is_minimum], settings)
    return solution


def _one_at_a_time(
    solve: Solver, objective: Objective, start: Tensor, settings: Settings
) -> Solution:
    """Run `solve` on each problem separately, and join the solutions into one batch."""
    problems = torch.arange(len(start), device=start.device).split(1)
    solutions = [solve(objective.select(k), start[k], settings) for k in problems]
    return Solution(*map(torch.cat, zip(*solutions, strict=True)))


def _within_derived_bounds(
    solve: Solver, objective: Objective, start: Tensor, settings: Settings
) -> Solution:
    """Run `solve`, and start again by SQP wherever a derived variance ends below zero.

    A derived variance is an ordered item's residual variance. It is a function of θ and not one
    of its elements, so no choice of coordinates can bound it.
    """
    solution = solve(objective, start, settings)
    is_outside = _leaves_derived_bounds(objective, solution.theta, settings)
    return _solve_again(_solve_by_sqp, objective, solution, is_outside, start, settings)


def _leaves_derived_bounds(objective: Objective, theta: Tensor, settings: Settings) -> Tensor:
    """Mark the problems, (B,), where bounds apply and a derived variance is negative or NaN."""
    structure = objective.structure
    if not (settings.bounds and structure.has_derived):
        return theta.new_zeros(len(theta), dtype=torch.bool)
    return ~(structure.derived_variances(structure.matrices(theta)) >= 0).all(1)


def _solve_again(
    solve: Solver,
    objective: Objective,
    solution: Solution,
    mask: Tensor,
    start: Tensor,
    settings: Settings,
) -> Solution:
    """Solve the problems in `mask`, (B,), from `start`, and replace their part of `solution`.

    The new results are taken whether or not they are better. The iteration counts add up.
    """
    if not mask.any():
        return solution
    again = solve(objective if mask.all() else objective.select(mask), start[mask], settings)
    again = again._replace(iterations=again.iterations + solution.iterations[mask])
    return Solution(
        *(old.index_put((mask,), new) for old, new in zip(solution, again, strict=True))
    )


def _solve_wide(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    """Solve one problem of a wide model, and then apply any rotation."""
    if groups := separate_groups(objective):
        return _solve_group_by_group(objective, groups, start, settings)
    solution = _within_derived_bounds(_solve_without_matrix, objective, start, settings)
    return with_rotation(objective, solution, settings)


def _solve_group_by_group(
    objective: Objective, groups: list[Objective], start: Tensor, settings: Settings
) -> Solution:
    """Solve one wide problem whose groups share no parameter, by solving each group alone.

    The history records only the final loss.
    """
    unrecorded = replace(settings, history=None)
    starts = start.chunk(len(groups), 1)
    parts = [_solve_wide(*problem, unrecorded) for problem in zip(groups, starts, strict=True)]
    by_group = Solution(*map(torch.stack, zip(*parts, strict=True)))
    theta = by_group.theta.view(1, -1)
    value = objective.sample.shares @ by_group.value
    if len({bool(group.sample.is_singular) for group in groups}) > 1:
        value = objective.evaluate(theta).value  # One singular group changes ML's constant in all.
    settings.record(value)
    return Solution(
        theta,
        value,
        by_group.step_size.amax(0),
        by_group.iterations.sum(0),
        by_group.near_singular.any(0),
        objective.sample.shares @ by_group.rounding_error,
        by_group.ill_conditioned.any(0),
    )


def with_rotation(objective: Objective, solution: Solution, settings: Settings) -> Solution:
    """Turn a minimum that ignores the model's rotations and constraints into one that obeys them.

    The factors are rotated first. SQP then goes on from there if the constraints restrict the
    implied moments, or if a model that is not wide has not converged.
    """
    structure = objective.structure
    if not structure.table.is_constrained:
        return solution
    theta, criterion_slope = rotated(structure, solution.theta)
    solution = solution._replace(theta=theta, step_size=solution.step_size.maximum(criterion_slope))
    needs_sqp = theta.isfinite().all(1)
    if not is_restricted(structure):
        needs_sqp &= ~solution.converged(settings) & (not structure.is_wide)
    return _solve_again(_solve_by_sqp, objective, solution, needs_sqp, theta, settings)


def _solve_without_matrix(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    """Solve one wide problem with a diagonal preconditioner, in coordinates that obey the bounds.

    If the model is small enough, the ordinary attempts follow in two cases: the bounds are off and
    the solution lies on one, or the general diagonal coordinates did not converge.
    """
    structure = objective.structure
    coordinates_class = factor_coordinates(objective)
    if coordinates_class is not None:
        with torch.inference_mode():
            solution = descend(
                coordinates_class(objective), start, lbfgs_cycle, settings, check_bounds=False
            )
        solution = Solution(*(field.clone() for field in solution))  # no longer inference tensors
    else:
        solution = _solve_with_diagonal(objective, start, settings)
    converged = bool(solution.converged(settings))
    if converged and not settings.bounds:
        matrices = structure.matrices(objective.above_floors(solution.theta))
        if smallest_margin(structure, matrices) <= BOUNDARY:
            start = solution.theta
            converged = False
            solution.step_size.fill_(torch.inf)
    elif coordinates_class is not None:
        return solution
    if not converged and len(structure.entries.left) <= _MAX_FALLBACK_ENTRIES:
        second = _solve_with_restarts(lbfgs_cycle, objective, start, settings)
        only_problem = solution.iterations.new_zeros(1)  # the index 0
        _keep_better(solution, second, only_problem, settings)
    return solution


def _solve_with_diagonal(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    """Make one attempt at one problem in `DiagonalCoordinates`, from inside the bounds."""
    inside = pulled_inside(objective.structure, start)
    return _solve_with_free_scales(DiagonalCoordinates, lbfgs_cycle, objective, inside, settings)


def _solve_constrained(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    """Solve by SQP from `start`; where that fails, begin again at the unconstrained minimum."""
    structure = objective.structure
    table = structure.table
    # A rotation criterion has many stationary points, and SQP might end at a poor one. So only a
    # start that is at one already goes straight to SQP.
    uses_start = torch.ones_like(start[:, 0], dtype=torch.bool)
    if table.rotations:
        violations = slack(structure, start).abs()[:, : equality_rows(table)]
        uses_start = (violations < _NEARLY_HOLDS).all(1)
        uses_start &= settings.keeps_rotation
    solution = _solve_again(
        _solve_by_sqp, objective, Solution.unknown(start), uses_start, start, settings
    )
    unsolved = ~solution.converged(settings)
    return _solve_again(_solve_unconstrained_first, objective, solution, unsolved, start, settings)


def _solve_unconstrained_first(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    """Minimise without the rotations and constraints, and then impose them.

    The first stage fixes at 0 the parameters that only the constraints determine: the correlations
    of rotated factors, and the means and paths that centre a latent interaction across groups.
    """
    structure = objective.structure
    table = structure.table
    zeros = rotation_zeros(table) | table.origin_indices
    free_table = table.with_zeros(zeros).unconstrained()
    is_kept = structure.tensor(np.array([k not in zeros for k in range(structure.size)]))
    free_start = uncorrelated(structure, start)
    free_start = torch.where(free_start.isfinite(), free_start, start)
    free_settings = replace(settings, expects_singular=bool(table.rotations))
    free = minimise(
        objective.on(structure.for_table(free_table)), free_start[:, is_kept], free_settings
    )
    theta = torch.zeros_like(start).masked_scatter(is_kept, free.theta)
    solution = free._replace(theta=theta, near_singular=torch.ones_like(free.near_singular))
    return with_rotation(objective, solution, settings)


def _solve_by_sqp(objective: Objective, start: Tensor, settings: Settings) -> Solution:
    """Run sequential quadratic programming from `start`, without a penalty."""
    no_penalty = HeldAtZero(torch.zeros_like(start, dtype=torch.bool))
    return sequential_quadratic(objective, start, no_penalty, settings)


def _solve_with_restarts(
    cycle: Cycle, objective: Objective, start: Tensor, settings: Settings
) -> Solution:
    """Make a brief attempt in θ, and restart the problems that fail or look unidentified.

    Restarts leave the factors' scales free, and build in the bounds if those apply. Each problem
    keeps its best attempt.
    """
    if not objective.structure.size:  # The model has no free parameter.
        value = objective.evaluate(start).value
        return Solution.unknown(start)._replace(value=value, step_size=0 * value)
    brief = replace(settings, max_iterations=min(_FIRST_ATTEMPT_LENGTH, settings.max_iterations))
    # Without autograd's bookkeeping, each small operation is a fifth cheaper.
    with torch.inference_mode():
        best = descend(Coordinates(objective), start, cycle, brief, check_bounds=settings.bounds)
    best = Solution(*(field.clone() for field in best))  # no longer inference tensors
    # A symmetric start can lead to a saddle, where the information is singular. Uneven units
    # make it nearly singular too, but are no reason to start again.
    perturb = best.near_singular & ~best.ill_conditioned & (not settings.expects_singular)
    structure = objective.structure
    solve_with_matrix = partial(
        _solve_with_free_scales, BoundedCoordinates if settings.bounds else Coordinates, cycle
    )
    restarts: list[Solver] = [solve_with_matrix] * _RESTARTS
    if settings.bounds and structure.p > _DIAGONAL_RESTART_VARIABLES and not structure.is_mapped:
        restarts[0] = partial(_one_at_a_time, _solve_with_diagonal)
    for attempt in restarts:
        needs_restart = perturb | ~best.converged(settings)
        # A problem with a negative derived variance goes on to SQP. A restart would not bound it.
        needs_restart &= ~_leaves_derived_bounds(objective, best.theta, settings)
        if not needs_restart.any():
            break
        problems = needs_restart.nonzero().squeeze(-1)
        part = objective.select(problems)
        theta = _perturbed(part, start[problems], perturb[problems])
        _keep_better(best, attempt(part, theta, settings), problems, settings)
        perturb = ~best.converged(settings)
    return best


def _perturbed(objective: Objective, theta: Tensor, mask: Tensor) -> Tensor:
    """Shift θ pseudorandomly for the problems in `mask`, and pull all of them inside the bounds."""
    structure = objective.structure
    units = objective.units(structure.jacobian(structure.matrices(theta)))
    shift = _PERTURBATION * units * pseudorandom(structure.size, 1, theta.device).mT
    return pulled_inside(structure, torch.where(mask.unsqueeze(-1), theta + shift, theta))


def _solve_with_free_scales(
    coordinates_class: type[Coordinates],
    cycle: Cycle,
    objective: Objective,
    theta: Tensor,
    settings: Settings,
) -> Solution:
    """Make one attempt with the factors' scales free, and convert back to the model's own scales.

    A fixed marker loading or factor variance puts some minima at infinity; freeing it does not.
    """
    free_scales = FreeScales(objective.structure)
    coordinates = coordinates_class(objective.on(free_scales.structure))
    solution = descend(coordinates, free_scales.release(theta), cycle, settings, check_bounds=False)
    return solution.with_fixed_scales(free_scales)


def _keep_better(best: Solution, second: Solution, problems: Tensor, settings: Settings) -> None:
    """Overwrite `best` where `second`, a later attempt at the indices `problems`, did better.

    The lower loss wins. Between losses that are equal within rounding, `second` wins if it
    converged. The iteration counts add up either way.
    """
    gain = best.value[problems].nan_to_num(torch.inf, torch.inf) - second.value
    rounding = _TIE_ROUNDING_ERRORS * second.rounding_error
    is_better = gain > torch.where(second.converged(settings), -rounding, rounding)
    best.iterations[problems] += second.iterations
    for name in ("theta", "value", "step_size", "near_singular", "rounding_error"):
        getattr(best, name)[problems[is_better]] = getattr(second, name)[is_better]
