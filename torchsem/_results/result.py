"""`SEMResult`: the public, read-only view of one fit, whose `FitRecord` holds the numbers.

θ is the vector of free parameters and θ̂ its estimate. Σ(θ) and μ(θ) are the covariance matrix and
the means that the model implies. BW is the Bures-Wasserstein estimator. Inside the package, tensors
start with the axes (data set, group), and a result has just one data set.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import AnyFit, Fitted
from torchsem._inference.hypotheses.comparison import wald_test
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.hypotheses.score_tests import (
    modification_indices,
    release_tests,
)
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._notes import Note, check_choice
from torchsem._observation.capabilities import Trait
from torchsem._options import FitTest, Scale
from torchsem._results import saved, scale_tables, tables
from torchsem._results.class_methods import ClassMethods
from torchsem._results.estimated import remark_lines
from torchsem._results.item_methods import ItemMethods
from torchsem._results.moderation_methods import ModerationMethods
from torchsem._results.pictures.plots import residual_heat_map
from torchsem._results.record import FitRecord
from torchsem._results.reports.contents import Overview
from torchsem._results.reports.fit_indices import FitIndices
from torchsem._results.reports.overview import overview
from torchsem._results.reports.text import counts_text
from torchsem._solvers.solution import History
from torchsem._spec.syntax.parser import read_constraints
from torchsem._structure.reported.report import SCALES

if TYPE_CHECKING:
    from pandas import DataFrame


class SEMResult(ClassMethods, ItemMethods, ModerationMethods):
    """What `SEMModule.fit` returns. Its tensors are float64.

    There are p observed variables, q free parameters and G groups.
    """

    def __init__(self, record: FitRecord) -> None:
        self._record = record

    def _whole_record(self) -> FitRecord:
        """The record for whatever needs the sample's moments, which the fit may have put off."""
        self._record = self._record.with_saturated_model()
        return self._record

    @property
    def loss(self) -> float:
        """The estimator's discrepancy at the solution; for BW, the squared distance d².

        Without a saturated model, it is −2 times the log-likelihood over the number of rows.

        This is a number, whereas `SEMModule.loss` is a method that takes a batch.
        """
        return self._whole_record().loss

    @property
    def converged(self) -> bool:
        """Whether the gradient test passed."""
        return self._record.converged

    @property
    def is_regular(self) -> bool:
        """Whether the fit converged and is identified, as tests need."""
        return self._record.is_regular

    @property
    def iterations(self) -> int:
        """Evaluations of the loss for L-BFGS; passes for the alternating solver."""
        return self._record.iterations

    @property
    def estimator(self) -> str:
        """The estimator's name."""
        return self._record.estimator

    @property
    def solver(self) -> str:
        """The solver's name."""
        return self._record.solver

    @property
    def se_method(self) -> str | None:
        """The kind of standard errors, or None if there are none."""
        return self._record.se_method

    @property
    def model(self) -> Any:
        """The `SEMModule`, in a result from `torchsem.lavaan`; otherwise None."""
        return self._record.model

    @property
    def _fit(self) -> Fitted | LikelihoodFit:
        return self._record.fitted

    @property
    def _fits(self) -> Sequence[AnyFit]:
        return (self._fit,)

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._record.uncertainty

    @property
    def _remarks(self) -> tuple[Note, ...]:
        return self._record.known_notes

    def _by_group(self, tensor: Tensor) -> Tensor:
        """A copy of a (1, G, ...) tensor without its first axis, or both if there are no groups."""
        return (tensor[0] if self._table.groups else tensor[0, 0]).clone()

    def _by_parameter(self, tensor: Tensor) -> Tensor:
        """A copy of a tensor whose last axis runs over θ, laid out as `parameter_names` is."""
        embedding = self._record.embedding
        return embedding.by_parameter(tensor) if embedding else tensor.clone()

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings and remarks. A summary adds those on its indices and on misfit."""
        return tuple(note.message for note in self._record.notes)

    @property
    def diagnostics(self) -> tuple[Note, ...]:
        """The notes as `Note` objects, each with a `code` and `values` for programs to read."""
        return self._record.notes

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of θ's elements."""
        embedding = self._record.embedding
        return embedding.names if embedding else self._table.parameter_names

    @property
    def theta(self) -> Tensor:
        """The free parameters, (q,). Variances are variances here, not their roots."""
        theta = self._fit.theta[0]
        return self._record.embedding.theta(theta) if self._record.embedding else theta.clone()

    @property
    def vcov(self) -> Tensor | None:
        """The covariance of `theta`, (q, q); None with `se=None`, NaN where there is none."""
        vcov = self._uncertainty.vcov
        return None if vcov is None else self._by_parameter(self._by_parameter(vcov[0]).mT)

    @property
    def se(self) -> Tensor:
        """The standard errors of `theta`, (q,)."""
        return self._by_parameter(self._uncertainty.se[0])

    @property
    def implied_cov(self) -> Tensor:
        """The implied covariance matrix Σ(θ̂): (p, p), or (G, p, p) with groups."""
        cov = self._fit.implied.cov
        constants = self._constants
        return self._by_group(constants.cov(cov, constants.uniqueness) if constants else cov)

    @property
    def implied_mean(self) -> Tensor | None:
        """The implied means μ(θ̂), or None without a mean structure."""
        if not self._table.means:
            return None
        means = self._structure.as_shown(self._fit.matrices).means
        constants = self._constants
        return self._by_group(constants.by_variable(means, constants.means) if constants else means)

    @property
    def sample_cov(self) -> Tensor:
        """The matrix that was fitted: after any standardising, EM, polychoric step or shrinkage."""
        cov = self._whole_record().fitted.sample.moments.cov
        return self._by_group(self._constants.cov(cov, 0.0) if self._constants else cov)

    @property
    def shrinkage(self) -> float | tuple[float, ...]:
        """How far the covariance was shrunk, from 0 to 1; with groups, a tuple."""
        amounts = self._fit.sample.shrinkage or (0.0,) * self._table.group_count
        return amounts if self._table.groups else amounts[0]

    @property
    def history(self) -> "DataFrame":
        """The loss and the seconds elapsed after each accepted step."""
        history = self._whole_record().history or History()
        steps = range(len(history.losses))
        return tables.frame(
            {"iteration": steps, "loss": history.losses, "seconds": history.seconds}
        )

    @property
    def score_matrix(self) -> Tensor | None:
        """The scores Z of the r factors and p unique parts, (n, r + p), after `scores=True`."""
        return None if self._record.score_matrix is None else self._record.score_matrix.clone()

    @property
    def _draws(self) -> Tensor | None:
        return self._uncertainty.draws if self.se_method == "bootstrap" else None

    @property
    def bootstrap_draws(self) -> Tensor | None:
        """θ̂ of each resample that converged, with signs aligned to `theta`."""
        draws = self._draws
        return None if draws is None else self._by_parameter(draws)

    @property
    def bootstrap_failures(self) -> int:
        """How many resamples were left out."""
        draws = self._draws
        return 0 if draws is None else self._record.resamples - len(draws)

    def residuals(self, kind: str = "correlation", *, group: object = None) -> "DataFrame":
        """The sample's moments less the implied ones.

        Args:
            kind: "correlation"; "covariance"; "normalized", which is each covariance's residual
                divided by that covariance's standard error; or "mean". The table for "mean" has
                the columns `residual`, `standardized` (in sample standard deviations) and
                `normalized`.
            group: One group's label, if the model has several.
        """
        check_choice("kind", kind, ("correlation", "covariance", "normalized", "mean"))
        fit = self._whole_record().of_moments("residuals")
        if kind in ("normalized", "mean") and fit.sample.shrinkage:
            self._record.require_theory("standard errors for its residuals")
        if kind == "mean":
            return tables.mean_residuals(fit, self._group(group), self._record.has_robust_errors)
        return tables.residuals(fit, kind, self._group(group), self._record.has_robust_errors)

    def reliability(self, scale: Scale = "raw", *, level: float = 0.95) -> "DataFrame":
        """Each factor's composite reliability (`omega`), variance extracted (`ave`) and `alpha`.

        Omega is the share of the implied variance of its items' sum that the factor explains.
        Cronbach's alpha is from the sample's covariances. Items that run against the factor are
        subtracted, and `reversed` names them. An exploratory factor's items are those that load
        most on it. With `scale="all"` the items are standardised first. Each omega and `ave` has
        a standard error and an interval of coverage `level`.

        Ordered items count by their underlying normal variables, and `omega_observed` is for the
        sum of their codes (Green and Yang 2009). `omega_observed_sample` takes that sum's variance
        from the sample's polychoric correlations, as semTools does by default.

        With two levels, `omega` is for one level's part of the items. `omega_overall` is for the
        sum of the items as observed, and `omega_cluster_mean` for a cluster's mean of those sums
        (Lai 2021).
        """
        check_choice("scale", scale, SCALES)
        fit = self._whole_record().fitted
        with self._computing():
            return scale_tables.reliabilities(fit, self._uncertainty, scale == "all", level)

    def bifactor_indices(
        self, scale: Scale = "all", *, general: str | None = None, level: float = 0.95
    ) -> "DataFrame":
        """Omega hierarchical, explained common variance and more, for a bifactor model.

        There is a row for the general factor, whose sum score has all the items, and one for each
        specific factor and its subscale. `omega` is the share of the sum's variance that all the
        factors explain, and `omega_h` the share of the row's own. `ecv` is the factor's share of
        the common variance, `h` its construct replicability, and `puc` the share of uncontaminated
        correlations. With ordered items, `omega_h_observed` is for the sum of their codes.

        Args:
            scale: "all" sums the standardised items, and "raw" the items as they are. Only the
                omegas depend on it.
            general: The general factor's name. By default it is the first factor of a bifactor
                rotation, or the one whose items include another factor's.
            level: The intervals' coverage.
        """
        check_choice("scale", scale, SCALES)
        with self._computing():
            return scale_tables.bifactor_table(
                self._fit, self._uncertainty, general, scale == "all", level
            )

    def htmt(self) -> "DataFrame":
        """The heterotrait-monotrait ratio of each two factors, for discriminant validity.

        It estimates their absolute correlation from the sample's correlations of their items.
        `htmt` uses arithmetic means (Henseler, Ringle and Sarstedt 2015), and `htmt2` geometric
        ones, which allow for unequal loadings (Roemer, Schuberth and Henseler 2021). Both are NaN
        if the factors share an item, or if one has a single item.
        """
        fit = self._whole_record().of_moments("sample correlations, which HTMT needs")
        with self._computing():
            return scale_tables.htmt_table(fit)

    def r_squared(self) -> "DataFrame":
        """R² of each indicator and outcome: 1 less the residual's share of its variance."""
        return tables.r_squared(self._fit.structure, self._fit.matrices)

    def test(
        self, method: FitTest = "auto", *, bootstrap: int | None = None, seed: int | None = None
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
        return self._whole_record().test(method, bootstrap, seed)

    def fit_indices(self) -> dict[str, float]:
        """chisq, cfi, tli, rmsea with its 90% interval, srmr, gfi, agfi and others.

        Report those that end in `_robust`, which mean the same for every estimator and kind
        of data. For BW the others are the ML formulas at the BW estimate. That chisq is
        descriptive; `test` is the calibrated one.
        """
        return FitIndices(self._whole_record().indices)

    def wald(self, constraints: str, scale: Scale = "raw") -> ChiSquareTest:
        """A joint test of equations such as "a == b; c == 0".

        They may use labels, `:=` names, and parameters in backticks, such as `f3 ~ f1`.
        """
        self._record.require_regular("Wald test")
        with self._computing():
            return wald_test(
                self._fit.structure, self._uncertainty, read_constraints(constraints), scale
            )

    def modification_indices(self) -> "DataFrame":
        """Score tests (`mi`) and expected changes (`epc`) of parameters left out, largest first."""
        self._whole_record().require_regular("modification indices")
        with self._computing():
            tests = modification_indices(self._fit, self._record.default_test)
            return tables.modification_indices(self._table, tests)

    def score_tests(self) -> "DataFrame":
        """The score test of releasing each equality or other constraint, one at a time.

        `tied_to` says what a parameter is constrained to equal, and `epc` how far it would move.
        """
        self._whole_record().require_regular("score tests")
        with self._computing():
            tests = release_tests(self._fit, self._record.default_test)
            return tables.score_tests(self._table, sorted(tests, key=lambda test: -test.statistic))

    def plot_residuals(self, *, group: object = None, ax: Any = None) -> Any:
        """A heat map of the residual correlations. Returns the matplotlib Figure."""
        return residual_heat_map(self.residuals(group=group), ax)

    def _overview(self, in_full: bool = False) -> Overview:
        record = self._record
        further_notes: tuple[Note, ...] = ()
        if in_full or not record.is_brief:
            record = self._whole_record()
            record.deferred.uncertainty()
            further_notes = record.cautions
        sections = overview(
            record, is_noise=any(note.code == "noisy_indices" for note in further_notes)
        )
        remarks = remark_lines((*record.known_notes, *further_notes))
        has_errors = record.se_method is not None and not record.is_brief
        return Overview(sections, remarks, has_errors, record.origin.record())

    def _columns(self, scale: Scale, level: float, with_errors: bool) -> dict[str, list[Any]]:
        record = self._record if with_errors else self._record.without_errors()
        if not self._fit.observation.offers(Trait.VARIABLES_ARE_COLUMNS):
            return SEMResult(record).estimates(scale, level=level).to_dict("list")
        with self._computing():  # Without a DataFrame, so that a summary need not import pandas.
            columns = tables.estimate_columns(self._structure, record.uncertainty, scale, level)
        return {
            name: values if isinstance(values, list) else values[0].tolist()
            for name, values in columns.items()
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the numbers as JSON, which `load_result` reads in this and every later version.

        A wide exploratory fit is saved without standard errors and tests, unless they have been
        computed.
        """
        self._whole_record()  # The file holds the loss and the sample's covariances.
        contents = self._overview()
        source = SEMResult(self._record.without_errors()) if self._record.is_brief else self
        own_tables = source._own_tables()  # noqa: SLF001
        saved.save(source, self._outline, contents, path, not self._record.is_brief, own_tables)

    def __repr__(self) -> str:
        loss = "" if self._record.awaits_saturated_model else f"loss {self.loss:.6g}, "
        numbers = loss + counts_text(self.n, self.df)
        return f"<SEMResult {self.estimator}: {self.status}, {numbers}>"


def record_of(result: SEMResult) -> FitRecord:
    """What a result holds, for the rest of the package. Users never need it."""
    return result._whole_record()  # noqa: SLF001


def revised(result: SEMResult, **changes: Any) -> SEMResult:
    """A result like this one, with some fields of its record changed."""
    return SEMResult(replace(record_of(result), **changes))
