"""Fits without a matrix in θ, held to peers and to the solver that has one."""

import contextlib
import math

import pandas as pd
import pytest
import torch
from cases import close, covariance, draw, factor_cov, factor_text, features, randn

from torchsem import DataWarning, ModelSpec, SEMModule, bw_squared, compare_solvers
from torchsem._linalg.distance.fixed_target import FixedTarget
from torchsem._linalg.leading_eigenpairs import leading_eigenpairs
from torchsem._linalg.roots import psd_root
from torchsem._solvers import minimise
from torchsem._solvers.objective import Objective
from torchsem._structure import structure

pytestmark = pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")


def exploratory(p, factors, rotation=None, **options):
    return SEMModule(ModelSpec.exploratory(p, factors, rotation), dtype=torch.float64, **options)


@contextlib.contextmanager
def no_matrices(monkeypatch):
    """Any model counts as wide, and building a matrix in θ fails the test."""
    with monkeypatch.context() as patch:
        patch.setattr(structure, "_WIDE_ENTRIES", 0)
        patch.setattr(structure, "_WIDE_EXPLORATORY_ENTRIES", 0)
        patch.setattr("torchsem._fitting.pipeline._DEFERRED_FROM", 0)
        patch.setattr(Objective, "information", lambda *_: pytest.fail("A matrix was built."))
        yield


@pytest.mark.parametrize("rank", [200, 12, 3])
def test_leading_eigenpairs(rank):
    root = randn(200, rank) * torch.linspace(3, 0.5, rank, dtype=torch.float64)
    root[0, 0] = 1e3
    matrix = root @ root.T
    values, vectors = leading_eigenpairs(matrix, 6, 1e-6)
    close(values[:6], torch.linalg.eigvalsh(matrix).flip(0)[:6], 1e-6)
    close(matrix @ vectors[:, :6], vectors[:, :6] * values[:6], 1e-6)


@pytest.mark.parametrize("n", [30, 400])
def test_the_distance_from_factors_is_the_distance(n):
    cov, loadings, roots = covariance(features(n, 40)), randn(40, 3), randn(40, seed=1)
    implied = loadings @ loadings.T + roots.square().diag()
    value, basis, _ = FixedTarget.of(cov[None]).factorise_factors(loadings[None], roots[None])
    close(value[0], bw_squared(cov, implied.requires_grad_()).detach(), 1e-9)
    slope = torch.autograd.grad(bw_squared(cov, implied), implied)[0]
    close(torch.eye(40) - basis[0] @ basis[0].T, slope, 1e-7)


@pytest.mark.parametrize(("n", "factors"), [(600, 10), (60, 10), (600, 20)])
def test_ml_is_at_least_as_likely_as_scikit_learn(n, factors):
    from sklearn.decomposition import FactorAnalysis

    x, model = features(n, 96), exploratory(96, factors)
    result = model.fit(x, estimator="ml")
    peer = FactorAnalysis(factors, tol=1e-4, svd_method="lapack").fit(x.numpy())
    likelihood = model.log_prob(x).mean()
    assert result.converged and likelihood.item() >= peer.score(x.numpy()) - 1e-6
    slopes = torch.autograd.grad(likelihood, list(model.parameters()), materialize_grads=True)
    close(slopes[0], 0, 1e-4)


@pytest.mark.parametrize("n", [600, 60])
def test_bw_ends_where_the_training_loss_is_flat(n):
    x, model = features(n, 96), exploratory(96, 12)
    result = model.fit(x)
    assert result.converged and result.iterations < 80
    (loss := model.loss(x)).backward()
    close(loss.detach(), result.loss, 1e-8)
    close(model.raw_loadings.grad, 0, 1e-5)
    close(model.raw_uniqueness.grad, 0, 1e-5)


def _survey():
    x = draw(factor_cov(4, 3), 400) + 0.25 * randn(400, 12, seed=1) @ randn(12, 12, seed=2) / 3
    frame = pd.DataFrame(x.numpy(), columns=[f"x{j + 1}" for j in range(12)])
    return frame.assign(
        g=[0, 1] * 200, z=(x[:, 0] + randn(400, seed=3)).numpy(), w=randn(400, seed=4).exp().numpy()
    )


CFA, EFA = factor_text(4, 3), str(ModelSpec.exploratory(12, 3, "varimax"))
GROUPS = {"groups": [0, 1]}
COMBINATIONS = {
    "estimators": [(EFA, {}, {"estimator": x}) for x in ("bw", "bw_scaled", "ml", "gls", "uls")],
    "confirmatory": [(CFA, {}, {"estimator": x}) for x in ("bw", "ml", "dwls")],
    "own loss": [(CFA, {}, {"estimator": lambda s, m: (s - m).square().sum((-2, -1))})],
    "means and weights": [(EFA, {"means": True}, {"weights": "w", "standardize": True})],
    "groups": [
        (EFA, GROUPS, {"group": "g"}),
        (EFA, GROUPS | {"group_equal": ["loadings", "intercepts"]}, {"group": "g"}),
        (
            CFA,
            GROUPS | {"group_equal": ["loadings", "lv.variances", "lv.covariances"]},
            {"group": "g"},
        ),
    ],
    "paths": [
        (CFA + "\nf3 ~ f1 + f2 + z; x1 ~~ x5", {"identification": "marker"}, {"estimator": "ml"}),
        (EFA + "\nf1 + f2 + f3 ~ z", {}, {}),
    ],
    "gaps": [
        (EFA, {}, {"missing": "two_stage"}),
        (EFA, {}, {"missing": "fiml", "estimator": "ml"}),
    ],
    "ordered": [(EFA, {"ordered": True}, {"estimator": x}) for x in ("bw", "dwls")],
    "no bounds": [(EFA, {"bounds": False}, {"estimator": "ml"})],
}


@pytest.mark.slow_but_one_in(3)
@pytest.mark.filterwarnings("ignore::torchsem.DataWarning")
@pytest.mark.parametrize(
    ("text", "build", "options"),
    [pytest.param(*case, id=name) for name, cases in COMBINATIONS.items() for case in cases],
)
def test_both_solvers_reach_one_solution(monkeypatch, text, build, options):
    data = _survey()
    if "missing" in options:
        data.iloc[::3, 0] = data.iloc[::4, 5] = math.nan
    if "ordered" in build:
        data.iloc[:, :12] = data.iloc[:, :12].round().clip(-1, 1)
    elif options.get("estimator") in ("ml", "bw_scaled"):
        data = data.assign(x2=1000 * data.x2)
    build = build | {"rotation_args": {"rstarts": 1}}
    expected = SEMModule(text, **build).fit(data, **options)
    with no_matrices(monkeypatch):
        found = SEMModule(text, **build).fit(data, **options)
    assert found.converged and expected.converged
    close(found.loss, expected.loss, 1e-9)
    close((found.theta - expected.theta) / expected.se.clamp(min=1e-3), 0, 2e-3)
    close((found.se - expected.se) / expected.se.clamp(min=1e-3), 0, 2e-3)


@pytest.mark.parametrize("estimator", ["bw", "ml"])
@pytest.mark.parametrize("text", [CFA, EFA])
def test_a_zero_variance_that_is_no_minimum_is_left(monkeypatch, estimator, text):
    data = _survey()
    with no_matrices(monkeypatch):
        model = SEMModule(text, dtype=torch.float64)
        best = model.fit(data, estimator=estimator)
        theta = best.theta
        theta[model.parameter_names.index("x3 ~~ x3")] = 0
        model.set_theta(theta)
        close(model.fit(data, estimator=estimator, warm_start=True).loss, best.loss, 1e-9)


def test_without_bounds_a_wide_fit_goes_past_them(monkeypatch):
    loadings = torch.tensor([1.05, 0.5, 0.5, 0.4, 0.4, 0.3], dtype=torch.float64)
    cov = 2 * torch.outer(loadings, loadings).fill_diagonal_(1)
    monkeypatch.setattr(structure, "_WIDE_EXPLORATORY_ENTRIES", 0)
    found = SEMModule(factor_text(6, 1), bounds=False).fit(cov=cov, n=200, estimator="ml")
    assert found.status == "improper"
    close(found.theta, torch.cat([2**0.5 * loadings, 2 - 2 * loadings.square()]), 1e-5)


def test_a_large_misfit_takes_the_diagonal_route(monkeypatch):
    x, text = features(300, 60), factor_text(10, 6)
    monkeypatch.setattr(minimise, "_MANY_VARIABLES", 60)
    monkeypatch.setattr(Objective, "information", lambda *_: pytest.fail("A matrix was built."))
    model = SEMModule(text, dtype=torch.float64)
    assert model.fit(x).converged
    model.loss(x).backward()
    close(model.raw_loadings.grad, 0, 1e-5)


def test_batches_and_resamples_of_a_wide_model(monkeypatch):
    monkeypatch.setattr(structure, "_WIDE_EXPLORATORY_ENTRIES", 0)
    x, model = draw(factor_cov(4, 2), 3, 200), exploratory(8, 2)
    batch = model.fit_batch(x, estimator="ml")
    single = model.fit(x[1], estimator="ml")
    close(batch.theta[1], single.theta, 1e-6)
    close(batch.se[1], single.se, 1e-5)
    resampled = model.fit(x[1], se="bootstrap", bootstrap=20)
    assert not resampled.bootstrap_failures and (resampled.se < 3 * single.se).all()


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize(("n", "routes"), [(300, 3), (50, 2)])
@pytest.mark.filterwarnings("ignore::torchsem.DataWarning")
def test_alternating_reaches_the_same_loss_on_features(n, routes):
    table = compare_solvers(ModelSpec.exploratory(64, 6), features(n, 64))
    assert len(table) == routes and table.converged.all()
    close(table.loss.to_numpy(), table.loss[0], 1e-9)
    assert table.max_parameter_difference.max() < 1e-3


@pytest.mark.slow_but_one_in(2)
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize("spec", [ModelSpec.exploratory(64, 12), factor_text(8, 3)], ids=["a", "b"])
def test_extrapolation_shortens_a_slow_alternation_and_never_raises_the_loss(spec, monkeypatch):
    model = SEMModule(spec)
    x = features(80, len(model.observed))
    monkeypatch.setattr("torchsem._solvers.decomposition.alternating._PLAIN_STEPS", 0)
    result = model.fit(x, solver="alternating", se=None)
    assert result.converged and result.history.loss.diff().max() < 1e-12
    close(result.loss, model.fit(x, se=None).loss, 1e-9)
    monkeypatch.setattr("torchsem._solvers.decomposition.alternating._PLAIN_STEPS", 10**6)
    plain = model.fit(x, solver="alternating", se=None, max_iterations=result.iterations)
    assert not plain.converged


def test_alternating_takes_a_rotation(holzinger):
    model = exploratory(9, 3, "geomin")
    close(model.fit(holzinger, solver="alternating").theta, model.fit(holzinger).theta, 1e-4)


@pytest.mark.filterwarnings("ignore::torchsem.DataWarning")
def test_a_composite_of_collinear_causes_in_uneven_units():
    z = randn(300, 5).numpy()
    a, b = z[:, 0], -0.97 * z[:, 0] + 0.243 * z[:, 1]
    y = 0.5 * a + 0.6 * b + 0.3 * z[:, 2] + 0.5 * z[:, 3]
    data = pd.DataFrame({"a": 0.7 * a, "b": 24.5 * b, "w": 3 * z[:, 2], "y": 5 * y})
    data["v"] = y + z[:, 4]
    composite = SEMModule("C <~ 1*a + b; y ~ C + w; v ~ y").fit(data)
    assert composite.converged
    close(composite.loss, SEMModule("y ~ a + b + w; v ~ y").fit(data).loss, 1e-9)


def test_a_restart_reports_its_own_loss():
    x, model = features(200, 60), SEMModule(factor_text(10, 6), dtype=torch.float64)
    x[:, 1] = x[:, 0]
    with pytest.warns(DataWarning, match="linearly dependent"):
        result = model.fit(x, estimator="ml", se=None)
    assert result.converged and result.loss != 0


def test_a_wide_batch_without_errors_needs_no_matrix(monkeypatch):
    x, model = torch.stack([features(200, 30, seed) for seed in (0, 10)]), exploratory(30, 3)
    with no_matrices(monkeypatch), pytest.warns(DataWarning, match="singular_data"):
        batch = model.fit_batch(x, se=None)
        close(batch.loss, [model.fit(each).loss for each in x], 1e-9)


def test_a_dependence_among_very_many_variables_gives_a_thin_root():
    """Its pivot is p times its eigenvalue. Taken as sound, it made every step need an SVD."""
    cov = torch.eye(1500, dtype=torch.float64) - (1 - 5e-13) / 1500
    signs = cov.new_tensor([1, -1] * 750)
    cov += 10 / 1500 * signs.outer(signs)
    assert torch.linalg.cholesky(cov)[-1, -1] ** 2 > 5e-10
    assert psd_root(cov)[0].any(0).sum() == 1499


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize(("estimator", "rotation"), [("ml", None), ("bw", "varimax")])
def test_groups_that_share_nothing_are_their_separate_fits(estimator, rotation):
    spec = ModelSpec.exploratory(90, 4, rotation)
    parts = [features(60, 90), 3 * features(200, 91, seed=9)[:, 1:] + 5]  # One is singular.
    model = SEMModule(spec, groups=["a", "b"])
    result = model.fit(torch.cat(parts), group=["a"] * 60 + ["b"] * 200, estimator=estimator)
    separate = [SEMModule(spec, means=True).fit(x, estimator=estimator) for x in parts]
    assert result.converged and result.iterations == sum(x.iterations for x in separate)
    close(result.theta, torch.cat([x.theta for x in separate]), 1e-6)
