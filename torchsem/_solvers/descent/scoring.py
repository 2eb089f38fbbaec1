"""Fisher scoring without a line search, for the two places where it beats quasi-Newton steps.

A scoring step is a Newton step with the information matrix in place of the Hessian. It is used at
the start of a fit, and in narrow, curved valleys. x is the solver's coordinates, (B, q), for a
batch of B independent problems.
"""

import torch
from torch import Tensor

from torchsem._solvers.coordinates.plain import Coordinates
from torchsem._solvers.solution import Iterate, Settings

INITIAL_STEPS = 2  # From the usual start values, enough to bring Newton's method within range.
_WATCHDOG_PATIENCE = 8  # Steps without a new best point; a climb and its return take several.
# Between losses that are equal within rounding, a step shorter by this factor marks a better point.
_MIN_PROGRESS = 0.9


def initial_steps(coordinates: Coordinates, x: Tensor, settings: Settings) -> Tensor:
    """Improve the start x by a few scoring steps, all with the information matrix at that start.

    A step that raises a problem's loss is not taken.
    """
    model = coordinates.quadratic_model(x)
    here = Iterate(x, model.value, model.gradient)
    settings.record(here.value)
    for k in range(INITIAL_STEPS):
        trial = coordinates.evaluate(here.x + (model.step_for(here.gradient) if k else model.step))
        here = here.replaced(trial.value <= here.value, trial)
        settings.record(here.value)
    return here.x


def watchdog_steps(
    coordinates: Coordinates, x: Tensor, mask: Tensor, settings: Settings
) -> tuple[Tensor, Tensor]:
    """Take full scoring steps, uphill too, for the problems in `mask`, and keep the best points.

    Very uneven units make a narrow, curved valley. A line search creeps along it, whereas
    full steps may climb its wall because the next one comes straight back down. The watchdog stops
    a problem after too many steps without a gain.

    Returns x with those problems at their best points, and each problem's number of steps, (B,).
    """
    step_counts = torch.zeros_like(mask, dtype=torch.long)
    if not mask.any():
        return x, step_counts
    part = coordinates.select(mask)
    best = x[mask]
    point = x[mask]
    model = part.quadratic_model(point)
    best_value, best_size = model.value, model.step_size
    idle_steps = step_counts[mask]
    for _ in range(settings.cycle_length):
        running = (best_size > settings.cycle_target) & (idle_steps < _WATCHDOG_PATIENCE)
        if not running.any():
            break
        point = point + model.step
        model = part.quadratic_model(point)
        allowance = model.rounding_error * (model.step_size < _MIN_PROGRESS * best_size)
        is_better = running & (model.value < best_value + allowance)
        best = torch.where(is_better.unsqueeze(-1), point, best)
        best_value = model.value.where(is_better, best_value)
        best_size = model.step_size.where(is_better, best_size)
        idle_steps = (idle_steps + 1) * ~is_better
        step_counts[mask] += running
    return x.index_put((mask,), best), step_counts
