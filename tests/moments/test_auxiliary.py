"""Auxiliary variables, against the stored answers of semTools and lavaan 0.7, and a known truth."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import HERE, close, read_data

from conformance.recovery import likelihoods
from conformance.recovery.checks import model_text, options, parameters
from conformance.recovery.populations import draw
from torchsem import DataError, OptionError, SEMModule
from torchsem.lavaan import cfa

DATA = read_data("holzinger_missing.csv")
MODEL = "f =~ x2 + x3 + x9\ng =~ x4 + x5 + x6"
HELPERS = ["x1", "x7", "x8"]
ANSWERS = json.loads((HERE / "reference" / "auxiliary.json").read_text())
CALLS = {
    "semtools": {"missing": "ml"},
    "semtools_robust": {"missing": "ml", "estimator": "MLR"},
    "lavaan": {"missing": "ml", "version": "0.7"},
}


@pytest.mark.parametrize("name", CALLS)
def test_estimates_errors_and_indices_are_the_peers(name):
    result, answer = cfa(MODEL, DATA, aux=HELPERS, **CALLS[name]), ANSWERS[name]
    both = result.estimates().merge(pd.DataFrame(answer["estimates"]), on=["lhs", "op", "rhs"])
    assert len(both) == 23
    np.testing.assert_allclose(both[["est_x", "se_x"]], both[["est_y", "se_y"]], atol=1e-4)
    for index, value in answer["indices"].items():
        assert result.fit_indices()[index.replace(".", "_")] == pytest.approx(value, abs=1e-3)


def test_two_stage_errors_are_lavaans_when_they_too_weight_at_the_saturated_moments():
    options = {"estimator": "ml", "missing": "two_stage", "se": "sandwich_sample"}
    result = SEMModule(MODEL, identification="marker", means=True).fit(
        DATA, auxiliary=HELPERS, **options
    )
    theirs = pd.DataFrame(ANSWERS["lavaan_two_stage"]["estimates"])
    both = result.estimates().merge(theirs, on=["lhs", "op", "rhs"])
    np.testing.assert_allclose(both[["est_x", "se_x"]], both[["est_y", "se_y"]], atol=1e-4)


def test_they_remove_a_bias_that_fiml_alone_has():
    population = draw(("free groups", "means"), 0)
    checks = likelihoods.checks(population)
    assert checks["auxiliary, ml"]() == checks["auxiliary, bw"]() == []
    incomplete = likelihoods._explained_by_an_outsider(population)
    build, fit = options(incomplete, "ml")
    alone = SEMModule(model_text(incomplete), **build).fit(incomplete.tables[0], **fit)
    assert list(parameters(incomplete, alone))


def test_with_complete_rows_they_change_nothing_and_may_be_an_array(holzinger):
    plain = SEMModule(MODEL).fit(holzinger)
    helped = SEMModule(MODEL).fit(
        holzinger, missing="two_stage", auxiliary=holzinger[HELPERS].to_numpy()
    )
    close(helped.theta, plain.theta, 1e-6)
    close(helped.se, plain.se, 1e-6)


@pytest.mark.slow
def test_they_go_with_weights_standardising_and_the_bootstrap():
    options = {"missing": "two_stage", "auxiliary": HELPERS}
    doubled = pd.concat([DATA, DATA[DATA.sex == 2]])
    weighted, repeated = (
        SEMModule(MODEL).fit(DATA, weights="sex", **options),
        SEMModule(MODEL).fit(doubled, **options),
    )
    close(weighted.theta, repeated.theta, 1e-6)
    robust = SEMModule(MODEL).fit(DATA, standardize=True, se="huber_white", **options)
    resampled = SEMModule(MODEL).fit(
        DATA, standardize=True, se="bootstrap", bootstrap=60, **options
    )
    assert 0.85 < (resampled.se / robust.se).median() < 1.15


@pytest.mark.parametrize(
    ("fit", "error", "words"),
    [
        ({"auxiliary": ["x1"], "missing": "listwise"}, OptionError, "needs missing="),
        ({"auxiliary": ["x2"]}, DataError, "is in the model"),
        ({"auxiliary": ["x11"]}, DataError, "x11"),
        ({"auxiliary": ["school"]}, DataError, "school"),
        ({"auxiliary": np.zeros(7)}, DataError, "each of 301 rows"),
        ({"auxiliary": DATA[["x3"]].to_numpy()}, DataError, "fewer auxiliary"),
    ],
)
def test_refusals(fit, error, words):
    with pytest.raises(error, match=words):
        SEMModule(MODEL).fit(DATA, **{"missing": "fiml", "estimator": "ml"} | fit)
