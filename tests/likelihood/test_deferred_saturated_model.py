"""With many variables, FIML and two-level ML put off the saturated model. No answer may change."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from cases import HERE, THREE, close, features
from item_cases import codes

import torchsem
from torchsem import ModelSpec, SEMModule, compare
from torchsem._fitting import saturated
from torchsem.datasets import holzinger_swineford

FIML = {"estimator": "ml", "missing": "fiml"}
NESTED = HERE / "reference" / "lavaan_calls" / "two_level" / "data" / "nested.csv"
LEVELS = "level: 1; f =~ y1 + y2 + y3; f ~ x1; level: 2; f =~ y1 + y2 + y3; f ~ w1"


@pytest.fixture
def both_ways(monkeypatch):
    """Call a function with the saturated model first, and again with it put off."""

    def call(function):
        first = function()
        with monkeypatch.context() as patch:
            patch.setattr(saturated, "_MOST_COLUMNS_AT_ONCE", 0)
            return first, function()

    return call


def with_gaps(data, columns):
    """A fifth of the values missing, in units that differ, and with means far from 0."""
    rng = np.random.default_rng(0)
    values = data[columns] * np.geomspace(0.1, 30, len(columns)) + 100
    return data.assign(**values.mask(rng.random(values.shape) < 0.2))


def pupils():
    data = with_gaps(holzinger_swineford(), [f"x{k}" for k in range(1, 10)])
    return data.assign(weight=1 + data.index % 3, room=data.index // 5)


def nested():
    return with_gaps(pd.read_csv(NESTED), ["y1", "y2", "y3"])


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize(
    ("text", "data", "model", "options"),
    [
        (THREE + "\nf3 ~ ageyr", pupils, {"fixed_x": True}, {"weights": "weight"}),
        (THREE, pupils, {}, {"cluster": "room"}),
        (LEVELS, nested, {}, {"cluster": "cluster"}),
        (LEVELS, nested, {"groups": ["a", "b"]}, {"cluster": "cluster", "group": "g"}),
        (THREE, pupils, {"groups": [1, 2], "group_equal": ["loadings"]}, {"group": "sex"}),
        (THREE, pupils, {}, {"se": "huber_white"}),
    ],
    ids=["weights", "clusters", "two levels", "two levels in groups", "groups", "robust"],
)
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_the_answers_are_those_with_the_saturated_model_first(
    text, data, model, options, both_ways
):
    def fit():
        return SEMModule(text, means=True, **model).fit(data(), **FIML, **options)

    first, deferred = both_ways(fit)
    assert "test_deferred" in codes(deferred) and "test_deferred" not in codes(first)
    errors = torch.where(first.se > 0, first.se, 1)
    close((deferred.theta - first.theta) / errors, 0, 1e-3)
    close((deferred.se - first.se) / errors, 0, 1e-3)
    assert deferred.fit_indices() == pytest.approx(first.fit_indices(), 1e-4, 1e-6, nan_ok=True)
    assert deferred.test().method == first.test().method
    assert deferred.loss == pytest.approx(first.loss) == deferred.history.loss.iloc[-1]
    assert set(codes(deferred)) == set(codes(first))


def test_whatever_needs_the_saturated_model_estimates_it(both_ways, tmp_path):
    def saved(result):
        result.save(tmp_path / "result.json")
        return torchsem.load_result(tmp_path / "result.json").fit_indices()["cfi"]

    def answers():
        wider = SEMModule(THREE + "\nf1 =~ x9").fit(pupils(), **FIML)
        stored = pickle.dumps(SEMModule(THREE).fit(pupils(), **FIML))
        needs = [
            lambda result: result.residuals().abs().max(axis=None),
            lambda result: result.sample_cov[0, 1].item(),
            lambda result: result.modification_indices().mi.max(),
            lambda result: result.reliability().alpha.iloc[0],
            lambda result: compare(result, wider).statistic,
            saved,
        ]
        return [need(pickle.loads(stored)) for need in needs]

    first, deferred = both_ways(answers)
    assert deferred == pytest.approx(first, 1e-4)


def test_a_saturated_model_that_turns_out_not_to_exist_leaves_the_estimates(both_ways):
    data = pupils()
    data.loc[::2, "x1"] = data.loc[1::2, "x9"] = np.nan
    first, deferred = both_ways(lambda: SEMModule(THREE).fit(data, **FIML))
    assert np.isnan(deferred.test().statistic) and "never observed together" in deferred.test().note
    assert deferred.summary() == first.summary()


def test_a_dead_feature_is_left_out_either_way(both_ways):
    x = features(300, 12)[:, :11]
    x[:, 4] = 2.0
    x[torch.arange(300), torch.arange(300) % 11] = torch.nan
    first, deferred = both_ways(lambda: SEMModule(ModelSpec.exploratory(11, 1)).fit(x, **FIML))
    assert "x5" in " ".join(deferred.notes)
    close(deferred.implied_cov, first.implied_cov, 1e-5)
    close(deferred.implied_mean, first.implied_mean, 1e-5)
    assert deferred.test().statistic == pytest.approx(first.test().statistic)


def test_a_variance_on_its_bound_has_the_same_standard_errors(both_ways):
    data = holzinger_swineford()
    data["x1"] = data.x2 + data.x5 + data.x8
    data.loc[::3, "x2"] = data.loc[1::3, "x8"] = data.loc[2::3, "x5"] = np.nan
    with pytest.warns(torchsem.BoundaryWarning, match="x1 ~~ x1"):
        first, deferred = both_ways(lambda: SEMModule("f =~ x1 + x2 + x5 + x8").fit(data, **FIML))
    close(deferred.theta, first.theta, 1e-4)
    close(deferred.se, first.se, 1e-4)
