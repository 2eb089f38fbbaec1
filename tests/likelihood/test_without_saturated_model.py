"""FIML where the saturated model does not exist."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import close, draw, factor_cov, factor_text, row
from item_cases import codes
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import torchsem
from benchmarks.accuracy.extensions import TWO_LEVELS, nested_rows
from conformance.recovery import likelihoods, populations
from torchsem import DataError, OptionError, SEMModule, compare
from torchsem.lavaan import growth

FIML = {"estimator": "ml", "missing": "fiml"}


def incomplete(items, factors, n, share=0.2, seed=1):
    x = (
        draw(factor_cov(items, factors), n, seed=seed).numpy()
        * np.geomspace(0.01, 100, items * factors)
        + 50
    )
    x[np.random.default_rng(seed).random(x.shape) < share] = np.nan
    return x


def test_forty_rows_of_twelve_variables(tmp_path):
    x = incomplete(6, 2, 40)
    model = SEMModule(factor_text(6, 2), dtype=torch.float64)
    result = model.fit(x, **FIML)
    assert (
        result.status == "converged" and result.se.gt(0).all() and "no_test_of_fit" in codes(result)
    )
    cov, mean, indices = (
        result.implied_cov.numpy(),
        result.implied_mean.numpy(),
        result.fit_indices(),
    )
    by_scipy = sum(
        multivariate_normal(mean[s], cov[s][:, s]).logpdf(r[s])
        for r, s in zip(x, ~np.isnan(x), strict=True)
    )
    assert indices["logl"] == pytest.approx(by_scipy) == model.log_prob(x).sum().item()
    assert np.isnan([indices[name] for name in ("chisq", "cfi", "rmsea_robust", "srmr")]).all()
    assert "too few rows" in result.test().note and "too few rows" in " ".join(
        result.summary().split()
    )
    assert result.modification_indices().mi.max() < 15
    result.save(tmp_path / "result.json")
    assert torchsem.load_result(tmp_path / "result.json").summary() == result.summary()
    with pytest.raises(DataError, match="needs no such matrix"):
        model.fit(x, missing="two_stage")
    with pytest.raises(OptionError, match="only the rows' likelihood"):
        model.fit(x, standardize=True, **FIML)


GROWTH = "i =~ 1*y0 + 1*y1 + 1*y2 + 1*y3 + 1*y4\ns =~ 0*y0 + 1*y1 + 2*y2 + 3*y3 + 4*y4\n"
GROWTH += "\n".join(f"y{t} ~~ v*y{t}" for t in range(5))


def cohorts():
    """Three cohorts, each seen at three of five ages."""
    rng, ages = np.random.default_rng(0), np.arange(5)
    curves = rng.multivariate_normal([10, 1], [[1, 0.1], [0.1, 0.2]], 300)
    y = curves[:, :1] + curves[:, 1:] * ages + rng.normal(size=(300, 5)) * 0.7
    cohort = np.arange(300) % 3
    y[(ages < cohort[:, None]) | (ages > cohort[:, None] + 2)] = np.nan
    return pd.DataFrame(y).add_prefix("y").assign(cohort=cohort)


def test_cohort_sequential_growth_is_scipys_maximum_also_with_cohorts_as_groups():
    data = cohorts()
    result = growth(GROWTH, data, missing="fiml")

    def deviance(v):
        total = 0
        for first in range(3):
            design = np.c_[np.ones(3), first + np.arange(3)]
            cov = design @ [[v[1], v[3]], [v[3], v[2]]] @ design.T + v[0] * np.eye(3)
            total -= (
                multivariate_normal(design @ v[4:], cov)
                .logpdf(data.iloc[first::3, first : first + 3])
                .sum()
            )
        return total

    best = minimize(
        deviance,
        [0.5, 1, 0.2, 0.1, 10, 1],
        method="Nelder-Mead",
        tol=1e-9,
        options={"maxfev": 5000},
    )
    np.testing.assert_allclose(result.theta, best.x, atol=1e-5)
    steps = 1e-3 * np.eye(6)
    hessian = [
        [
            deviance(best.x + a + b)
            - deviance(best.x + a - b)
            - deviance(best.x - a + b)
            + deviance(best.x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(
        result.se, np.linalg.inv(np.array(hessian) / 4e-6).diagonal() ** 0.5, 1e-3
    )
    equal = ["means", "lv.variances", "lv.covariances"]
    by_group = growth(GROWTH, data, missing="fiml", group="cohort", group_equal=equal)
    close(by_group.theta, result.theta, 1e-5)
    free_means = growth(GROWTH, data, missing="fiml", group="cohort", group_equal=equal[1:])
    assert compare(by_group, free_means).df == 4 and compare(by_group, free_means).pvalue > 0.01


def test_a_covariance_that_no_row_shows_is_not_identified():
    with pytest.warns(torchsem.IdentificationWarning, match="y0 ~~ y4 fit equally"):
        result = growth(GROWTH + "\ny0 ~~ y4", cohorts(), missing="fiml")
    assert np.isnan(row(result.estimates(), "y0 ~~ y4").se) and result.se.isnan().sum() == 1


def test_where_the_hessian_fails_on_a_bound_the_variances_there_count_as_fixed():
    def fit(text, seed):
        data = nested_rows(np.random.default_rng(seed), 20, 0.05)
        data.loc[::2, "y1"] = data.loc[1::2, "y3"] = np.nan
        return SEMModule(text).fit(data, cluster="cluster", **FIML).estimates()

    with pytest.warns(torchsem.SEMWarning):
        seed, found = next((k, x) for k in range(20) if (x := fit(TWO_LEVELS, k)).se.isna().any())
        on_bound = found[found.se.isna()]
        fixed = fit(TWO_LEVELS + "".join(f"\n{name} ~~ 0*{name}" for name in on_bound.lhs), seed)
    assert (on_bound.est < 1e-6).all() and (on_bound.level == 2).all()
    both = found.merge(fixed, on=["lhs", "op", "rhs", "level"])
    np.testing.assert_allclose(both.se_x.fillna(0), both.se_y, 1e-3)


def test_384_features_put_off_their_standard_errors():
    x = draw(factor_cov(96, 4), 100).numpy()
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    model = SEMModule(factor_text(96, 4), dtype=torch.float64, means=True)
    result = model.fit(x, **FIML)
    assert result.converged and "inference_deferred" in codes(result)
    model.log_prob(x).mean().backward()
    assert max(float(raw.grad.abs().max()) for raw in model.parameters()) < 1e-4


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize(
    "pair",
    [
        ("equal intercepts", "weights"),
        ("exploratory", "nonlinear constraint"),
        ("clusters", "exploratory"),
    ],
    ids=str,
)
def test_it_recovers_a_known_truth(pair):
    population = populations.draw(tuple(sorted(pair, key=populations.FEATURES.index)), 0)
    assert likelihoods.checks(population)["no saturated model"]() == []
