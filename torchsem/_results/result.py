"""`SEMResult`: one fit. It cannot be changed, and computes its extras when they are asked for."""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchsem._data.resamples import check_resamples
from torchsem._inference.diagnoses import cautions
from torchsem._inference.errors.standard_errors import UNROBUST
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.comparison import wald_test
from torchsem._inference.hypotheses.indices import fit_indices, plain_indices
from torchsem._inference.hypotheses.of_fit import (
    SCALED,
    ChiSquareTest,
    default_test,
    exact_fit_test,
)
from torchsem._inference.hypotheses.residual_indices import as_in_lavaan_07
from torchsem._inference.hypotheses.score_tests import (
    constraint_score_tests,
    equality_score_tests,
    modification_indices,
)
from torchsem._moments.embedding import Embedding
from torchsem._notes import Note, check_choice, held_warnings, warn, warn_unused
from torchsem._results import saved, tables
from torchsem._results.deferred import Deferred
from torchsem._results.estimated import Estimated, remark_lines
from torchsem._results.origin import Origin
from torchsem._results.pictures.plots import residual_heat_map
from torchsem._results.reports.contents import Overview
from torchsem._results.reports.overview import overview
from torchsem._solvers.solution import History
from torchsem._spec.syntax.parser import read_constraints
from torchsem._structure.reported.report import SCALES
from torchsem.errors import OptionError, OptionWarning, SEMError, SizeError

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class SEMResult(Estimated):
    """What `SEMModule.fit` returns. Its tensors are float64.

    Attributes:
        loss: The estimator's discrepancy at the solution; d² for BW.
        converged: Whether the gradient test passed.
        iterations: Evaluations of the loss for L-BFGS; passes for the alternating solver.
        estimator, solver, se_method: What was used.
        model: The `SEMModule`, in a result from `torchsem.lavaan`.
    """

    loss: float
    converged: bool
    iterations: int
    estimator: str
    solver: str
    se_method: str | None
    # What the rest of the package reads. Only the documented attributes are stable.
    fitted: Fitted
    remarks: tuple[Note, ...]
    why_no_theory: str | None  # If it has no tests, how the sentence that refuses one begins.
    _deferred: Deferred
    _bollen_stine: Callable[[int, int], ChiSquareTest]  # of a number of resamples and a seed
    _history: History | None = None
    _resamples: int = 0
    _score_matrix: Tensor | None = None
    chosen_test: str = "auto"
    _seed: int = 0
    embedding: Embedding | None = None  # If θ is reported as that of a larger model.
    model: Any = None
    reword: Callable[[str], str] = str  # The command line names its flags in the notes.
    origin: Origin = field(default_factory=Origin)
    lavaan_version: str = "0.6"  # Whose definitions the fit indices follow.

    def with_notes(self, notes: Iterable[Note]) -> "SEMResult":
        # Those that it does not have yet.
        known = {note.message for note in self._remarks}
        added = {note.message: note for note in notes if note.message not in known}
        return replace(self, remarks=(*self.remarks, *added.values()))

    @property
    def _fits(self) -> Sequence[Fitted]:
        return (self.fitted,)

    @property
    def uncertainty(self) -> Uncertainty:
        return self._deferred.uncertainty()

    @property
    def _remarks(self) -> tuple[Note, ...]:
        return (*self.remarks, *self._deferred.notes)

    @property
    def is_brief(self) -> bool:
        # Whether it is reported without errors or tests, as a wide exploratory fit is at first.
        return self._deferred.is_pending and self.fitted.structure.is_exploratory

    def _by_group(self, tensor: Tensor) -> Tensor:
        return (tensor[0] if self._table.groups else tensor[0, 0]).clone()

    def _by_parameter(self, tensor: Tensor) -> Tensor:
        return self.embedding.by_parameter(tensor) if self.embedding else tensor.clone()

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings and remarks. A summary adds those on its indices and on misfit."""
        return tuple(self.reword(note.message) for note in self.all_notes)

    @property
    def all_notes(self) -> tuple[Note, ...]:
        # Those that are about the estimates and the data, and not about the indices.
        return (*(() if self._deferred.is_pending else self._on_few_rows), *self._remarks)

    @cached_property
    def _test_for_cautions(self) -> ChiSquareTest | None:
        is_affordable = self.se_method is not None or not self.fitted.structure.is_wide
        if self.has_theory and is_affordable and self.is_regular:
            with held_warnings(), self._computing(), contextlib.suppress(SEMError):
                return exact_fit_test(self.fitted, self.default_test, self.se_method)
        return None

    @cached_property
    def _on_few_rows(self) -> tuple[Note, ...]:
        if (test := self._test_for_cautions) is None:
            return ()
        with self._computing():
            bias = cautions.small_sample_notes(self.fitted, self.uncertainty.se[0], test)
        return (*bias, *cautions.chi_square_notes(self.fitted, test))

    @cached_property
    def _cautions(self) -> tuple[Note, ...]:
        """All that a summary has."""
        if (test := self._test_for_cautions) is None:
            return ()
        found = list(self._on_few_rows)
        with self._computing(), contextlib.suppress(SEMError):
            found += cautions.misfit_notes(self.fitted, self.uncertainty.se[0], test)
            found += cautions.index_notes(self._indices, test)
        return tuple(found)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of θ's elements."""
        return self.embedding.names if self.embedding else self._table.parameter_names

    @property
    def theta(self) -> Tensor:
        """The free parameters, (q,). Variances are variances here, not their roots."""
        theta = self.fitted.theta[0]
        return self.embedding.theta(theta) if self.embedding else theta.clone()

    @property
    def vcov(self) -> Tensor | None:
        """The covariance of `theta`, (q, q); None with `se=None`, NaN where there is none."""
        vcov = self.uncertainty.vcov
        return None if vcov is None else self._by_parameter(self._by_parameter(vcov[0]).mT)

    @property
    def se(self) -> Tensor:
        """The standard errors of `theta`, (q,)."""
        return self._by_parameter(self.uncertainty.se[0])

    @property
    def implied_cov(self) -> Tensor:
        """Σ(θ̂): (p, p), or (G, p, p) with groups."""
        cov, constants = self.fitted.implied.cov, self._constants
        return self._by_group(constants.cov(cov, constants.uniqueness) if constants else cov)

    @property
    def implied_mean(self) -> Tensor | None:
        """μ(θ̂), or None without a mean structure."""
        if not self._table.means:
            return None
        means, constants = self.fitted.matrices.means, self._constants
        return self._by_group(constants.by_variable(means, constants.means) if constants else means)

    @property
    def sample_cov(self) -> Tensor:
        """The matrix that was fitted: after any standardising, EM, polychoric step or shrinkage."""
        cov = self.fitted.sample.moments.cov
        return self._by_group(self._constants.cov(cov, 0.0) if self._constants else cov)

    @property
    def shrinkage(self) -> float | tuple[float, ...]:
        """How far the covariance was shrunk, from 0 to 1; with groups, a tuple."""
        amounts = self.fitted.sample.shrinkage or (0.0,) * self._table.group_count
        return amounts if self._table.groups else amounts[0]

    @property
    def history(self) -> "DataFrame":
        """The loss and the seconds elapsed after each accepted step."""
        history = self._history or History()
        steps = range(len(history.losses))
        return tables.frame(
            {"iteration": steps, "loss": history.losses, "seconds": history.seconds}
        )

    @property
    def score_matrix(self) -> Tensor | None:
        """Z, (n, r + p), from a fit with `scores=True`."""
        return None if self._score_matrix is None else self._score_matrix.clone()

    @property
    def _draws(self) -> Tensor | None:
        return self.uncertainty.draws if self.se_method == "bootstrap" else None

    @property
    def bootstrap_draws(self) -> Tensor | None:
        """θ̂ of each resample that converged, with signs aligned to `theta`."""
        draws = self._draws
        return None if draws is None else self._by_parameter(draws)

    @property
    def bootstrap_failures(self) -> int:
        """How many resamples were left out."""
        draws = self._draws
        return 0 if draws is None else self._resamples - len(draws)

    def residuals(self, kind: str = "correlation", *, group: object = None) -> "DataFrame":
        """Sample less implied correlations, or with `kind` "covariance" or "mean" those.

        "normalized" is each covariance's residual over that covariance's standard error. The
        means' residuals come so too, and `standardized`, in sample standard deviations.
        """
        check_choice("kind", kind, ("correlation", "covariance", "normalized", "mean"))
        if kind in ("normalized", "mean") and self.fitted.sample.shrinkage:
            self._require_theory("standard errors for its residuals")
        if kind == "mean":
            return tables.mean_residuals(self.fitted, self._group(group), self._is_robust)
        return tables.residuals(self.fitted, kind, self._group(group), self._is_robust)

    def reliability(self, scale: str = "raw", *, level: float = 0.95) -> "DataFrame":
        """Each factor's composite reliability (`omega`), variance extracted (`ave`) and `alpha`.

        Omega is the share of the implied variance of its items' sum that the factor explains.
        Cronbach's alpha is from the sample's covariances. Items that run against the factor are
        subtracted, and `reversed` names them. An exploratory factor's items are those that load
        most on it. With `scale="all"` the items are standardised first. Ordered items count by
        their underlying normal variables.
        """
        check_choice("scale", scale, SCALES)
        if not any(row.op == "=~" for row in self._table.rows):
            raise OptionError("Reliability needs a factor with indicators.")
        with self._computing():
            return tables.reliabilities(self.fitted, self.uncertainty, scale == "all", level)

    def r_squared(self) -> "DataFrame":
        """One less the residual's share of variance, for each indicator and outcome."""
        return tables.r_squared(self.fitted.structure, self.fitted.matrices)

    @property
    def has_theory(self) -> bool:
        return self.why_no_theory is None

    def _require_theory(self, what: str) -> None:
        if not self.has_theory:
            raise OptionError(f"{self.why_no_theory} {what}.")

    @property
    def is_regular(self) -> bool:
        """Whether the fit converged and is identified, as tests need."""
        if self.converged and not self.fitted.structure.unrestricted:  # For that, a count will do.
            self._deferred.uncertainty()
        return self.converged and all(note.flag != "not_identified" for note in self._remarks)

    @property
    def _is_robust(self) -> bool:
        return self.se_method not in (*UNROBUST, None)

    @property
    def default_test(self) -> str:
        # The kind that comparisons and score tests follow.
        if self.chosen_test in ("residual", "chisq"):
            return self.chosen_test
        is_scaled = self.chosen_test in (*SCALED, "satorra_bentler")
        return default_test(self.fitted, "sandwich" if is_scaled else self.se_method)

    def require_regular(self, what: str) -> None:
        self._require_theory(what)
        if not self.is_regular:
            raise OptionError(f"A fit with the status {self.status!r} has no {what}.")

    def test(
        self, method: str = "auto", *, bootstrap: int | None = None, seed: int | None = None
    ) -> ChiSquareTest:
        """A test of exact fit. It has no p-value unless the fit converged and is identified.

        Args:
            method: "residual", which is robust and does not depend on units; "chisq"; "scaled"
                (also "satorra_bentler"); "scaled_shifted"; "yuan_bentler", as in MLR; "browne"
                (normal theory), "browne_adf" or "bollen_stine". "auto" is the fit's `test`. Without
                one it is "chisq" for ML, FIML and GLS, or "scaled" if their standard errors are
                robust; "scaled_shifted" for DWLS; and otherwise "residual".
            bootstrap, seed: For the resamples of "bollen_stine"; by default the fit's.
        """
        self._require_theory("test of fit")
        method = self.chosen_test if method == "auto" else method
        if method != "bollen_stine" and (bootstrap, seed) != (None, None):
            warn_unused("bootstrap= or seed=", 'only "bollen_stine" draws resamples')
        with self._computing():
            if method == "bollen_stine":
                resamples = self._resamples if bootstrap is None else bootstrap
                check_resamples(resamples)
                found = self._bollen_stine(resamples, self._seed if seed is None else seed)
            else:
                found = exact_fit_test(self.fitted, method, self.se_method)
        return found if self.is_regular else replace(found, pvalue=math.nan)

    @property
    def test_for_indices(self) -> str:
        test = self.chosen_test if self.chosen_test in SCALED else self.default_test
        return "scaled" if test in ("chisq", "residual") and self._is_robust else test

    @cached_property
    def _indices(self) -> dict[str, float]:
        with self._computing():
            fit, test = self.fitted, self.test_for_indices
            try:
                found = fit_indices(fit, test) if self.has_theory else plain_indices(fit)
            except SizeError as error:
                if not fit.structure.is_wide:
                    raise
                warn(f"There are no robust indices. {error}", OptionWarning)
                found = plain_indices(fit)
            if self.lavaan_version == "0.7":
                found = as_in_lavaan_07(found, fit, self.chosen_test)
        return found | {"pvalue": math.nan} if "pvalue" in found and not self.is_regular else found

    def plain_indices(self) -> dict[str, float]:
        # Those that need no matrix in θ.
        with self._computing():
            return plain_indices(self.fitted)

    def fit_indices(self) -> dict[str, float]:
        """chisq, cfi, tli, rmsea with its 90% interval, srmr, gfi, agfi and others.

        Report those that end in `_robust`, which mean the same for every estimator and kind
        of data. For BW the others are the ML formulas at the BW estimate. That chisq is
        descriptive; `test` is the calibrated one.
        """
        return dict(self._indices)

    def wald(self, constraints: str, scale: str = "raw") -> ChiSquareTest:
        """A joint test of equations such as "a == b; c == 0".

        They may use labels, `:=` names, and parameters in backticks, such as `f3 ~ f1`.
        """
        self.require_regular("Wald test")
        with self._computing():
            return wald_test(
                self.fitted.structure, self.uncertainty, read_constraints(constraints), scale
            )

    def modification_indices(self) -> "DataFrame":
        """Score tests (`mi`) and expected changes (`epc`) of parameters left out, largest first."""
        self.require_regular("modification indices")
        with self._computing():
            found = modification_indices(self.fitted, self.default_test)
            return tables.modification_indices(self._table, found)

    def score_tests(self) -> "DataFrame":
        """For each tied parameter and each constraint, the score test of releasing it alone.

        `tied_to` says what it is held equal to, and `epc` how far it would move.
        """
        self.require_regular("score tests")
        with self._computing():
            fit, test = self.fitted, self.default_test
            found = [*equality_score_tests(fit, test), *constraint_score_tests(fit, test)]
            return tables.score_tests(self._table, sorted(found, key=lambda each: -each.statistic))

    def plot_residuals(self, *, group: object = None, ax: Any = None) -> Any:
        """A heat map of the residual correlations. Returns the matplotlib Figure."""
        return residual_heat_map(self.residuals(group=group), ax)

    def _without_errors(self) -> "SEMResult":
        """The same result, which has none and so does not compute them."""
        known = Deferred((Uncertainty(self.fitted.theta, None), ()))
        return replace(self, se_method=None, _deferred=known)

    def _overview(self, in_full: bool = False) -> Overview:
        found: tuple[Note, ...] = ()
        if in_full or not self.is_brief:
            self._deferred.uncertainty()
            found = self._cautions
        sections = overview(self, is_noise=Note(cautions.NOISY_INDICES) in found)
        remarks = remark_lines((*self._remarks, *found), self.reword)
        has_errors = self.se_method is not None and not self.is_brief
        return Overview(sections, remarks, has_errors, self.origin.record())

    def _columns(self, scale: str, level: float, with_errors: bool) -> dict[str, list[Any]]:
        result = self if with_errors else self._without_errors()
        if self._table.source_columns:
            return result.estimates(scale, level=level).to_dict("list")
        with self._computing():  # Without a DataFrame, so that a summary need not import pandas.
            found = tables.estimate_columns(self._structure, result.uncertainty, scale, level)
        return {name: x if isinstance(x, list) else x[0].tolist() for name, x in found.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the numbers as JSON, which `load_result` reads in this and every later version.

        A wide exploratory fit is saved without errors and tests unless they have been computed.
        """
        found = self._overview()
        source = self._without_errors() if self.is_brief else self
        saved.save(source, self._outline, found, path, with_tests=not self.is_brief)

    def __repr__(self) -> str:
        numbers = f"loss {self.loss:.6g}, n {self.n}, df {self.df}"
        return f"<SEMResult {self.estimator}: {self.status}, {numbers}>"
