"""Minima from hard starts and hard data."""

import numpy as np
import pytest
import torch
from cases import ITEMS, THREE, close, covariance, draw, factor_cov, factor_text, randn
from scipy import linalg, optimize

import torchsem
from torchsem import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    SEMModule,
)


def likelihood(sample, implied):
    return torch.logdet(implied) + torch.trace(torch.linalg.solve(implied, sample))


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize("factor", [1e4, 1e-4, 1e6])
def test_one_variable_in_other_units(holzinger, factor):
    data = holzinger.assign(x2=holzinger.x2 * factor)
    for estimator in ("ml", "gls", "bw_scaled", "dwls"):
        found, plain = (SEMModule(THREE).fit(d, estimator=estimator) for d in (data, holzinger))
        close(found.test().statistic, plain.test().statistic, 1e-4)
        close(
            *(r.estimates("all")[["est", "se"]].to_numpy(copy=True) for r in (found, plain)), 1e-5
        )
    with pytest.warns(torchsem.SEMWarning) as caught:
        result = SEMModule(THREE).fit(data)
    assert any('standardize=True or estimator="bw_scaled"' in str(w.message) for w in caught)
    assert result.converged and "uneven_units" in result.status
    # As one variable's units grow or shrink, BW's standardised solution settles to a limit.
    for options in ({}, {"se": "normal"}, {"se": "huber_white"}):
        with pytest.warns(DataWarning):
            far, near = (
                SEMModule(THREE).fit(d, **options)
                for d in (
                    data,
                    holzinger.assign(x2=holzinger.x2 * (500 if factor > 1 else 1 / 500)),
                )
            )
        close(*(r.estimates("all")[["est", "se"]].to_numpy(copy=True) for r in (far, near)), 1e-3)


@pytest.mark.parametrize("estimator", ["bw", "ml", "gls", "uls"])
@pytest.mark.parametrize("identification", ["variance", "marker"])
def test_common_units_and_offsets_do_not_matter(holzinger, estimator, identification):
    def solution(data):
        result = SEMModule(THREE, identification=identification).fit(data, estimator=estimator)
        return result.estimates("all")[["est", "se"]].to_numpy(copy=True)

    x = holzinger[ITEMS]
    for changed in (x * 1e-6, x * 1e6, x + 1e8):
        close(solution(changed), solution(x), 1e-6)


@pytest.mark.parametrize("estimator", ["bw", "ml"])
@pytest.mark.parametrize("identification", ["variance", "marker"])
@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_items_does_not_matter(holzinger, estimator, identification, seed):
    data = holzinger.assign(x5=-holzinger.x5, noise=randn(301, seed=seed).numpy())
    losses = []
    for items in ("noise + x4 + x5 + x6", "x5 + noise + x6 + x4", "x4 + x5 + x6 + noise"):
        model = SEMModule(f"f =~ {items}; g =~ x1 + x2 + x3; g ~ f", identification=identification)
        losses.append(model.fit(data, estimator=estimator).loss)
        assert model.loadings[0, 0] > 0
    close(losses, losses[0], 1e-10)


def test_a_start_on_the_boundary_is_left(holzinger):
    model = SEMModule(THREE, dtype=torch.float64)
    expected = model.fit(holzinger).theta
    for name in ("x1 ~~ x1", "x5 ~~ x5"):
        theta = expected.clone()
        theta[model.parameter_names.index(name)] = 0
        model.set_theta(theta)
        close(model.fit(holzinger, warm_start=True).theta, expected, 1e-6)


def test_a_symmetric_start_does_not_end_at_a_saddle(holzinger):
    text = "f + g =~ x1 + x2 + x3 + x4 + x5 + x6; f ~~ 0*g"
    with pytest.warns(IdentificationWarning):
        rotatable = SEMModule(text).fit(holzinger)
    anchored = SEMModule(text + "; g =~ 0*x4", identification="variance").fit(holzinger)
    close(rotatable.loss, anchored.loss, 1e-9)


def test_stopping_early_is_not_convergence(holzinger):
    with pytest.warns(ConvergenceWarning):
        result = SEMModule(THREE).fit(holzinger, max_iterations=1)
    assert not result.converged and result.status == "not_converged"
    assert result.se.isnan().all() and "did not converge" in result.summary()


def test_recovery_from_a_non_finite_trial(holzinger):
    expected, visits = SEMModule(THREE).fit(holzinger, estimator="ml"), []

    def fragile(sample, implied):
        visits.append(torch.is_grad_enabled())
        return likelihood(sample, implied) * (torch.nan if len(visits) in (4, 5, 8) else 1.0)

    close(SEMModule(THREE).fit(holzinger, estimator=fragile, se=None).theta, expected.theta, 1e-6)
    assert len(visits) > 8


def test_a_far_start(holzinger):
    far = "f1 =~ x1 + start(-40)*x2 + start(90)*x3\nf2 =~ x4 + x5 + x6; x4 ~~ start(1e-4)*x4"
    near = "f1 =~ x1 + x2 + x3\nf2 =~ x4 + x5 + x6"
    for estimator in ("bw", "ml"):
        close(*(SEMModule(t).fit(holzinger, estimator=estimator).loss for t in (far, near)), 1e-10)


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
@pytest.mark.parametrize("seed", range(6))
def test_small_samples_reach_the_bounded_minimum_that_scipy_finds(seed):
    x = draw(factor_cov(3, 2, 0.8), 25, seed=seed)
    result = SEMModule(factor_text(3, 2)).fit(x)
    sample, mask = covariance(x).numpy(), np.kron(np.eye(2), np.ones((3, 1)))
    root = linalg.sqrtm(sample)

    def distance(v):
        loadings = mask * v[:6, None]
        cov = loadings @ [[1, v[12]], [v[12], 1]] @ loadings.T + np.diag(v[6:12])
        return (
            np.trace(sample + cov)
            - 2 * np.sqrt(np.linalg.eigvalsh(root @ cov @ root).clip(0)).sum()
        )

    bounds = [(None, None)] * 6 + [(0, None)] * 6 + [(-1, 1)]
    peer = optimize.minimize(distance, [0.6] * 12 + [0.5], bounds=bounds, options={"ftol": 1e-14})
    assert result.converged and peer.fun - 1e-7 < result.loss < peer.fun + 1e-10


def test_the_default_solver_is_torchs_lbfgs(holzinger, monkeypatch):
    searches, build = [], torch.optim.LBFGS.__init__

    def spy(self, *args, **options):
        searches.append(options["line_search_fn"])
        build(self, *args, **options)

    monkeypatch.setattr(torch.optim.LBFGS, "__init__", spy)
    SEMModule(THREE).fit(holzinger)
    assert set(searches) == {"strong_wolfe"}


def test_an_offset_does_not_matter_with_groups_and_means(holzinger):
    model = SEMModule(THREE, groups=[1, 2], group_equal=["loadings", "intercepts"])
    plain, shifted = (model.fit(holzinger[ITEMS] + c, group=holzinger.sex) for c in (0, 1e8))
    close(shifted.implied_cov, plain.implied_cov, 1e-5)
