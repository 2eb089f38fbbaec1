"""Inputs that once led to a wrong conclusion, each against a closed form or lavaan's answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import ITEMS, THREE, close, draw, factor_cov, factor_text, randn, row
from torch.autograd.functional import hessian, jacobian
from torch.distributions import MultivariateNormal, kl_divergence

from torchsem import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    OptionError,
    SEMModule,
    compare,
    measurement_invariance,
)
from torchsem.lavaan import cfa, sem

REGRESSION, SHUFFLED = "x1 ~ 1 + x4 + x7", ["x7", "x4", "x1"]


@pytest.mark.parametrize("labelled", ["cov", "mean", "both"])
@pytest.mark.parametrize("groups", [None, ["Pasteur", "Grant-White"]])
def test_unlabelled_moments_follow_the_labelled_ones_beside_them(holzinger, labelled, groups):
    parts = [holzinger[holzinger.school == x] for x in groups] if groups else [holzinger]
    cov, mean = [x[SHUFFLED].cov(ddof=0) for x in parts], [x[SHUFFLED].mean() for x in parts]
    cov = cov if labelled != "mean" else np.stack(cov)
    mean = mean if labelled != "cov" else np.stack(mean)
    n = [len(x) for x in parts]
    cov, mean, n = (cov, mean, n) if groups else (cov[0], mean[0], n[0])
    model = SEMModule(REGRESSION, groups=groups, dtype=torch.float64)
    expected = model.fit(holzinger, group=groups and "school", estimator="ml")
    close(model.fit(cov=cov, mean=mean, n=n, estimator="ml").theta, expected.theta, 1e-6)
    close(model.solve(cov, mean=mean, n=groups and n, estimator="ml"), expected.theta, 1e-6)
    call = sem(REGRESSION, sample_cov=cov, sample_mean=mean, sample_nobs=n)
    close(row(call.estimates(), "x1 ~1").est, row(expected.estimates(), "x1 ~1").est, 1e-6)


@pytest.mark.parametrize(
    ("options", "gfi", "agfi"),
    [
        ({}, 0.9874041, 0.8740407),
        ({"meanstructure": True}, 0.9994788, 0.9927033),
        ({"fixed_x": False}, 0.9934574, 0.9345736),
    ],
)
def test_the_gfi_leaves_out_fixed_predictors_as_lavaans_does(holzinger, options, gfi, agfi):
    found = sem("x1 ~ x2 + x3; x4 ~ x2", holzinger, **options).fit_indices()
    close([found["gfi"], found["agfi"]], [gfi, agfi], 1e-6)


@pytest.mark.parametrize("other", [None, torch.arange(301) // 5, torch.arange(301) % 100 // 2])
def test_compare_refuses_fits_with_different_clusters(holzinger, other):
    clusters, tied = torch.arange(301) // 6, SEMModule(THREE + "; f1 ~~ 0*f3")
    larger = SEMModule(THREE).fit(holzinger, cluster=clusters)
    assert compare(larger, tied.fit(holzinger, cluster=100 - clusters)).df == 1
    with pytest.raises(DataError, match="clusters"):
        compare(larger, tied.fit(holzinger, cluster=other))


def test_the_losses_of_debiased_fits_are_not_compared(holzinger):
    fits = [SEMModule(THREE + x).fit(holzinger, debias=True) for x in ("", "; f1 ~~ 0*f3")]
    assert compare(*fits).df == 1
    with pytest.raises(OptionError, match="debiased"):
        compare(*fits, scaled=True)


@pytest.mark.parametrize("more", ["", "; q =~ 0; q ~ 1*p; q ~~ 1*q"])
def test_a_phantom_factor_is_no_boundary(holzinger, more):
    result = SEMModule("x1 ~~ v*x1 + x2; p =~ 0; p ~~ s*p; v == s^2" + more).fit(holzinger)
    assert result.status == "converged"
    close(row(result.estimates(), "p ~~ p").est, holzinger.x1.std(ddof=0), 1e-5)


@pytest.mark.parametrize("is_exploratory", [False, True])
def test_reliability_counts_a_factors_own_items_and_reverses_those_against_it(is_exploratory):
    signs = torch.tensor([[1, 1, -1, 1.0]], dtype=torch.float64).T
    loadings = 0.7 * torch.block_diag(signs, signs.abs())
    cov = (loadings @ loadings.T).fill_diagonal_(1)
    text = factor_text(4, 2)
    if is_exploratory:
        text = 'efa("e")*f1 + efa("e")*f2 =~ ' + " + ".join(ITEMS[:8])
    table = SEMModule(text).fit(cov=2 * cov, n=500, estimator="ml").reliability()
    close(table[["omega", "alpha"]].to_numpy(), 2.8**2 / (2.8**2 + 4 * 0.51), 1e-3)
    assert sorted(table["reversed"]) == ["", "x3"]


@pytest.mark.parametrize("scale", ["raw", "all"])
def test_alpha_is_that_of_the_summed_items(scale):
    x = pd.DataFrame(draw(factor_cov(4, 2), 400) * torch.arange(1, 9), columns=ITEMS[:8])
    x["g"] = np.arange(400) % 2
    result = SEMModule(factor_text(4, 2), groups=[0, 1]).fit(x, group="g", estimator="ml")
    items = x[x.g == 1][ITEMS[4:8]]
    items = items / items.std() if scale == "all" else items
    expected = 4 / 3 * (1 - items.var().sum() / items.sum(axis=1).var())
    close(result.reliability(scale).alpha.iloc[-1], expected, 1e-10)


@pytest.mark.parametrize("is_random", [True, False])
def test_the_test_with_gaps_is_raos_at_the_fiml_solution(is_random):
    """From the rows' log-likelihoods and autograd alone."""
    x = draw(factor_cov(5, 1), 120)
    x[:, 1:3] = x[:, 1:3].masked_fill(
        x[:, :1] > 0.3 if not is_random else randn(120, 2) > 1, torch.nan
    )
    model = SEMModule(factor_text(5, 1), means=True, dtype=torch.float64)
    statistic = model.fit(x, missing="two_stage").test().statistic
    fiml = model.fit(x, estimator="ml", missing="fiml")
    close(fiml.test("residual").statistic, statistic, 1e-4)

    def flat(theta):
        found = model.distribution(theta)
        return torch.cat([found.covariance_matrix[i, j], found.mean])

    def moments(v):
        cov = v.new_zeros(5, 5).index_put((i, j), v[:15])
        return v[15:], cov + cov.triu(1).T

    def given(v, seen):
        mean, cov = moments(v)
        return MultivariateNormal(mean[seen], cov[seen][:, seen], validate_args=False)

    i, j = torch.triu_indices(5, 5)
    at, slopes = flat(fiml.theta).detach(), jacobian(flat, fiml.theta)
    scores = torch.stack(
        [jacobian(lambda v, r=r: given(v, r == r).log_prob(r[r == r]), at) for r in x]
    )
    patterns, counts = (x == x).unique(dim=0, return_counts=True)
    information = hessian(
        lambda v: sum(
            n * kl_divergence(given(at, s), given(v, s))
            for s, n in zip(patterns, counts, strict=True)
        ),
        at,
    )
    u = information.inverse() - slopes @ (slopes.T @ information @ slopes).inverse() @ slopes.T
    total, centred = scores.sum(0), scores - scores.mean(0)
    close(statistic, total @ u @ total * 5 / (u @ centred.T @ centred).trace() * 118 / 120, 1e-4)


def test_each_step_of_a_path_is_scaled_by_its_own_design_effect():
    """A cluster-level predictor has a far larger one than the others."""
    clusters = torch.arange(600) // 15
    x, shared = randn(600, 5), randn(40, 2, seed=1)[clusters]
    x[:, 1] = shared[:, 0]
    x[:, 0] += shared[:, 1] + 0.5 * x[:, 2] + 0.2 * shared[:, 0]
    model = SEMModule("x1 ~ x2 + x3 + x4 + x5")
    path = model.fit_path(x, ["x1 ~ x2 + x3 + x4 + x5"], estimator="ml", cluster=clusters)
    bic = path.table.groupby("nonzero").bic.first()
    fits = [
        SEMModule(f"x1 ~ {free}x2 + x3 + 0*x4 + 0*x5").fit(x, estimator="ml", cluster=clusters)
        for free in ("", "0*")
    ]
    close((bic[1] - bic[2] + np.log(600)) / compare(*fits).statistic, 1, 0.02)


def test_advice_works_in_a_lavaan_call(holzinger):
    data = holzinger.assign(x2=100 * holzinger.x2)
    with pytest.warns(DataWarning, match="standardize=True"):
        cfa(THREE, data, estimator="BW", std_lv=True)
    assert cfa(THREE, data, estimator="BW", standardize=True, se="sandwich").status == "converged"
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        cfa(THREE, holzinger, max_iterations=0, bounds=True)
    data = holzinger.assign(x1=holzinger.x1.mask(holzinger.x2 > 7))
    with pytest.warns(DataWarning, match='missing="two_stage" would'):
        SEMModule(THREE).fit(data)
    assert cfa(THREE, data, missing="two_stage").n == 301


@pytest.mark.slow_but_one_in(4)
@pytest.mark.parametrize("ordered", [ITEMS[:3], ITEMS[:6]])
@pytest.mark.parametrize(("step", "suspect"), [("scalar", "x3 ~ 1"), ("strict", "x3 ~~ x3")])
def test_an_ordered_item_can_be_the_suspect(ordered, step, suspect):
    x, group = draw(factor_cov(6, 1), 2000), torch.arange(2000) % 2
    x[:, 2] += group * (0.6 if step == "scalar" else randn(2000, seed=1))
    data = pd.DataFrame(x.numpy(), columns=ITEMS[:6])
    data[ordered] = np.searchsorted([-1, -0.3, 0.3, 1], data[ordered])
    table = measurement_invariance(factor_text(6, 1), data, group, ordered=ordered).table
    assert table.set_index("model").suspect[step] == suspect


def test_the_summary_names_the_estimates_that_misfit_makes_depend_on_the_estimator():
    x, model = draw(factor_cov(4, 2, 0.2), 5000), SEMModule(factor_text(8, 1))
    result, other = model.fit(x), model.fit(x, estimator="ml")
    shifts = ((other.theta - result.theta) / result.se).abs()
    worst = f"{result.parameter_names[shifts.argmax()]} by {shifts.max():.1f}"
    assert f"ML would move {worst}" in " ".join(result.summary().split())
    assert "Note" not in other.summary() + SEMModule(factor_text(4, 2)).fit(x).summary()


def test_the_advice_to_debias_counts_clusters_and_weights():
    x, model = draw(factor_cov(3, 3), 1200), SEMModule(THREE)
    designs = {
        "30 clusters": {"cluster": torch.arange(1200) % 30},
        "effective rows": {"weights": (2 * randn(1200, seed=1)).exp()},
    }
    for words, design in designs.items():
        assert any(words in x and "debias=True" in x for x in model.fit(x, **design).notes)
    assert not model.fit(x).notes


@pytest.mark.parametrize(("n", "is_noted"), [(100, True), (3000, False)])
def test_a_chi_square_test_that_rejects_too_often_says_so(n, is_noted):
    result = SEMModule(factor_text(6, 3)).fit(draw(factor_cov(6, 3), n), estimator="ml")
    assert any('test="residual"' in note for note in result.notes) == is_noted


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize("estimator", ["bw", "dwls"])
def test_binary_items_indices_do_not_condemn_a_true_model_without_a_word(estimator):
    model, condemned = SEMModule(factor_text(6, 3), ordered=True), 0
    for x in (draw(factor_cov(6, 3), 10, 200) > 0).double():
        result = model.fit(x, estimator=estimator)
        is_poor = result.fit_indices()["rmsea_robust"] > 0.06
        condemned += is_poor and "Fit indices to report" in result.summary()
    assert condemned <= 2  # The test itself rejects one in twenty.


def test_scores_after_std_ov_take_the_rows_as_they_were_given(holzinger):
    scores = cfa(THREE, holzinger, std_ov=True).model.scores(holzinger.head(1))
    close(scores.to_numpy()[0], [-0.700, -0.118, 0.056], 1e-3)
    by_school = holzinger.groupby("school")[ITEMS]
    z = holzinger.assign(
        **(holzinger[ITEMS] - by_school.transform("mean")) / by_school.transform("std")
    )
    plain, model = (cfa(THREE, x, std_ov=x is not z, group="school").model for x in (z, holzinger))
    loaded = SEMModule(THREE, None, "marker", False, holzinger.school.unique(), dtype=torch.float64)
    loaded.load_state_dict(model.state_dict())
    expected = plain.scores(z, group="school").to_numpy()
    close(loaded.scores(holzinger, group="school").to_numpy(), expected, 1e-8)
    close(loaded.posterior(holzinger, group="school").mean, expected, 1e-8)


@pytest.mark.slow
def test_the_test_keeps_its_mean_where_polychorics_are_repaired():
    """With the repaired matrix's residuals the mean is 0.83 of the df, and nothing is rejected."""
    rows = (draw(factor_cov(10, 3), 6, 100) > 0.25).double()
    with warnings.catch_warnings(action="ignore"):
        results = [SEMModule(factor_text(10, 3), ordered=True).fit(x) for x in rows]
    assert all("indefinite_data" in result.status for result in results)
    assert sum(x.test().statistic / x.df for x in results) / 6 == pytest.approx(1, abs=0.09)
