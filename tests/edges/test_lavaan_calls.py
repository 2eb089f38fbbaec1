"""Whole lavaan calls: lavaan's stored answers, and the same calls under BW."""

import json
import lzma
import math

import pandas as pd
import pytest
from cases import HERE, ITEMS, THREE, by_key, draw, factor_cov, factor_text, key

from conformance import stored
from conformance.calls.compare import faults, generate, request
from conformance.case import digest
from torchsem import DataError, OptionError, lavaan

FOLDER = HERE / "reference" / "lavaan_calls"
CALLS = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}
GENERATED = json.loads(lzma.decompress(stored.CALLS_PATHS["0.6"].read_bytes()))
pytestmark = pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")


def called(name, **changes):
    case = CALLS[name]
    data = pd.read_csv(FOLDER / "data" / case["data"])
    return getattr(lavaan, case["function"])(case["model"], data, **case["arguments"] | changes)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_agrees_with_lavaan(name):
    case, result = CALLS[name], called(name)
    indices = result.fit_indices()
    wanted = {index: value for index, value in case["fit"].items() if value is not None}
    assert {index: indices[index] for index in wanted} == pytest.approx(wanted, abs=2e-3)
    raw, standardised = by_key(result.estimates()), by_key(result.estimates("all"))
    rows = {key(x["lhs"], x["op"], x["rhs"], x["group"]): x for x in case["estimates"]}
    assert raw.keys() == rows.keys()
    for k, x in rows.items():
        found = {"est": raw[k].est, "se": raw[k].se, "std_all": standardised[k].est}
        for column, value in found.items():
            assert x[column] is None or value == pytest.approx(x[column], abs=2e-3), (k, column)


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize("estimator", ["BW", "bw_scaled"])
@pytest.mark.parametrize("name", CALLS)
def test_one_word_switches_to_bw(name, estimator):
    """Both are consistent, so their estimates differ by a fraction of the sampling error."""
    result = called(name, estimator=estimator)
    assert result.is_regular and result.df == CALLS[name]["fit"]["df"]
    assert result.df == 0 or math.isfinite(result.test().pvalue)
    found = by_key(result.estimates())
    pairs = [
        (found[key(x["lhs"], x["op"], x["rhs"], x["group"])], x) for x in CALLS[name]["estimates"]
    ]
    gaps = pd.Series([abs(a.est - b["est"]) / b["se"] for a, b in pairs if b["se"]])
    assert gaps.median() < 1 and estimator.lower() in result.estimator


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("number", GENERATED)
def test_a_generated_call(number):
    case, answer = generate(stored.SEED, int(number)), GENERATED[number]
    assert digest(request(case)) == answer["fingerprint"], "Run: make conformance ARGS=--store"
    assert not faults(case, answer["outputs"]), str(case)


def test_an_error_of_one_percent_is_found():
    number, answer = next(iter(GENERATED.items()))
    outputs = answer["outputs"]
    spoiled = outputs | {"estimates": {k: 1.01 * x for k, x in outputs["estimates"].items()}}
    assert faults(generate(stored.SEED, int(number)), spoiled)


def test_lavaan_adds_nothing_and_growth_frees_the_factor_means(holzinger):
    text = "f =~ 1*x4 + x5 + x6; f ~~ f; x4 ~~ x4; x5 ~~ x5"
    assert by_key(lavaan.lavaan(text, holzinger).estimates())[key("x6", "~~", "x6", 1)].est == 0
    level = lavaan.growth("i =~ 1*x4 + 1*x4b", holzinger.assign(x4b=holzinger.x4[::-1].to_numpy()))
    means = level.estimates().query("op == '~1'").set_index("lhs").est
    assert means.to_dict() == pytest.approx({"x4": 0, "x4b": 0, "i": holzinger.x4.mean()})


def test_a_sample_covariance_gives_the_answer_of_its_rows(holzinger):
    rows = lavaan.cfa(THREE, holzinger)
    moments = lavaan.cfa(THREE, sample_cov=holzinger[ITEMS[::-1]].cov(), sample_nobs=301)
    assert moments.theta.tolist() == pytest.approx(rows.theta.tolist(), abs=1e-5)
    assert moments.test().statistic == pytest.approx(85.306, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"std_lvv": True}, OptionError, "std_lvv=. Did you mean 'std_lv'"),
        ({"ridge": True}, OptionError, "does not support ridge="),
        ({"estimator": "WLS"}, OptionError, "WLS"),
        ({"mimic": "Mplus"}, OptionError, "mimic"),
        ({"missing": "ml.x"}, OptionError, "ml.x"),
        ({"group_label": ["a"]}, OptionError, "needs group="),
        ({"ordered": ["absent"]}, DataError, "absent"),
        ({"sample_nobs": 10}, DataError, "sample_cov"),
    ],
)
def test_what_is_not_supported_is_named(holzinger, options, error, words):
    with pytest.raises(error, match=words):
        lavaan.sem(THREE, holzinger, **options)


@pytest.mark.parametrize(
    ("estimator", "lavaans"), [("ML", [-0.4926, 1.5389]), ("MLR", [-0.4716, 1.5166])]
)
def test_normalised_residuals(holzinger, estimator, lavaans):
    table = lavaan.cfa(THREE, holzinger, estimator=estimator).residuals("normalized")
    assert list(table.loc[["x1", "x3"], "x2"]) == pytest.approx(lavaans, abs=1e-4)


def test_bollen_stine_follows_the_chi_square_for_normal_data():
    data = pd.DataFrame(draw(factor_cov(3, 2), 400).numpy(), columns=ITEMS[:6])
    result = lavaan.cfa(factor_text(3, 2), data, test="bollen.stine", bootstrap=2000, seed=0)
    found, plain = result.test(), result.test("chisq")
    assert (found.method, found.statistic) == ("bollen_stine", pytest.approx(plain.statistic))
    assert found.pvalue == pytest.approx(plain.pvalue, abs=0.05)


def test_group_label_orders_a_dict_of_matrices_by_its_keys(holzinger):
    parts = {name: rows[["x1", "x2", "x3"]] for name, rows in holzinger.groupby("school")}
    moments = {
        "sample_cov": {name: rows.cov() for name, rows in parts.items()},
        "sample_nobs": [len(rows) for rows in parts.values()],
    }
    tables = [
        lavaan.sem("f =~ x1 + x2 + x3", **moments, group_label=order).estimates()
        for order in (list(parts), list(parts)[::-1])
    ]
    first, second = (table[table.group_label == "Pasteur"][["est", "se"]] for table in tables)
    assert first.to_numpy() == pytest.approx(second.to_numpy(), abs=1e-5)
