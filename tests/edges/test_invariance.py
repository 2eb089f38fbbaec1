"""The invariance table."""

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
    reference,
    row,
)

from torchsem import (
    measurement_invariance,
)

SECOND_ORDER = THREE + "\ng =~ f1 + f2 + f3"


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


@pytest.mark.parametrize(
    ("partial", "df"),
    [
        ([], [38, 54, 60, 66, 74]),
        (["u2 ~ 1", "u3 | t2", "f =~ u4", "u5 ~~ u5"], [38, 53, 58, 63, 70]),
    ],
)
def test_ordered_items_have_a_level_of_thresholds(partial, df):
    data = pd.read_csv(HERE / "reference" / "lavaan_calls" / "data" / "likert.csv")
    text = "f =~ u1 + u2 + u3 + u4; h =~ u5 + u6 + u7 + u8"
    options = {"ordered": True, "estimator": "dwls", "group_partial": partial}
    table = measurement_invariance(text, data, "g", **options).table
    assert list(table.model) == ["configural", "thresholds", "metric", "scalar", "strict"]
    assert list(table.df) == df
    if not partial:
        lavaans = [40.824, 55.521, 58.572, 70.719, 81.945]
        assert list(table.statistic) == pytest.approx(lavaans, abs=2e-3)
        binary = measurement_invariance(text, data.assign(u1=1 * (data.u1 > 3)), "g", **options)
        assert list(binary.table.model) == ["configural", "scalar", "strict"]
