import numpy as np
import pandas as pd
import pytest
import torch
from cases import HERE, ITEMS, THREE, close, covariance, fit_case, randn, read_data, reference, row

from torchsem import DataError, DataWarning, OptionError, SEMModule

LAVAAN = reference("lavaan")["extras"]


def values(frame):
    return frame.to_numpy(copy=True)


@pytest.mark.parametrize("method", ["regression", "bartlett"])
def test_scores_match_lavaan(holzinger, method):
    rows = holzinger[:40].set_index(np.arange(40)[::-1] * 3)
    scores = fit_case("cfa", "ml")[0].scores(rows, method)
    assert scores.index.equals(rows.index) and list(scores) == ["f1", "f2", "f3"]
    close(values(scores), LAVAAN[f"{method}_scores"], 1e-5)


def test_scores_use_whatever_a_row_has():
    model, data = fit_case("missing", "ml")[0], read_data("holzinger_missing.csv")[:40]
    close(values(model.scores(data)), LAVAAN["fiml_scores"], 1e-5)
    data = data.copy()
    data.loc[0, ITEMS], data.loc[1, ITEMS[:3]] = np.nan, np.nan
    assert model.scores(data).isna().sum().tolist() == [1, 1, 1]
    assert model.scores(data, "bartlett").isna().sum().tolist() == [2, 1, 1]
    with pytest.raises(DataError, match="complete"):
        model.scores(data, "mdsem")


def test_scores_in_groups(holzinger):
    scores = fit_case("groups_scalar", "ml")[0].scores(holzinger, group="school")
    close(
        values(scores[holzinger.school == "Grant-White"][:40]), LAVAAN["second_group_scores"], 1e-5
    )


@pytest.mark.parametrize("means", [False, True])
def test_new_rows_get_the_centring_and_scaling_of_the_fit(holzinger, means):
    x = holzinger[ITEMS]
    raw, plain = SEMModule(THREE, means=means), SEMModule(THREE)
    raw.fit(3 * x + 1e8, standardize=True)
    z = (x - x.mean()) / x.std(ddof=0)
    plain.fit(z)
    close(values(raw.scores(3 * x[:2] + 1e8)), values(plain.scores(z[:2])), 1e-5)


@pytest.mark.parametrize("method", ["regression", "bartlett"])
def test_scores_are_differentiable(holzinger, method):
    model, _ = fit_case("cfa")
    x = torch.tensor(holzinger[ITEMS].to_numpy()[:3], requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x, *_: model.scores(x, method), (x, model.raw_loadings, model.raw_uniqueness)
    )
    gappy = x.detach().clone()
    gappy[0, 0] = torch.nan
    model.scores(gappy, method).sum().backward()
    assert model.raw_loadings.grad.isfinite().all() and model.raw_loadings.grad.any()


def test_decomposition_scores_have_the_factors_covariance(holzinger):
    model, _ = fit_case("paper")
    close(
        covariance(torch.tensor(values(model.scores(holzinger, "mdsem")))), model.factor_cov, 1e-10
    )


def test_factors_that_cannot_be_scored(holzinger):
    with pytest.warns(DataWarning, match="no indicators"):
        scores = fit_case("second_order")[0].scores(holzinger, "bartlett")
    assert scores.isna().all().tolist() == [False, False, False, True]
    with pytest.raises(OptionError, match="no factors"):
        fit_case("mediation")[0].scores(holzinger)


def test_bartlett_scores_use_an_item_that_a_covariate_affects(holzinger):
    model = SEMModule(THREE + "\nx3 ~ sex; f1 ~ sex", identification="marker", means=True)
    model.fit(holzinger, estimator="ml")
    close(model.scores(holzinger, "bartlett").f1[0], -1.478, 1e-3)  # From lavaan 0.6-14.


def test_bartlett_scores_of_a_growth_curve_with_time_varying_covariates():
    """With free residual variances, they are each row's weighted regression on time."""
    text = reference("growth")["model"] + "\nt1 ~ c1; t2 ~ c2; t3 ~ c3; t4 ~ c4; i + s ~ x1"
    model, data = SEMModule(text, dtype=torch.float64), read_data("growth.csv")
    covariates = randn(400, 5).numpy()
    data[["c1", "c2", "c3", "c4", "x1"]] = covariates + 0.1 * values(data[["t1"]])
    data[["t1", "t2", "t3", "t4"]] += 0.4 * covariates[:, :4]
    table = model.fit(data, estimator="ml").estimates()
    times = range(1, 5)
    slopes = np.array([row(table, f"t{k} ~ c{k}").est for k in times])
    roots = np.array([row(table, f"t{k} ~~ t{k}").est for k in times]) ** -0.5
    adjusted = (
        values(data[[f"t{k}" for k in times]]) - values(data[[f"c{k}" for k in times]]) * slopes
    )
    design = np.vander(np.arange(4), 2, increasing=True) * roots[:, None]
    expected = np.linalg.lstsq(design, (adjusted * roots).T)[0].T
    close(values(model.scores(data, "bartlett")), expected, 1e-9)


@pytest.mark.parametrize("method", ["regression", "bartlett"])
def test_standard_errors_match_lavaan(holzinger, method):
    expected = reference("scales")["scores"][method]
    errors = fit_case("cfa", "ml", se=None)[0].score_se(holzinger[5:7], method)
    assert list(errors.index) == [5, 6] and list(errors) == ["f1", "f2", "f3"]
    close(values(errors), [expected["complete"]] * 2, 1e-5)
    model, data = fit_case("missing", "ml", se=None)[0], read_data("holzinger_missing.csv")[:20]
    close(values(model.score_se(data, method)), expected["fiml"], 1e-5)
    data = data.copy()
    data.loc[0, ITEMS], data.loc[1, ITEMS[:3]] = np.nan, np.nan
    assert model.score_se(data, method).isna().equals(model.scores(data, method).isna())


@pytest.mark.parametrize("method", ["regression", "bartlett"])
def test_standard_errors_are_those_of_the_scores_weights(holzinger, method):
    """Scores are Wx, so their error has the covariance WΣWᵀ − WC − CᵀWᵀ + Φ, with C = cov(x, η)."""
    model = SEMModule(
        f"{THREE}; x1 ~~ x9; f3 ~ f1 + f2", groups=["Pasteur", "Grant-White"], dtype=torch.float64
    )
    model.fit(holzinger.assign(x4=10 * holzinger.x4), group="school", estimator="ml", se=None)
    errors = model.score_se(holzinger, method, group="school")
    for g, school in enumerate(["Pasteur", "Grant-White"]):
        weights, factor_cov = model.encoder(method, group=school).weight, model.factor_cov[g]
        shared = weights @ model.loadings[g] @ factor_cov
        expected = (weights @ model()[g] @ weights.T - 2 * shared + factor_cov).diag().sqrt()
        close(values(errors[holzinger.school == school])[-1], expected.detach(), 1e-8)


def test_standard_errors_of_ordered_items_are_posterior_deviations():
    data, items = read_data("likert.csv"), ["u1", "u2", "u3", "u4"]
    model = SEMModule("f =~ u1 + u2 + u3 + u4", ordered=True, dtype=torch.float64)
    table = model.fit(data, se=None).estimates()
    z = torch.linspace(-8, 8, 801, dtype=torch.float64)
    for answers in data[items].drop_duplicates()[:4].itertuples(index=False):
        posterior = (-z.square() / 2).exp()
        for item, answer in zip(items, answers, strict=True):
            limits = [-np.inf, *table.query("op == '|' and lhs == @item").est, np.inf]
            place = list(np.unique(data[item])).index(answer)
            loading = row(table, f"f =~ {item}").est
            lower, upper = (
                torch.special.ndtr((limit - loading * z) / (1 - loading**2) ** 0.5)
                for limit in limits[place : place + 2]
            )
            posterior = posterior * (upper - lower)
        expected = z.cov(aweights=posterior, correction=0).sqrt()
        close(values(model.score_se(pd.DataFrame([answers], columns=items)))[0, 0], expected, 1e-5)
    with pytest.raises(OptionError, match="Bartlett scores cannot"):
        model.score_se(data, "bartlett")


def test_standard_errors_at_two_levels_condition_on_the_whole_cluster():
    data = pd.read_csv(HERE / "reference" / "lavaan_calls" / "data" / "nested.csv")
    text = "level: 1\nw =~ y1 + y2 + y3\nlevel: 2\nb =~ y1 + y2 + y3"
    model = SEMModule(text, dtype=torch.float64)
    model.fit(data, cluster="cluster", se=None)
    rows = data[:8].copy()  # Five rows of one cluster, and three of another.
    rows.loc[0, "y1"], rows.loc[2, ["y2", "y3"]], rows.loc[6, "y3"] = np.nan, np.nan, np.nan
    together = np.equal.outer(values(rows.cluster), values(rows.cluster))
    cov, loadings = model().detach().numpy(), model.loadings.detach().numpy()
    seen = rows[["y1", "y2", "y3"]].notna().to_numpy().flatten()
    whole = (np.kron(np.eye(8), cov[:3, :3]) + np.kron(together, cov[3:, 3:]))[seen][:, seen]
    errors = model.score_se(rows, cluster="cluster")
    by_factor = {"w": np.kron(np.eye(8), loadings[:3, 0]), "b": np.kron(together, loadings[3:, 1])}
    for name, cross in by_factor.items():
        explained = cross[:, seen] @ np.linalg.solve(whole, cross[:, seen].T)
        close(values(errors[name]), np.sqrt(1 - np.diag(explained)), 1e-9)


def test_decomposition_scores_have_no_standard_errors(holzinger):
    with pytest.raises(OptionError, match="not one of 'regression', 'bartlett'"):
        SEMModule(THREE).score_se(holzinger, "mdsem")
