"""The options of a fit, checked before any work is done."""

import math
from dataclasses import dataclass

from torchsem._discrepancies.custom import Function
from torchsem._discrepancies.estimators import Estimator
from torchsem._inference.errors.standard_errors import METHODS, SMALL_SAMPLE
from torchsem._inference.tests.of_fit import TESTS
from torchsem._notes import check_choice, check_count, warn_unused
from torchsem._solvers.solution import Settings
from torchsem._spec.table import ParameterTable
from torchsem.errors import OptionError

ORIGINAL_MDSEM = "mdsem_alpha"
_RESAMPLES = 1000
# The alternating solver converges linearly, so it needs many more of its cheap passes.
_ITERATIONS, _ALTERNATIONS = 1000, 20_000


@dataclass(frozen=True)
class FitOptions:
    estimator: Estimator
    settings: Settings
    standardize: bool
    keep_incomplete: bool
    se: str | None
    solver: str  # "lbfgs", "alternating", or "batched" for BFGS on many problems
    alpha: float | None
    scores: bool
    resamples: int
    seed: int
    debias: bool = False
    test: str = "auto"


def checked_options(
    table: ParameterTable,
    bounds: bool,
    estimator: str | Function = "bw",
    *,
    solver: str = "batched",
    standardize: bool = False,
    missing: str = "listwise",
    se: str | None = None,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
    alpha: float | None = None,
    scores: bool = False,
    bootstrap: int | None = None,
    seed: int = 0,
    debias: bool = False,
    test: str = "auto",
) -> FitOptions:
    """The arguments are those of `SEMModule.fit`."""
    estimator = estimator.lower() if isinstance(estimator, str) else estimator
    check_choice("standardize", standardize, (True, False))
    check_choice("missing", missing, ("listwise", "two_stage", "fiml", "pairwise"))
    check_choice("test", test, TESTS)
    check_choice("debias", debias, (True, False))
    se = SMALL_SAMPLE if debias and se == "auto" else se
    check_choice("se", se, (*METHODS, *[SMALL_SAMPLE] * debias))
    if debias and estimator not in ("bw", "bw_scaled"):
        raise OptionError(
            "debias=True undoes the concavity of BW's square root, which other estimators do not "
            'have. Use estimator="bw", or "bw_scaled", which like ML does not depend on units.'
        )
    check_count("seed", seed, 0)
    if table.ordered and missing in ("two_stage", "fiml"):
        raise OptionError(
            f'missing={missing!r} assumes normal values. Ordered items take "pairwise".'
        )
    if missing == "pairwise" and not table.ordered:
        raise OptionError(
            'missing="pairwise" is for ordered items. Use "two_stage", or "fiml" with ML.'
        )
    if not (isinstance(tolerance, float | int) and 0 < tolerance < 1):
        raise OptionError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
    _check_alpha(estimator, alpha, se)
    if alpha is not None:
        estimator, solver = "bw", "alternating"
    chosen = Estimator.of(estimator, fiml=missing == "fiml")
    _check_solver(solver, chosen, bounds, scores)
    if max_iterations is None:
        max_iterations = _ALTERNATIONS if solver == "alternating" else _ITERATIONS
    check_count("max_iterations", max_iterations, 0)
    resamples = _RESAMPLES if bootstrap is None else bootstrap
    check_count("bootstrap", resamples, 2)
    resamples_rows = se == "bootstrap" or test == "bollen_stine"
    if bootstrap is not None and not resamples_rows:
        warn_unused(f"bootstrap={bootstrap}", 'it needs se="bootstrap"')
    if seed and not resamples_rows and not scores:
        warn_unused(f"seed={seed}", 'only se="bootstrap" and scores=True draw random numbers')
    if standardize and len(table.ordered) == len(table.observed):
        warn_unused("standardize=True", "ordered items have no units")
    has_scales = table.conditional or any(row.op == "~*~" for row in table.rows if table.ordered)
    if standardize and has_scales and len(table.ordered) < len(table.observed):
        raise OptionError(
            'standardize=True cannot go with scale factors or conditional_x; use "bw_scaled".'
        )
    if solver == "alternating" and (has_scales or table.constraints):
        raise OptionError("A matrix decomposition takes no constraints or scale factors.")
    if alpha is not None and table.is_constrained:
        raise OptionError(f"{ORIGINAL_MDSEM} takes no rotation.")
    standardize = standardize and not has_scales
    settings, keep = Settings(bounds, tolerance, max_iterations), missing != "listwise"
    return FitOptions(
        chosen,
        settings,
        standardize,
        keep,
        se,
        solver,
        alpha,
        scores,
        resamples,
        seed,
        debias,
        test,
    )


def _check_alpha(estimator: str | Function, alpha: float | None, se: str | None) -> None:
    if (estimator == ORIGINAL_MDSEM) != (alpha is not None):
        raise OptionError(
            f'alpha= and estimator="{ORIGINAL_MDSEM}" go together; each needs the other.'
        )
    if alpha is not None and not (isinstance(alpha, float | int) and 0 <= alpha < math.inf):
        raise OptionError(f"alpha must be a number of at least 0, not {alpha!r}.")
    if alpha is not None and se not in ("auto", None):
        raise OptionError(
            f"{ORIGINAL_MDSEM} has no asymptotic theory, so it has no standard errors."
        )


def _check_solver(solver: str, estimator: Estimator, bounds: bool, scores: bool) -> None:
    if solver == "alternating" and estimator.name != "bw":
        raise OptionError('solver="alternating" minimises the BW loss alone; use estimator="bw".')
    if solver == "alternating" and not bounds:
        raise OptionError("A matrix decomposition has no negative variances; it needs bounds=True.")
    if solver != "alternating" and scores:
        raise OptionError(
            'scores=True needs solver="alternating". After any fit, model.scores works.'
        )
