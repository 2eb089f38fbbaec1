"""The invariance table, across groups and over time."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import (
    HERE,
    THREE,
    close,
    draw,
    factor_cov,
    factor_text,
    heavy_tailed,
    read_data,
    reference,
    row,
)

from torchsem import DataError, OptionError, SpecError, measurement_invariance

SECOND_ORDER = THREE + "\ng =~ f1 + f2 + f3"
PANEL = read_data("occasions.csv")  # Items a to d at three occasions; only c3's intercept drifts.
FOUR_CATEGORIES = (-0.705, 0.105, 0.905)


def panel_text(*times):
    return "\n".join(f"f{t} =~ a{t} + b{t} + c{t} + d{t}" for t in times)


def over_time(times, data=PANEL, extra="", **options):
    options = {"occasions": [f"f{t}" for t in times], "estimator": "ml", **options}
    return measurement_invariance(panel_text(*times) + extra, data, **options)


def cut(*thresholds):
    return PANEL.assign(**{x: np.searchsorted(thresholds, PANEL[x]) for x in PANEL.columns[1:]})


def check_against_semtools(found, case):
    for column, wanted in reference("invariance")[case].items():
        close(list(found.table[column][-len(wanted) :]), wanted, 1e-4)
        if f"delta_{column}" in found.table:
            close(list(found.table[f"delta_{column}"][1:]), np.diff(wanted), 1e-6)


def largest_score_test(result, op):
    return result.score_tests().query("op == @op").iloc[0]


def test_the_invariance_table(holzinger):
    found = measurement_invariance(THREE, holzinger, "school", estimator="ml")
    table = found.table.set_index("model")
    expected = {n: reference(f"groups_{n}")["ml"]["fit"]["chisq"] for n in ("configural", "scalar")}
    expected["strict"] = reference("lavaan")["cases"]["strict"]["indices"]["chisq"]
    close(list(table.statistic[list(expected)]), list(expected.values()), 1e-5)
    close(list(table["diff"][1:]), list(table.statistic.diff()[1:]), 1e-8)
    assert list(table.df) == [48, 54, 60, 69] and "metric" in repr(found)
    scaled = measurement_invariance(THREE, holzinger, "school").table
    assert scaled.diff_pvalue[1] > 0.05 > scaled.diff_pvalue[2]


def test_a_second_order_factor_keeps_mean_zero(holzinger):
    found = measurement_invariance(SECOND_ORDER, holzinger, "school", estimator="ml")
    assert set(found.table.status) == {"converged"} and found.table.diff_df[2] == 6
    table = found.results["scalar"].estimates()
    assert row(table, "g ~1", 2).est == 0 and row(table, "f2 ~1", 2).z > 4
    assert "The mean of g is 0 in every group" in found.results["scalar"].summary()


@pytest.mark.parametrize("odd", range(3))
def test_among_three_groups_the_odd_one_is_named(odd):
    x, group = draw(factor_cov(5, 1), 3000), torch.arange(3000) % 3
    x[group == odd, 2] += 0.4
    found = measurement_invariance(factor_text(5, 1), x, group)
    assert found.table.suspect[2] == f"x3 ~ 1 [{odd}]"


def test_ml_with_robust_errors_is_robust_throughout():
    """In heavy tails, normal theory overstates every statistic by about the same factor."""
    x, group = heavy_tailed(factor_cov(3, 3), 20_000, df=9), torch.arange(20_000) % 2
    normal, robust = (
        measurement_invariance(THREE, x, group, estimator="ml", se=se)
        for se in ("normal", "sandwich")
    )
    close(list(normal.table.statistic / robust.table.statistic), 7 / 5, 0.06)
    for method, column in (("modification_indices", "mi"), ("score_tests", "statistic")):
        a, b = (getattr(found.results["metric"], method)()[column] for found in (normal, robust))
        close(a.sum() / b.sum(), 7 / 5, 0.1)


@pytest.mark.slow
def test_ordered_items_have_a_level_of_thresholds():
    """Without exemptions the steps would have 8, 3, 3 and 4 degrees of freedom."""
    data = pd.read_csv(HERE / "reference" / "lavaan_calls" / "data" / "likert.csv")
    text, options = "f =~ u1 + u2 + u3 + u4", {"ordered": True, "estimator": "dwls"}
    partial = ["u2 ~ 1", "u3 | t2", "f =~ u4", "u1 ~~ u1"]
    table = measurement_invariance(text, data, "g", group_partial=partial, **options).table
    assert list(table.model) == ["configural", "thresholds", "metric", "scalar", "strict"]
    assert list(table.diff_df[1:]) == [7, 2, 2, 3]
    binary = measurement_invariance(text, data.assign(u1=1 * (data.u1 > 3)), "g", **options)
    assert list(binary.table.model) == ["configural", "scalar", "strict"]


@pytest.mark.parametrize(
    ("case", "times", "options"),
    [
        ("time", (1, 2, 3), {}),
        ("time", (1, 2, 3), {"std_lv": True}),
        ("time_mlm", (1, 2, 3), {"estimator": "MLM"}),
        ("time_and_groups", (2, 3), {"group": "arm"}),
    ],
)
def test_invariance_over_time_is_semtools(case, times, options):
    found = over_time(times, **options)
    check_against_semtools(found, case)
    # Of two occasions, either may be called the odd one.
    assert found.table.suspect[2].startswith("c3 ~ 1" if len(times) > 2 else ("c2 ~ 1", "c3 ~ 1"))


def test_over_time_with_dropouts():
    data = PANEL.copy()
    data.loc[data.a1 > 0.8, ["a3", "b3", "c3", "d3"]] = np.nan
    check_against_semtools(over_time((1, 3), data, missing="fiml"), "time_fiml")


def test_ordered_items_over_time_are_semtools():
    found = over_time((2, 3), cut(*FOUR_CATEGORIES), ordered=True, estimator="WLSMV")
    check_against_semtools(found, "time_ordered")
    assert found.table.suspect[3] == "c3 ~ 1"
    assert largest_score_test(found.results["scalar"], "~1").lhs == "c3"


def test_binary_items_over_time_are_semtools():
    found = over_time((1, 2), cut(0.105), ordered=True, estimator="WLSMV")
    check_against_semtools(found, "time_binary")
    assert list(found.results) == ["configural", "scalar", "strict"]


def test_scaled_and_robust_indices_have_their_own_names():
    found = measurement_invariance(panel_text(3), PANEL, "arm", estimator="MLR")
    check_against_semtools(found, "groups_mlr")
    assert list(found.table.cfi) == list(found.table.cfi_robust)
    assert "Robust fit indices" in repr(found) and "Scaled fit indices" in repr(found)
    for kind, indices in (("robust", "auto"), ("scaled", "scaled")):
        wanted = [f"{x:.3f}" for x in found.table[f"tli_{kind}"]]
        assert list(found.formatted(indices)[f"TLI ({kind})"]) == wanted
    with pytest.raises(OptionError, match="plain"):
        found.formatted("plain")


def test_the_suspect_among_ordered_items_has_a_score_test():
    data = cut(*FOUR_CATEGORIES)
    data["b3"] = np.searchsorted(FOUR_CATEGORIES, PANEL.b3 + 0.6 * (PANEL.arm == "treated"))
    found = measurement_invariance(panel_text(3), data, "arm", ordered=True, estimator="WLSMV")
    check_against_semtools(found, "groups_ordered")
    assert found.table.suspect[3] == "b3 ~ 1"
    assert largest_score_test(found.results["scalar"], "~1").lhs == "b3"
    assert (found.results["strict"].score_tests().op == "~~").sum() == 4


def test_a_constraint_of_the_model_syntax_is_never_the_suspect():
    treated = PANEL.arm == "treated"
    data = PANEL.assign(b1=3 * PANEL.b1, d1=PANEL.d1 * (1 + treated / 2))
    found = measurement_invariance("f =~ a1 + x*b1 + x*c1 + d1", data, "arm", estimator="ml")
    assert largest_score_test(found.results["metric"], "=~").rhs != "d1"
    assert found.table.suspect[1] == "f =~ d1"


def test_a_marker_that_changes_is_named_and_can_be_freed():
    """With all its parameters free, an item's unit at one occasion cannot matter."""
    rescaled = PANEL.assign(a3=2 * PANEL.a3)
    assert over_time((1, 3), rescaled).table.suspect[1] == "f3 =~ a3"
    partial = ["f3 =~ a3", "a3 ~ 1", "a3 ~~ a3", "c3 ~ 1"]
    found, wanted = (over_time((1, 3), data, partial=partial).table for data in (rescaled, PANEL))
    close(list(found.statistic), list(wanted.statistic), 1e-5)
    assert list(found.diff_df[1:]) == [2, 1, 3]


def test_several_repeated_factors_and_a_residual_covariance_that_is_left_out():
    text, data = factor_text(2, 4) + "; x1 ~~ 0*x3", draw(factor_cov(2, 4, 0.5), 5000)
    occasions = {"first": ["f1", "f2"], "second": ["f3", "f4"]}
    found = measurement_invariance(text, data, occasions=occasions, estimator="ml")
    assert list(found.table.df) == [11, 13, 15, 19] and found.table.pvalue.min() > 0.001
    assert found.repeated_items == (("x1", "x3"), ("x2", "x4"), ("x5", "x7"), ("x6", "x8"))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"occasions": None}, OptionError, "group= to compare groups, or occasions="),
        ({"occasions": "f1"}, OptionError, "two or more occasions"),
        ({"occasions": ["f1", "f3"]}, SpecError, "'f3', which is not a factor"),
        ({"extra": " + a3"}, SpecError, "f1 has 4, f2 has 5"),
        ({"extra": " + a3; f1 =~ a3"}, SpecError, "a3 are not matched"),
        ({"extra": "; f2 ~~ 1*f2"}, SpecError, "'f2 ~~ f2', which invariance over time sets"),
        ({"partial": "a1 ~~ b1"}, SpecError, "partial= names a1 ~~ b1"),
        ({"standardize": True}, OptionError, "z-scores"),
        ({"ordered": ["a1"]}, OptionError, "only some are ordered"),
        (
            {"ordered": True, "estimator": "dwls", "data": cut(0.1).eval("a2 = 2 * a2")},
            DataError,
            "a1 has 0, 1; a2 has 0, 2",
        ),
    ],
)
def test_what_cannot_be_compared_over_time_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        over_time((1, 2), **options)


def test_the_printed_table_has_no_p_value_of_zero_and_escapes_names():
    data = PANEL.rename(columns={"c3": "<c>"})
    text = panel_text(1, 3).replace("c3", "`<c>`")
    found = measurement_invariance(text, data, occasions=["f1", "f3"], estimator="auto")
    assert list(found.formatted().loc[2, ["p", "p (Δχ²)"]]) == ["< 0.001"] * 2
    assert "< 0.001" in repr(found) and repr(found).isascii()
    page = found._repr_html_()
    assert "&lt;c&gt; ~ 1" in page and "<c>" not in page and "&lt; 0.001" in page
