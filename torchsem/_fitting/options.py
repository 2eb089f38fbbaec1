"""The options of a fit, checked before any work is done.

`checked_options` turns a user's `FitArguments` into `FitOptions`. It refuses combinations that
cannot work, and warns of options that have no effect. BW is the Bures-Wasserstein loss.
"""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypedDict

from torchsem._data.resamples import check_resamples
from torchsem._discrepancies.bures import BuresWasserstein
from torchsem._discrepancies.estimators import Estimator, EstimatorArgument
from torchsem._discrepancies.ml import MaximumLikelihood
from torchsem._discrepancies.normal_theory import NormalTheory
from torchsem._inference.errors.standard_errors import METHODS, SMALL_SAMPLE
from torchsem._inference.hypotheses.of_fit import TESTS
from torchsem._notes import Note, check_choice, check_count, warn_unused
from torchsem._observation import capabilities
from torchsem._observation.base import ObservationModel
from torchsem._observation.capabilities import Trait
from torchsem._observation.kinds import observation_of
from torchsem._options import (
    FitTest,
    MissingValues,
    Solver,
    StandardErrors,
    as_flag,
    choices,
    plain,
)
from torchsem._solvers.solution import History, Settings
from torchsem._spec.table import ParameterTable
from torchsem._wording import option
from torchsem.errors import OptionError, SizeError

# Matrix decomposition SEM as first proposed, with a weight alpha on its structural term.
ORIGINAL_MDSEM = "mdsem_alpha"
MISSING_METHODS = choices(MissingValues)
_RESAMPLES = 1000  # The usual number for a bootstrap's percentile intervals.
# The alternating solver converges linearly, so it needs many more of its cheap passes.
_ALTERNATIONS = 20_000
_ERRORS_OF_LIKELIHOOD = (None, "auto", "normal", "observed", "sandwich", "huber_white")
_MOST_POINTS = 301  # Of a Gauss-Hermite rule. With more, its outer weights underflow.


@dataclass(frozen=True)
class FitOptions:
    """The checked arguments of `SEMModule.fit` that say how to fit. That method documents them."""

    estimator: Estimator
    bounds: bool
    solver: str = "batched"  # BFGS on many problems, or else "lbfgs" or "alternating"
    standardize: bool = False
    missing: str = "listwise"
    se: str | None = None
    tolerance: float = Settings.tolerance
    max_iterations: int | None = None
    alpha: float | None = None
    scores: bool = False
    bootstrap: int | None = None
    seed: int = 0
    debias: bool = False
    test: str = "auto"
    progress: bool | None = None
    shrinkage: float | str | None = None
    quadrature: int | None = None
    starts: int | None = None
    # Users cannot set the rest.
    by_likelihood: bool = False  # The fit maximises a `Likelihood`, and has no sample moments.
    notes: tuple[Note, ...] = ()  # on what was chosen for the user
    history: History | None = None
    safety_factor: float = Settings.safety_factor
    keeps_rotation: bool = Settings.keeps_rotation

    @property
    def settings(self) -> Settings:
        default_limit = _ALTERNATIONS if self.solver == "alternating" else Settings.max_iterations
        return Settings(
            bounds=self.bounds,
            tolerance=self.tolerance,
            max_iterations=default_limit if self.max_iterations is None else self.max_iterations,
            history=self.history,
            safety_factor=self.safety_factor,
            keeps_rotation=self.keeps_rotation,
        )

    @property
    def keep_incomplete(self) -> bool:
        """Whether rows with missing values are used, and not deleted."""
        return self.missing != "listwise"

    def require_moments(self, method: str) -> None:
        """Refuse a fit by likelihood in `method`, which needs sample moments."""
        if self.by_likelihood:
            raise OptionError(
                f"{method} fits sample moments, and {option('estimator', self.estimator.name)} has "
                f"none here. Use fit."
            )

    @property
    def estimates_need_influence(self) -> bool:
        """Whether the estimates themselves need the influence function of the sample moments."""
        return self.debias or self.estimator.kind.weighs_by_influence

    @property
    def resamples(self) -> int:
        return _RESAMPLES if self.bootstrap is None else self.bootstrap


class FitArguments(TypedDict, total=False):
    """The options of a fit as a user gives them, before they are checked."""

    estimator: EstimatorArgument
    solver: Solver
    standardize: bool
    missing: MissingValues
    se: StandardErrors | None
    tolerance: float
    max_iterations: int | None
    alpha: float | None
    scores: bool
    bootstrap: int | None
    seed: int
    debias: bool
    test: FitTest
    progress: bool | None
    shrinkage: float | str | None
    quadrature: int | None
    starts: int | None


def checked_options(
    table: ParameterTable, bounds: bool, estimator: EstimatorArgument | str = "bw", **given: Any
) -> FitOptions:
    """The options for a fit of this model, or an error that says which of them cannot hold."""
    observation = observation_of(table)
    given = {name: plain(value) for name, value in given.items()}
    given["scores"] = as_flag("scores", given.get("scores"))
    estimator = estimator.lower() if isinstance(estimator, str) else estimator
    _check_alpha(estimator, given.get("alpha"), given.get("se"))
    if estimator == ORIGINAL_MDSEM:
        estimator = "bw"
        given["solver"] = "alternating"
    if estimator == "auto":
        estimator = observation.default_estimator
        given["notes"] = _notes_on_default(estimator)
    missing = given.get("missing")
    if estimator == "mml":
        observation.require(capabilities.MARGINAL_LIKELIHOOD)
    if estimator == "mml" or (estimator == "ml" and not observation.offers(Trait.SAMPLE_MOMENTS)):
        name = "mml" if observation.categorical else "ml"
        options = FitOptions(
            Estimator(name, MaximumLikelihood), bounds, by_likelihood=True, **given
        )
    else:
        if missing in ("two_stage", "fiml"):
            observation.require(capabilities.NORMAL_MISSING_VALUES, option("missing", missing))
        needs_row_likelihood = missing == "fiml" or (
            estimator == "ml" and not observation.moments_are_sufficient
        )
        options = FitOptions(Estimator.of(estimator, needs_row_likelihood), bounds, **given)
    _check_values(options)
    _require_capabilities(options, observation)
    _check_debias(options)
    _check_solver(options)
    _check_against_model(options, observation)
    _check_shrinkage(options, observation)
    _warn_of_unused(options, observation)
    se = SMALL_SAMPLE if options.debias and options.se == "auto" else options.se
    se = None if options.shrinkage else se
    return replace(options, se=se, standardize=options.standardize and not _has_scales(table))


def _notes_on_default(estimator: str) -> tuple[Note, ...]:
    if estimator == "bw":
        return ()
    message = f"No estimator was named, and this model calls for {option('estimator', estimator)}."
    return (Note(message, "default_estimator", estimator=estimator),)


def check_for_likelihood(options: FitOptions, why_no_moments: str) -> None:
    """Refuse the options that need sample moments, in a fit that has only a likelihood."""
    is_asked = {
        option("missing", options.missing): options.missing not in ("listwise", "fiml"),
        option("se", options.se): options.se not in _ERRORS_OF_LIKELIHOOD,
        option("test", options.test): options.test == "bollen_stine",
        option("standardize", True): options.standardize,
    }
    if refused := [name for name, asked in is_asked.items() if asked]:
        raise OptionError(
            f"{refused[0]} needs sample moments, and this fit has only the rows' likelihood. "
            f"{why_no_moments} It takes {option('missing', 'fiml')} and "
            f"{option('se', 'sandwich')}, and {option('scale', 'all')} standardises its estimates."
        )


def _has_scales(table: ParameterTable) -> bool:
    """Whether the model has scale factors or conditions on predictors.

    Its variables may then have other variances than the sample gives them, so the data cannot be
    standardised.
    """
    return table.conditional or table.has_scale_factors


def _check_values(options: FitOptions) -> None:
    """Check that each option has an allowed value."""
    check_choice("standardize", options.standardize, (True, False))
    check_choice("missing", options.missing, MISSING_METHODS)
    check_choice("test", options.test, TESTS)
    check_choice("debias", options.debias, (True, False))
    check_choice("progress", options.progress, (None, True, False))
    check_choice("se", options.se, (*METHODS, SMALL_SAMPLE) if options.debias else METHODS)
    check_count("seed", options.seed, 0)
    check_count("max_iterations", options.settings.max_iterations, 0)
    check_resamples(options.resamples)
    if options.starts is not None:
        check_count("starts", options.starts)
    if options.quadrature is not None:
        check_count("quadrature", options.quadrature, 2)
        if options.quadrature > _MOST_POINTS:
            raise SizeError(f"A grid can have at most {_MOST_POINTS} points on each factor.")
    if not (isinstance(options.tolerance, float | int) and 0 < options.tolerance < 1):
        raise OptionError(f"tolerance must be between 0 and 1, not {options.tolerance!r}.")


def _require_capabilities(options: FitOptions, observation: ObservationModel) -> None:
    """Refuse options that this kind of data cannot support under any estimator."""
    is_asked = {
        capabilities.STANDARDIZE: options.standardize,
        # For compatibility, ordered items still get their fit, and only the test itself refuses.
        capabilities.BOLLEN_STINE: options.test == "bollen_stine" and not observation.categorical,
        capabilities.ORIGINAL_MDSEM: options.alpha is not None,
        capabilities.DEBIAS: options.debias,
        capabilities.ALTERNATING_SOLVER: options.solver == "alternating",
        capabilities.PAIRWISE_MISSING_VALUES: options.missing == "pairwise",
        capabilities.NAIVE_ERRORS: options.se == "naive",
    }
    for operation in filter(is_asked.get, is_asked):
        observation.require(operation)


def _check_debias(options: FitOptions) -> None:
    if options.debias and (options.alpha is not None or not options.estimator.kind.can_be_debiased):
        raise OptionError(
            f"{option('debias', True)} undoes the concavity of BW's square root, which other "
            f'estimators do not have. Use {option("estimator", "bw")}, or "bw_scaled", which like '
            "ML does not depend on units."
        )


def _check_against_model(options: FitOptions, observation: ObservationModel) -> None:
    """Refuse an estimator or a solver that cannot fit this model."""
    table = observation.table
    if options.by_likelihood:
        check_for_likelihood(options, observation.why_no_saturated_model)
    elif issubclass(options.estimator.kind, NormalTheory):
        asked_as = option("estimator", options.estimator.name)
        observation.require(capabilities.NORMAL_THEORY_ESTIMATORS, asked_as)
    else:
        asked_as = option("estimator", options.estimator.name)
        observation.require(capabilities.OTHER_ESTIMATORS, asked_as)
    has_units = len(observation.categorical) < len(table.observed)
    if options.standardize and _has_scales(table) and has_units:
        raise OptionError(
            f"{option('standardize', True)} cannot go with scale factors or conditional_x; use "
            '"bw_scaled".'
        )
    if options.solver == "alternating" and (_has_scales(table) or table.constraints):
        raise OptionError("A matrix decomposition takes no constraints or scale factors.")
    if options.alpha is not None and table.is_constrained:
        raise OptionError(f"{ORIGINAL_MDSEM} takes no rotation.")


def _check_shrinkage(options: FitOptions, observation: ObservationModel) -> None:
    amount = options.shrinkage
    is_share = isinstance(amount, Real) and not isinstance(amount, bool) and 0 <= float(amount) <= 1
    if not (is_share or amount is None or (isinstance(amount, str) and amount == "auto")):
        raise OptionError(f'shrinkage must be "auto" or a number from 0 to 1, not {amount!r}.')
    if not amount:
        return
    observation.require(capabilities.SHRINKAGE)
    if options.se not in ("auto", None) or options.test != "auto":
        raise OptionError(
            "A fit with shrinkage= has no valid standard errors or tests, since it is biased on "
            "purpose. Leave out se= and test=."
        )
    if options.missing == "fiml":
        raise OptionError('shrinkage= acts on a covariance, so it needs missing="two_stage".')
    need_unshrunk_rows = {
        "debias=True": options.debias,
        "scores=True": options.scores,
        f"estimator={options.estimator.name!r}": options.estimator.kind.weighs_by_influence,
    }
    if conflicts := [argument for argument, is_asked in need_unshrunk_rows.items() if is_asked]:
        raise OptionError(f"shrinkage= cannot be combined with {conflicts[0]}.")


def _warn_of_unused(options: FitOptions, observation: ObservationModel) -> None:
    resamples_rows = options.se == "bootstrap" or options.test == "bollen_stine"
    if options.bootstrap is not None and not resamples_rows:
        reason = f"it needs {option('se', 'bootstrap')}"
        warn_unused(option("bootstrap", options.bootstrap), reason)
    has_classes = observation.offers(Trait.CLASSES)
    if options.starts is not None and not has_classes:
        warn_unused(option("starts"), f"it needs {option('classes')}")
    if options.seed and not (resamples_rows or options.scores or has_classes):
        reason = f"only {option('se', 'bootstrap')} and scores=True draw random numbers"
        warn_unused(option("seed", options.seed), reason)
    has_own_rule = options.estimator.name == "mml" and observation.table.has_one_distribution
    if options.quadrature is not None and not has_own_rule:
        warn_unused(
            option("quadrature"), f"it needs {option('estimator', 'mml')} with fixed parameters"
        )
    if options.standardize and len(observation.categorical) == len(observation.table.observed):
        warn_unused(option("standardize", True), "ordered items have no units")


def _check_alpha(estimator: object, alpha: float | None, se: str | None) -> None:
    if (estimator == ORIGINAL_MDSEM) != (alpha is not None):
        raise OptionError(
            f"{option('alpha')} and {option('estimator', ORIGINAL_MDSEM)} go together; each needs "
            "the other."
        )
    if alpha is not None and not (isinstance(alpha, float | int) and 0 <= alpha < math.inf):
        raise OptionError(f"alpha must be a number of at least 0, not {alpha!r}.")
    if alpha is not None and se not in ("auto", None):
        raise OptionError(
            f"{ORIGINAL_MDSEM} has no asymptotic theory, so it has no standard errors."
        )


def _check_solver(options: FitOptions) -> None:
    solver = options.solver
    if solver == "alternating" and options.estimator.kind is not BuresWasserstein:
        raise OptionError(
            f"{option('solver', 'alternating')} minimises the BW loss alone; use "
            f"{option('estimator', 'bw')}."
        )
    if solver == "alternating" and not options.bounds:
        raise OptionError(
            f"A matrix decomposition has no negative variances; it needs {option('bounds', True)}."
        )
    if solver != "alternating" and options.scores:
        raise OptionError(
            f"scores=True needs {option('solver', 'alternating')}. After any fit, model.scores "
            "works."
        )
