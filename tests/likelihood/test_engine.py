"""A likelihood with no saturated first stage, against scipy's densities and the ordinary fits."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import HERE
from scipy.stats import multivariate_normal

from conformance.recovery.checks import model_text, options
from conformance.recovery.populations import draw
from torchsem import ConvergenceWarning, SEMModule
from torchsem._data.sources import DataArguments
from torchsem._likelihood.maximum import maximum
from torchsem._likelihood.units import Part
from torchsem._observation.reading import read_one
from torchsem._solvers.solution import Settings


def likelihood_of(model, data, group=None, weights=None, cluster=None):
    structure = model._maps.structure
    given = DataArguments(data, None, None, None, group, weights, cluster)
    rows = read_one(given, structure.table, structure.device, True, None)
    return model._maps.observation.likelihood(structure, rows)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize(
    "pair",
    [
        ("equal intercepts", "missing values"),
        ("means", "weights"),
        ("missing values", "two levels"),
    ],
    ids=str,
)
def test_it_gives_the_estimates_and_errors_of_the_ordinary_fit(pair):
    population = draw(pair, 0)
    data, (build, fit) = population.tables[0], options(population, "ml")
    data = data[data.cluster % 4 == 0]
    model = SEMModule(model_text(population), dtype=torch.float64, **build | {"means": True})
    labels = {name: fit.get(name) for name in ("group", "weights", "cluster")}
    likelihood = likelihood_of(model, data, **labels)
    start = model.fit(data, missing="two_stage", estimator="bw_scaled", se=None, **labels).theta
    solution, information = maximum(likelihood, start, Settings())
    theta, inverse = solution.theta[0], information.inverse()
    result = model.fit(data, estimator="ml", missing="fiml", se="huber_white", **labels)
    assert (
        solution.converged(Settings()) and ((theta - result.theta).abs() < 1e-3 * result.se).all()
    )
    assert float(likelihood.total(theta)) == pytest.approx(result.fit_indices()["logl"], abs=1e-5)
    robust = (inverse @ likelihood.score_products(theta) @ inverse).diagonal().sqrt()
    np.testing.assert_allclose(robust, result.se, rtol=2e-3)
    if "weights" not in pair:
        plain = model.fit(data, estimator="ml", missing="fiml", **labels).se
        np.testing.assert_allclose(inverse.diag().sqrt(), plain, 1e-3)


def test_each_cluster_has_the_density_of_its_stacked_rows():
    model = SEMModule("level: 1\na ~ 0.5*b\nlevel: 2\na ~ 0.3*w", dtype=torch.float64)
    rng, cluster = np.random.default_rng(0), np.array([0, 0, 0, 1, 2, 2])
    x = np.c_[rng.normal(size=(6, 2)), rng.normal(size=3)[cluster]]
    x[1, 0] = np.nan
    values = likelihood_of(model, x, cluster=cluster).of_part(
        model.theta.detach(), Part(0, slice(0, 3))
    )
    assert model.observed == ["a", "b", "a@2", "w"]
    cov, mean = model().detach().numpy(), model.implied_mean.detach().numpy()
    for k in range(3):
        rows = x[cluster == k]
        n = len(rows)
        # The cluster's values are a, b, a, b, ... and then w.
        to_within = np.eye(2 * n + 1, 2 * n)
        to_between = np.r_[np.tile([[1, 0], [0, 0]], (n, 1)), [[0, 1]]]
        whole = to_within @ np.kron(np.eye(n), cov[:2, :2]) @ to_within.T
        whole += to_between @ cov[2:, 2:] @ to_between.T
        centred = np.r_[rows[:, :2].ravel(), rows[0, 2]]
        centred -= to_within @ np.tile(mean[:2], n) + to_between @ mean[2:]
        seen = ~np.isnan(centred)
        expected = multivariate_normal(cov=whole[seen][:, seen]).logpdf(centred[seen])
        assert float(values[k]) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        'level: 1; y1 ~ rv("s")*x1; level: 2; y1 ~~ s',
        "level: 1; f =~ y1 + y2 + y3; f ~ x1; level: 2; f =~ y1 + y2 + y3",
    ],
    ids=["random slopes", "no saturated model"],
)
@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_the_history_is_on_the_scale_of_the_loss(text):
    data = pd.read_csv(HERE / "reference" / "lavaan_calls" / "two_level" / "data" / "nested.csv")
    data.loc[::2, "y2"] = data.loc[1::2, "y3"] = np.nan
    options = {"cluster": "cluster", "estimator": "ml", "missing": "fiml"}
    model = SEMModule(text, dtype=torch.float64)
    result = model.fit(data, **options)
    with pytest.warns(ConvergenceWarning):
        early = model.fit(data, max_iterations=2, **options)
    assert early.history.loss[0] == pytest.approx(result.history.loss[0], abs=1e-9)
    assert early.loss > result.loss + 1e-6
    assert result.history.loss.iloc[-1] == pytest.approx(result.loss)
