"""`FitRecord`: one fit as the package sees it. An `SEMResult` holds one, and shows it to users.

θ is the vector of q free parameters. A wide model (`Structure.is_wide`) has so many that it is
fitted without any q × q matrix, and what needs one, such as standard errors, waits to be read.
"""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from torchsem._data.resamples import check_resamples
from torchsem._inference.diagnoses import cautions
from torchsem._inference.errors.standard_errors import UNROBUST
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.indices import fit_indices, plain_indices
from torchsem._inference.hypotheses.of_fit import (
    SCALED,
    ChiSquareTest,
    default_test,
    exact_fit_test,
)
from torchsem._inference.hypotheses.residual_indices import as_in_lavaan_07
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._moments.embedding import Embedding
from torchsem._notes import Note, held_warnings, status_of, warn, warn_unused
from torchsem._results.deferred import Deferred
from torchsem._results.origin import Origin
from torchsem._runtime import computing
from torchsem._solvers.solution import History
from torchsem._wording import option
from torchsem.errors import OptionError, OptionWarning, SEMError, SizeError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord:
    """A solution with the choices that led to it. Tests and indices are computed on first use."""

    fitted: Fitted | LikelihoodFit
    loss: float
    converged: bool
    iterations: int
    estimator: str
    solver: str
    se_method: str | None
    remarks: tuple[Note, ...]  # the notes that were known when the fit returned
    deferred: Deferred  # the standard errors, which for a wide model wait until they are read
    history: History | None
    # For a fit without tests, how the message that refuses one begins.
    why_no_theory: str | None = None
    why_no_test: str = ""  # For a fit without sample moments, a sentence that says why it has none.
    chosen_test: str = "auto"  # the argument `test` of the fit
    bollen_stine: Callable[[int, int], ChiSquareTest] | None = None  # of resamples and a seed
    resamples: int = 0
    seed: int = 0
    score_matrix: Tensor | None = None
    embedding: Embedding | None = None  # If θ is reported as part of a larger model's.
    model: Any = None  # the `SEMModule`, if a lavaan call or the command line built it
    origin: Origin = field(default_factory=Origin)
    lavaan_version: str = "0.6"  # the version whose definitions the fit indices follow

    def computing(self) -> contextlib.AbstractContextManager[None]:
        """The context in which to compute anything further about this fit."""
        return computing(self.fitted.structure.p, self.fitted.structure.device)

    @property
    def awaits_saturated_model(self) -> bool:
        """Whether the fit has put off the saturated model, which tests and sample moments need."""
        return False

    def with_saturated_model(self) -> "FitRecord":
        """The record after estimating any saturated model that was put off."""
        return self

    def of_moments(self, what: str = "sample moments") -> Fitted:
        """The fit, if it has sample moments. Otherwise the error says that there are no `what`."""
        if not isinstance(self.fitted, Fitted):
            raise OptionError(f"This fit has no {what}. {self.why_no_test}")
        return self.fitted

    # Standard errors.

    @property
    def uncertainty(self) -> Uncertainty:
        return self.deferred.uncertainty()

    @property
    def has_robust_errors(self) -> bool:
        return self.se_method not in (*UNROBUST, None)

    @property
    def is_brief(self) -> bool:
        """Whether to omit standard errors and tests, as a wide exploratory fit does at first."""
        return self.deferred.is_pending and self.fitted.structure.is_exploratory

    def without_errors(self) -> "FitRecord":
        """The same fit with no standard errors, so that showing it does not compute them."""
        no_errors = Deferred((Uncertainty(self.fitted.theta, None), ()))
        return replace(self, se_method=None, deferred=no_errors)

    # Notes.

    def with_notes(self, notes: Iterable[Note]) -> "FitRecord":
        """A copy of the record with the notes added, except for messages that it already has."""
        known = {note.message for note in self.known_notes}
        added = {note.message: note for note in notes if note.message not in known}
        return replace(self, remarks=(*self.remarks, *added.values()))

    @property
    def known_notes(self) -> tuple[Note, ...]:
        """The notes that need no computing: `remarks`, and those of `deferred` so far."""
        return (*self.remarks, *self.deferred.notes)

    @property
    def status(self) -> str:
        return status_of(note.flag for note in self.known_notes if note.flag)

    @property
    def notes(self) -> tuple[Note, ...]:
        """All the notes on the estimates and the data."""
        return (*(() if self.deferred.is_pending else self._notes_on_few_rows), *self.known_notes)

    @cached_property
    def _test_for_cautions(self) -> ChiSquareTest | None:
        """The default test, if it exists and is not too slow to compute unasked."""
        is_affordable = self.se_method is not None or not self.fitted.structure.is_wide
        if self.has_theory and is_affordable and self.is_regular:
            with held_warnings(), self.computing(), contextlib.suppress(SEMError):
                return exact_fit_test(self.of_moments(), self.default_test, self.se_method)
        return None

    @cached_property
    def _notes_on_few_rows(self) -> tuple[Note, ...]:
        """Notes that the sample is too small to trust the estimates or the chi-square test."""
        if (test := self._test_for_cautions) is None:
            return ()
        with self.computing():
            on_bias = cautions.small_sample_notes(self.of_moments(), self.uncertainty.se[0], test)
        return (*on_bias, *cautions.chi_square_notes(self.of_moments(), test))

    @cached_property
    def cautions(self) -> tuple[Note, ...]:
        """What a summary adds to `known_notes`: on few rows, on misfit and on noisy indices."""
        if (test := self._test_for_cautions) is None:
            return ()
        notes = list(self._notes_on_few_rows)
        with self.computing(), contextlib.suppress(SEMError):
            notes += cautions.misfit_notes(self.of_moments(), self.uncertainty.se[0], test)
            notes += cautions.index_notes(self.indices, test)
        return tuple(notes)

    # Tests and indices.

    @property
    def has_theory(self) -> bool:
        """Whether the estimator has a sampling theory, which shrunk estimates lack."""
        return self.why_no_theory is None

    def require_theory(self, what: str) -> None:
        """Raise OptionError, saying that there is no `what`, unless `has_theory`."""
        if not self.has_theory:
            raise OptionError(f"{self.why_no_theory} {what}.")

    @property
    def is_regular(self) -> bool:
        """Whether the fit converged and is identified, as tests need."""
        # The check of identification comes with the standard errors. An unrestricted factor model
        # needs none, since counting its parameters settles that.
        if self.converged and not self.fitted.structure.unrestricted:
            self.deferred.uncertainty()
        return self.converged and all(note.flag != "not_identified" for note in self.known_notes)

    def require_regular(self, what: str) -> None:
        """Raise OptionError, saying that there is no `what`, unless tests are valid here."""
        self.require_theory(what)
        if not self.is_regular:
            raise OptionError(f"A fit with the status {self.status!r} has no {what}.")

    @property
    def default_test(self) -> str:
        """The kind of test that comparisons and score tests follow."""
        if self.chosen_test in ("residual", "chisq"):
            return self.chosen_test
        is_scaled = self.chosen_test in (*SCALED, "satorra_bentler")
        return default_test(self.of_moments(), "sandwich" if is_scaled else self.se_method)

    @property
    def test_for_indices(self) -> str:
        """The test whose scaling corrects the fit indices."""
        test = self.chosen_test if self.chosen_test in SCALED else self.default_test
        return "scaled" if test in ("chisq", "residual") and self.has_robust_errors else test

    def test(
        self, method: str = "auto", bootstrap: int | None = None, seed: int | None = None
    ) -> ChiSquareTest:
        """The test of exact fit. `SEMResult.test` describes the arguments."""
        self.require_theory("test of fit")
        method = self.chosen_test if method == "auto" else method
        if method != "bollen_stine" and (bootstrap, seed) != (None, None):
            warn_unused(
                f"{option('bootstrap')} or {option('seed')}", 'only "bollen_stine" draws resamples'
            )
        with self.computing():
            if method == "bollen_stine" and self.bollen_stine is not None:
                resamples = self.resamples if bootstrap is None else bootstrap
                check_resamples(resamples)
                test = self.bollen_stine(resamples, self.seed if seed is None else seed)
            else:
                test = exact_fit_test(self.of_moments(), method, self.se_method)
        return test if self.is_regular else replace(test, pvalue=math.nan)

    @cached_property
    def indices(self) -> dict[str, float]:
        """The fit indices by name, as `SEMResult.fit_indices` returns them."""
        with self.computing():
            fit = self.of_moments()
            test = self.test_for_indices
            try:
                indices = fit_indices(fit, test) if self.has_theory else plain_indices(fit)
            except SizeError as error:
                if not fit.structure.is_wide:
                    raise
                warn(f"There are no robust indices. {error}", OptionWarning, "no_robust_indices")
                indices = plain_indices(fit)
            if self.lavaan_version == "0.7":
                indices = as_in_lavaan_07(indices, fit, self.chosen_test)
        if "pvalue" in indices and not self.is_regular:
            return indices | {"pvalue": math.nan}
        return indices

    def plain_indices(self) -> dict[str, float]:
        """The indices that need no q × q matrix, and so are quick for a wide model."""
        with self.computing():
            return plain_indices(self.of_moments())
