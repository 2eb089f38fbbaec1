"""What `group_equal` ties."""

import pytest
from cases import (
    ITEMS,
    THREE,
    close,
    fit_case,
    row,
)

from torchsem import (
    SEMModule,
)

SCHOOLS = ["Pasteur", "Grant-White"]
SCALAR = {"groups": SCHOOLS, "group_equal": ["loadings", "intercepts"]}
SECOND_ORDER = THREE + "\ng =~ f1 + f2 + f3"


def test_standardising_keeps_differences_between_groups(holzinger):
    model, x = (
        SEMModule(THREE, groups=SCHOOLS, group_equal=["loadings", "intercepts"]),
        holzinger[ITEMS],
    )
    by_hand = model.fit((x - x.mean()) / x.std(ddof=0), group=holzinger.school)
    close(model.fit(holzinger, group="school", standardize=True).theta, by_hand.theta, 1e-7)
    assert row(by_hand.estimates(), "f2 ~1", group=2).z > 4


def test_variance_identification_frees_later_groups_variances(holzinger):
    marker, variance = (
        fit_case("groups_scalar", identification=rule)[1] for rule in ("marker", "variance")
    )
    assert marker.df == variance.df
    close(marker.implied_cov, variance.implied_cov, 1e-6)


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


def test_fixing_a_lower_intercept_frees_the_second_order_mean(holzinger):
    plain, moved = (
        SEMModule(SECOND_ORDER + extra, **SCALAR).fit(holzinger, group="school")
        for extra in ("", "\nf2 ~ 0*1")
    )
    close(moved.implied_mean, plain.implied_mean, 1e-6)
    assert moved.df == plain.df and row(moved.estimates(), "g ~1", 2).est > 0.1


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
