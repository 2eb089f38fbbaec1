"""The point at which a model is tested, whichever estimator it was fitted by.

BW weighs residuals by the variables' variances, so a test built on its loss changes with their
units. The normal-theory weight does not. One step under that weight would do asymptotically;
going on to its minimum makes the tests the same in any units, also for a model that is wrong.
"""

import torch
from torch import Tensor

from torchsem._inference.diagnoses.identification import NullSpace, null_space
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings


def efficient_solution(
    objective: Objective, start: Tensor, own: Tensor, own_value: Tensor, bounds: bool
) -> tuple[Tensor, NullSpace | None]:
    """The normal likelihood's minimum, or the estimator's `own` θ̂ where there is none."""
    settings = Settings(bounds)
    found = minimise(objective, start, settings)
    is_worse = own_value < found.value - found.rounding_error
    failed = ~(found.step_size <= settings.tolerance) | is_worse
    if failed.any():  # The data's start values led astray, so begin at the estimates.
        members = failed.nonzero().squeeze(-1)
        again = minimise(objective.select(members), own[members], settings)
        converged = (again.step_size <= settings.tolerance).unsqueeze(-1)
        found.theta[members] = torch.where(converged, again.theta, own[members])
    if (suspect := found.near_singular | failed).any():
        suspect &= objective.evaluate(found.theta).value.isfinite()
    return found.theta, null_space(objective, found.theta, suspect)
