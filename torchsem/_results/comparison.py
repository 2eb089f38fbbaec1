"""`compare`: the chi-square difference test between the fits of two nested models."""

from dataclasses import replace

from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.comparison import difference_test, residual_difference_test
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.hypotheses.pooled import d2_test
from torchsem._inference.likelihood.comparison import likelihood_ratio_test
from torchsem._notes import check_choice, warn
from torchsem._results.pooled import PooledResult
from torchsem._results.result import SEMResult, record_of
from torchsem.errors import BoundaryWarning, OptionError


def compare(
    a: SEMResult | PooledResult, b: SEMResult | PooledResult, *, scaled: bool | None = None
) -> ChiSquareTest:
    """Test the more restricted of two nested fits against the other, in either order.

    Fits that have a likelihood and no saturated model get the likelihood-ratio test.
    Two pooled results are compared in each imputation, and the tests are pooled by D2
    (Li, Meng, Raghunathan and Rubin, 1991).

    Args:
        scaled: By default the test is of the same kind as `test()`: the residual test for BW,
            and for ML a difference that is scaled if the standard errors are robust. Two fits
            with scaled and shifted tests, as under WLSMV, get a difference of that kind. True or
            False asks for the difference in the estimator's own statistic, scaled or not.

    Raises:
        DataError: The fits are to different data.
        OptionError: They differ in estimator, are not nested, or did not both converge.
    """
    check_choice("scaled", scaled, (None, True, False))
    if isinstance(a, PooledResult) and isinstance(b, PooledResult):
        if len(a.results) != len(b.results):
            raise OptionError("The two pooled results must come from the same imputations.")
        pairs = zip(a.results, b.results, strict=True)
        return d2_test([compare(*pair, scaled=scaled) for pair in pairs])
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
            tests = {
                record.default_test if record.chosen_test == "auto" else record.chosen_test
                for record in records
            }
            test = difference_test(first, second, is_scaled, tests == {"scaled_shifted"})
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
