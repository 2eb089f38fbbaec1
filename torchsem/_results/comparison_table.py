"""The numbers of a `Comparison`, with a row for each model. `reports.model_table` prints them."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING

from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._results.difference import AnyResult, difference_of, single_fits
from torchsem._results.result import record_of
from torchsem._results.tables import frame
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_INDICES = ("cfi", "tli", "rmsea", "rmsea_ci_lower", "rmsea_ci_upper")  # Each has several kinds.
_WITH_CHANGES = ("cfi", "rmsea")
_CRITERIA = ("logl", "aic", "bic")


def table_of_models(results: Mapping[str, AnyResult], scaled: bool | None = None) -> "DataFrame":
    """The table of a `Comparison`, for models that are already in order."""
    tests = [result.test() for result in results.values()]
    neighbours = list(pairwise(results.values()))
    steps = [_no_step(""), *(_step(*pair, scaled) for pair in neighbours)]
    indices = [result.fit_indices() for result in results.values()]
    is_plain = all(test.method == "chisq" for test in tests)

    def index(name: str) -> list[float]:
        return [values.get(name, math.nan) for values in indices]

    to_report = {name: index(name if is_plain else f"{name}_robust") for name in _INDICES}
    table = frame(
        {
            "model": list(results),
            "statistic": [test.statistic for test in tests],
            "df": [result.df for result in results.values()],
            "pvalue": [test.pvalue for test in tests],
            "cfi": to_report.pop("cfi"),
            "rmsea": to_report.pop("rmsea"),
            "diff": [step.statistic for step in steps],
            "diff_df": [step.df if step.method else math.nan for step in steps],
            "diff_pvalue": [step.pvalue for step in steps],
            "status": [result.status for result in results.values()],
            **to_report,
            "srmr": index("srmr"),
        }
    )
    suffixes = ["_robust"]
    if any("cfi_scaled" in values for values in indices):
        suffixes.insert(0, "_scaled")
    table = table.assign(**{name + end: index(name + end) for end in suffixes for name in _INDICES})
    are_regular = [False, *(a.is_regular and b.is_regular for a, b in neighbours)]
    for name in (*(name + end for end in ("", *suffixes) for name in _WITH_CHANGES), "srmr"):
        table[f"delta_{name}"] = table[name].diff().where(are_regular)
    table["npar"] = index("npar")
    if any(test.resamples for test in tests):
        table["resamples"] = [test.resamples for test in tests]
    notes = [step.note for step in steps]
    if any("aic" in values for values in indices):
        fits = (record_of(single_fits(result)[0]).fitted for result in results.values())
        if len({frozenset(fit.structure.table.fixed_predictors) for fit in fits}) == 1:
            table = table.assign(**{name: index(name) for name in _CRITERIA})
        else:
            notes[0] = (
                "The models' likelihoods are conditional on different predictors, so AIC and BIC "
                "cannot be compared and are left out."
            )
    return table.assign(
        test=["" if math.isnan(test.statistic) else test.method for test in tests],
        diff_test=[step.method for step in steps],
        note=notes,
    )


def _no_step(reason: str) -> ChiSquareTest:
    """What stands in a table for a difference test that does not exist."""
    return ChiSquareTest(math.nan, 0, math.nan, "", note=reason)


def _step(previous: AnyResult, result: AnyResult, scaled: bool | None) -> ChiSquareTest:
    """A model's test against the one before it, or the reason why there is none."""
    try:
        return difference_of(previous, result, scaled)
    except OptionError as error:
        return _no_step(f"There is no test against the model above. {error}")
