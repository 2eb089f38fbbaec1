"""The options of a fit, checked before any work is done."""

import math
from dataclasses import dataclass

from torchsem._data.prepare import Recipe
from torchsem._discrepancies.estimators import Estimator
from torchsem._inference.standard_errors import METHODS
from torchsem._notes import check_choice, check_count
from torchsem._runtime import require_memory
from torchsem._solvers.objective import numbers_per_problem
from torchsem._solvers.solution import Settings
from torchsem._structure.structure import Structure
from torchsem.errors import OptionError

ORIGINAL = "mdsem_alpha"


@dataclass(frozen=True)
class Request:
    """The checked options of a fit."""

    name: str
    estimator: Estimator
    recipe: Recipe
    settings: Settings
    se: str | None
    solver: str = "batched"
    alpha: float | None = None
    scores: bool = False
    resamples: int = 0
    seed: int = 0
    check_units: bool = True


def checked_settings(bounds: bool, tolerance: float, max_iterations: int) -> Settings:
    if not (isinstance(tolerance, float | int) and 0 < tolerance < 1):
        raise OptionError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
    check_count("max_iterations", max_iterations, 0)
    return Settings(bounds, tolerance, max_iterations)


def check_request(request: Request) -> None:
    check_choice("solver", request.solver, ("lbfgs", "alternating"))
    check_choice("se", request.se, METHODS)
    check_count("bootstrap", request.resamples, 2)
    check_count("seed", request.seed, 0)
    alpha = request.alpha
    if (request.name == ORIGINAL) != (alpha is not None):
        raise OptionError(f'alpha= and estimator="{ORIGINAL}" go together; each needs the other.')
    if alpha is not None and not (isinstance(alpha, float | int) and 0 <= alpha < math.inf):
        raise OptionError(f"alpha must be a number of at least 0, not {alpha!r}.")
    if alpha is not None and request.se not in ("auto", None):
        raise OptionError(f"{ORIGINAL} has no asymptotic theory, so it has no standard errors.")
    if request.solver == "alternating":
        if request.name not in ("bw", ORIGINAL):
            raise OptionError(
                'solver="alternating" minimises the BW loss alone; use estimator="bw".'
            )
        if not request.settings.bounds:
            raise OptionError(
                "A matrix decomposition has no negative variances; it needs bounds=True."
            )
    elif request.scores:
        raise OptionError(
            'scores=True needs solver="alternating". After any fit, model.scores works.'
        )


def check_memory(structure: Structure) -> None:
    require_memory(
        numbers_per_problem(structure) + 4 * structure.size**2,
        f"A fit of {structure.p:,} variables and {structure.size:,} parameters",
        "Train on model.loss, which needs no matrix of that size.",
    )
