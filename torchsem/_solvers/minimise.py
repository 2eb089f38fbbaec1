"""The strategy around the inner solvers: rounds, bounds and second attempts.

Most minima are inside the bounds, and θ itself is the best-conditioned place to look for
them, so the first attempt goes there. A problem that leaves the bounds, stalls or looks
unidentified starts again in unconstrained coordinates, with its factors' scales left free.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._solvers.batched import bfgs_round
from torchsem._solvers.derived import with_bounded_variances
from torchsem._solvers.lbfgs import lbfgs_round
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings, Solution
from torchsem._solvers.spaces import Bounded, Natural, Reached, Survey, scattered
from torchsem._structure.admissibility import smallest_margin
from torchsem._structure.factor_scales import FreeScales

Round = Callable[[Natural, Tensor, Survey, Settings, int], Reached]

_ROUND = 30  # Evaluations before the preconditioner is renewed.
_FIRST_ATTEMPT = 150
_OPENING, _FEW = 2, 40


def minimise(
    objective: Objective, start: Tensor, settings: Settings, lbfgs: bool = False
) -> Solution:
    """By BFGS on all B problems at once, or with `lbfgs` by torch's L-BFGS on one."""
    inner = lbfgs_round if lbfgs else bfgs_round

    def solve(objective: Objective, start: Tensor, settings: Settings) -> Solution:
        return _attempts(objective, start, inner, settings)

    if settings.bounds and objective.structure.has_ordered:
        return with_bounded_variances(solve, objective, start, settings)
    return solve(objective, start, settings)


def _attempts(objective: Objective, start: Tensor, inner: Round, settings: Settings) -> Solution:
    if not objective.structure.size:
        value = objective.evaluate(start).value
        return Solution.unknown(start)._replace(value=value, step_size=0 * value)
    budget = min(_FIRST_ATTEMPT, settings.max_iterations)
    # Without autograd's bookkeeping, each small operation is a fifth cheaper.
    with torch.inference_mode(not objective.discrepancy.uses_autograd), torch.no_grad():
        best = _descend(Natural(objective), start, inner, settings, budget, watch=settings.bounds)
    best = Solution(*(each.clone() for each in best))
    unsolved = ~(best.step_size <= settings.tolerance)
    if not (unsolved | best.near_singular).any():
        return best
    # A start with symmetries can lead to a saddle, which looks like a lack of identification.
    suspect = best.near_singular & ~best.ill_conditioned
    redo, shake = unsolved | suspect, 0.3 * suspect
    for _ in range(2):
        if not redo.any():
            break
        members = redo.nonzero().squeeze(-1)
        part = objective.select(members)
        second = _relaxed(part, _shaken(part, start[members], shake[members]), inner, settings)
        _keep_better(best, second, members, settings)
        redo, shake = ~(best.step_size <= settings.tolerance), torch.full_like(shake, 0.3)
    return best


def _descend(
    space: Natural, theta: Tensor, inner: Round, settings: Settings, budget: int, watch: bool
) -> Solution:
    """Rounds until each member is done. If `watch`, one that leaves the bounds is given up."""
    x = space.unconstrain(theta)
    members = torch.arange(len(x), device=x.device)
    found = Solution.unknown(theta)
    stalls, is_first, is_plain = torch.zeros_like(members), True, type(space) is Natural
    if is_plain and space.objective.structure.p <= _FEW and budget > _OPENING:
        x = _opening(space, x, settings)
        found.iterations.add_(_OPENING)
        survey = space.survey(x, Accuracy.NEWTON)
    else:
        survey = space.survey(x)
    while True:
        theta, value, size = space.constrain(x), survey.value, survey.size
        going = size > 4 * settings.aim
        if is_first and settings.history is not None and not settings.history.losses:
            settings.history.record(float(value))
        if not (is_first and budget) and going.any():
            lower = value < found.value[members] - survey.rounding_error
            stalls = (stalls + 1) * ~(lower | (size < found.step_size[members] / 2))
            patience = torch.where(size <= settings.tolerance / 100, 0, 3)
            going &= (stalls < patience) & (found.iterations[members] < budget)
        all_going = bool(going.all())
        if watch:
            margin = smallest_margin(space.objective.structure, space.point(theta).matrices)
            outside = ~(margin >= 0)
            value, size = (each.masked_fill(outside, torch.inf) for each in (value, size))
            going &= ~outside
            all_going = bool(going.all())
        found.value[members], found.step_size[members] = value, size
        if not all_going:
            # The step that passed the test is a Newton step, which gains a digit or two for free.
            polish = ((survey.reach > 0) & (size <= 4 * settings.aim)).unsqueeze(-1)
            found.theta[members] = torch.where(polish, theta - survey.step, theta)
            found.near_singular[members], found.ill_conditioned[members] = (
                survey.near_singular,
                survey.ill_conditioned,
            )
            found.rounding_error[members] = survey.rounding_error
            if not going.any():
                return found
            keep = going.nonzero().squeeze(-1)
            space, survey = space.select(keep), survey.select(keep)
            members, x, stalls = members[keep], x[keep], stalls[keep]
        if survey.ill_conditioned.any() or survey.escape.any():
            x, hops = _hopped(space, x + survey.escape, survey, settings)
            found.iterations[members] += hops
            survey = space.survey(x)
        reached = inner(space, x, survey, settings, min(_ROUND, budget))
        found.iterations[members] += reached.evaluations
        survey, x, is_first = space.test(reached, x, survey), reached.x, False


def _opening(space: Natural, x: Tensor, settings: Settings) -> Tensor:
    """A few scoring steps, to where the full Hessian is a good preconditioner.

    All use the first metric. A step that does not lower the loss is taken back.
    """
    survey = space.survey(x, Accuracy.ROUGH)
    value, gradient, step = survey.value.unsqueeze(-1), survey.gradient, survey.step
    length = (0.5 / survey.size).clamp_(max=1).unsqueeze(-1)
    for k in range(_OPENING):
        if settings.history is not None:
            settings.history.record(float(value))
        trial = torch.addcmul(x, step, length, value=-1)
        new_value, new_gradient = space.evaluate(trial)
        lower = new_value.unsqueeze(-1) <= value
        if k == _OPENING - 1:
            break
        new_step = survey.solve(new_gradient)
        new_length = torch.ones_like(length)
        new = [trial, new_value.unsqueeze(-1), new_gradient, new_step, new_length]
        if not lower.all():
            old = (x, value, gradient, step, length / 4)
            new = [torch.where(lower, a, b) for a, b in zip(new, old, strict=True)]
        x, value, gradient, step, length = new
    if settings.history is not None:
        settings.history.record(float(new_value if lower else value))
    return trial if lower.all() else torch.where(lower, trial, x)


def _hopped(space: Natural, x: Tensor, survey: Survey, settings: Settings) -> tuple[Tensor, Tensor]:
    """Plain scoring steps for the ill_conditioned members, kept where they end up lower.

    Very uneven units make a narrow, curved valley. A line search creeps along it, whereas
    full steps may climb its wall because the next one comes straight back down.
    """
    used = torch.zeros_like(survey.ill_conditioned, dtype=torch.long)
    if not survey.ill_conditioned.any():
        return x, used
    part = space.select(survey.ill_conditioned)
    best = point = x[survey.ill_conditioned]
    here = part.survey(point)
    value, size, idle = here.value, here.size, used[survey.ill_conditioned]
    for _ in range(min(_ROUND, settings.max_iterations)):
        if not (going := (size > settings.aim) & (idle < 8)).any():
            break
        point = point - here.step
        here = part.survey(point)
        closer = (here.value < value + here.rounding_error) & (here.size < size / 1.1)
        better = going & ((here.value < value) | closer)
        best = torch.where(better.unsqueeze(-1), point, best)
        value, size = torch.where(better, here.value, value), torch.where(better, here.size, size)
        idle = (idle + 1) * ~better
        used[survey.ill_conditioned] += going
    return x.index_put((survey.ill_conditioned,), best), used


def _shaken(objective: Objective, theta: Tensor, amount: Tensor) -> Tensor:
    if not amount.any():
        return theta
    structure = objective.structure
    units = objective.units(structure.jacobian(structure.matrices(theta)))
    pattern = scattered(structure.size, 1, theta.device).mT
    return theta + amount.unsqueeze(-1) * units * pattern


def _relaxed(objective: Objective, theta: Tensor, inner: Round, settings: Settings) -> Solution:
    free_scales = FreeScales(objective.structure)
    relaxed = objective.on(free_scales.structure)
    space = Bounded(relaxed) if settings.bounds else Natural(relaxed)
    theta = free_scales.release(theta)
    found = _descend(space, theta, inner, settings, settings.max_iterations, watch=False)
    return restored(free_scales, found)


def restored(free_scales: FreeScales, found: Solution) -> Solution:
    """A relaxed model's solution in the original identification, where it has one."""
    theta = free_scales.restore(found.theta)
    lost = ~theta.isfinite().all(-1)
    value, size = (each.masked_fill(lost, torch.nan) for each in (found.value, found.step_size))
    return found._replace(
        theta=theta, value=value, step_size=size, near_singular=torch.ones_like(lost)
    )


def _keep_better(best: Solution, second: Solution, members: Tensor, settings: Settings) -> None:
    """The lower loss wins; between equal ones the second, if it converged."""
    first = best.select(members)
    gain = first.value.nan_to_num(torch.inf, torch.inf) - second.value
    slack = 1e-8 * second.value.abs() + 100 * second.rounding_error
    better = gain > torch.where(second.step_size <= settings.tolerance, -slack, slack)
    best.iterations[members] += second.iterations
    for name in ("theta", "value", "step_size", "near_singular"):
        getattr(best, name)[members[better]] = getattr(second, name)[better]
