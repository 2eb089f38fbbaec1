"""Standard errors, against brute force and simulation."""

import warnings

import pytest
import torch
from cases import (
    ITEMS,
    THREE,
    close,
    covariance,
    draw,
    factor_cov,
    factor_text,
)

from benchmarks.accuracy.validation import simulate
from torchsem import (
    OptionError,
    SEMModule,
    bw_squared,
)
from torchsem._linalg.matrices import unvech, vech


def test_sandwiches_are_the_papers_formula_built_by_torch_func(holzinger):
    x = torch.tensor(holzinger[ITEMS].to_numpy())
    model = SEMModule(THREE + "\nf3 ~ f1 + f2\nx1 ~~ x9")
    result, centred = model.fit(x), x - x.mean(0)
    theta, sample = result.theta, vech(covariance(x))

    def moments(theta):
        return vech(model._maps.structure.implied(theta).cov[0])

    def distance(s, sigma):
        return bw_squared(unvech(s, 9), unvech(sigma, 9))

    delta, gamma = (
        torch.func.jacrev(moments)(theta),
        covariance(vech(centred[:, :, None] * centred[:, None])),
    )
    for se, at in (("sandwich", moments(theta)), ("sandwich_sample", sample)):
        weight = torch.func.hessian(distance, 1)(at, at) / 2
        effect = torch.linalg.solve(delta.T @ weight @ delta, delta.T @ weight)
        close(model.fit(x, se=se).vcov, effect @ gamma @ effect.T / 301, 1e-10)
        if se == "sandwich":
            scaling = torch.trace((weight - weight @ delta @ effect) @ gamma) / result.df
            close(result.test("scaled").statistic, 301 * result.loss / scaling, 1e-7)
            squares = torch.trace(((weight - weight @ delta @ effect) @ gamma).matrix_power(2))
            close(result.test("scaled_shifted").scaling, (squares / result.df).sqrt(), 1e-9)


@pytest.mark.parametrize("estimator", ["bw", "bw_scaled", "ml", "gls", "uls"])
def test_huber_white_is_the_infinitesimal_jackknife(holzinger, estimator):
    x = torch.tensor(holzinger[ITEMS[:6]].to_numpy()[-60:])
    model, ddof = SEMModule("f =~ x1 + x2 + x3; g =~ x4 + x5 + x6"), estimator in ("gls", "uls")
    centred, cov = x - x.mean(0), covariance(x) * 60 / (60 - ddof)
    steps = 1e-5 * (centred[:, :, None] * centred[:, None] - covariance(x))
    up, down = (model.solve(cov + sign * steps, estimator=estimator) for sign in (1, -1))
    found = model.fit(x, estimator=estimator, se="huber_white").vcov
    close(found, covariance((up - down) / 2e-5) / (60 - ddof), 1e-6)


def test_normal_theory_errors_are_the_limit_of_the_sandwich():
    x, model = draw(factor_cov(3, 2), 200_000), SEMModule(factor_text(3, 2))
    for estimator in ("bw", "uls"):
        rows, moments = (
            model.fit(x, estimator=estimator),
            model.fit(cov=covariance(x), n=len(x), estimator=estimator),
        )
        assert (rows.se_method, moments.se_method) == ("sandwich", "normal")
        close(rows.se / moments.se, 1, 0.015)
        close(rows.test().scaling / moments.test().scaling, 1, 0.01)
    with pytest.raises(OptionError, match="needs the rows"):
        model.fit(cov=covariance(x), n=100, se="sandwich")


def test_sharing_the_rows_between_threads_changes_nothing():
    x, model, threads = (
        draw(factor_cov(10, 3), 3000),
        SEMModule(factor_text(10, 3)),
        torch.get_num_threads(),
    )
    try:
        found = []
        for count in (1, 2):
            torch.set_num_threads(count)
            result = model.fit(x)
            found.append(torch.cat([result.se, result.se.new_tensor([result.test().statistic])]))
    finally:
        torch.set_num_threads(threads)
    close(*found, 1e-9)


@pytest.mark.slow
def test_a_small_run_of_the_coverage_simulations():
    with warnings.catch_warnings(action="ignore"):
        found = simulate(60, (800,)).set_index("design")
    listwise = found.loc["missing, listwise"]
    assert found.drop(listwise.name).coverage.between(0.92, 0.98).all() and listwise.coverage < 0.7
