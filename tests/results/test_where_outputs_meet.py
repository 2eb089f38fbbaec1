"""Intervals, p-values and reports where features meet: pooling, bootstraps, classes and so on."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torchsem import SEMModule, compare, load_result, pool
from torchsem._cli import main

ROWS = 80
PRODUCT = "m ~ a*x + w + x:w; y ~ b*m + x; indirect := a*b"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, w, first, second = rng.normal(size=(4, ROWS))
    m = 0.5 * x + 0.6 * x * w + first
    time = rng.uniform(1, 2, ROWS)
    return pd.DataFrame({"x": x, "w": 5 * w + 2, "m": m, "y": 0.4 * m + second, "time": time})


@pytest.fixture(scope="module")
def imputations(data):
    rng = np.random.default_rng(1)
    is_kept = data.index >= ROWS // 6
    return [data.assign(w=data.w.where(is_kept, rng.normal(2, 5, ROWS))) for _ in range(3)]


@pytest.fixture(scope="module")
def pooled(imputations):
    return pool(SEMModule(PRODUCT).fit(table) for table in imputations)


@pytest.fixture(scope="module")
def debiased(data):
    return SEMModule(PRODUCT).fit(data, debias=True)


@pytest.mark.parametrize("kind", ["pooled", "debiased"])
def test_johnson_neyman_limits_are_where_the_t_interval_touches_0(kind, request):
    result = request.getfixturevalue(kind)
    regions = result.johnson_neyman("x", "w")
    assert list(regions.slope) == ["negative", "not significant", "positive"]
    slopes = result.simple_slopes("x", "w", values=regions.upper[:2])
    assert list(slopes.z.abs()) == pytest.approx(stats.t.ppf(0.975, slopes.df), abs=1e-6)


@pytest.mark.parametrize("kind", ["pooled", "debiased"])
def test_a_monte_carlo_interval_of_a_path_is_its_t_interval(kind, request):
    rows = request.getfixturevalue(kind).estimates(ci="monte_carlo").query("op == '~'")
    for limit in (rows.est - rows.ci_lower, rows.ci_upper - rows.est):
        assert list(limit / rows.se) == pytest.approx(stats.t.ppf(0.975, rows.df), rel=0.03)


def test_a_pooled_monte_carlo_interval_of_a_product_is_skewed_as_the_product_is(pooled):
    rows = pooled.estimates(ci="monte_carlo").set_index("label")
    places = [list(pooled.theta).index(pytest.approx(rows.est[name])) for name in "ab"]
    cov = pooled.vcov[places][:, places]
    draws = np.random.default_rng(2).multivariate_normal(
        pooled.theta[places].numpy(), cov.numpy(), 200_000
    )
    row = rows.loc["indirect"]
    widening = stats.t.ppf(0.975, row.df) / stats.norm.ppf(0.975)
    limits = row.est + widening * (np.quantile(draws.prod(1), [0.025, 0.975]) - row.est)
    assert [row.ci_lower, row.ci_upper] == pytest.approx(limits, abs=0.1 * row.se)


def test_pooled_moderated_parameters_use_every_imputation(imputations):
    def pooled_with(*moderated):
        model = SEMModule("m ~ x", moderators={"w": moderated})
        return pool(model.fit(table) for table in imputations)

    result = pooled_with("m ~ x", "m ~ 1")
    row = result.moderated_parameters(at=[0]).iloc[0]
    mean = np.mean([table.w.mean() for table in imputations])
    slopes = []
    for table in imputations:
        predictors = np.c_[table.x, table.x * (table.w - mean), table.w, np.ones(ROWS)]
        slopes.append(np.linalg.lstsq(predictors, table.m)[0][0])
    assert [row.value, row.est] == pytest.approx([mean, np.mean(slopes)], abs=1e-5)
    assert row.ci_upper - row.est == pytest.approx(stats.t.ppf(0.975, row.df) * row.se)
    assert repr(result).endswith(f"n {ROWS}>")
    assert "Information criteria" not in str(compare([result, pooled_with("m ~ 1")]))


def test_a_bootstrap_p_value_of_0_is_below_one_resample_and_no_less(data, tmp_path):
    options = {"estimator": "ml", "test": "bollen_stine", "bootstrap": 8}
    result, wider = (
        SEMModule(f"m ~ 0*x; y ~ {weight}m").fit(data, **options) for weight in ("0*", "")
    )
    assert result.test().pvalue == 0
    result.save(tmp_path / "r.json")
    saved = load_result(tmp_path / "r.json")
    for text in (str(result.test()), result.test()._repr_html_(), str(saved.test())):
        assert "0.125" in text and "0.001" not in text
    for text in (result.summary(), saved.summary(), str(compare([result, wider]))):
        assert "< 0.125" in text
    result.write(tmp_path / "r.html")
    assert "p &lt; .125" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_coefficient_from_data_is_named_in_the_diagram(data, tmp_path):
    result = SEMModule('m ~ data("time")*x').fit(data)
    dot = result.diagram().dot
    residual = (data.m - data.time * data.x).var(ddof=0)
    assert '"(time)"' in dot and f'"{residual:.2f}"' in dot and "n/a" not in dot
    result.save(tmp_path / "r.json")
    saved = load_result(tmp_path / "r.json")
    assert "nan" not in repr(result) + repr(saved)
    assert "no single covariance matrix" in str(saved.test())


def test_classes_are_named_and_have_their_shares_without_standard_errors(data):
    apart = data.assign(y=data.y + 20 * (data.index < ROWS // 4))
    result = SEMModule("y ~~ y", classes=2).fit(apart, starts=4, se=None)
    summary = result.summary()
    assert "Intercepts [class 2]" in summary and '"class 2"' in result.diagram().dot
    shares = summary.split("Class shares:")[1].split()
    assert shares[:6] == ["est", "rows", "certainty", "1", "0.750", "60"]
    log_odds = summary.split("Log odds")[1].splitlines()[2].split()
    assert log_odds == ["intercept", f"{np.log(1 / 3):.3f}"]


def test_the_commands_report_keeps_a_comparisons_caveat(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    Path("a.lav").write_text('m ~ data("time")*x')
    Path("b.lav").write_text("m ~ x")
    flags = ["--estimator=ml", "--means", "--compare=b.lav", "--report=r.html"]
    assert main(["fit", "a.lav", "data.csv", *flags]) == 0
    assert "only if the models are nested" in Path("r.html").read_text(encoding="utf-8")
