"""Random slopes, data(), moderators and classes, each together with some other feature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from torchsem import SEMModule, compare
from torchsem.errors import DataError


@pytest.fixture(scope="module")
def data():
    """Two classes in m, factors behind y and z, and a random slope of u in unequal clusters."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(60), np.tile([2, 8], 30))
    n = len(cluster)
    x, age, factor = rng.normal(size=(3, n))
    w = np.tile([-1.0, 1.0], 30) + rng.normal(size=60)
    slope = 0.5 + 0.3 * w + 0.6 * rng.normal(size=60)
    columns = {"cluster": cluster, "x": x, "age": age, "w": w[cluster], "t": rng.uniform(1, 2, n)}
    columns["m"] = np.where(rng.uniform(size=n) < 0.35, 3 + x, -x / 2) + 0.6 * rng.normal(size=n)
    columns["u"] = rng.normal(size=60)[cluster] + slope[cluster] * x + rng.normal(size=n)
    columns |= {f"y{k}": factor + 0.7 * rng.normal(size=n) for k in range(1, 4)}
    second = columns["t"] * factor + rng.normal(size=n)
    columns |= {f"z{k}": second + 0.7 * rng.normal(size=n) for k in range(1, 3)}
    return pd.DataFrame(columns)


def estimate(result, lhs, op, rhs=""):
    rows = result.estimates()
    return rows.est[(rows.lhs == lhs) & (rows.op == op) & (rows.rhs == rhs)].to_numpy()


@pytest.mark.parametrize(
    ("constraint", "mirrored"), [("a > b", "b > a"), ("a == -2*b", "b == -2*a")]
)
def test_a_constraint_may_put_the_smaller_class_first(data, constraint, mirrored):
    """Swapping the classes' labels cannot change the greatest likelihood."""
    small_first, large_first = (
        SEMModule(f"m ~ c(a, b)*x; {text}", classes=2).fit(data, starts=10, se=None)
        for text in (constraint, mirrored)
    )
    assert_allclose(small_first.fit_indices()["logl"], large_first.fit_indices()["logl"])
    slopes = estimate(small_first, "m", "~", "x")
    assert_allclose(slopes, estimate(large_first, "m", "~", "x")[::-1], atol=1e-4)
    assert_allclose(slopes, [1, -0.5], atol=0.15)


def test_a_mixture_standardises_by_its_predictors_weighted_moments(data):
    weights = np.exp(data.x / 2)
    result = SEMModule("m ~ x", classes=2).fit(data, weights=weights, starts=6, se=None)
    variance = np.cov(data.x, aweights=weights, ddof=0)
    assert_allclose(estimate(result, "x", "~1"), np.average(data.x, weights=weights))
    explained = estimate(result, "m", "~", "x") ** 2 * variance
    r_squared = explained / (explained + estimate(result, "m", "~~", "m"))
    assert_allclose(result.r_squared().r2, r_squared)


def test_a_predictor_of_level_2_counts_each_cluster_once(data):
    model = SEMModule('level: 1; u ~ rv("s")*x; level: 2; u + s ~ w')
    result = model.fit(data, cluster="cluster", se=None)
    w = data.groupby("cluster").w.mean()
    assert_allclose(estimate(result, "w", "~1"), w.mean())
    assert_allclose(estimate(result, "w", "~~", "w"), w.var(ddof=0))
    assert_allclose(estimate(result, "x", "~~", "x"), data.x.var(ddof=0))


def test_fixed_predictors_keep_a_high_correlation_when_an_outcome_is_missing(data):
    data = data.assign(near=data.x + data.age / 10, m=data.m.where(data.index > 20))
    model = SEMModule("m ~ x + near; u ~ x", moderators={"t": ["m ~ x", "m ~ 1"]}, fixed_x=True)
    result = model.fit(data, missing="fiml", se=None)
    assert_allclose(estimate(result, "x", "~~", "near"), np.cov(data.x, data.near, ddof=0)[0, 1])


def test_what_depends_on_a_coefficient_from_data_has_no_correlation_or_reliability(data):
    result = SEMModule('f =~ y1 + y2; g =~ z1 + z2; g ~ data("t")*f').fit(data)
    assert result.factor_correlations().est.isna().all()
    of_f, of_g = result.reliability().itertuples()
    assert np.isnan([of_g.omega, of_g.ave]).all()
    loadings = sum(estimate(result, "f", "=~", name) for name in ("y1", "y2"))
    true = loadings**2 * estimate(result, "f", "~~", "f")
    noise = sum(estimate(result, name, "~~", name) for name in ("y1", "y2"))
    assert_allclose(of_f.omega, true / (true + noise))
    assert of_f.omega_se > 0


def test_an_item_whose_loading_comes_from_data_has_no_item_parameters(data):
    items = (data[["y1", "y2", "y3"]] > 0).astype(int).assign(t=data.t)[:80]
    model = SEMModule('f =~ 1*y1 + 1*y2 + data("t")*y3', ordered=["y1", "y2", "y3"])
    result = model.fit(items)
    rows = result.item_parameters()
    assert rows.est.isna().tolist() == (rows.item == "y3").tolist()
    assert result.reliability().omega_observed.isna().all()


def test_score_errors_with_a_random_slope_equal_those_of_a_whole_clusters_normal(data):
    model = SEMModule("""
        level: 1
          f =~ 1*y1 + 0.8*y2; f ~ rv("s")*x; f ~~ 0.9*f; y1 ~~ 0.5*y1; y2 ~~ 0.4*y2
        level: 2
          y1 ~~ 0.7*y1; s ~~ 0.3*s; y1 ~~ 0*s
    """)
    rows = data[data.cluster == 1].copy()
    rows.loc[rows.index[0], "y2"] = np.nan
    n = len(rows)
    # The independent sources are each row's disturbance of f, the slope, and y1's part at level 2.
    prior = np.diag([*[0.9] * n, 0.3, 0.7])
    to_f = np.c_[np.eye(n), rows.x, np.zeros(n)]
    to_y = np.r_[to_f + np.eye(n + 2)[-1], 0.8 * to_f[1:]]
    noise = np.r_[[0.5] * n, [0.4] * (n - 1)]
    posterior = np.linalg.inv(np.linalg.inv(prior) + to_y.T / noise @ to_y)
    errors = model.score_se(rows, cluster="cluster")
    assert_allclose(errors.f, np.diag(to_f @ posterior @ to_f.T) ** 0.5, rtol=1e-6)
    assert_allclose(errors.s, posterior[n, n] ** 0.5, rtol=1e-6)


def test_fits_with_different_values_of_a_moderator_are_not_compared(data):
    restricted = SEMModule("m ~ x", moderators={"age": ["m ~ 1"]}).fit(data, se=None)
    larger = SEMModule("m ~ x", moderators={"age": ["m ~ 1", "m ~ x"]})
    with pytest.raises(DataError, match="their values differ"):
        compare(restricted, larger.fit(data.assign(age=data.u), se=None))


@pytest.mark.filterwarnings("ignore:Boundary solution")
def test_a_warm_start_of_classes_without_all_thresholds_reaches_the_same_maximum(data):
    items = data[["y1", "y2", "y3"]].apply(np.digitize, bins=[-0.5, 0.5])
    model = SEMModule("y1 + y2 + y3 | t1", classes=2)
    first = model.fit(items, starts=4, se=None)
    with pytest.warns(UserWarning, match="warm_start"):
        second = model.fit(items, starts=4, se=None, warm_start=True)
    assert_allclose(second.theta, first.theta)
