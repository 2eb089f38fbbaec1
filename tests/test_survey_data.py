"""Groups, missing values and ordered items, beyond the reference cases."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import (
    ITEMS,
    THREE,
    close,
    draw,
    factor_cov,
    factor_text,
    fit_case,
    generator,
    read_data,
    reference,
    row,
)
from scipy import stats

from benchmarks.validation import simulate
from torchsem import (
    DataError,
    DataWarning,
    OptionError,
    SEMModule,
    SEMWarning,
    measurement_invariance,
)

SCHOOLS = ["Pasteur", "Grant-White"]
TEXT, COV = factor_text(3, 2), factor_cov(3, 2)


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


def test_faults_in_groups(holzinger):
    model = SEMModule(THREE, groups=SCHOOLS)
    with pytest.raises(DataError, match="'Other' is not in groups"):
        model.fit(
            holzinger.assign(school=holzinger.school.mask(holzinger.index == 3, "Other")),
            group="school",
        )
    with pytest.raises(DataError, match="Too few rows in the group 'Grant-White'"):
        model.fit(holzinger[:157], group="school")
    with pytest.raises(DataError, match="too few"):
        model.fit(holzinger[:161], group="school", estimator="ml")
    with pytest.raises(DataError, match="group="):
        model.fit(holzinger)
    with pytest.raises(OptionError, match="loadings"):
        SEMModule(THREE, groups=SCHOOLS, group_equal=["loading"])


def test_two_stage_without_gaps_is_the_ordinary_fit(holzinger):
    plain, staged = (SEMModule(THREE).fit(holzinger, missing=m) for m in ("listwise", "two_stage"))
    close(staged.theta, plain.theta, 1e-6)
    close(staged.vcov, plain.vcov, 1e-7)
    close(staged.test().statistic, plain.test().statistic, 1e-4)
    close(staged.fit_indices()["cfi"], plain.fit_indices()["cfi"], 1e-6)


def test_two_stage_removes_the_bias_of_listwise_deletion():
    x = draw(COV, 40_000)
    x[x[:, 2] > 0, 3], x[x[:, 5] < -0.5, 0] = torch.nan, torch.nan
    with pytest.warns(DataWarning, match="Dropped"):
        listwise = SEMModule(TEXT).fit(x)
    staged = SEMModule(TEXT).fit(x, missing="two_stage")
    assert (listwise.implied_cov - COV).abs().max() > 0.3
    close(staged.implied_cov, COV, 0.04)
    assert staged.n == 40_000 and staged.test().pvalue > 0.001


def test_two_stage_errors_are_the_jackknifes():
    x, model = draw(COV, 150)[:, :4], SEMModule("f =~ x1 + x2 + x3; x4 ~ f")
    x[x[:, 2] > 0.5, 0] = torch.nan
    found = model.fit(x, missing="two_stage", se="huber_white").se
    left_out = torch.stack(
        [
            model.fit(x[torch.arange(150) != i], missing="two_stage", se=None).theta
            for i in range(150)
        ]
    )
    close(found / (149 * left_out.var(0, correction=0)).sqrt(), 1, 0.15)


def test_groups_with_two_stage():
    data, model = read_data("holzinger_missing.csv"), SEMModule(THREE, groups=SCHOOLS)
    together = model.fit(data, group="school", missing="two_stage")
    alone = SEMModule(THREE, means=True).fit(data[data.school == SCHOOLS[1]], missing="two_stage")
    close(together.se[len(alone.se) :], alone.se, 1e-6)
    assert "Scaling" in together.summary()


def test_variables_never_observed_together(holzinger):
    holzinger.loc[:150, "x1"], holzinger.loc[151:, "x5"] = np.nan, np.nan
    with pytest.raises(DataError, match="x1 and x5 are never observed together"):
        SEMModule(THREE).fit(holzinger, missing="two_stage")


def cut(x, *thresholds):
    return torch.bucketize(x.contiguous(), torch.tensor(thresholds, dtype=x.dtype)).double()


@pytest.mark.parametrize("estimator", ["bw", "bw_scaled", "dwls", "uls"])
def test_binary_ordinal_and_continuous_items_together(estimator):
    x = draw(COV, 60_000)
    x[:, :2], x[:, 3:5] = cut(x[:, :2], 0.4), cut(x[:, 3:5], -1, 0, 1.5)
    model = SEMModule(TEXT, ordered=["x1", "x2", "x4", "x5"])
    result = model.fit(x, estimator=estimator)
    close(result.implied_cov, COV, 0.03)
    table = result.estimates()
    close(list(table.est[table.op == "|"]), [0.4, 0.4, -1, 0, 1.5, -1, 0, 1.5], 0.03)
    assert result.test().pvalue > 0.001 and "Thresholds" in result.summary()
    close(model.sample(60_000, generator(1)).mean(0), x.mean(0), 0.02)


def test_a_tetrachoric_correlation_reproduces_its_table():
    x = cut(draw(COV, 500)[:, :2], 0.3)
    result = SEMModule("x1 ~~ x2", ordered=True).fit(x, estimator="dwls")
    chance = stats.multivariate_normal(cov=result.implied_cov.numpy()).cdf(result.theta[1:].numpy())
    close(chance, (x.sum(1) == 0).double().mean(), 1e-5)


def test_ordered_categoricals_are_read_in_their_order():
    data, words = read_data("likert.csv"), ["never", "rarely", "at times", "often", "always"]
    labelled = data.assign(
        u1=pd.Categorical.from_codes(data.u1 - data.u1.min(), words, ordered=True)
    )
    model = SEMModule("f =~ u1 + u2 + u3", ordered=True)
    close(model.fit(labelled).theta, model.fit(data).theta, 1e-12)


def test_empty_cells_and_an_indefinite_matrix_are_reported():
    x = cut(draw(factor_cov(6, 2, 0.6), 30), 0.6)
    for estimator in ("bw", "dwls"):
        with pytest.warns(SEMWarning):
            result = SEMModule(factor_text(6, 2), ordered=True).fit(x, estimator=estimator)
        assert result.converged and {"empty_cell", "indefinite_data"} <= set(
            result.status.split(", ")
        )
        assert "indefinite" in result.summary()


@pytest.mark.parametrize("estimator", ["bw", "dwls"])
def test_an_ordered_items_residual_variance_is_bounded(estimator):
    cov = torch.tensor([[1, 0.8, 0.7], [0.8, 1, 0.4], [0.7, 0.4, 1]], dtype=torch.float64)
    x, text = cut(draw(cov, 2000), -0.5, 0.5), "f =~ x1 + x2 + x3"
    with pytest.warns(SEMWarning, match="x1 ~~ x1 is zero"):
        bounded = SEMModule(text, ordered=True).fit(x, estimator=estimator)
    with warnings.catch_warnings(action="ignore"):  # The same bound, written into the model.
        pinned = SEMModule(text + "; f ~~ 1*f", None, "marker", False, ordered=True).fit(
            x, estimator=estimator
        )
    assert bounded.status == "boundary"
    close(bounded.implied_cov, pinned.implied_cov, 1e-6)
    close(bounded.loss, pinned.loss, 1e-8)


def test_combinations_that_are_not_supported():
    model, data = SEMModule("f =~ u1 + u2 + u3", ordered=True), read_data("likert.csv")
    for options in ({"estimator": "ml"}, {"missing": "two_stage"}, {"se": "normal"}):
        with pytest.raises(OptionError):
            model.fit(data, **options)
    for call in (model.loss, model.scores):
        with pytest.raises(OptionError, match=r"[Oo]rdered"):
            call(data)


def test_a_small_run_of_the_coverage_simulations():
    with warnings.catch_warnings(action="ignore"):
        found = simulate(60, (800,)).set_index("design")
    listwise = found.loc["missing, listwise"]
    assert found.drop(listwise.name).coverage.between(0.92, 0.98).all() and listwise.coverage < 0.7


@pytest.mark.parametrize("se", ["normal", "huber_white"])
def test_fiml_without_a_mean_structure_still_estimates_the_means(holzinger, se):
    holzinger.loc[holzinger.x4 > 3, ["x5", "x6"]] = np.nan
    without, with_means = (
        SEMModule(THREE, means=means).fit(holzinger, estimator="ml", missing="fiml", se=se)
        for means in (False, True)
    )
    count = len(without.theta)
    close(without.test("chisq").statistic, with_means.test("chisq").statistic, 1e-6)
    close(without.fit_indices()["cfi"], with_means.fit_indices()["cfi"], 1e-8)
    close(without.vcov, with_means.vcov[:count, :count], 1e-7)
