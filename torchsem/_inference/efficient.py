"""The point at which a model is tested, whichever estimator it was fitted by.

BW weighs residuals by the variables' variances, so a test built on its loss changes with their
units. The normal-theory weight does not. One step under that weight would do asymptotically;
going on to its minimum makes the tests the same in any units, also for a model that is wrong.
"""

import torch
from torch import Tensor

from torchsem._discrepancies.fiml import FullInformation, incomplete_stages
from torchsem._discrepancies.ml import QuasiLikelihood
from torchsem._inference.identification import NullSpace, null_space
from torchsem._moments.sample import Sample
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings
from torchsem._structure.start import start_values
from torchsem._structure.structure import Structure


def normal_objective(structure: Structure, sample: Sample) -> Objective:
    """The normal likelihood of these moments, with divisor n."""
    return Objective(structure, QuasiLikelihood(sample.with_ddof(0)))


def likelihood_objective(structure: Structure, sample: Sample) -> Objective:
    """The same, or that of the rows themselves if they have gaps."""
    if incomplete_stages(sample):
        return Objective(structure, FullInformation(sample))
    return normal_objective(structure, sample)


def efficient_solution(
    objective: Objective, own: Tensor, bounds: bool
) -> tuple[Tensor, NullSpace | None]:
    """The minimum of a `normal_objective`, or the estimator's `own` θ̂ where there is none."""
    settings = Settings(bounds)
    found = minimise(objective, start_values(objective.structure, objective.sample), settings)
    is_worse = objective.evaluate(own).value < found.value - found.rounding_error
    failed = ~(found.step_size <= settings.tolerance) | is_worse
    if failed.any():  # The data's start values led astray, so begin at the estimates.
        members = failed.nonzero().squeeze(-1)
        again = minimise(objective.select(members), own[members], settings)
        converged = (again.step_size <= settings.tolerance).unsqueeze(-1)
        found.theta[members] = torch.where(converged, again.theta, own[members])
    suspect = (found.near_singular | failed) & objective.evaluate(found.theta).value.isfinite()
    return found.theta, null_space(objective, found.theta, suspect)
