"""Debiased fits, against closed forms, autograd and simulation."""

import numpy as np
import pytest
import torch
from cases import (
    THREE,
    close,
    covariance,
    draw,
    factor_cov,
    factor_text,
    randn,
    row,
)
from scipy import stats
from torch.utils.data import DataLoader

from torchsem import OptionError, SEMModule
from torchsem._structure.derivatives.curvature import mean_second_order_change
from torchsem._structure.reported.ranges import reported_ranges
from torchsem.studies import run_study

pytestmark = pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")


@pytest.mark.filterwarnings("ignore::torchsem.DataWarning")
@pytest.mark.parametrize("n", [6, 16, 100])
def test_a_common_variance_is_the_unbiased_one_at_any_n(n):
    x, model = randn(n, 16), SEMModule("\n".join(f"x{j} ~~ v*x{j}" for j in range(1, 17)))
    close(model.fit(x, debias=True).theta, x.var(0).mean(), 1e-6)
    assert model.fit(x).theta < 0.97 * x.var(0).mean()


def test_a_regression_keeps_its_slopes_and_gets_back_its_degrees_of_freedom():
    n, cov = 60, factor_cov(6, 1)
    model = SEMModule("x1 ~ x2 + x3 + x4 + x5 + x6")
    plain, debiased = (model.fit(cov=cov, n=n, debias=d).estimates() for d in (False, True))
    close(debiased.est[:5].to_numpy(), plain.est[:5].to_numpy(), 1e-6)
    close(row(debiased, "x1 ~~ x1").est / row(plain, "x1 ~~ x1").est, 1 + 5 / n, 1e-6)


def test_the_mean_second_order_change_equals_autograds():
    text = THREE + "; f3 ~ f1 + f2; x9 ~ x1; x2 ~~ x4"
    structure = SEMModule(
        text, groups=[0, 1], group_equal=["loadings", "intercepts"]
    )._maps.structure
    theta, root = randn(1, structure.size), randn(structure.size, 3, seed=1)
    m = structure.matrices(theta)
    found = mean_second_order_change(structure, m, structure.jacobian(m), (root @ root.T)[None])
    second = torch.func.jacfwd(
        torch.func.jacfwd(lambda t: structure.implied(theta + root @ t).flat())
    )
    close(found.flat(), second(torch.zeros(3).double()).diagonal(0, -2, -1).sum(-1) / 2, 1e-9)


@pytest.mark.parametrize("estimator", ["bw", "bw_scaled"])
def test_the_correction_vanishes_with_n_though_the_model_is_wrong(holzinger, estimator):
    model = SEMModule(THREE)
    options = {"cov": holzinger[model.observed].cov(), "n": 10**8, "estimator": estimator}
    plain, debiased = (model.fit(debias=d, **options) for d in (False, True))
    close(debiased.theta, plain.theta, 1e-5)
    close(debiased.se / plain.se, 1, 1e-4)


def test_bias_and_coverage_at_100_rows():
    text, cov, count = factor_text(4, 4), factor_cov(4, 4), 400
    model = SEMModule(text)
    truth = model.fit(cov=cov, n=1000).estimates().est.to_numpy()
    found = {}
    for debias in (False, True):
        table = model.fit_batch(draw(cov, count, 100), debias=debias).estimates()
        table = table.assign(truth=np.tile(truth, count)).query("se > 0")
        block = table.op.mask((table.op == "~~") & (table.lhs == table.rhs), "uniquenesses")
        covers = (table.ci_lower < table.truth) & (table.truth < table.ci_upper)
        errors = (table.est - table.truth)[block == "uniquenesses"]
        found[debias] = covers.groupby(block).mean(), errors.mean() / errors.std()
    assert found[False][0]["uniquenesses"] < 0.91 and found[False][1] < -0.3
    assert found[True][0].between(0.93, 0.97).all() and abs(found[True][1]) < 0.05


def test_intervals_are_on_the_log_and_fisher_scales(holzinger):
    result = SEMModule(THREE).fit(holzinger, debias=True)
    assert result.se_method == "small_sample"
    raw, standard = result.estimates(level=0.9), result.estimates("all", level=0.9)
    cases = [
        (row(raw, "f1 =~ x2"), lambda x: x, lambda x: 1),
        (row(raw, "x4 ~~ x4"), np.log, lambda x: 1 / x),
        (row(raw, "f1 ~~ f3"), np.arctanh, lambda x: 1 / (1 - x * x)),
        (row(standard, "f2 =~ x4"), np.arctanh, lambda x: 1 / (1 - x * x)),
        (
            next(result.factor_correlations(level=0.9).itertuples()),
            np.arctanh,
            lambda x: 1 / (1 - x * x),
        ),
    ]
    for own, scale, slope in cases:
        margin = stats.t.ppf(0.95, own.df) * own.se * slope(own.est)
        close(
            [scale(own.ci_lower), scale(own.ci_upper)],
            scale(own.est) + margin * np.array([-1, 1]),
            1e-9,
        )
    loading, share = row(standard, "f2 =~ x4"), row(standard, "x4 ~~ x4")
    close(
        [share.ci_lower, share.ci_upper], [1 - loading.ci_upper**2, 1 - loading.ci_lower**2], 1e-9
    )
    correlation = row(raw, "f2 ~~ f3")
    close(row(result.estimates(level=1 - correlation.pvalue), "f2 ~~ f3").ci_lower, 0, 1e-7)
    assert "df" not in result.estimates(ci="normal")


def test_the_degrees_of_freedom_are_satterthwaites():
    x = randn(80, 1).exp()
    table = SEMModule("x ~ 1").fit(x, debias=True).estimates()
    for name, effects in (("x ~1", x), ("x ~~ x", (x - x.mean()).square())):
        kurtosis = stats.kurtosis(effects[:, 0], fisher=False)
        close(row(table, name).df, 2 * 80 / (kurtosis - 1), 1e-4)


def test_intervals_stay_in_range_on_a_bound():
    batch = SEMModule(factor_text(3, 2)).fit_batch(draw(factor_cov(3, 2, 0.8), 60, 25), debias=True)
    assert sum("boundary" in status for status in batch.status) > 10
    for scale in ("raw", "all"):
        table = batch.estimates(scale).query("op == '~~' and se > 0")
        assert np.isfinite(table[["ci_lower", "ci_upper"]]).all(axis=None)
        assert ((table.ci_lower <= table.est + 1e-6) & (table.est <= table.ci_upper + 1e-6)).all()
        assert (table.query("lhs == rhs").ci_lower >= 0).all()
        assert (table.query("lhs != rhs")[["ci_lower", "ci_upper"]].abs() <= 1).all(axis=None)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        ({"means": True}, {"estimator": "bw_scaled"}),
        ({}, {"standardize": True}),
        ({}, {"missing": "two_stage"}),
        (
            {"groups": [0, 1], "group_equal": ["loadings", "intercepts"]},
            {"group": torch.arange(120) % 2, "standardize": True},
        ),
    ],
)
def test_a_batch_equals_single_fits_and_the_test_is_untouched(build, options):
    x, model = draw(factor_cov(3, 3), 3, 120), SEMModule(THREE, **build)
    if "missing" in options:
        x[:, ::5, 2] = torch.nan
    batch, single = (
        model.fit_batch(x, debias=True, **options),
        model.fit(x[1], debias=True, **options),
    )
    columns, expected = ["est", "se", "ci_lower", "ci_upper", "df"], single.estimates("latent")
    for table in (batch.estimates("latent").query("member == 1"), batch[1].estimates("latent")):
        np.testing.assert_allclose(table[columns], expected[columns], 1e-3, 1e-5)
    close(single.test().statistic, model.fit(x[1], **options).test().statistic, 1e-5)
    assert "corrected for small-sample bias" in single.summary()


def test_units_solvers_and_sources_change_nothing(holzinger):
    model = SEMModule(THREE + "; f3 ~ f1")
    x, units = torch.tensor(holzinger[model.observed].to_numpy()), torch.logspace(-2, 2, 9)
    first, second = (
        model.fit(rows, estimator="bw_scaled", debias=True).estimates("all")
        for rows in (x, x * units)
    )
    np.testing.assert_allclose(
        first[["est", "se", "ci_upper"]], second[["est", "se", "ci_upper"]], atol=1e-5
    )
    plain = model.fit(x, debias=True)
    for other in (
        model.fit(DataLoader(x, 64), debias=True),
        model.fit(x, solver="alternating", debias=True),
    ):
        close(other.theta, plain.theta, 1e-5)
        close(other.se, plain.se, 1e-5)
    close(model.fit(cov=covariance(x) * 301 / 300, n=301, debias=True).theta, plain.theta, 0.01)
    resampled = model.fit(x, debias=True, se="bootstrap", bootstrap=200)
    close(resampled.theta, plain.theta, 0)
    close((resampled.se / plain.se).median(), 1, 0.15)


def test_what_it_does_not_take_says_why(holzinger):
    with pytest.raises(OptionError, match="concavity"):
        SEMModule(THREE).fit(holzinger, estimator="ml", debias=True)


def test_the_summary_points_to_it_in_small_samples(holzinger):
    model = SEMModule(THREE)
    assert "debias=True" in model.fit(holzinger[:100]).summary()
    for result in (model.fit(holzinger), model.fit(holzinger[:100], estimator="ml")):
        assert "debias=True" not in result.summary()


def test_a_study_takes_it(tmp_path):
    config = {
        "population": "f =~ " + " + ".join(f"0.7*x{j}" for j in range(1, 13)),
        "model": factor_text(12, 1).replace("f1", "f"),
        "sample_sizes": [40],
        "replications": 200,
        "procedures": ["bw", {"debias": True}],
        "figures": [],
    }
    blocks = run_study(config, tmp_path, progress=False).blocks.query("block == 'uniquenesses'")
    assert blocks.procedure.tolist() == ["bw", "bw debiased"]
    assert blocks.coverage.iloc[0] < 0.85 and 0.93 < blocks.coverage.iloc[1] < 0.97


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_with_very_many_rows_it_stays_at_bws_solution_under_gross_misfit():
    model = SEMModule(factor_text(12, 1), dtype=torch.float64)
    for seed in range(12):
        loadings = torch.block_diag(*(0.6 + 0.1 * randn(3, 4, 1, seed=seed)))
        cov = (loadings @ loadings.T).fill_diagonal_(1) * 0.98 + 0.02
        plain, debiased = (model.fit(cov=cov, n=10**6, debias=x) for x in (False, True))
        close(debiased.implied_cov, plain.implied_cov, 0.005)


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_it_removes_the_bias_of_binary_items_loadings():
    loadings = 0.7 * torch.block_diag(*torch.ones(3, 6, 1, dtype=torch.float64))
    x = (draw((loadings @ loadings.T).fill_diagonal_(1), 12, 200) > 0).double()
    model = SEMModule(factor_text(6, 3), ordered=True)
    means = {}
    for name, options in {
        "bw": {},
        "debiased": {"debias": True},
        "dwls": {"estimator": "dwls"},
    }.items():
        table = model.fit_batch(x, **options).estimates("all")
        means[name] = table[table.op == "=~"].est.mean()
    assert means["bw"] > means["debiased"] + 0.015
    close(means["debiased"], 0.7, 0.012), close(means["debiased"], means["dwls"], 0.012)


@pytest.mark.parametrize("covariances", ["y ~~ x; y ~~ z", "y ~~ z; y ~~ x"])
def test_a_path_may_exceed_one_if_its_residual_covaries_with_the_predictor(covariances):
    structure = SEMModule(f"y ~ x; {covariances}")._maps.structure
    assert reported_ranges(structure, "all", False).high[structure.table.position("y ~ x")].isinf()
