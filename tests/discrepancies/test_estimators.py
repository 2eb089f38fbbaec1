"""The estimators, their weights, and the samples that they take."""

import numpy as np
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
    fit_case,
)

import torchsem
from torchsem import (
    DataError,
    DataWarning,
    SEMModule,
)
from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.weights.base import AutodiffWeight
from torchsem._inference.errors.variation import RowSums, from_rows


def likelihood(sample, implied):
    return torch.logdet(implied) + torch.trace(torch.linalg.solve(implied, sample))


def test_dependent_columns(holzinger):
    data, text = holzinger.assign(tot=holzinger.x1 + holzinger.x2), THREE + "\nf1 =~ tot"
    with pytest.raises(DataError, match="x1, x2, tot"):
        SEMModule(text).fit(data, estimator="gls")
    with pytest.warns(torchsem.SEMWarning) as caught:
        result = SEMModule(text).fit(data)
    assert any("x1, x2, tot" in str(w.message) for w in caught)
    assert result.converged and "singular_data" in result.status and "Warning" in result.summary()


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_fewer_rows_than_variables():
    x = draw(factor_cov(15, 2), 20)
    model = SEMModule(factor_text(15, 2), dtype=torch.float64)
    with pytest.raises(DataError, match="too few"):
        model.fit(x, estimator="gls")
    with pytest.warns(DataWarning, match="too few"):
        result = model.fit(x)
    assert result.converged and result.se.isfinite().all()
    loss = model.loss(x)
    loss.backward()
    close(loss, result.loss, 1e-10)
    close(model.raw_loadings.grad, 0, 1e-5)
    assert "NA" in result.summary()


@pytest.mark.parametrize(
    ("function", "estimator", "se"),
    [
        (likelihood, "ml", "sandwich"),
        (torchsem.bw_squared, "bw", "sandwich"),
        (torchsem.bw_squared, "bw", "normal"),
    ],
)
def test_a_callable_goes_through_the_same_machinery(holzinger, function, estimator, se):
    own, named = (
        SEMModule(THREE).fit(holzinger, estimator=e, se=se) for e in (function, estimator)
    )
    close(own.theta, named.theta, 1e-6)
    close(own.vcov, named.vcov, 1e-7)
    close(own.test("scaled").statistic, named.test("scaled").statistic, 1e-3)


@pytest.mark.parametrize("estimator", ["bw", "bw_scaled", "ml", "gls"])
def test_the_fast_path_equals_the_general_route(estimator):
    x = draw(factor_cov(9, 3), 300) * torch.linspace(1, 4, 27) + 1
    text = factor_text(9, 3) + "\nf3 ~ f1\nx1 ~~ x12"
    model = SEMModule(text, groups=[0, 1], group_equal=["loadings", "intercepts"])
    fit = model.fit(x, estimator=estimator, group=np.arange(300) % 2, se=None)._record.fitted
    at = fit.implied if estimator in ("bw", "ml") else fit.sample.moments
    fast, general = fit.discrepancy.weight(at), AutodiffWeight(fit.discrepancy.loss, at, at)

    def everything(weight):
        job = RowSums(fit.objective, weight, fit.jacobian, with_trace=True)
        rows = from_rows([job], fit.sample.influence)[0][:2]
        normal = weight.normal_meat(fit.jacobian, at.cov), weight.normal_trace(at.cov, True)
        return weight.information(fit.jacobian), *rows, *normal

    for a, b in zip(everything(fast), everything(general), strict=True):
        close(a, b, 1e-9 * float(b.abs().max()))


def test_bw_scaled_on_z_scores_is_bw(holzinger):
    plain, scaled = (
        SEMModule(THREE).fit(holzinger, estimator=e, standardize=e == "bw")
        for e in ("bw", "bw_scaled")
    )
    close(plain.loss, scaled.loss, 1e-12)
    close(*(r.estimates("all")[["est", "se"]].to_numpy(copy=True) for r in (plain, scaled)), 1e-6)
    close(plain.test().statistic, scaled.test().statistic, 1e-4)


class HalfSquares(Discrepancy):
    """All that a new estimator has to say. It is ULS with half its weight on the variances."""

    name = "half_squares"

    def loss(self, sample, implied):
        difference = sample.minus(implied)
        value = difference.cov.square().sum((-2, -1)) / 2
        return value if difference.mean is None else value + difference.mean.square().sum(-1)


@pytest.mark.parametrize("name", ["cfa", "groups_scalar", "missing", "ordinal"])
def test_a_new_estimator_needs_only_a_name_and_a_loss(name):
    options = {"missing": "two_stage"} if name == "missing" else {}
    new, uls = (fit_case(name, e, **options)[1] for e in (HalfSquares, "uls"))
    close((new.theta - uls.theta) / uls.se, 0, 0.5)
    close(new.se / uls.se, 1, 0.1)
    close(new.test().statistic, uls.test().statistic, 1e-3)
    assert "HALF_SQUARES" in new.summary()


def test_a_new_estimator_works_in_batches_and_under_autograd(holzinger):
    x, model = torch.tensor(holzinger[ITEMS].to_numpy()), SEMModule(THREE)
    theta = model.fit(x, estimator=HalfSquares).theta
    close(model.fit_batch(torch.stack([x, x.flip(0)]), estimator=HalfSquares).theta, theta, 1e-5)
    found = model.solve(cov := covariance(x).requires_grad_(), estimator=HalfSquares)
    close(found, theta, 1e-5)
    # The variances are homogeneous of degree 1 in the covariance.
    variance = found[model.parameter_names.index("x1 ~~ x1")]
    close((torch.autograd.grad(variance, cov)[0] * cov).sum(), variance, 1e-6)


class Stein(Discrepancy):
    """Its factorisations raise outside the cone, and it ignores means."""

    name = "stein"

    def loss(self, sample, implied):
        roots = [torch.linalg.cholesky(x.cov) for x in (sample, implied)]
        ratio = torch.linalg.solve_triangular(*roots, upper=False)
        return ratio.square().sum((-2, -1)) - 2 * ratio.diagonal(0, -2, -1).log().sum(-1)


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_a_new_estimator_may_raise_outside_its_domain(holzinger):
    x, model = torch.tensor(holzinger[ITEMS].to_numpy())[:300].reshape(3, 100, 9), SEMModule(THREE)
    x[1, :, 0] = 2 * x[1, :, 1]
    x[1, :, 2] = x[1, :, 0] - x[1, :, 1]
    batch = model.fit_batch(x, estimator=Stein, se=None, max_iterations=200)
    assert batch.converged.tolist() == [True, False, True]
    close(batch.loss[2], model.fit(x[2], estimator=Stein).loss, 1e-8)
    with pytest.raises(torchsem.OptionError, match="ignores them"):
        SEMModule(THREE, means=True).fit(x[0], estimator=Stein)
