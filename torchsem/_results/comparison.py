"""`compare`, and the `Comparison` that it returns for several models."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, overload

from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.comparison import (
    check_same_analysis,
)
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.likelihood.comparison import (
    comparable_maxima,
)
from torchsem._notes import check_choice, listing
from torchsem._results.comparison_table import table_of_models
from torchsem._results.difference import AnyResult, by_imputation, difference_of, single_fits
from torchsem._results.pooled import PooledResult
from torchsem._results.reports import model_table
from torchsem._results.result import SEMResult, record_of
from torchsem._results.tables import frame
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns for several models. Print it, or let a notebook show it.

    Attributes:
        table: A row for each model, from the least restricted to the most. `statistic`, `df` and
            `pvalue` are its test of fit, and `diff`, `diff_df` and `diff_pvalue` its test against
            the row above. `test` and `diff_test` name those tests, and `note` says why one is
            missing. Indices that end in `_scaled` or `_robust` are those of `fit_indices`. Without
            an ending, `cfi`, `tli` and `rmsea` are the robust ones unless the test is the plain
            chi-square. A column that begins with `delta_` is an index less that of the row above.
            With a Bollen-Stine test, `resamples` is the number behind each `pvalue`.
        results: Each model's result, by name.
    """

    table: "DataFrame"
    results: Mapping[str, AnyResult]

    _title: ClassVar[str] = "Model comparison"

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks that are printed below the table."""
        return tuple(model_table.notes(self.table))

    def formatted(
        self, indices: Literal["auto", "plain", "scaled", "robust"] = "auto"
    ) -> "DataFrame":
        """The table for a paper, with rounded numbers as text under the customary headings.

        Args:
            indices: The kind of CFI, TLI and RMSEA. "auto" is "plain" with the plain chi-square
                test, and otherwise "robust". MLM, MLR and WLSMV have "scaled" ones too.
        """
        kinds = model_table.index_kinds(self.table)
        check_choice("indices", indices, tuple(dict.fromkeys(("auto", *kinds, "robust"))))
        return model_table.for_paper(self.table, kinds[0] if indices == "auto" else indices)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the first model's report, with this table in it. See `SEMResult.write`."""
        if Path(path).suffix.lower() == ".xlsx":
            further = {self._title: self.table, "For a paper": self.formatted()}
        else:
            blocks = model_table.blocks(self.table, is_ascii=True)
            further = {f"{self._title}: {title}": block for title, block in blocks.items()}
        if self.notes:
            further[f"{self._title}: notes"] = frame({"Note": self.notes})
        next(iter(self.results.values())).write(path, further=further)

    def __repr__(self) -> str:
        return model_table.as_text(self.table, self.notes)

    def _repr_html_(self) -> str:
        return model_table.as_html(self.table, self.notes)


@overload
def compare(a: AnyResult, b: AnyResult, *, scaled: bool | None = None) -> ChiSquareTest: ...


@overload
def compare(
    a: AnyResult, b: AnyResult, third: AnyResult, /, *more: AnyResult, scaled: bool | None = None
) -> Comparison: ...


@overload
def compare(
    a: Mapping[str, AnyResult] | Sequence[AnyResult], *, scaled: bool | None = None
) -> Comparison: ...


def compare(
    a: Any, b: Any = None, *more: Any, scaled: bool | None = None
) -> ChiSquareTest | Comparison:
    """Test nested fits against each other. Their order does not matter.

    Two fits give the test of the more restricted one against the other. Three or more, or one list
    or dict of named fits, give a `Comparison`: a table in which each model is tested against the
    next less restricted one. Where two are not nested, the table has a note in place of the test.

    Fits that have a likelihood and no saturated model get the likelihood-ratio test.
    Pooled results are compared in each imputation, and the tests are pooled by D2
    (Li, Meng, Raghunathan and Rubin, 1991).

    Args:
        scaled: By default the test is of the same kind as `test()`: the residual test for BW,
            and for ML a difference that is scaled if the standard errors are robust. Two fits
            with scaled and shifted tests, as under WLSMV, get a difference of that kind. True or
            False asks for the difference in the estimator's own statistic, scaled or not.

    Raises:
        DataError: The fits are to different data.
        OptionError: They differ in estimator. For a single test, also if they are not nested or
            did not both converge.
    """
    check_choice("scaled", scaled, (None, True, False))
    if b is not None and not more:
        return difference_of(a, b, scaled)
    results = _named(a if b is None and not more else (a, b, *more))
    first, *others = results.values()
    for other in others:
        for pair in by_imputation(first, other):
            _check_same_analysis(*pair)
    in_order = dict(sorted(results.items(), key=lambda item: _restrictedness(item[1], first)))
    return Comparison(table_of_models(in_order, scaled), in_order)


def _named(given: Any) -> dict[str, AnyResult]:
    """The results by name. Those without names are numbered in the order given."""
    results = {}
    if isinstance(given, Mapping):
        results = {str(name): result for name, result in given.items()}
    elif isinstance(given, Sequence):
        results = {f"model {number}": result for number, result in enumerate(given, 1)}
    if len(results) < 2:
        raise OptionError("compare needs at least two results, or a list or dict of them.")
    if not any(
        all(isinstance(result, kind) for result in results.values())
        for kind in (SEMResult, PooledResult)
    ):
        kinds = listing(dict.fromkeys(type(result).__name__ for result in results.values()))
        raise OptionError(f"compare takes results of fit, or results of pool, not {kinds}.")
    return results


def _check_same_analysis(a: SEMResult, b: SEMResult) -> None:
    """Raise unless the fits' indices and likelihoods can be compared, be they nested or not."""
    first, second = (record_of(result).fitted for result in (a, b))
    with record_of(a).computing():
        if isinstance(first, Fitted) and isinstance(second, Fitted):
            check_same_analysis(first, second)
        else:
            comparable_maxima(first, second)


def _restrictedness(result: AnyResult, reference: AnyResult) -> int:
    """How many more restrictions a model has than the `reference` model."""
    fit, other = (record_of(single_fits(one)[0]).fitted for one in (result, reference))
    if isinstance(fit, Fitted) and isinstance(other, Fitted):
        return result.df - reference.df
    return other.parameter_count - fit.parameter_count
