"""Fisher scoring without a line search, for the two places where it beats quasi-Newton steps."""

import torch
from torch import Tensor

from torchsem._solvers.coordinates.plain import Coordinates
from torchsem._solvers.solution import Iterate, Settings

INITIAL_STEPS = 2  # From the usual start values, enough to bring Newton's method within range.
_WATCHDOG_PATIENCE = 8  # Steps without a new best point; a climb and its return take several.
_MIN_PROGRESS = 0.9  # Between losses that tie, a step this much shorter marks the better point.


def initial_steps(coordinates: Coordinates, x: Tensor, settings: Settings) -> Tensor:
    """Steps with the information at the start. One that raises the loss is taken back."""
    model = coordinates.quadratic_model(x)
    here = Iterate(x, model.value, model.gradient)
    settings.record(here.value)
    for k in range(INITIAL_STEPS):
        trial = coordinates.evaluate(here.x + (model.step_for(here.gradient) if k else model.step))
        here = here.replaced(trial.value <= here.value, trial)
        settings.record(here.value)
    return here.x


def watchdog_steps(
    coordinates: Coordinates, x: Tensor, which: Tensor, settings: Settings
) -> tuple[Tensor, Tensor]:
    """The best points that full steps find for the members `which`, and the steps each took.

    Very uneven units make a narrow, curved valley. A line search creeps along it, whereas
    full steps may climb its wall because the next one comes straight back down.
    """
    used = torch.zeros_like(which, dtype=torch.long)
    if not which.any():
        return x, used
    part, best, point = coordinates.select(which), x[which], x[which]
    model = part.quadratic_model(point)
    value, size, idle = model.value, model.step_size, used[which]
    for _ in range(settings.cycle_length):
        if not (going := (size > settings.cycle_target) & (idle < _WATCHDOG_PATIENCE)).any():
            break
        model = part.quadratic_model(point := point + model.step)
        slack = model.rounding_error * (model.step_size < _MIN_PROGRESS * size)
        better = going & (model.value < value + slack)
        best = torch.where(better.unsqueeze(-1), point, best)
        value, size = model.value.where(better, value), model.step_size.where(better, size)
        idle = (idle + 1) * ~better
        used[which] += going
    return x.index_put((which,), best), used
