"""What real features bring: a singular covariance, constant units, and very many parameters."""

import io
import json
import math
import pickle
import time

import pytest
import torch
from cases import HERE, ITEMS, THREE, close, draw, factor_cov, factor_text, features

from torchsem import (
    BoundaryWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    ModelSpec,
    OptionWarning,
    SEMModule,
    SizeError,
    _progress,
    compare,
    load_result,
)
from torchsem._solvers.objective import Objective


def exploratory(p, factors, rotation=None, **options):
    return SEMModule(ModelSpec.exploratory(p, factors, rotation), dtype=torch.float64, **options)


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_ml_gives_a_density_from_fewer_rows_than_variables():
    cov, model = factor_cov(16, 4), SEMModule(factor_text(16, 4), dtype=torch.float64)
    x, held_out = draw(cov, 30), draw(cov, 500, seed=1)
    with pytest.warns(DataWarning, match="floor|may fall below 1e-05"):
        result = model.fit(x, estimator="ml")
    truth = torch.distributions.MultivariateNormal(0 * cov[0], cov).log_prob(held_out).mean()
    assert result.converged and truth - 6 < model.log_prob(held_out).mean() < truth
    indices = result.fit_indices()
    close(indices["logl"], model.log_prob(x).sum().detach(), 1e-7)
    assert all(math.isnan(indices[name]) for name in ("chisq", "cfi", "rmsea", "pvalue"))
    assert result.se.isfinite().all() and "need a sample covariance with" in result.summary()
    with pytest.warns(DataWarning, match="needs the inverse"):
        assert math.isnan(result.test().statistic)


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_where_bw_has_no_density_the_error_names_ml():
    x, model = features(40, 96), exploratory(96, 12)
    model.fit(x)
    with pytest.raises(DataError, match='estimator="ml"'):
        model.log_prob(x)


@pytest.mark.parametrize(
    "text", [THREE + "\nf1 =~ copy", str(ModelSpec.exploratory([*ITEMS, "copy"], 3))]
)
def test_a_repeated_column_stops_at_the_floor(holzinger, text):
    data, model = holzinger.assign(copy=100 * holzinger.x1), SEMModule(text, dtype=torch.float64)
    with pytest.warns(DataWarning, match="x1, copy"), pytest.warns(BoundaryWarning, match="floor"):
        result = model.fit(data, estimator="ml")
    shares = dict(
        zip(model.observed, (model.uniqueness / result.sample_cov.diag()).tolist(), strict=True)
    )
    assert result.converged and shares["x1"] == pytest.approx(1e-5) == shares["copy"]


def test_a_likelihood_without_a_maximum_is_refused(holzinger):
    data = holzinger.assign(total=holzinger.x1 + holzinger.x2)
    with pytest.raises(DataError, match=r"x1, x2, total.*free uniquenesses"):
        SEMModule("x3 ~ x1 + x2 + total").fit(data, estimator="ml")
    with pytest.raises(DataError, match="bounds=True"):
        SEMModule(THREE + "\nf1 =~ total", bounds=False).fit(data, estimator="ml")


@pytest.mark.filterwarnings("ignore::torchsem.DataWarning")
def test_singular_fits_are_batched_and_compared():
    x, text = draw(factor_cov(8, 2), 2, 15), factor_text(8, 2)
    model, tied = SEMModule(text, dtype=torch.float64), SEMModule(text + "\nf1 ~~ 0*f2").double()
    fits = [each.fit(x[0], estimator="ml") for each in (model, tied)]
    close(model.fit_batch(x, estimator="ml").theta[0], fits[0].theta, 1e-5)
    ratio = 2 * (model.log_prob(x[0]) - tied.log_prob(x[0])).sum().detach()
    close(compare(*fits).statistic, ratio, 1e-6)


def _with_constants(x):
    return torch.cat([x[:, :2], x[:, :1] * 0 + 0.1, x[:, 2:], x[:, :1] * 0], 1)


KEPT = [0, 1, 3, 4, 5, 6, 7, 8]
SOURCES = {
    "rows": lambda x: {"data": x},
    "z-scores": lambda x: {"data": x, "standardize": True},
    "moments": lambda x: {"cov": (x - x[0]).T.cov(), "n": len(x)},
    "loader": lambda x: {"data": torch.utils.data.DataLoader(x, 64)},
    "resamples": lambda x: {"data": x, "se": "bootstrap", "bootstrap": 3},
    "gaps": lambda x: {
        "data": x.where(x < 1.9, math.nan),
        "missing": "fiml",
        "estimator": "ml",
    },
    "groups": lambda x: {"data": x, "group": torch.arange(len(x)) % 2, "estimator": "ml"},
}


@pytest.mark.parametrize("source", SOURCES)
def test_constant_features_change_nothing_else(source):
    x, build = draw(factor_cov(4, 2), 300), {"groups": [0, 1]} if source == "groups" else {}
    plain, model, whole = (
        exploratory(8, 2, **build),
        exploratory(10, 2, **build),
        _with_constants(x),
    )
    expected, found = plain.fit(**SOURCES[source](x)), model.fit(**SOURCES[source](whole))
    assert (found.status, found.df) == ("converged", expected.df)
    assert any("constant" in note and "'x3', 'x10'" in note for note in found.notes)
    close(found.implied_cov[..., KEPT, :][..., KEPT], expected.implied_cov, 1e-6)
    close(found.se[found.se.isfinite()], expected.se, 1e-5)
    close(model().detach(), found.implied_cov, 1e-12)
    assert len(found.theta) == len(found.parameter_names) == len(found.vcov)
    group = {"group": 1} if build else {}
    assert not found.loadings(**group).loc[["x3", "x10"]].any(axis=None)
    labels = {"group": [1] * len(x)} if build else {}
    close(model.scores(whole, **labels).detach(), plain.scores(x, **labels).detach(), 1e-5)
    if source != "moments":  # A covariance matrix does not say what the constant is.
        close(model.distribution(**group).mean[[2, 9]].detach(), [0.1, 0], 1e-12)
        assert model.log_prob(whole, **group).isfinite().all()


def test_only_an_estimator_with_units_overlooks_a_tiny_variance():
    x = draw(factor_cov(4, 2), 300) * torch.tensor([1e-30, *[1] * 7], dtype=torch.float64)
    assert "too small" in exploratory(8, 2).fit(x).notes[0]
    assert exploratory(8, 2).fit(x, estimator="ml").loadings("all").loc["x1"].abs().max() > 0.3


def test_constants_are_refused_where_they_cannot_be_left_out():
    x = _with_constants(draw(factor_cov(4, 2), 300))
    with pytest.raises(DataError, match="is constant"):
        SEMModule(factor_text(5, 2)).fit(x)
    with pytest.raises(DataError, match="too few variables"):
        exploratory(3, 2).fit(x[:, :3])


@pytest.fixture(scope="module")
def wide_rows():
    return draw(factor_cov(10, 10), 500)


def test_a_wide_fit_is_reported_and_saved_without_a_matrix(wide_rows, monkeypatch, tmp_path):
    monkeypatch.setattr(Objective, "information", lambda *_: pytest.fail("A matrix was built."))
    model = exploratory(100, 10)
    result = pickle.loads(pickle.dumps(model.fit(wide_rows, estimator="ml")))
    lines = str(result).splitlines()
    assert len(lines) <= 40 and max(map(len, lines)) <= 80 and "on request" in str(result)
    close(result.loadings().to_numpy(), model.loadings.detach(), 1e-12)
    assert 0 < result.test().pvalue < 1
    result.save(tmp_path / "result.json")
    saved = load_result(tmp_path / "result.json")
    assert str(saved) == str(result) and saved.loadings().equals(result.loadings())


def test_errors_come_when_they_are_asked_for(wide_rows):
    model = exploratory(100, 10)
    result = model.fit(wide_rows, estimator="ml")
    assert "when you ask" in result.notes[-1]
    close(result.se, model.fit(wide_rows, estimator="ml", se="normal").se, 1e-12)
    assert result.se.isfinite().all() and "Chi-square" in str(result)
    assert "when you ask" not in str(result.notes)


def test_errors_that_cannot_be_afforded_leave_the_estimates(wide_rows, monkeypatch):
    monkeypatch.setattr("torchsem._runtime._host_memory", lambda: 2**25)
    result = exploratory(100, 10).fit(wide_rows)
    with pytest.warns(OptionWarning, match="no standard errors.*GiB"):
        table = result.estimates()
    assert result.status == "converged" and table.est.notna().all() and table.se.isna().all()
    with pytest.raises(SizeError, match="GiB"):
        result.test()
    with pytest.warns(OptionWarning, match="no robust indices"):
        assert result.fit_indices()["srmr"] < 0.05
    assert "no standard errors" in str(result)


def test_a_wide_fit_from_a_loader_says_how_to_get_errors(wide_rows):
    result = exploratory(100, 10).fit(torch.utils.data.DataLoader(wide_rows, 100))
    assert result.se_method is None and 'se="sandwich"' in result.notes[-1]


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
@pytest.mark.filterwarnings("ignore::torchsem.ConvergenceWarning")
@pytest.mark.parametrize("estimator", ["bw", "ml"])
@pytest.mark.parametrize(("n", "p", "factors"), [(500, 40, 35), (8, 100, 10)])
def test_too_many_factors_are_not_identified(wide_rows, estimator, n, p, factors):
    with pytest.warns(IdentificationWarning):
        result = exploratory(p, factors).fit(wide_rows[:n, :p], estimator=estimator)
    assert result.theta.isfinite().all()


def test_a_summary_shows_an_exploratory_block_as_a_matrix(holzinger):
    result = exploratory(ITEMS, 3, "geomin").fit(holzinger, estimator="ml")
    line = next(line for line in str(result).splitlines() if line.startswith("  x5 "))
    shown = [float(cell.rstrip("*")) for cell in line.split()[1:4]]
    close(shown, result.loadings("all").loc["x5"].to_numpy(), 0.005)
    assert "Factor correlations" in str(result) and "f1 =~" not in str(result)
    assert "f1 =~" in result.summary(ci=True)


def test_saved_results_of_format_2_open():
    path = HERE / "data" / "result2.json"
    assert json.loads(path.read_text(encoding="utf-8"))["format"] == 2
    saved = load_result(path)
    assert "Standardised loadings" in str(saved) and saved.loadings().shape == (6, 2)


def test_a_result_with_class_tables_in_format_3_opens():
    saved = load_result(HERE / "data" / "result3.json")
    assert saved.class_shares()["class"].tolist() == [1, 2] and "Class profiles" in str(saved)
    assert saved.class_shares().est.sum() == pytest.approx(1)


class _Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_slow_fit_shows_its_progress_on_a_terminal_only(holzinger, monkeypatch):
    def slow(sample, implied):
        time.sleep(0.002)
        return (sample - implied).square().sum((-2, -1))

    def shown(stream, **options):
        monkeypatch.setattr("sys.stderr", stream)
        SEMModule(THREE).fit(holzinger, estimator=slow, se=None, **options)
        return stream.getvalue()

    monkeypatch.setattr(_progress, "_DELAY", 1000)
    assert not shown(_Terminal()) and "Fitting" in shown(io.StringIO(), progress=True)
    monkeypatch.setattr(_progress, "_DELAY", 1e-3)
    monkeypatch.setattr(_progress, "_REFRESH", 1e-3)
    assert "loss" in shown(_Terminal())
    assert not shown(io.StringIO()) and not shown(_Terminal(), progress=False)
