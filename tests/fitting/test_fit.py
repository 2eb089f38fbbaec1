"""What one fit does, and what it leaves behind."""

import threading

import pytest
import torch
from cases import ITEMS, THREE, close

import torchsem
from torchsem import (
    ConvergenceWarning,
    OptionError,
    SEMModule,
)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "best"},
        {"solver": "adam"},
        {"se": "robust"},
        {"missing": "fiml"},
        {"alpha": 1.0},
        {"scores": True},
        {"estimator": "ml", "solver": "alternating"},
        {"tolerance": 0},
    ],
)
def test_a_bad_option(holzinger, options):
    with pytest.raises(OptionError):
        SEMModule(THREE).fit(holzinger, **options)


def test_a_warning_raised_as_an_error_leaves_the_module(holzinger):
    model = SEMModule(THREE)
    before = model()
    with pytest.raises(ConvergenceWarning):
        model.fit(holzinger, max_iterations=1)
    assert torch.equal(model(), before)


@pytest.mark.parametrize(
    "context",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_fit_ignores_the_callers_mode_and_keeps_global_state(holzinger, context):
    expected, model = SEMModule(THREE).fit(holzinger, se="huber_white"), SEMModule(THREE)
    state = torch.get_num_threads(), torch.get_rng_state()
    with context():
        result = model.fit(
            torch.tensor(holzinger[ITEMS].to_numpy(), device="cpu"), se="huber_white"
        )
        text = result.summary()
    close(result.vcov, expected.vcov, 1e-10)
    assert text == expected.summary()
    assert torch.get_num_threads() == state[0] and torch.equal(torch.get_rng_state(), state[1])
    model().sum().backward()


def test_a_result_is_independent_of_the_module_and_the_data(holzinger):
    x, model = torch.tensor(holzinger[ITEMS].to_numpy()), SEMModule(THREE)
    result, expected = model.fit(x), SEMModule(THREE).fit(x).summary()
    x.mul_(2)
    model.fit(x)
    result.theta.zero_()
    assert result.summary() == expected


def test_a_model_without_free_parameters():
    result = SEMModule("f =~ 1*x1 + 1*x2; f ~~ 1*f; x1 ~~ 1*x1; x2 ~~ 1*x2").fit(
        cov=[[8, 4], [4, 8]], n=9
    )
    assert result.converged and result.df == 3 and "Statistic" in result.summary()
    close(result.loss, 4, 1e-12)  # d²(4A, A) = tr A


def test_a_job_too_large_is_refused_first(monkeypatch, holzinger):
    monkeypatch.setattr("torchsem._runtime._host_memory", lambda: 1000)
    with pytest.raises(torchsem.SizeError, match="GiB"):
        SEMModule(THREE).fit(holzinger)


def test_a_thread_that_starts_during_a_fit_has_the_process_setting(holzinger, monkeypatch):
    before, seen, estimate = torch.get_num_threads(), [], torch.linalg.eigh

    def watched(*arguments, **options):
        other = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
        other.start(), other.join()
        seen.append(-torch.get_num_threads())
        return estimate(*arguments, **options)

    monkeypatch.setattr(torch.linalg, "eigh", watched)
    try:
        torch.set_num_threads(3)
        SEMModule("f =~ x1 + x2 + x3").fit(holzinger)
        assert set(seen) == {3, -1} and torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("missing", ["fiml", "two_stage"])
def test_gaps_under_deterministic_algorithms(holzinger, missing):
    data = holzinger[["x1", "x2", "x3", "x4"]].copy()
    data.iloc[::3, 0] = data.iloc[::7, 2] = float("nan")

    def table():
        result = SEMModule("f =~ x1 + x2 + x3 + x4").fit(data, estimator="ml", missing=missing)
        return result.estimates()[["est", "se"]].to_numpy(), result.summary()

    expected = table()
    try:
        torch.use_deterministic_algorithms(True)
        found = table()
    finally:
        torch.use_deterministic_algorithms(False)
    close(found[0], expected[0], 1e-10)
    assert found[1] == expected[1]
