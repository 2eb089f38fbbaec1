"""`compare`: a test between two results."""

from torchsem._inference.comparison import difference_test
from torchsem._inference.tests import ChiSquareTest
from torchsem._notes import check_choice, warn
from torchsem._results.result import SEMResult
from torchsem.errors import BoundaryWarning, OptionError


def compare(a: SEMResult, b: SEMResult, *, scaled: bool | None = None) -> ChiSquareTest:
    """Test the more restricted of two nested fits against the other, in either order.

    Args:
        scaled: Whether to scale the difference so that it is χ² on average. By default it is
            scaled, except for ML, FIML and GLS fits with normal-theory standard errors.

    Raises:
        DataError: The fits are to different data.
        OptionError: They differ in estimator, are not nested, or did not both converge.
    """
    check_choice("scaled", scaled, (None, True, False))
    for result in (a, b):
        if not isinstance(result, SEMResult):
            raise OptionError(f"compare takes two results of fit, not {type(result).__name__}.")
        result._require_regular("difference test")
    if scaled is None and (a._is_robust or b._is_robust):
        scaled = True
    with a._computing():
        test = difference_test(a._fit, b._fit, scaled)
    if any(note.flag == "boundary" for result in (a, b) for note in result._notes):
        warn("A solution is on a bound, so the difference may not be chi-square.", BoundaryWarning)
    return test
