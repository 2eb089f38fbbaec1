"""`pool`: one result from the fits of one model to several imputations of the same data.

By Rubin's (1987) rules, the pooled estimate of the q free parameters θ is the mean over the m fits.
Its covariance is W + (1 + 1/m)B, where W is the mean of the fits' covariance matrices and B is the
covariance of their estimates. The data have n rows and p observed variables.
"""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from statistics import fmean
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from torchsem._inference.alignment import aligned_with, alignment_matrix, moved_to
from torchsem._inference.errors.pooled import Pooled
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import AnyFit
from torchsem._inference.hypotheses import indices
from torchsem._inference.hypotheses.baseline import Misfit
from torchsem._inference.hypotheses.comparison import constraint_differences
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.hypotheses.pooled import (
    d1_wald_test,
    d2_test,
    d4_test,
    pooled_misfits,
    pooled_score_tests,
    share_of_noise,
)
from torchsem._inference.hypotheses.score_tests import (
    ScoreTest,
    SomeFit,
    modification_indices,
    release_tests,
)
from torchsem._moments.moments import Moments
from torchsem._notes import Note, announce, check_choice
from torchsem._options import Scale
from torchsem._results import saved, scale_tables, tables
from torchsem._results.class_methods import ClassMethods
from torchsem._results.estimated import remark_lines
from torchsem._results.item_methods import ItemMethods
from torchsem._results.moderation_methods import ModerationMethods
from torchsem._results.pooling_checks import checked_for_pooling, notes_on_imputations
from torchsem._results.reports.contents import Overview
from torchsem._results.reports.fit_indices import FitIndices
from torchsem._results.reports.overview import pooled_overview
from torchsem._results.reports.text import counts_text
from torchsem._results.result import SEMResult, record_of
from torchsem._spec.syntax.parser import read_constraints
from torchsem._spec.table import ParameterTable
from torchsem._structure.reported.report import SCALES
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame


def _columns_without_errors(table: "DataFrame") -> list[str]:
    """The names of a table's columns of numbers that have no standard error, and are none."""
    inferred = {name.removesuffix("_se") for name in table if name.endswith("_se")}
    endings = ("", "_se", "_ci_lower", "_ci_upper")
    with_errors = {name + ending for name in inferred for ending in endings}
    return [name for name in table.select_dtypes("float") if name not in with_errors]


class PooledResult(ClassMethods, ItemMethods, ModerationMethods):
    """What `pool` returns. It has an `SEMResult`'s tables, tests, summary, diagram and reports.

    The tables of estimates gain `df`, the degrees of freedom of each t interval, and `fmi`, the
    fraction of missing information. Matrices, R² and residuals are means over the imputations.

    Attributes:
        results: The fits, as they were given.
        theta, se, vcov: By Rubin's rules, with factors signed and ordered as in the first fit.
    """

    converged = is_regular = True
    estimator: str
    se_method: str | None

    def __init__(self, results: Iterable[SEMResult]) -> None:
        self.results = checked_for_pooling(results)
        first = self.results[0]
        self.estimator = first.estimator
        self.se_method = first.se_method
        self.solver = first.solver
        self.iterations = sum(result.iterations for result in self.results)
        self.loss = fmean(result.loss for result in self.results)
        self.parameter_names = self._table.parameter_names
        self.implied_cov, self.sample_cov = map(self._mean_of, ("implied_cov", "sample_cov"))
        self.implied_mean = self._mean_of("implied_mean") if self._table.means else None
        fits = self._fits
        # The degrees of freedom that a t interval would have if nothing were missing.
        complete_df = max(sum(fits[0].sample.effective_counts) - self._table.group_count, 1)
        with self._computing():
            maps = [alignment_matrix(self._structure, fit.theta, fits[0].theta) for fit in fits]
            uncertainties = [record_of(result).uncertainty for result in self.results]
            self._pooled = Pooled.of(uncertainties, maps, complete_df)
        assert self._pooled.vcov is not None
        self.theta = self._pooled.theta[0]
        self.se = self._pooled.se[0]
        self.vcov = self._pooled.vcov[0]
        self._pooling_notes = notes_on_imputations(self.results)
        announce(self._pooling_notes)

    def _mean_of(self, name: str) -> Tensor:
        """The mean over the fits of the tensor attribute with this name."""
        return torch.stack([getattr(result, name) for result in self.results]).mean(0)

    @property
    def _fits(self) -> Sequence[AnyFit]:
        return [record_of(result).fitted for result in self.results]

    @property
    def _uncertainty(self) -> Pooled:
        return self._pooled

    @cached_property
    def _remarks(self) -> list[Note]:
        """The notes on pooling, then the fits' notes, merged where they differ only in numbers."""
        notes_by_kind: dict[object, dict[int, Note]] = {}
        for number, result in enumerate(self.results, 1):
            for note in result.diagnostics:
                names = [
                    repr(value)
                    for value in note.values.values()
                    if not isinstance(value, int | float)
                ]
                kind = note.code, note.values.get("group"), *names
                notes_by_kind.setdefault(kind, {}).setdefault(number, note)
        remarks = list(self._pooling_notes)
        for by_fit in notes_by_kind.values():
            number, first = next(iter(by_fit.items()))
            example = f", such as number {number}" if len(set(by_fit.values())) > 1 else ""
            prefix = f"In {len(by_fit)} of {len(self.results)} imputations{example}: "
            remarks.append(first.reworded(prefix + first.message, imputations=list(by_fit)))
        return remarks

    @property
    def notes(self) -> tuple[str, ...]:
        """The fits' warnings and remarks, with how many fits have each."""
        return tuple(note.message for note in self._remarks)

    @property
    def diagnostics(self) -> tuple[Note, ...]:
        """The notes as `Note` objects. `values["imputations"]` lists the fits that have each."""
        return tuple(self._remarks)

    @cached_property
    def _share_of_noise(self) -> float:
        """The share of the fits' mean test statistic that is due to the imputations' noise."""
        with self._computing():
            return share_of_noise([record_of(result).of_moments() for result in self.results])

    def test(self, method: str = "d4") -> ChiSquareTest:
        """The fits' own tests of exact fit, pooled.

        Args:
            method: "d4", or "d2", which uses only the statistics and rejects too often when
                there are many degrees of freedom.
        """
        check_choice("method", method, ("d4", "d2"))
        if record_of(self.results[0]).chosen_test == "bollen_stine":
            raise OptionError("Bollen-Stine tests cannot be pooled, since they are not chi-square.")
        tests = [result.test() for result in self.results]
        if untested := [test for test in tests if test.note and math.isnan(test.statistic)]:
            return untested[0]
        return d2_test(tests) if method == "d2" else d4_test(tests, self._share_of_noise)

    @cached_property
    def _indices(self) -> dict[str, float]:
        per_fit = [result.fit_indices() for result in self.results]
        if any(record_of(result).why_no_test for result in self.results):
            counts = {name: per_fit[0][name] for name in ("npar", "df")}
            return dict.fromkeys(per_fit[0], math.nan) | counts
        fit = record_of(self.results[0]).of_moments()
        # `plain` and `robust` hold, for each fit, the misfits of the model and of its baseline.
        plain = [
            (
                Misfit(values["chisq"], self.df),
                Misfit(values["baseline_chisq"], int(values["baseline_df"])),
            )
            for values in per_fit
        ]
        with self._computing():
            robust = [
                indices.robust_misfits(record.of_moments(), record.test_for_indices)[:2]
                for record in map(record_of, self.results)
            ]
            model, baseline = (
                Misfit(misfit.statistic / misfit.scaling, misfit.df)
                for misfit in pooled_misfits(plain, self._share_of_noise)
            )
            corrected = indices.from_misfits(*pooled_misfits(robust, self._share_of_noise), fit)
        sample = Moments.mean_of([fitted.sample.moments for fitted in self._fits])
        implied = Moments.mean_of([fitted.implied for fitted in self._fits])
        # With ordered items, only the robust indices mean what they do for other data.
        usual = corrected
        if fit.sample.has_likelihood or fit.discrepancy.is_efficient:
            usual = {"chisq": model.statistic, **indices.from_misfits(model, baseline, fit)}
        return {
            "npar": per_fit[0]["npar"],
            "df": self.df,
            **usual,
            **{f"{name}_robust": value for name, value in corrected.items()},
            **indices.srmr(fit, sample, implied),
        }

    def fit_indices(self) -> dict[str, float]:
        """cfi, tli and rmsea from the pooled statistics, and the srmr of the averaged moments."""
        return FitIndices(self._indices)

    def wald(self, constraints: str, scale: Scale = "raw") -> ChiSquareTest:
        """A joint test of equations such as "a == b; c == 0", written as for `SEMResult.wald`.

        It is pooled by D1 (Li, Raghunathan and Rubin, 1991). The p-value refers `statistic / df`
        to an F distribution, which the test's `note` gives.
        """
        with self._computing():
            structure = self._structure
            differences = constraint_differences(structure, read_constraints(constraints), scale)
            return d1_wald_test(differences, self._pooled, structure.layout.width)

    def modification_indices(self, method: Literal["d1", "d2"] = "d1") -> "DataFrame":
        """Pooled score tests (`mi`) and mean expected changes (`epc`) of parameters left out.

        The p-values are from F distributions, which allow for the number of imputations.

        Args:
            method: "d1" applies Rubin's rules to the signed roots of the fits' statistics. "d2"
                ignores their signs, as semTools does by default.
        """
        return self._score_table(modification_indices, tables.modification_indices, method)

    def score_tests(self, method: Literal["d1", "d2"] = "d1") -> "DataFrame":
        """The pooled score test of releasing each equality or other constraint, one at a time.

        Args:
            method: As in `modification_indices`.
        """
        return self._score_table(release_tests, tables.score_tests, method)

    def _score_table(
        self,
        tests_of: Callable[[SomeFit, str], list[ScoreTest]],
        tabulate: Callable[[ParameterTable, Sequence[ScoreTest]], "DataFrame"],
        method: str,
    ) -> "DataFrame":
        """The table that `tabulate` makes of the fits' score tests, once they are pooled."""
        check_choice("method", method, ("d1", "d2"))
        records = [record_of(result) for result in self.results]
        with self._computing():
            by_imputation = [
                tests_of(aligned_with(record.fitted, records[0].fitted.theta), record.default_test)
                for record in records
            ]
        shown = [
            (test, pvalue)
            for test, pvalue in pooled_score_tests(by_imputation, method)
            if self._table.is_shown(*test.row[:3])
        ]
        rows = tabulate(self._table, [test for test, _ in shown])
        return rows.assign(pvalue=[pvalue for _, pvalue in shown])

    def reliability(self, scale: Scale = "raw", *, level: float = 0.95) -> "DataFrame":
        """The table of `SEMResult.reliability`, with omega and AVE pooled by Rubin's rules.

        Alpha, which has no standard error, is the mean over the imputations. The pooled estimates
        decide which items are reversed, so that every imputation scores the same scale.
        """
        check_choice("scale", scale, SCALES)
        return self._scale_table(
            partial(scale_tables.reliabilities, standardized=scale == "all", level=level)
        )

    def _scale_table(self, tabulate: Callable[[AnyFit, Uncertainty], "DataFrame"]) -> "DataFrame":
        """The table that `tabulate` makes of a fit and its uncertainty, pooled.

        Columns with standard errors follow Rubin's rules. The others come from each imputation's
        sample at the pooled estimates, and are averaged.
        """
        theta = self._pooled.theta
        with self._computing():
            fits = [moved_to(record_of(result).fitted, theta) for result in self.results]
            rows = tabulate(fits[0], self._pooled)
            by_imputation = [tabulate(fit, Uncertainty(theta, None)) for fit in fits]
        averaged = _columns_without_errors(rows)
        rows[averaged] = sum(table[averaged] for table in by_imputation) / len(fits)
        return rows

    def r_squared(self) -> "DataFrame":
        """R² of each indicator and outcome, averaged over the imputations."""
        pairs = zip(self.results, self._pooled.maps, strict=True)
        with self._computing():
            thetas = torch.cat(
                [record_of(result).fitted.theta @ alignment for result, alignment in pairs]
            )
            return tables.r_squared(self._structure, self._structure.matrices(thetas))

    def residuals(self, kind: str = "correlation", *, group: object = None) -> "DataFrame":
        """The mean of the fits' `SEMResult.residuals`, of kind "correlation" or "covariance"."""
        check_choice("kind", kind, ("correlation", "covariance"))
        total = sum(result.residuals(kind, group=group) for result in self.results)
        return total / len(self.results)

    def _overview(self, in_full: bool = False) -> Overview:
        records = [record_of(result) for result in self.results]
        origin = (*records[0].origin.record(), ("Pooled", f"{len(records)} imputations"))
        return Overview(pooled_overview(self, records), remark_lines(self._remarks), True, origin)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the pooled numbers as JSON, for `load_result`."""
        saved.save(self, self._outline, self._overview(), path, True, self._own_tables())

    def __repr__(self) -> str:
        numbers = f"{self.status}, {counts_text(self.n, self.df)}"
        return f"<PooledResult of {len(self.results)} {self.estimator} fits: {numbers}>"


def pool(results: Iterable[SEMResult]) -> PooledResult:
    """Combine the fits of one model to imputed tables, by Rubin's rules.

    Raises:
        OptionError: The fits differ in their model or options, or one did not converge.
    """
    return PooledResult(results)
