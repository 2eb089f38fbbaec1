"""Two-level models, against lavaan's stored answers and against dense normal theory."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from cases import HERE, close
from scipy.stats import multivariate_normal

from benchmarks.accuracy.extensions import TWO_LEVELS, nested_rows
from torchsem import DataError, ModelSyntaxError, OptionError, SEMModule, lavaan, load_result
from torchsem._cli import main
from torchsem._moments.moments import Moments

FOLDER = HERE / "reference" / "lavaan_calls" / "two_level"
CALLS = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}
NESTED = pd.read_csv(FOLDER / "data" / "nested.csv")
TEXT = "level: 1; f =~ y1 + y2 + y3; f ~ x1; level: 2; f =~ y1 + y2 + y3; f ~ w1"
pytestmark = pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")


def called(name, **changes):
    case = CALLS[name]
    data = pd.read_csv(FOLDER / "data" / case["data"])
    return getattr(lavaan, case["function"])(case["model"], data, **case["arguments"] | changes)


def beside_lavaans(name, result):
    keys, wanted = ["lhs", "op", "rhs", "group", "level"], pd.DataFrame(CALLS[name]["estimates"])
    found = result.estimates().assign(std_all=result.estimates("all").est).query("op != ':='")
    both = found.merge(wanted, "inner", keys, suffixes=("", "_lavaan"))
    assert len(both) == len(found) == (wanted.op != ":=").sum()
    return both


@pytest.mark.parametrize("name", CALLS)
def test_a_call_agrees_with_lavaan(name):
    """lavaan's saturated fit stops early: for the groups it has a χ² of 0.009 on 0 df. So the
    fixed predictors' moments, which come from that fit, are left out."""
    result = called(name)
    both, indices = beside_lavaans(name, result).query("se_lavaan > 0"), result.fit_indices()
    for column in ("est", "se", "std_all"):
        close(both[column].to_numpy(), both[f"{column}_lavaan"].to_numpy(), 5e-3)
    for index, value in CALLS[name]["fit"].items():
        is_deviance = index.startswith(("chisq", "logl", "aic", "bic"))
        assert value is None or indices[index] == pytest.approx(
            value, abs=0.1 if is_deviance else 5e-3
        ), index


@pytest.mark.parametrize("name", CALLS)
def test_bw_is_within_the_sampling_error_of_ml(name):
    result = called(name, estimator="BW")
    both = beside_lavaans(name, result).query("se_lavaan > 0")
    assert result.converged and ((both.est - both.est_lavaan).abs() / both.se_lavaan).median() < 0.5


@pytest.fixture(scope="module")
def ragged():
    """With gaps, clusters of one row, and a predictor that is constant in some clusters."""
    rng = np.random.default_rng(0)
    data = NESTED[
        (NESTED.cluster <= 60) & (NESTED.groupby("cluster").cumcount() <= NESTED.cluster % 7)
    ].copy()
    data.loc[data.cluster % 5 == 0, "x1"] = 0.5
    data.loc[rng.random(len(data)) < 0.15, "y2"] = np.nan
    data.loc[data.cluster == 3, "w1"] = np.nan
    model = SEMModule(TEXT, dtype=torch.float64)
    return model, model.fit(data, cluster="cluster", estimator="ml", missing="fiml"), data


def dense_cluster(result, rows):
    """One cluster's observed values, with their means, their covariance, and what selects them."""
    names, n = list(result.observed), len(rows)
    within, between = (
        [names.index(x) for x in own]
        for own in (["y1", "y2", "y3", "x1"], ["y1@2", "y2@2", "y3@2", "w1"])
    )
    cov, mean = result.implied_cov.numpy(), result.implied_mean.numpy()
    of_cluster = np.vstack([np.tile(np.diag([1.0, 1, 1, 0]), (n, 1)), [[0, 0, 0, 1]]])
    of_rows = np.eye(4 * n + 1, 4 * n)
    whole = of_rows @ np.kron(np.eye(n), cov[np.ix_(within, within)]) @ of_rows.T
    whole += of_cluster @ cov[np.ix_(between, between)] @ of_cluster.T
    means = of_rows @ np.tile(mean[within], n) + of_cluster @ mean[between]
    values = np.append(rows[["y1", "y2", "y3", "x1"]].to_numpy(), rows.w1.iloc[0])
    seen = ~np.isnan(values)
    return (
        (values - means)[seen],
        whole[np.ix_(seen, seen)],
        of_rows[seen],
        of_cluster[seen],
        within,
        between,
    )


def test_the_likelihood_is_that_of_each_cluster_as_one_normal_vector(ragged):
    _, result, data = ragged
    parts = (dense_cluster(result, rows) for _, rows in data.groupby("cluster"))
    wanted = sum(multivariate_normal.logpdf(x, cov=cov) for x, cov, *_ in parts)
    assert result.fit_indices()["logl"] == pytest.approx(wanted, abs=1e-6)


def test_ml_needs_no_two_variables_to_be_observed_together():
    data = NESTED[NESTED.cluster <= 80].copy()
    data.loc[::2, "y1"] = data.loc[1::2, "y3"] = np.nan
    model = SEMModule(TEXT, dtype=torch.float64)
    result = model.fit(data, cluster="cluster", estimator="ml", missing="fiml")
    parts = (dense_cluster(result, rows) for _, rows in data.groupby("cluster"))
    wanted = sum(multivariate_normal.logpdf(x, cov=cov) for x, cov, *_ in parts)
    assert result.fit_indices()["logl"] == pytest.approx(wanted, abs=1e-6)
    model.log_prob(data, cluster="cluster").mean().backward()
    assert max(float(raw.grad.abs().max()) for raw in model.parameters()) < 1e-4
    assert "never observed together" in result.test().note
    assert result.reliability().omega_overall.between(0.5, 1).iloc[0]
    with pytest.raises(OptionError, match="saturated model"):
        result.icc()


def test_a_group_may_lack_a_variable_whose_parameters_it_shares():
    data = NESTED.assign(y3=NESTED.y3.mask(NESTED.g == "b"))
    text = "level: 1; f =~ y1 + y2 + y3; level: 2; f =~ y1 + y2 + y3"
    options = {"cluster": "cluster", "estimator": "ml", "missing": "fiml"}
    equal = ["loadings", "intercepts", "residuals", "means", "lv.variances"]
    by_group = SEMModule(text, groups=["a", "b"], group_equal=equal).fit(data, group="g", **options)
    pooled = SEMModule(text, identification="marker").fit(data, **options)
    close(by_group.theta, pooled.theta, 1e-5)
    close(by_group.se, pooled.se, 1e-5)


def test_scores_are_the_means_given_the_whole_cluster(ragged):
    model, result, data = ragged
    structure, m = result._record.fitted.structure, result._record.fitted.matrices
    with_variables, means = (m.loadings @ m.factor_cov)[0, 0].numpy(), m.factor_means[0, 0].numpy()
    found = model.scores(data.sample(frac=1, random_state=0), cluster="cluster")
    assert list(found) == list(structure.table.factors) == ["f", "f@2"]
    for _, rows in data.groupby("cluster"):
        x, cov, of_rows, of_cluster, within, between = dense_cluster(result, rows)
        pull = np.linalg.solve(cov, x)
        close(
            found.f[rows.index].to_numpy(),
            means[0] + (pull @ of_rows).reshape(-1, 4) @ with_variables[within, 0],
            1e-8,
        )
        close(
            found["f@2"][rows.index].to_numpy(),
            means[1] + pull @ of_cluster @ with_variables[between, 1],
            1e-8,
        )
    alone = data[data.cluster == 7]
    close(
        model.scores(alone, cluster="cluster").to_numpy(), found.loc[alone.index].to_numpy(), 1e-8
    )


def test_intraclass_correlations_of_equal_clusters_are_anovas():
    data = NESTED.groupby("cluster").head(5)
    result = SEMModule(TEXT).fit(data, cluster="cluster")
    alone = SEMModule("level: 1; y1 ~~ y1; level: 2; y1 ~~ y1").fit(data, cluster="cluster")
    within, of_means = (
        data.groupby("cluster").y1.var().mean(),
        data.groupby("cluster").y1.mean().var(ddof=0),
    )
    assert alone.icc().icc[0] == pytest.approx(1 - within / (of_means + 0.8 * within), abs=1e-6)
    assert list(result.icc().variable) == ["y1", "y2", "y3"]


def test_reports_saved_results_and_the_command_line(tmp_path, capsys):
    (model := tmp_path / "m.lav").write_text(TEXT)
    outputs = {"save": "r.json", "scores": "s.csv", "report": "r.html", "diagram": "d.dot"}
    flags = [x for flag, name in outputs.items() for x in (f"--{flag}", str(tmp_path / name))]
    assert (
        main(
            ["fit", str(model), str(FOLDER / "data" / "nested.csv"), "--cluster", "cluster", *flags]
        )
        == 0
    )
    text, saved = capsys.readouterr().out, load_result(tmp_path / "r.json")
    assert "Regressions [level 2]" in text and "@2" not in text and saved.summary() in text
    assert set(saved.estimates().level) == {1, 2} and len(saved.icc()) == 3
    assert list(saved.loadings()) == ["f", "f@2"] and saved.loadings().to_numpy().all()
    assert len(pd.read_csv(tmp_path / "s.csv")) == len(NESTED)
    first, second = (tmp_path / "d.dot").read_text().split("level 2")
    assert '"x1"' in first and '"w1"' in second and '"w1"' not in first


@pytest.mark.parametrize(
    ("text", "options", "error", "words"),
    [
        (TEXT, {"cluster": None}, DataError, "needs cluster="),
        (TEXT, {"weights": "cluster"}, OptionError, "weights= cannot be combined with two levels"),
        (TEXT, {"debias": True}, OptionError, "debias=True cannot be combined with two levels"),
        (TEXT.replace("f ~ w1", "f ~ x2"), {}, DataError, "x2 varies within clusters"),
        (TEXT.replace("f ~ x1", "f ~ w2"), {}, DataError, "w2 is constant within every cluster"),
        ("level: 1; s | y1 ~ x1; level: 2; y1 ~~ s", {}, ModelSyntaxError, "rv"),
        ("level: 1; y1 ~ x1; level: 3; y1 ~~ y1", {}, ModelSyntaxError, "level"),
        ("class: 1; y1 ~ x1; class: 2; y1 ~ x1", {}, ModelSyntaxError, "classes="),
    ],
)
def test_what_does_not_combine_is_named(text, options, error, words):
    with pytest.raises(error, match=words):
        SEMModule(text).fit(NESTED, **{"cluster": "cluster", **options})


def test_clusters_that_span_the_groups_are_warned_of():
    model = SEMModule("level: 1; y1 ~ x1; level: 2; y1 ~ w1", groups=[False, True])
    for labels, is_split in ((NESTED.x2 > 0, True), (NESTED.w2 > 0, False)):
        notes = model.fit(NESTED, cluster="cluster", group=labels).notes
        assert any("rows in several groups" in note for note in notes) == is_split


def test_condensing_like_clusters_changes_nothing(monkeypatch):
    """Some kinds are common, some have a gap at either level, and some clusters are ragged."""
    data = NESTED.assign(y1=NESTED.y1.mask(NESTED.index % 97 == 0), cluster=NESTED.index // 5)
    data = data.assign(w1=data.groupby("cluster").w1.transform("first").mask(data.cluster < 60))
    model, options = SEMModule(TEXT), {"cluster": "cluster", "estimator": "ml", "missing": "fiml"}
    quick = model.fit(data, **options)
    assert len(quick._record.fitted.sample.stages[0].likelihood.data.condensed.weights) < 100
    monkeypatch.setattr("torchsem._observation.levels.clusters.CONDENSED_FROM", len(data))
    plain = model.fit(data, **options)
    close(quick.theta, plain.theta, 1e-6)
    close(quick.se, plain.se, 1e-6)
    assert quick.fit_indices()["logl"] == pytest.approx(plain.fit_indices()["logl"], 1e-10)


def test_where_the_hessian_fails_on_a_bound_ml_falls_back_on_the_sandwich():
    def fit(data, se):
        return SEMModule(TWO_LEVELS).fit(data, cluster="cluster", estimator="ml", se=se)

    samples = (nested_rows(np.random.default_rng(seed), 20, 0.05) for seed in range(20))
    data = next(x for x in samples if "no_standard_errors" in fit(x, "normal").status)
    assert 'se="sandwich"' in " ".join(fit(data, "normal").notes)
    result = fit(data, "auto")
    assert "errors are the sandwich" in " ".join(result.notes) and result.se.isfinite().all()
    close(result.se, fit(data, "sandwich").se, 1e-12)


def test_counts_are_refused():
    with pytest.raises(OptionError, match="Counts and the like are not supported"):
        lavaan.sem("y1 ~ x1", NESTED, count="y1")


@pytest.mark.parametrize("expected", [False, True])
def test_conjugate_gradients_solve_with_the_information_matrix(expected, monkeypatch):
    data = nested_rows(np.random.default_rng(0), 80, 0.3)
    stage = (
        SEMModule(TWO_LEVELS).fit(data, cluster="cluster", se=None)._record.fitted.sample.stages[0]
    )
    at = stage.moments.select(0).tensors()
    found, scores = [], stage.likelihood.scores(*at)
    for steps in (10**6, 0):
        monkeypatch.setattr("torchsem._observation.levels.likelihood._USUAL_STEPS", steps)
        found.append(stage.likelihood.over_information(*at, expected, scores))
    close(*found, 1e-5)


def test_the_information_is_the_hessian_with_gaps_and_variables_at_one_level():
    text = "level: 1\n f =~ y1 + y2 + y3; f ~ x1\nlevel: 2\n g =~ y1 + y2 + y3; g ~ w1"
    data = NESTED.head(400).assign(y2=NESTED.y2.mask(NESTED.index % 7 == 0))
    data["w1"] = data.w1.mask(data.cluster == 3)
    fit = (
        SEMModule(text).fit(data, cluster="cluster", estimator="ml", missing="fiml")._record.fitted
    )
    likelihood, at = fit.sample.stages[0].likelihood, fit.implied.select(0, 0)
    with torch.inference_mode(False):

        def half_deviance(flat):
            moments = Moments.from_flat(flat, len(at.cov)).select(None)
            return likelihood.deviance(*moments.tensors()).value[0] / 2

        wanted = torch.autograd.functional.hessian(half_deviance, at.flat().clone())
    own = likelihood.is_moment
    close(likelihood.information_matrix(*at.tensors())[own][:, own], wanted[own][:, own], 1e-8)


@pytest.mark.parametrize(("estimator", "missing"), [("ml", "fiml"), ("bw", "two_stage")])
def test_resamples_in_a_batch_give_the_draws_of_single_fits(estimator, missing, monkeypatch):
    data = nested_rows(np.random.default_rng(0), 60, 0.3)
    data.iloc[::9, 0] = np.nan

    def draws():
        options = {"estimator": estimator, "missing": missing, "se": "bootstrap", "bootstrap": 4}
        return SEMModule(TWO_LEVELS).fit(data, cluster="cluster", **options).bootstrap_draws

    batched = draws()
    monkeypatch.setattr("torchsem._observation.levels.resamples._MOST_NUMBERS", 0)
    close(batched, draws(), 1e-5)
