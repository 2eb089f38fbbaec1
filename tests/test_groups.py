"""What `group_equal` ties, and what a failed step of invariance shows."""

import pytest
import torch
from cases import THREE, close, draw, factor_cov, factor_text, heavy_tailed, row

from torchsem import SEMModule, compare, measurement_invariance

SCHOOLS = ["Pasteur", "Grant-White"]
SCALAR = {"groups": SCHOOLS, "group_equal": ["loadings", "intercepts"]}
SECOND_ORDER = THREE + "\ng =~ f1 + f2 + f3"


@pytest.mark.parametrize(
    ("predictors", "words", "chisq", "df"),
    [  # From lavaan 0.6-14.
        ("ageyr", ["loadings", "intercepts"], 11.67716, 8),
        ("ageyr + sex", ["loadings", "intercepts"], 19.50952, 12),
        ("ageyr + sex", ["residuals"], 12.40926, 11),
        ("ageyr + sex; ageyr ~~ sex", ["loadings", "intercepts"], 40.46719, 14),
        ("ageyr + sex; ageyr ~~ sex", ["residuals", "residual.covariances"], 13.83922, 14),
    ],
)
def test_predictors_moments_are_tied_only_if_the_text_models_them(
    holzinger, predictors, words, chisq, df
):
    text = f"f =~ x4 + x5 + x6; f ~ {predictors}"
    model = SEMModule(text, groups=SCHOOLS, group_equal=words)
    result = model.fit(holzinger, group="school", estimator="ml")
    test = result.test()
    assert any("share moments" in note for note in result.notes) == ("~~" in text)
    assert (test.statistic, test.df) == (pytest.approx(chisq, abs=1e-4), df)


def test_a_second_order_factor_keeps_mean_zero(holzinger):
    found = measurement_invariance(SECOND_ORDER, holzinger, "school", estimator="ml")
    assert set(found.table.status) == {"converged"} and found.table.diff_df[2] == 6
    table = found.results["scalar"].estimates()
    assert row(table, "g ~1", 2).est == 0 and row(table, "f2 ~1", 2).z > 4
    assert "The mean of g is 0 in every group" in found.results["scalar"].summary()


def test_fixing_a_lower_intercept_frees_the_second_order_mean(holzinger):
    plain, moved = (
        SEMModule(SECOND_ORDER + extra, **SCALAR).fit(holzinger, group="school")
        for extra in ("", "\nf2 ~ 0*1")
    )
    close(moved.implied_mean, plain.implied_mean, 1e-6)
    assert moved.df == plain.df and row(moved.estimates(), "g ~1", 2).est > 0.1


def test_score_tests_name_the_intercepts_that_differ(holzinger):
    result = SEMModule(THREE, identification="marker", **SCALAR).fit(
        holzinger, group="school", estimator="ml"
    )
    table = result.score_tests()
    assert len(table) == 15 and list(table.lhs[:2]) == ["x3", "x7"]
    assert table.tied_to[0] == "x3 ~ 1 [Pasteur]" and set(table.df) == {1}
    close(list(table.statistic[:2]), [19.193, 15.021], 1e-3)  # From lavaan 0.6-14.
    gaps = result.residuals("mean", group="Grant-White")
    rows = holzinger[holzinger.school == "Grant-White"]
    close(gaps.residual["x3"], rows.x3.mean() - result.implied_mean[1, 2], 1e-10)
    assert gaps.standardized.abs().idxmax() == "x3"


def test_a_score_test_is_the_comparison_with_that_tie_released(holzinger):
    tied, released = (
        SEMModule(THREE, **SCALAR, group_partial=exempt).fit(holzinger, group="school")
        for exempt in ((), ["x3 ~ 1"])
    )
    found = row(tied.score_tests(), "x3 ~1", 2)
    close(found.statistic, compare(tied, released).statistic, 1e-4)
    before, after = (row(r.estimates(), "x3 ~1", 2).est for r in (tied, released))
    close(found.epc / (after - before), 1, 0.15)


@pytest.mark.parametrize("odd", range(3))
def test_among_three_groups_the_odd_one_is_named(odd):
    x, group = draw(factor_cov(5, 1), 3000), torch.arange(3000) % 3
    x[group == odd, 2] += 0.4
    found = measurement_invariance(factor_text(5, 1), x, group)
    assert found.table.suspect[2] == f"x3 ~ 1 [{odd}]"


def test_labels_and_equalities_have_score_tests(holzinger):
    text = "f =~ x4 + a*x5 + a*x6; f ~ b*x1; b == 0.2"
    table = SEMModule(text).fit(holzinger).score_tests()
    assert set(table.tied_to) == {"f =~ x5", "0.2"}
    assert SEMModule(THREE).fit(holzinger).score_tests().empty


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


@pytest.mark.parametrize("words", [[], ["regressions"]])
def test_a_note_says_when_the_order_of_groups_matters(holzinger, words):
    first, second = (
        SEMModule(
            "f =~ x4 + x5 + x6; x1 ~ f",
            groups=labels,
            group_equal=["loadings", "intercepts", *words],
        ).fit(holzinger, group="school")
        for labels in (SCHOOLS, SCHOOLS[::-1])
    )
    assert (
        (abs(first.loss - second.loss) > 1e-8)
        == any("comes first" in n for n in first.notes)
        != bool(words)
    )
