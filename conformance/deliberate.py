"""Where torchsem differs from lavaan on purpose, and lavaan cannot be asked to match.

A rule says whether it explains one differing number, and its docstring gives the reason. Each has
a row in docs/conformance.md.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

from conformance.expected import Expected
from conformance.tolerance import is_close
from conformance.torchsem_answers import OUTPUTS, Fit

CHANGES = ("epc", "sepc_all", "score_test_epc")
SCORE_STATISTICS = ("mi", "score_tests")


class Difference(NamedTuple):
    """`ours` is None if torchsem lacks the key, and `theirs` if lavaan lacks it or gives NA."""

    output: str
    key: str
    ours: float | None
    theirs: float | None


def _group_sizes(fit: Fit) -> list[int]:
    complete = fit.case.data.dropna()
    return list(complete.groupby("g").size()) if fit.case.groups else [len(complete)]


def _share_gap(fit: Fit) -> float:
    """The largest relative gap between a group's share of n and its share of n − G."""
    sizes = _group_sizes(fit)
    n = sum(sizes)
    return max(abs(size / n * (n - len(sizes)) / (size - 1) - 1) for size in sizes)


def least_squares_divisor(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """lavaan weights a least-squares gradient by n − 1 and its information by n.

    That shrinks its score statistics and expected changes by (n − G)/n. For these estimators
    `lavTestScore` also gives a change the opposite sign to the one that a refit shows.
    """
    if not fit.case.has("gls", "dwls") or found.output not in CHANGES + SCORE_STATISTICS:
        return False
    if found.ours is None or found.theirs is None:
        return False
    sizes = _group_sizes(fit)
    shrunk = found.ours * (1 - len(sizes) / sum(sizes))
    sign = -1 if found.output == "score_test_epc" else 1
    return is_close(sign * shrunk, found.theirs, slack=_share_gap(fit))


def group_shares(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """A least-squares loss weights the groups by n − 1, but lavaan's errors and scaling use n."""
    if not fit.case.has("gls", "uls", "dwls") or found.ours is None or found.theirs is None:
        return False
    gap = _share_gap(fit)
    if found.output == "scaled_indices":  # They follow from the scaled statistic.
        ours, theirs = fit.indices["chisq_scaled"], lavaan["scaled_indices"]["chisq_scaled"]
        moved = theirs is not None and is_close(ours, theirs, slack=gap)
        return gap > 0 and moved and abs(found.ours - found.theirs) <= gap * max(1, found.theirs)
    is_scaled_test = found.output == "tests" and found.key.startswith("scaled")
    affected = is_scaled_test or found.output.endswith("errors")
    return affected and is_close(found.ours, found.theirs, slack=gap)


def uls_with_continuous_variables(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """Beside ordered items, ULS uses a Γ that does not take continuous variables to be normal."""
    uses_gamma = ("errors", "standardized_errors", "tests", "scaled_indices")
    return fit.case.has("uls") and fit.case.has("some_ordered") and found.output in uses_gamma


def singular_gamma(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """A binary variable's mean determines its variance, so Browne's Γ has no inverse.

    torchsem refuses the test. lavaan takes a generalised inverse and keeps the degrees of freedom.
    """
    refused = (found.output, found.key, found.ours) == ("tests", "browne_adf", None)
    return refused and bool(fit.case.model.binary) and fit.result.implied_mean is not None


def unmeasured_factor(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """A factor of factors has no Bartlett score. lavaan gives every row the factor's mean."""
    if found.output != "bartlett_scores" or found.ours is None:
        return False
    factors = fit.case.model.factors
    name = found.key.split(":")[1].split("@")[0]
    return math.isnan(found.ours) and set(factors[name]) <= set(factors)


def missing_covariate(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """Where a row lacks a covariate that acts on an item, torchsem counts its effect as error.

    lavaan scores the covariate as one more factor, and takes the shortest of many solutions.
    """
    if found.output != "bartlett_scores" or found.ours is None:
        return False
    model, row = fit.case.model, fit.case.data.loc[int(found.key.split(":")[0])]
    direct = {x for item, x in model.paths if item in model.items and x in model.predictors}
    return bool(row[list(direct)].isna().any())


def _only_the_origin_differs(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """Whether a module without means has scores that differ by the same amount in every row."""
    is_score = found.output in ("regression_scores", "bartlett_scores")
    if not is_score or fit.module.implied_mean is not None:
        return False
    ours, factor = OUTPUTS[found.output](fit), found.key.split(":")[1]
    shifts = [
        ours[key] - value
        for key, value in lavaan[found.output].items()
        if key.endswith(factor)
        and value is not None
        and not missing_covariate(found._replace(key=key), fit, lavaan)
    ]
    return all(is_close(shift, shifts[0]) for shift in shifts)


def centred_scores(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """Without means a factor's origin is arbitrary, and torchsem centres its scores.

    lavaan adds the mean that the predictors pass on to the factor.
    """
    return bool(fit.case.model.predictors) and _only_the_origin_differs(found, fit, lavaan)


def outcome_mean(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """Without means or predictors, lavaan centres an observed outcome at twice its mean."""
    model = fit.case.model
    affected = bool(model.outcomes) and not model.predictors
    return affected and _only_the_origin_differs(found, fit, lavaan)


def standardized_variance_change(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """For a fixed variance, lavaan's `sepc.all` standardises the variance and not its change."""
    lhs, op, rhs = found.key.split("@")[0].partition("~~")
    return found.output == "sepc_all" and bool(op) and lhs == rhs and found.ours is not None


def scale_factors(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """An ordered item's scale factor (`~*~`) is not a candidate."""
    return found.output in ("mi", "epc", "sepc_all") and "~*~" in found.key and found.ours is None


def negative_residual_variance(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """A negative residual variance makes R² exceed 1. torchsem gives it, and lavaan gives NA."""
    if found.output != "r_squared" or found.ours is None or found.theirs is not None:
        return False
    name, group = found.key.split("@")
    share = lavaan["standardized_estimates"].get(f"{name}~~{name}@{group}")
    return share is not None and share < 0 and is_close(found.ours, 1 - share)


def undefined_correlation(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """A residual of negative variance has no correlation. lavaan takes the variance's size."""
    cell, _, group = found.key.partition("@")
    if found.output != "sepc_all" or "~~" not in cell or found.ours is None:
        return False
    variances = (lavaan["estimates"][f"{name}~~{name}@{group}"] for name in cell.split("~~"))
    return math.isnan(found.ours) and any(value is not None and value < 0 for value in variances)


def ordered_item_means(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """An ordered item has thresholds and no sample mean, so it has no mean residual."""
    is_ordered = found.key.split("@")[0] in fit.case.build.get("ordered", ())
    return found.output.endswith("mean_residuals") and is_ordered and found.ours is None


def interval_below_one_df(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """Where tr UΓ is below 1, lavaan gives up on the scaled RMSEA's interval and reports 0."""
    if found.output != "scaled_indices" or "rmsea_ci" not in found.key or found.theirs != 0:
        return False
    test = fit.result.test("scaled")
    return found.ours is not None and not fit.case.has("dwls") and test.scaling * test.df < 1


def tiny_standardized_error(found: Difference, fit: Fit, lavaan: Expected) -> bool:
    """lavaan reports 0 where the variance is below the root of the machine's epsilon."""
    is_tiny = found.ours is not None and found.ours**2 < sys.float_info.epsilon**0.5
    return found.output == "standardized_errors" and found.theirs == 0 and is_tiny


RULES: tuple[Callable[[Difference, Fit, Expected], bool], ...] = (
    least_squares_divisor,
    group_shares,
    uls_with_continuous_variables,
    singular_gamma,
    unmeasured_factor,
    missing_covariate,
    centred_scores,
    outcome_mean,
    standardized_variance_change,
    scale_factors,
    negative_residual_variance,
    undefined_correlation,
    ordered_item_means,
    interval_below_one_df,
    tiny_standardized_error,
)
