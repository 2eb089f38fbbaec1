"""Fit indices, plain and robust."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import THREE, close, draw, factor_cov, factor_text, heavy_tailed, read_data

from torchsem import SEMModule
from torchsem._inference.hypotheses import baseline
from torchsem._inference.refits import ml_refit


def test_the_baseline_lets_only_unmodelled_predictors_covary(holzinger):
    text = "x5 ~ x4 + x1; x6 ~ x5"
    for extra, expected in (("", [0.901, 0.751]), ("; x4 ~~ x1", [0.909, 0.726])):
        found = SEMModule(text + extra).fit(holzinger, estimator="ml").fit_indices()
        close([found["cfi"], found["tli"]], expected, 1e-3)


def four_categories(x):
    return torch.bucketize(x.contiguous(), x.new_tensor([-0.8, 0, 0.8])).double()


def test_robust_indices_match_lavaan(holzinger):
    model = SEMModule(THREE, groups=["Pasteur", "Grant-White"], group_equal="loadings")
    for estimator in ("ml", "bw", "gls", "uls", "dwls"):
        result = model.fit(holzinger, group="school", estimator=estimator)
        found = result.fit_indices()
        close([found["cfi_robust"], found["rmsea_robust"]], [0.9228, 0.0911], 1e-4)
        assert "CFI, robust" in result.summary()


def test_the_robust_interval_includes_zero_for_a_true_model_in_heavy_tails():
    batch = SEMModule(THREE).fit_batch(heavy_tailed(factor_cov(3, 3), 60, 500), se=None)
    found = [member.fit_indices() for member in batch]
    robust, plain = (np.mean([x[f"rmsea_ci_lower{k}"] > 0 for x in found]) for k in ("_robust", ""))
    assert robust < 0.15 and plain > 0.4


@pytest.mark.slow
def test_one_misfit_has_one_index_in_every_kind_of_data():
    cov, text = factor_cov(4, 2, 0.8), factor_text(8, 1)
    truth = SEMModule(text).fit(cov=cov, n=10**9, estimator="ml").fit_indices()
    x = draw(cov, 30_000)
    gappy = x.clone()
    gappy[x[:, 0] > 0, 4:6] = torch.nan
    mixed = torch.cat([four_categories(x[:, :4]), x[:, 4:]], 1)
    for result in (
        SEMModule(text).fit(x),
        SEMModule(text).fit(gappy, missing="two_stage"),
        SEMModule(text).fit(gappy, missing="fiml", estimator="ml"),
        SEMModule(text, ordered=True).fit(four_categories(x)),
        SEMModule(text, ordered=True).fit(four_categories(x), estimator="dwls"),
        SEMModule(text, ordered=["x1", "x2", "x3", "x4"]).fit(mixed, estimator="dwls"),
    ):
        found = result.fit_indices()
        close([found["cfi_robust"], found["rmsea_robust"]], [truth["cfi"], truth["rmsea"]], 0.007)


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize("estimator", ["bw", "dwls"])
@pytest.mark.parametrize("n", [399, 400])
def test_ordered_items_with_arms_of_equal_size(estimator, n):
    arm = (torch.arange(n) % 2).double().unsqueeze(1)
    model = SEMModule(factor_text(4, 1) + "; f1 ~ arm", ordered=["x1", "x2", "x3", "x4"])
    shift, found = 0.5 * arm * torch.linspace(0.5, 0.8, 4), []
    for x in draw(factor_cov(4, 1), 9, n):
        result = model.fit(torch.cat([four_categories(x + shift), arm], 1), estimator=estimator)
        found.append(result.fit_indices())
    typical = pd.DataFrame(found).median()
    assert min(typical.cfi, typical.cfi_robust) > 0.99
    assert max(typical.rmsea, typical.rmsea_robust) < 0.04


def test_two_stage_has_one_baseline(holzinger):
    holzinger.loc[holzinger.x4 > 3, ["x5", "x6"]] = np.nan
    fiml = SEMModule(THREE).fit(holzinger, estimator="ml", missing="fiml").fit_indices()
    close(fiml["baseline_chisq"], 607, 1)
    for means in (None, True):
        found = SEMModule(THREE, means=means).fit(holzinger, missing="two_stage").fit_indices()
        close(found["baseline_chisq"], fiml["baseline_chisq"], 1e-6)


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize(
    ("extra", "model", "options"),
    [
        ("", {}, {}),
        ("", {"groups": [1, 2], "group_equal": ["intercepts"]}, {"standardize": True}),
        ("\nf1 ~ ageyr + sex", {}, {"missing": "two_stage"}),
        ("\nf1 ~ ageyr + sex", {"fixed_x": True}, {"estimator": "ml", "se": "sandwich"}),
        ("\nf1 ~ ageyr + sex", {"means": True}, {"estimator": "ml", "cluster": "cluster"}),
        ("", {}, {"weights": "ageyr"}),
    ],
)
def test_the_baseline_in_closed_form_equals_the_minimised_one(extra, model, options, monkeypatch):
    data = read_data("holzinger_missing.csv" if "missing" in options else "holzinger.csv")
    data, group = data.assign(cluster=data.index // 5), "sex" if "groups" in model else None

    def found():
        result = SEMModule(THREE + extra, **model).fit(data, group=group, **options)
        return result.fit_indices(), "fitted_baseline" in ml_refit(result._record.fitted).known

    fast, was_minimised = found()
    monkeypatch.setattr(baseline, "_has_closed_form", lambda _: False)
    plain, is_minimised = found()
    assert fast == pytest.approx(plain, rel=1e-9) and is_minimised and not was_minimised
