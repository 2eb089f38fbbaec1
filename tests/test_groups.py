"""What `group_equal` ties, and what a failed step of invariance shows."""

import pytest
from cases import THREE, close, row

from torchsem import SEMModule, measurement_invariance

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
    test = model.fit(holzinger, group="school", estimator="ml").test()
    assert (test.statistic, test.df) == (pytest.approx(chisq, abs=1e-4), df)


def test_a_second_order_factor_keeps_mean_zero(holzinger):
    found = measurement_invariance(SECOND_ORDER, holzinger, "school", estimator="ml")
    assert set(found.table.status) == {"converged"} and found.table.diff_df[2] == 6
    table = found.results["scalar"].estimates()
    assert row(table, "g ~1", 2).est == 0 and row(table, "f2 ~1", 2).z > 4


def test_fixing_a_lower_intercept_frees_the_second_order_mean(holzinger):
    plain, moved = (
        SEMModule(SECOND_ORDER + extra, **SCALAR).fit(holzinger, group="school")
        for extra in ("", "\nf2 ~ 0*1")
    )
    close(moved.implied_mean, plain.implied_mean, 1e-6)
    assert moved.df == plain.df and row(moved.estimates(), "g ~1", 2).est > 0.1
