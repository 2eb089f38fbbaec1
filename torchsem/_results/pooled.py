"""`pool`: one result from the fits of one model to several imputations of the same data."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from statistics import fmean
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsem._inference.errors.pooled import Pooled
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses import indices
from torchsem._inference.hypotheses.baseline import Misfit
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.hypotheses.pooled import d2_test, d4_test, pooled_misfits, share_of_noise
from torchsem._moments.influence import HeldInfluence
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._notes import Note, announce, check_choice, listing
from torchsem._results import saved, tables
from torchsem._results.estimated import Estimated, remark_lines
from torchsem._results.reports.contents import Overview
from torchsem._results.reports.overview import pooled_overview
from torchsem._results.result import SEMResult, record_of
from torchsem._structure.factor_scales import orient
from torchsem._structure.rotations import aligned
from torchsem._structure.structure import Structure
from torchsem.errors import DataWarning, OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_SAME_VALUE = 1e-12  # Of a column's largest value: the rounding of centring it.
_LEAST_SHARED = 0.1  # Of a variable's values. Imputations share all that were observed.


def _model_of(result: SEMResult) -> str:
    table = record_of(result).fitted.structure.table
    rows = [row._replace(start=None) for row in table.rows]
    rest = table.groups, table.definitions, table.constraints, table.rotations, table.fixed_x
    return repr((table.observed, rows, rest))  # As text, the NaN in two targets is equal.


_MUST_AGREE: dict[str, Callable[[SEMResult], object]] = {
    "its groups or their order (set it with groups= or group_label=)": lambda x: (
        record_of(x).fitted.structure.table.groups
    ),
    "its model or ordered items' categories": _model_of,
    "its estimator": lambda x: x.estimator,
    "bounds= or debias=": lambda x: (
        record_of(x).fitted.bounds,
        record_of(x).fitted.noise_share is None,
    ),
    "its number of rows": lambda x: x.n,
    "its standard errors or test": lambda x: (
        x.se_method,
        record_of(x).default_test,
        record_of(x).chosen_test,
    ),
    "standardize=, weights= or cluster=": lambda x: (
        record_of(x).fitted.sample.units is None,
        record_of(x).fitted.sample.design is None,
    ),
}


def _checked(results: Iterable[SEMResult]) -> tuple[SEMResult, ...]:
    found = tuple(results) if isinstance(results, Iterable) else ()
    if len(found) < 2 or not all(isinstance(x, SEMResult) for x in found):
        raise OptionError(
            "pool needs a list of at least two results of fit, one for each imputation."
        )
    for what, key in _MUST_AGREE.items():
        wanted = key(found[0])
        for number in (k for k, x in enumerate(found, 1) if key(x) != wanted):
            raise OptionError(
                f"Fit {number} differs from the first in {what}, so they cannot be pooled."
            )
    if failed := [f"{k} ({x.status})" for k, x in enumerate(found, 1) if not x.is_regular]:
        raise OptionError(
            f"These fits cannot be pooled: {listing(failed)}. Mend the model, or leave them out."
        )
    if any(x.vcov is None or not x.se.isfinite().all() for x in found):
        raise OptionError("Pooling needs standard errors from every fit.")
    return found


def _may_share_rows(a: Sample, b: Sample) -> bool:
    """False if some rows are known, and no variable has a tenth of its values in both samples.

    Imputations agree wherever a value was observed. The rows may come in any order.
    """
    columns = [_sorted_columns(sample) for sample in (a, b)]
    if columns[0] is None or columns[1] is None:
        return True
    own, other = columns[0], columns[1]
    rounding = _SAME_VALUE * own.abs().amax(1, keepdim=True)
    matches = torch.searchsorted(other, own + rounding) > torch.searchsorted(other, own - rounding)
    return bool(matches.double().mean(1).max() > _LEAST_SHARED)


def _sorted_columns(sample: Sample) -> Tensor | None:
    """(p, n) in the data's units, for complete rows in memory."""
    if not sample.is_complete or sample.influence is None or sample.is_streamed:
        return None
    parts = []
    for stage in sample.stages:
        if not isinstance(stage.influence, HeldInfluence):
            return None
        parts.append(stage.influence.rows[0] + stage.center)
    rows = torch.cat(parts)
    rows = rows if sample.units is None else rows * sample.units.scale + sample.units.shift
    return rows.mT.sort().values.contiguous()


def _alignment(structure: Structure, theta: Tensor, like: Tensor) -> Tensor:
    """The signed permutation that gives θ's factors the signs and the order of those of `like`."""
    signs = orient(structure, theta, like)
    return aligned(structure, theta * signs, like[0], instead=signs[0].diag())


class PooledResult(Estimated):
    """What `pool` returns. It has an `SEMResult`'s tables, summary, diagram and reports.

    The tables of estimates gain `df`, the degrees of freedom of each t interval, and `fmi`, the
    fraction of missing information. Matrices, R² and residuals are means over the imputations.

    Attributes:
        results: The fits, as they were given.
        theta, se, vcov: By Rubin's rules, with factors signed and ordered as in the first fit.
    """

    converged = is_regular = True
    se_method: str | None

    def __init__(self, results: Iterable[SEMResult]) -> None:
        self.results = _checked(results)
        first = self.results[0]
        self.estimator, self.se_method, self.solver = first.estimator, first.se_method, first.solver
        self.iterations = sum(x.iterations for x in self.results)
        self.loss = fmean(x.loss for x in self.results)
        self.parameter_names = self._table.parameter_names
        self.implied_cov, self.sample_cov = map(self._mean_of, ("implied_cov", "sample_cov"))
        self.implied_mean = self._mean_of("implied_mean") if self._table.means else None
        with self._computing():
            maps = [
                _alignment(
                    self._structure, record_of(x).fitted.theta, record_of(first).fitted.theta
                )
                for x in self.results
            ]
            complete_df = max(
                sum(record_of(first).fitted.sample.effective_counts) - self._table.group_count, 1
            )
            self._pooled = Pooled.of(
                [record_of(x).uncertainty for x in self.results], maps, complete_df
            )
        assert self._pooled.vcov is not None
        self.theta = self._pooled.theta[0]
        self.se, self.vcov = self._pooled.se[0], self._pooled.vcov[0]
        self._own_notes = []
        if all(torch.equal(x.sample_cov, first.sample_cov) for x in self.results):
            message = "All the fits have the same data. The imputer must draw at random."
            self._own_notes = [Note(message, None, DataWarning)]
        elif not all(
            _may_share_rows(record_of(first).fitted.sample, record_of(x).fitted.sample)
            for x in self.results
        ):
            message = (
                "The fits' data have no values in common, so they are not imputations of one "
                "table. Rubin's rules do not hold for separate samples or parts of one."
            )
            self._own_notes = [Note(message, None, DataWarning)]
        announce(self._own_notes)

    def _mean_of(self, name: str) -> Tensor:
        return torch.stack([getattr(x, name) for x in self.results]).mean(0)

    @property
    def _fits(self) -> Sequence[Fitted]:
        return [record_of(x).fitted for x in self.results]

    @property
    def _uncertainty(self) -> Pooled:
        return self._pooled

    @cached_property
    def _remarks(self) -> list[Note]:
        """One note for all the fits' notes that differ only in their numbers."""
        kinds: dict[object, dict[int, Note]] = {}
        for number, result in enumerate(self.results, 1):
            for note in result.diagnostics:
                names = [repr(x) for x in note.values.values() if not isinstance(x, int | float)]
                kind = note.code, note.values.get("group"), *names
                kinds.setdefault(kind, {}).setdefault(number, note)
        remarks = list(self._own_notes)
        for by_fit in kinds.values():
            number, first = next(iter(by_fit.items()))
            example = f", such as number {number}" if len(set(by_fit.values())) > 1 else ""
            start = f"In {len(by_fit)} of {len(self.results)} imputations{example}: "
            remarks.append(first.reworded(start + first.message, imputations=list(by_fit)))
        return remarks

    @property
    def notes(self) -> tuple[str, ...]:
        """The fits' warnings and remarks, with how many fits have each."""
        return tuple(note.message for note in self._remarks)

    @property
    def diagnostics(self) -> tuple[Note, ...]:
        """The same as `Note` objects. `values["imputations"]` lists the fits that have each."""
        return tuple(self._remarks)

    @cached_property
    def _share_of_noise(self) -> float:
        with self._computing():
            return share_of_noise(self._fits)

    def test(self, method: str = "d4") -> ChiSquareTest:
        """The fits' own tests of exact fit, pooled.

        Args:
            method: "d4", or "d2", which uses only the statistics and rejects too often when
                there are many degrees of freedom.
        """
        check_choice("method", method, ("d4", "d2"))
        if record_of(self.results[0]).chosen_test == "bollen_stine":
            raise OptionError("Bollen-Stine tests cannot be pooled, since they are not chi-square.")
        tests = [x.test() for x in self.results]
        return d2_test(tests) if method == "d2" else d4_test(tests, self._share_of_noise)

    @cached_property
    def _indices(self) -> dict[str, float]:
        each, fit = [x.fit_indices() for x in self.results], record_of(self.results[0]).fitted
        plain = [
            (Misfit(x["chisq"], self.df), Misfit(x["baseline_chisq"], int(x["baseline_df"])))
            for x in each
        ]
        with self._computing():
            robust = [
                indices.robust_misfits(record_of(x).fitted, record_of(x).test_for_indices)[:2]
                for x in self.results
            ]
            model, null = (
                Misfit(x.statistic / x.scaling, x.df)
                for x in pooled_misfits(plain, self._share_of_noise)
            )
            corrected = indices.from_misfits(*pooled_misfits(robust, self._share_of_noise), fit)
        sample = Moments.mean_of([x.sample.moments for x in self._fits])
        implied = Moments.mean_of([x.implied for x in self._fits])
        # With ordered items, only the robust ones mean what they do for other data.
        usual = corrected
        if fit.sample.has_likelihood or fit.discrepancy.is_efficient:
            usual = {"chisq": model.statistic, **indices.from_misfits(model, null, fit)}
        return {
            "npar": each[0]["npar"],
            "df": self.df,
            **usual,
            **{f"{name}_robust": value for name, value in corrected.items()},
            **indices.srmr(fit, sample, implied),
        }

    def fit_indices(self) -> dict[str, float]:
        """cfi, tli and rmsea from the pooled statistics, and the srmr of the averaged moments."""
        return dict(self._indices)

    def r_squared(self) -> "DataFrame":
        pairs = zip(self.results, self._pooled.maps, strict=True)
        with self._computing():
            thetas = torch.cat([record_of(x).fitted.theta @ turn for x, turn in pairs])
            return tables.r_squared(self._structure, self._structure.matrices(thetas))

    def residuals(self, kind: str = "correlation", *, group: object = None) -> "DataFrame":
        """As `SEMResult.residuals`, of the kinds "correlation" and "covariance"."""
        check_choice("kind", kind, ("correlation", "covariance"))
        return sum(x.residuals(kind, group=group) for x in self.results) / len(self.results)

    def _overview(self, in_full: bool = False) -> Overview:
        record = (
            *record_of(self.results[0]).origin.record(),
            ("Pooled", f"{len(self.results)} imputations"),
        )
        return Overview(
            pooled_overview(self, [record_of(result) for result in self.results]),
            remark_lines(self._remarks),
            True,
            record,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the pooled numbers as JSON, for `load_result`."""
        saved.save(self, self._outline, self._overview(), path, with_tests=True)

    def __repr__(self) -> str:
        numbers = f"{self.status}, n {self.n}, df {self.df}"
        return f"<PooledResult of {len(self.results)} {self.estimator} fits: {numbers}>"


def pool(results: Iterable[SEMResult]) -> PooledResult:
    """Combine the fits of one model to imputed tables, by Rubin's rules.

    Raises:
        OptionError: The fits differ in their model or options, or one did not converge.
    """
    return PooledResult(results)
