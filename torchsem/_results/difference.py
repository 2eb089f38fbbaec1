"""The difference test of two nested results, single or pooled."""

from collections.abc import Sequence
from dataclasses import replace

from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.comparison import (
    difference_test,
    residual_difference_test,
)
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.hypotheses.pooled import d2_test
from torchsem._inference.likelihood.comparison import (
    likelihood_ratio_test,
)
from torchsem._notes import warn
from torchsem._results.pooled import PooledResult
from torchsem._results.result import SEMResult, record_of
from torchsem.errors import BoundaryWarning, OptionError

AnyResult = SEMResult | PooledResult


def single_fits(result: AnyResult) -> Sequence[SEMResult]:
    """The one fit, or the fit to each imputation."""
    return result.results if isinstance(result, PooledResult) else (result,)


def by_imputation(a: AnyResult, b: AnyResult) -> list[tuple[SEMResult, SEMResult]]:
    """The two results' fits in pairs: one pair, or one for each imputation."""
    if len(single_fits(a)) != len(single_fits(b)):
        raise OptionError("The two pooled results must come from the same imputations.")
    return list(zip(single_fits(a), single_fits(b), strict=True))


def difference_of(a: AnyResult, b: AnyResult, scaled: bool | None) -> ChiSquareTest:
    """The test of the more restricted of two nested fits against the other."""
    if isinstance(a, PooledResult) and isinstance(b, PooledResult):
        tests = [difference_of(*pair, scaled) for pair in by_imputation(a, b)]
        return replace(d2_test(tests), note=tests[0].note)
    if not (isinstance(a, SEMResult) and isinstance(b, SEMResult)):
        kinds = " and ".join(type(result).__name__ for result in (a, b))
        raise OptionError(f"compare takes two results of fit, or two of pool, not {kinds}.")
    records = record_of(a), record_of(b)
    for record in records:
        record.require_regular("difference test")
    fits = [record.fitted for record in records]
    first, second = fits
    with records[0].computing():
        default_tests = {record.default_test for record in records}
        is_scaled = default_tests != {"chisq"} if scaled is None else bool(scaled)
        if not (isinstance(first, Fitted) and isinstance(second, Fitted)):
            test = likelihood_ratio_test(first, second, is_scaled)
        elif scaled is None and "residual" in default_tests:
            test = residual_difference_test(first, second)
        else:
            methods = {
                record.default_test if record.chosen_test == "auto" else record.chosen_test
                for record in records
            }
            test = difference_test(first, second, is_scaled, methods == {"scaled_shifted"})
    if any(note.flag == "boundary" for record in records for note in record.remarks):
        warn(
            "A solution is on a bound, so the difference may not be chi-square.",
            BoundaryWarning,
            "comparison_on_boundary",
        )
    larger, restricted = sorted(fits, key=lambda fit: fit.structure.table.df)
    return replace(
        test, note=test.note or larger.observation.note_on_comparison(restricted.structure.table)
    )
