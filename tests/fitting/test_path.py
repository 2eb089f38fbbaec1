"""Penalty paths, against closed forms, optimality conditions and ordinary fits."""

import pickle

import numpy as np
import pytest
import torch
from cases import ITEMS, THREE, close, covariance, draw, factor_cov, read_data
from scipy.optimize import lsq_linear

from torchsem import DataError, OptionError, OptionWarning, SEMModule
from torchsem._solvers.constrained.box_quadratic import minimise_in_box

CROSS = ["f1 =~ x4 + x7 + x9", "f2 =~ x1 + x3", "f3 =~ x2"]
TEXT = "\n".join([THREE, *CROSS])
SLOPES = torch.tensor([0.6, -0.3, 0.1, 0.02], dtype=torch.float64)


@pytest.mark.parametrize("seed", range(5))
def test_the_box_solver_equals_scipys(seed):
    rng = np.random.default_rng(seed)
    design, target, upper = rng.normal(size=(12, 9)), 3 * rng.normal(size=12), rng.uniform(size=9)
    lower = np.where(np.arange(9) % 3, -upper, -np.inf)
    targets = np.stack([target, -target / 10])
    shared = (np.stack([x, x]) for x in (design.T @ design, lower, upper, rng.normal(size=9)))
    found = minimise_in_box(next(shared), -targets @ design, *shared)[0]
    for own, each in zip(found, targets, strict=True):
        close(own, lsq_linear(design, each, (lower, upper), "bvls").x, 1e-9)


def orthogonal_regression(penalty, strengths):
    """With its variance fixed, ML is least squares, and the weight is that of a plain lasso."""
    cov = torch.eye(5, dtype=torch.float64)
    cov[0, 1:] = cov[1:, 0] = SLOPES
    model = SEMModule("y ~ a + b + c + d; y ~~ 0.5*y")
    options = {"cov": cov, "n": 100, "estimator": "ml", "strengths": strengths}
    return model.fit_path(penalize="y ~ a + b + c + d", penalty=penalty, **options).theta[:, :4]


def test_an_orthogonal_regression_has_the_textbook_solutions():
    strengths = torch.tensor([0.7, 0.25, 0.05, 0], dtype=torch.float64)[:, None]
    soft = SLOPES.sign() * (SLOPES.abs() - strengths).clamp(min=0)
    firm = torch.where(SLOPES.abs() > 3 * strengths, SLOPES, 1.5 * soft)
    for penalty, expected in {
        "lasso": soft,
        "mcp": firm,
        "ridge": SLOPES / (1 + strengths),
    }.items():
        found = orthogonal_regression(penalty, strengths[:, 0])
        close(found, expected, 1e-6)
        assert torch.equal(found == 0, expected == 0)


@pytest.mark.parametrize("estimator", ["bw", "ml"])
def test_each_solution_meets_the_lassos_conditions(holzinger, estimator):
    model = SEMModule(TEXT, dtype=torch.float64)
    path = model.fit_path(holzinger, CROSS, estimator=estimator, strengths=8)
    x = torch.tensor(holzinger[model.observed].to_numpy())
    chosen, ratios = path._penalised, []
    deviations = x.std(0, correction=0)[
        [
            model.observed.index(n[-2:])
            for n, c in zip(path.parameter_names, chosen, strict=True)
            if c
        ]
    ]
    assert (
        path.table.converged.all() and path.table.nonzero.iloc[0] == 0 < path.table.nonzero.iloc[1]
    )
    for strength, theta in zip(path.strengths, path.theta, strict=True):
        cov = model.distribution(theta := theta.clone().requires_grad_()).covariance_matrix
        s = covariance(x)
        loss = cov.logdet() + (s * cov.inverse()).sum()
        if estimator == "bw":
            loss = cov.trace() - 2 * torch.linalg.eigvals(s @ cov).real.sqrt().sum()
        (gradient,) = torch.autograd.grad(loss, theta)
        close(gradient[~chosen], 0, 1e-5)
        pull, signs = -gradient[chosen] * deviations / strength, theta[chosen].sign()
        ratios.append((pull, signs))
    pull, signs = (torch.cat(part) for part in zip(*ratios, strict=True))
    weight = (pull * signs)[signs != 0]  # One constant for every parameter and strength.
    close(weight / weight.mean(), 1, 1e-3)
    assert (pull[signs == 0].abs() < weight.mean()).all()


@pytest.mark.slow_but_one_in(4)
@pytest.mark.parametrize("estimator", ["ml", "bw_scaled", "bw"])
@pytest.mark.parametrize("penalty", ["lasso", "mcp", "ridge"])
def test_units_and_identification_change_nothing(holzinger, estimator, penalty):
    chosen, text = [*CROSS, "f3 ~ f1 + f2"], TEXT + "; f3 ~ f1 + f2"
    scaled = holzinger[ITEMS] * (30 if estimator == "bw" else np.geomspace(0.01, 100, 9))
    first, second = (
        SEMModule(text, identification=rule).fit_path(
            data, chosen, penalty, estimator=estimator, strengths=6
        )
        for rule, data in (("variance", holzinger), ("marker", scaled))
    )
    close(first.strengths, second.strengths, 1e-5)
    close(
        first._standardised[:, first._penalised], second._standardised[:, second._penalised], 1e-4
    )
    assert first.best_index == second.best_index


def test_the_best_is_an_ordinary_fit_with_the_zeros_in_place(holzinger):
    model = SEMModule(TEXT, dtype=torch.float64)
    path = model.fit_path(holzinger, CROSS, estimator="ml", strengths=12)
    best, names = path.best, model.parameter_names
    assert path.parameter_names == best.parameter_names == names
    assert (
        torch.equal(best.theta == 0, path.theta[path.best_index] == 0) and (best.theta == 0).any()
    )
    kept = [name for name, value in zip(names, best.theta, strict=True) if value and "=~" in name]
    plain = SEMModule("\n".join(kept)).fit(holzinger, estimator="ml")
    places = [names.index(name) for name in plain.parameter_names]
    close(best.theta[places], plain.theta, 1e-5)
    close(best.vcov[places][:, places], plain.vcov, 1e-6)
    close(best.se[best.theta == 0], 0, 0)
    close(model.theta, best.theta, 1e-12)
    close(path.table.bic.min(), plain.fit_indices()["bic"], 1e-6)
    assert best.df == plain.df == path.table.df[path.best_index]
    assert "after selection are not valid" in " ".join(best.summary().split())
    assert "keeps" in repr(pickle.loads(pickle.dumps(path)))
    assert [ax.get_ylabel() for ax in path.plot().axes] == ["Standardised estimate", "BIC"]


def test_shrunk_estimates_have_no_errors_or_test(holzinger):
    with pytest.warns(OptionWarning, match="shrunk"):
        path = SEMModule(TEXT).fit_path(holzinger, CROSS, refit=False, strengths=5, se="sandwich")
    close(path.best.theta, path.theta[path.best_index], 0)
    assert path.best.vcov is None and "shrunk" in path.best.summary()
    with pytest.raises(OptionError, match="Shrunk"):
        path.best.test()


@pytest.mark.parametrize("options", [{}, {"penalty": "mcp"}, {"estimator": "ml", "cv": 4}])
def test_it_finds_the_true_cross_loadings(options):
    truth = SEMModule(TEXT, ITEMS, dtype=torch.float64)
    values = dict.fromkeys(truth.parameter_names, 0.0)
    simple = SEMModule(THREE).fit(cov=factor_cov(3, 3), n=100)
    values |= dict(zip(simple.parameter_names, simple.theta.tolist(), strict=True))
    truth.set_theta([*(values | {"f1 =~ x9": 0.4, "f2 =~ x1": -0.3}).values()])
    path = SEMModule(TEXT, ITEMS).fit_path(
        draw(truth().detach(), 3000), CROSS, strengths=12, **options
    )
    found = {
        n
        for n, x, c in zip(path.parameter_names, path.best.theta, path._penalised, strict=True)
        if x and c
    }
    assert found >= {"f1 =~ x9", "f2 =~ x1"} and ("cv" in options or len(found) == 2)


def test_the_held_out_loss_is_the_log_likelihood_of_the_other_folds():
    data, options = (
        read_data("holzinger_missing.csv"),
        {"missing": "fiml", "estimator": "ml", "standardize": True},
    )
    path = SEMModule(TEXT).fit_path(data, CROSS, strengths=[10.0], cv=3, seed=4, **options)
    fold_of = (
        torch.randperm(len(data), generator=torch.Generator().manual_seed(4)).argsort().numpy() % 3
    )
    model, losses = SEMModule(THREE, dtype=torch.float64), []
    for fold in range(3):
        model.fit(data[fold_of != fold], **options)
        losses.append(-2 * model.log_prob(data[fold_of == fold]).mean())
    close(path.table.cv_loss[0], sum(losses) / 3, 1e-5)


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize("cv", [None, 2])
@pytest.mark.parametrize("case", ["groups", "tied groups", "gaps", "ordered", "predictors"])
def test_it_combines_with_other_options(holzinger, case, cv):
    build, fit, text, chosen = {}, {}, TEXT, CROSS
    if "groups" in case:
        build = {
            "groups": ["Pasteur", "Grant-White"],
            "group_equal": ["loadings"] * (case != "groups"),
        }
        fit = {"group": "school", "estimator": "ml"}
    elif case == "gaps":
        holzinger, fit = read_data("holzinger_missing.csv"), {"missing": "two_stage"}
    elif case == "ordered":
        holzinger[ITEMS] = (holzinger[ITEMS].rank(pct=True) * 2.999).astype(int)
        build, fit = {"ordered": True}, {"estimator": "dwls"}
    else:
        text, chosen = THREE + "; x3 + x7 + f1 ~ sex + ageyr", "x3 + x7 ~ sex + ageyr"
        fit = {"standardize": True}
    path = SEMModule(text, **build).fit_path(
        holzinger, chosen, strengths=[10, 0.05, 0], cv=cv, **fit
    )
    whole = SEMModule(text, **build).fit(holzinger, **fit)
    assert path.table.converged.all() and path.table.nonzero[0] == 0
    assert np.isfinite(path.table.drop(columns="converged").to_numpy()).all()
    close(path.theta[-1], whole.theta, 1e-4)
    assert path.best.test().df == whole.df + (path.best.theta[path._penalised] == 0).sum()


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_it_keeps_the_bounds():
    cov = (
        torch.tensor(
            [[1, 0.8, 0.8, 0.3], [0.8, 1, 0.5, 0.2], [0.8, 0.5, 1, 0.3], [0.3, 0.2, 0.3, 1]]
        )
        * 2
    )
    model = SEMModule("f =~ x1 + x2 + x3 + x4; x3 ~~ x4")
    path = model.fit_path(cov=cov, n=100, penalize="x3 ~~ x4", strengths=[0.01, 0])
    assert path.table.converged.all()
    close(path.theta[:, path.parameter_names.index("x1 ~~ x1")], 0, 1e-8)
    close(path.theta[1], model.fit(cov=cov, n=100).theta, 1e-5)


def test_penalising_every_loading_finds_simple_structure():
    every = "f + g + h =~ " + " + ".join(ITEMS)
    path = SEMModule(every).fit_path(
        draw(factor_cov(3, 3), 5000), every, "mcp", strengths=[0.05, 0.02]
    )
    assert path.table.nonzero[path.best_index] == 9 and path.best.status == "converged"


def test_the_progress_bar(holzinger, capsys):
    for progress in (None, True):
        SEMModule(TEXT).fit_path(holzinger, CROSS, strengths=2, progress=progress)
        assert ("0/2" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalize": []}, "at least one"),
        ({"penalize": "f3 =~ x1"}, "Write each candidate"),
        ({"penalize": "x1 ~~ x1"}, "variance"),
        ({"penalize": "f1 ~~ f1"}, "not a free parameter"),
        ({"penalize": "nothing"}, "no parameter"),
        ({"penalty": "scad"}, "not one of"),
        ({"penalty": "ridge", "refit": True}, "undo"),
        ({"strengths": [-1]}, "at least 0"),
        ({"gamma": 1}, "above 1"),
        ({"estimater": "ml"}, "Did you mean 'estimator'"),
        ({"solver": "alternating"}, "solver"),
        ({"cv": 30}, "at least 60 rows"),
        ({"data": None, "cov": factor_cov(3, 3), "n": 99, "cv": 3}, "needs the rows"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((OptionError, DataError), match=message):
        SEMModule(TEXT, ITEMS).fit_path(
            **{"data": draw(factor_cov(3, 3), 50), "penalize": CROSS, "strengths": 2, **options}
        )
