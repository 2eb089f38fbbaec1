"""Ordered items."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import (
    close,
    draw,
    factor_cov,
    factor_text,
    generator,
    read_data,
)
from scipy import stats

from torchsem import (
    DataWarning,
    OptionError,
    SEMModule,
    SEMWarning,
    compare,
    lavaan,
)
from torchsem._inference.refits import ml_refit

TEXT, COV = factor_text(3, 2), factor_cov(3, 2)


def cut(x, *thresholds):
    return torch.bucketize(x.contiguous(), torch.tensor(thresholds, dtype=x.dtype)).double()


@pytest.mark.slow_but_one_in(2)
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
    for call in (model.loss, model.log_prob):
        with pytest.raises(OptionError, match=r"[Oo]rdered"):
            call(data)


@pytest.mark.parametrize("ordered", [True, ["u1", "u3", "u6"]])
@pytest.mark.parametrize("estimator", ["bw", "dwls"])
def test_equal_weights_change_nothing(ordered, estimator):
    model = SEMModule("f =~ u1 + u2 + u3; g =~ u5 + u6 + u7", ordered=ordered)
    data = read_data("likert.csv").assign(w=1.0)
    plain, weighted = (model.fit(data, estimator=estimator, weights=w) for w in (None, "w"))
    close(weighted.theta, plain.theta, 1e-6)
    close(weighted.se, plain.se, 1e-6)


@pytest.mark.parametrize("build", [{"parameterization": "theta"}, {"conditional_x": True}])
def test_a_batch_with_theta_or_covariates_equals_its_single_fits(build):
    model = SEMModule("f =~ u1 + u2 + u3 + u4; f ~ u5", ordered=["u1", "u2", "u3"], **build)
    x = torch.tensor(read_data("likert.csv")[model.observed].to_numpy()).double().clamp(2, 4)
    batch = model.fit_batch(x.view(2, 100, 5))
    single = model.fit(x[100:])
    close(batch.theta[1], single.theta, 1e-5)
    close(batch.se[1], single.se, 1e-5)


def test_dwls_gives_a_binary_covariates_mean_its_usual_error(holzinger):
    """Products of its two scores are singular, and their pseudo-inverse would halve the error."""
    items = (holzinger[["x4", "x5", "x6"]].rank(pct=True) * 2.99) // 1
    data = items.assign(high=(holzinger.x1 > 5.5) * 1.0)
    model = SEMModule("f =~ x4 + x5 + x6; f ~ high", ordered=list(items))
    mean = model.fit(data, estimator="dwls").estimates().query("lhs == 'high' and op == '~1'")
    assert mean.se.item() == pytest.approx(data.high.std(ddof=0) / 300**0.5, 1e-6)


def test_a_missing_code_among_an_items_categories_is_in_the_summary(holzinger):
    items = (holzinger[["x4", "x5", "x6"]].rank(pct=True) * 4.99) // 1
    model = SEMModule("f =~ x4 + x5 + x6", ordered=True)
    with pytest.warns(DataWarning, match="'x5' holds -99, far from the rest"):
        assert "-99" in model.fit(items.assign(x5=items.x5.mask(items.index < 9, -99))).summary()
    assert model.fit(items + 95).status == "converged"  # Here 99 is a rating like the others.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_few_binary_rows_reach_their_bound_and_their_tests_refit_quickly():
    """Unbounded, a loading runs off. The test's refit must reach the minimum that defines it."""
    for x in (draw(factor_cov(3, 3), 6 * 100) > 0.25).double().split(100):
        result = SEMModule(factor_text(3, 3), ordered=True).fit(x)
        assert result.converged and result.iterations < 60
        if not result._record.fitted.sample.is_singular:
            assert ml_refit(result._record.fitted).theta.ne(result.theta).any()


def test_the_difference_of_two_wlsmv_fits_is_lavaans():
    tied = "f =~ u1 + a*u2 + a*u3 + a*u4; g =~ u5 + b*u6 + b*u7 + b*u8"
    texts = tied.replace("a*", "").replace("b*", ""), tied
    test = compare(*(lavaan.cfa(text, read_data("likert.csv"), ordered=True) for text in texts))
    assert test.method == "scaled_shifted_difference" and test.df == 4
    close(test.statistic, 4.92762512, 1e-3)


@pytest.mark.parametrize("categories", [3, 10])
def test_with_equal_thresholds_the_robust_cfi_is_that_of_the_uncut_items(categories):
    rows, group = draw(factor_cov(6, 1), 10_000), np.arange(10_000) // 5000
    rows[5000:, 2] += 0.4
    data, text = (
        pd.DataFrame(rows.numpy(), columns=[f"x{k}" for k in range(1, 7)]),
        factor_text(6, 1),
    )
    cut = data.apply(lambda column: pd.qcut(column, categories, labels=False))
    uncut, ordinal = (
        lavaan.cfa(text, x.assign(g=group), group="g", group_equal=["loadings", word], ordered=how)
        for x, word, how in ((data, "intercepts", False), (cut, "thresholds", True))
    )
    assert uncut.fit_indices()["cfi_robust"] < 0.98
    close(ordinal.fit_indices()["cfi_robust"], uncut.fit_indices()["cfi_robust"], 0.008)
