"""The bootstrap."""

import threading

import numpy as np
import pytest
import torch
from cases import ITEMS, THREE, close, draw, factor_cov, factor_text, fit_case, row
from scipy import stats

from torchsem import ConvergenceWarning, OptionError, SEMModule
from torchsem._fitting import bootstrap
from torchsem._solvers.objective import Objective


def test_bootstrap_intervals_match_scipy(holzinger):
    data = holzinger[:80]
    result = SEMModule("x5 ~ a*x4; x6 ~ b*x5; ind := a*b^3").fit(
        data, estimator="ml", se="bootstrap", bootstrap=20_000
    )

    def indirect(u, v, w, axis):
        u, v, w = (x - x.mean(axis, keepdims=True) for x in (u, v, w))
        return (u * v).sum(axis) / (u * u).sum(axis) * ((v * w).sum(axis) / (v * v).sum(axis)) ** 3

    for ci in ("percentile", "bca"):
        peer = stats.bootstrap(
            (data.x4, data.x5, data.x6), indirect, paired=True, method=ci, n_resamples=40_000, rng=0
        )
        found = row(result.estimates(ci=ci), "ind := x")
        close(
            [found.ci_lower, found.ci_upper],
            list(peer.confidence_interval),
            0.15 * peer.standard_error,
        )
        close(found.se / peer.standard_error, 1, 0.04)


def test_the_bootstrap_is_seeded_and_aligns_signs(holzinger):
    data = holzinger.assign(noise=np.random.default_rng(0).normal(size=301))
    model = SEMModule("f =~ noise + x4 + x5 + x6")
    first, again, other = (
        model.fit(data, se="bootstrap", bootstrap=200, seed=s) for s in (1, 1, 2)
    )
    assert torch.equal(first.vcov, again.vcov) and not torch.equal(first.vcov, other.vcov)
    close(first.se / model.fit(data, se="huber_white").se, 1, 0.2)
    assert first.bootstrap_draws.shape == (200, 8) and first.bootstrap_failures == 0


def test_failed_resamples_are_counted(holzinger):
    data = holzinger[ITEMS][:40].assign(rare=[1.0] + [0.0] * 39)
    with pytest.warns(ConvergenceWarning, match="resamples failed"):
        result = SEMModule("x1 ~ rare + x2").fit(
            data, estimator="ml", se="bootstrap", bootstrap=300
        )
    assert 80 < result.bootstrap_failures < 140  # A given row is absent from 36% of resamples.
    assert f"{result.bootstrap_failures} of 300" in result.summary()
    with pytest.raises(OptionError, match="bootstrap"):
        SEMModule(THREE).fit(holzinger).estimates(ci="bca")


@pytest.mark.filterwarnings("ignore::torchsem.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "estimator"), [("groups_scalar", "bw"), ("missing", "ml"), ("ordinal", "dwls")]
)
def test_the_bootstrap_with_other_kinds_of_data(name, estimator):
    boot, plain = (
        fit_case(name, estimator, **options)[1]
        for options in ({"se": "bootstrap", "bootstrap": 40}, {"se": "huber_white"})
    )
    close((boot.se / plain.se).median(), 1, 0.15)
    assert boot.estimates("all", ci="bca").ci_lower.notna().all()


def test_the_bootstrap_calls_a_users_function_from_one_thread(holzinger):
    callers, threads = set(), torch.get_num_threads()

    def squares(sample, implied):
        callers.add(threading.get_ident())
        return (sample - implied).square().sum()

    torch.set_num_threads(2)
    try:
        SEMModule("f =~ x4 + x5 + x6").fit(
            holzinger, estimator=squares, se="bootstrap", bootstrap=64
        )
    finally:
        torch.set_num_threads(threads)
    assert callers == {threading.get_ident()}


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"estimator": "ml"}])
def test_predicted_starts_save_evaluations_and_change_no_draw(options, monkeypatch):
    x, group = draw(factor_cov(4, 2), 600) + 1, torch.arange(600) % 3 // 2
    model = SEMModule(factor_text(4, 2), groups=[1, 0], group_equal=["loadings"])
    counts, evaluate = [], Objective.evaluate
    monkeypatch.setattr(Objective, "evaluate", lambda s, t: counts.append(len(t)) or evaluate(s, t))

    def draws():
        counts.clear()
        result = model.fit(x, group=group, se="bootstrap", bootstrap=60, **options)
        return result.bootstrap_draws, sum(counts)

    fast, fast_count = draws()
    monkeypatch.setattr(bootstrap, "_predicted", lambda fit, *_: fit.theta[0])
    plain, plain_count = draws()
    close(fast, plain, 1e-5)
    assert fast_count < 0.9 * plain_count


def test_a_seed_is_any_whole_number(holzinger):
    def draws(seed):
        return SEMModule("x1 ~ x2").fit(holzinger, se="bootstrap", bootstrap=3, seed=seed).se

    assert draws(np.int64(3)).equal(draws(3)) and not draws(10**30).equal(draws(3))
