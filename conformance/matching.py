"""Deliberate differences that the comparison removes, by asking lavaan for torchsem's definition.

Each has a row in docs/conformance.md. Those that cannot be removed are in deliberate.py.
"""

from collections.abc import Callable
from itertools import product

from conformance.case import Case

OUTLIER_DEVIATIONS = 3  # within this, a row's likelihood stays above lavaan's floor


def free_predictors(case: Case) -> None:
    """`group_equal` leaves observed predictors alone; with `fixed.x = FALSE` lavaan ties them."""
    # In both programs, a predictor whose covariance the text names is modelled like any variable.
    named = {word for line in case.model.lines if "~~" in line for word in line.split()}
    names = [name for name in case.model.predictors if name not in named]
    if "group.equal" in case.lavaan and names:
        moments = [f"{x} ~ 1" for x in names] + [f"{a} ~~ {b}" for a, b in product(names, names)]
        case.lavaan["group.partial"] = case.lavaan.get("group.partial", []) + moments


def higher_order_mean(case: Case) -> None:
    """lavaan frees the mean of a factor of factors too, and its model is then not identified."""
    if case.has("equal_intercepts"):
        factors = case.model.factors
        higher = [name for name in factors if set(factors[name]) <= set(factors)]
        case.lavaan_lines += [f"{name} ~ 0*1" for name in higher]


def saturated_information(case: Case) -> None:
    """FIML's scaled test and score statistics use the saturated fit's observed information."""
    if case.has("fiml"):
        case.lavaan["observed.information"] = ["hessian", "h1"]
        case.lavaan["h1.information"] = ["structured", "unstructured"]
        case.lavaan_steps["information"] = "observed"


def second_stage_weight(case: Case) -> None:
    """The second stage weights at Σ(θ̂), as ML does; lavaan's weights at the saturated moments."""
    if case.has("two_stage"):
        robust = case.has("se_sandwich")
        case.lavaan_steps["first_stage"] = "robust.two.stage" if robust else "two.stage"
        case.lavaan["se"] = "robust.sem"


def polyserial_outliers(case: Case) -> None:
    """lavaan leaves rows of likelihood below 1.5e-8 out of a polyserial correlation."""
    if case.has("some_ordered"):
        for name in set(case.model.observed) - {*case.build["ordered"], *case.model.binary}:
            values = case.data[name]
            reach = OUTLIER_DEVIATIONS * values.std()
            case.data[name] = values.clip(values.mean() - reach, values.mean() + reach)


MATCHES: tuple[Callable[[Case], None], ...] = (
    free_predictors,
    higher_order_mean,
    saturated_information,
    second_stage_weight,
    polyserial_outliers,
)
