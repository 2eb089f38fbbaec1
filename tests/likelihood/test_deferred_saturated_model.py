"""With many variables, FIML puts off the saturated model. No answer may change."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import HERE, THREE, close, features
from item_cases import codes

import torchsem
from torchsem import ModelSpec, SEMModule, compare
from torchsem._fitting import saturated, single
from torchsem._moments.checks import NoSaturatedModel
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


@pytest.mark.parametrize(
    ("text", "model", "options"),
    [
        (THREE + "\nf3 ~ ageyr", {"fixed_x": True}, {"weights": "weight"}),
        (THREE, {}, {"cluster": "room"}),
        (THREE, {"groups": [1, 2], "group_equal": ["loadings"]}, {"group": "sex"}),
        (THREE, {}, {"se": "huber_white"}),
    ],
    ids=["weights", "clusters", "groups", "robust"],
)
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_the_answers_are_those_with_the_saturated_model_first(text, model, options, both_ways):
    def fit():
        return SEMModule(text, means=True, **model).fit(pupils(), **FIML, **options)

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


def test_fits_on_a_bound_are_those_with_the_saturated_model_first(both_ways):
    """So few rows give several maxima, and Hessians that are not positive definite."""
    methods = set()
    for start in range(0, 200, 40):
        data = pupils()[start : start + 40]
        with warnings.catch_warnings(action="ignore"):
            first, deferred = both_ways(lambda data=data: SEMModule(THREE).fit(data, **FIML))
        np.testing.assert_allclose(deferred.theta, first.theta, 1e-3, 1e-3)
        np.testing.assert_allclose(deferred.se, first.se, 1e-3)
        methods.add((first.status, deferred.se_method))
    assert any("boundary" in status for status, _ in methods)


def test_a_later_change_to_the_users_arrays_changes_nothing(both_ways):
    def statistic():
        data = pupils()
        x = torch.tensor(data.filter(regex="^x").to_numpy())
        weights = torch.tensor(data.weight.to_numpy(float))
        result = SEMModule(THREE).fit(x, weights=weights, **FIML)
        x[:100] = weights[:100] = 5
        return result.test().statistic

    first, deferred = both_ways(statistic)
    assert deferred == pytest.approx(first)


def test_a_variable_that_is_constant_in_one_group_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(saturated, "_MOST_COLUMNS_AT_ONCE", 0)
    data = pupils()
    data.loc[data.sex == 1, "x1"] = 1.0
    model = SEMModule(THREE, groups=[1, 2], group_equal=["loadings", "intercepts", "residuals"])
    with pytest.raises(torchsem.DataError, match="x1"):
        model.fit(data, group="sex", **FIML)


@pytest.mark.parametrize("groups", [None, ["a", "b"]])
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_two_levels_get_the_same_errors_without_the_saturated_model(groups, monkeypatch):
    def fit():
        data = with_gaps(pd.read_csv(NESTED), ["y1", "y2", "y3"])
        model = SEMModule(LEVELS, groups=groups)
        return model.fit(data, cluster="cluster", group=groups and "g", **FIML)

    def refuse(*_, **__):
        raise NoSaturatedModel("It is left out.")

    first = fit()
    monkeypatch.setattr(single, "sample_of", refuse)
    alone = fit()
    assert "no_test_of_fit" in codes(alone)
    close((alone.theta - first.theta) / first.se, 0, 1e-3)
    close(alone.se / first.se, 1, 1e-3)
