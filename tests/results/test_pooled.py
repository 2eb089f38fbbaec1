"""Multiple imputation, against semTools and Rubin's formulas."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import ITEMS, THREE, by_key, close, key, read_data, reference, row
from scipy import stats

from torchsem import (
    DataWarning,
    ModelSpec,
    OptionError,
    SEMModule,
    compare,
    lavaan,
    load_result,
    pool,
)
from torchsem._cli import main
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._results.deferred import Deferred
from torchsem._results.result import revised

STACKED, ANSWERS = read_data("holzinger_imputed.csv"), reference("pooled")
TABLES = [x.reset_index(drop=True) for _, x in STACKED.groupby("imputation")]


@pytest.fixture(scope="module")
def pooled():
    return lavaan.cfa(THREE, TABLES)


def test_estimates_and_errors_are_semtools(pooled):
    found = by_key(pooled.estimates())
    for wanted in ANSWERS["estimates"]:
        own = found[key(wanted["lhs"], wanted["op"], wanted["rhs"], 1)]
        assert (own.est, own.se) == pytest.approx((wanted["est"], wanted["se"]), abs=1e-5)
        if wanted["se"]:  # semTools gives the large-sample share; these are Barnard and Rubin's.
            share = wanted["fmi"]
            df = 1 / (share**2 / 4 + 303 / (301 * 300 * (1 - share)))
            assert own.df == pytest.approx(df, rel=1e-3)
            assert own.fmi == pytest.approx(share + (1 - share) * 2 / (df + 3), abs=1e-4)


def test_the_tests_are_semtools_and_that_of_the_stacked_data(pooled):
    d2, d4, mean, stacked = (
        pooled.test("d2"),
        pooled.test(),
        *map(ANSWERS.get, ("mean_chisq", "stacked_chisq")),
    )
    assert (d2.statistic / 24, d2.pvalue) == pytest.approx(
        (ANSWERS["d2"]["F"], ANSWERS["d2"]["pvalue"]), rel=1e-4
    )
    assert d4.statistic == pytest.approx(stacked / (1 + 1.5 * (mean - stacked) / 24), rel=1e-5)
    assert d4.statistic / 24 == pytest.approx(ANSWERS["d3"]["F"], rel=0.01)
    found = compare(pooled, lavaan.cfa(THREE + "; f1 ~~ 0*f3", TABLES))
    assert (found.statistic, found.pvalue) == pytest.approx(
        [ANSWERS["difference"][x] for x in ("F", "pvalue")], rel=1e-3
    )


def test_the_indices_are_near_semtools(pooled):
    names = ("cfi", "tli", "rmsea", "srmr")
    found, wanted = (
        [x[name] for name in names] for x in (pooled.fit_indices(), ANSWERS["indices"])
    )
    assert found == pytest.approx(wanted, abs=2e-3)


def test_functions_of_parameters_are_pooled_as_themselves():
    text = "x4 ~ a*x2; x5 ~ b*x4 + x2; ab := a*b"
    pooled = pool(fits := [SEMModule(text).fit(x) for x in TABLES])
    each = pd.concat([x.estimates("all").tail(1) for x in fits])
    found = pooled.estimates("all").iloc[-1]
    assert found.est == pytest.approx(each.est.mean())
    assert found.se**2 == pytest.approx((each.se**2).mean() + 1.2 * each.est.var())


def turned(result, matrix):
    """The same fit with its parameters signed and ordered otherwise."""
    fitted = type(result._record.fitted)(
        result._record.fitted.objective, result._record.fitted.theta @ matrix
    )
    uncertainty = Uncertainty(fitted.theta, (matrix.T @ result.vcov @ matrix)[None])
    return revised(result, fitted=fitted, deferred=Deferred((uncertainty, ())))


@pytest.mark.parametrize("spec", [THREE, ModelSpec.exploratory(ITEMS, 2, "geomin")])
def test_signs_and_the_order_of_factors_are_aligned(spec):
    fits = [SEMModule(spec).fit(x) for x in TABLES[:3]]
    names = fits[0].parameter_names
    matrix = torch.tensor([(-1.0) ** x.count("f1") for x in names]).double().diag()
    if spec is not THREE:
        swapped = [
            x.replace("f1 =~", "F").replace("f2 =~", "f1 =~").replace("F", "f2 =~") for x in names
        ]
        matrix = matrix[:, [names.index(x) for x in swapped]]
    wanted, found = pool(fits), pool([fits[0], turned(fits[1], matrix), fits[2]])
    close(found.vcov, wanted.vcov, 1e-10)
    pd.testing.assert_frame_equal(found.estimates("all"), wanted.estimates("all"))
    for table in ("modification_indices", "reliability"):
        pd.testing.assert_frame_equal(getattr(found, table)(), getattr(wanted, table)(), atol=1e-4)
    loading = "`f1 =~ x2` == 0.3"
    assert found.wald(loading).statistic == pytest.approx(wanted.wald(loading).statistic)


def test_groups_with_ordered_items(holzinger):
    cut = [
        (x[ITEMS] > x[ITEMS].median()).astype(int).assign(school=holzinger.school)
        for x in TABLES[:3]
    ]
    pooled = lavaan.cfa("f =~ x4 + x5 + x6 + x1", cut, ordered=True, group="school")
    table = pooled.estimates()
    assert row(table, "x5 | t1", 2).fmi > 0.02 and row(table, "x4 | t1", 2).fmi < 0.02
    assert 0 < pooled.test().statistic < np.mean([x.test().statistic for x in pooled.results])
    assert "Thresholds [Pasteur]" in pooled.summary()


@pytest.mark.parametrize(
    ("text", "options", "rows", "words"),
    [
        (THREE + "; f1 =~ x9", {}, 301, "its model"),
        (THREE, {"estimator": "ml"}, 301, "its estimator"),
        (THREE, {}, 300, "number of rows"),
        (THREE, {"se": "normal"}, 301, "standard errors"),
        (THREE, {"standardize": True}, 301, "standardize"),
    ],
)
def test_fits_that_differ_are_refused(text, options, rows, words):
    other = SEMModule(text).fit(TABLES[1].head(rows), **options)
    with pytest.raises(OptionError, match=f"Fit 2 differs from the first in .*{words}"):
        pool([SEMModule(THREE).fit(TABLES[0]), other])


def test_one_fit_and_copies_of_one_are_not_imputations(pooled):
    with pytest.raises(OptionError, match="at least two"):
        pool(pooled.results[:1])
    with pytest.warns(DataWarning, match="same data"):
        same = pool(pooled.results[:1] * 3)
    assert same.test().pvalue == pytest.approx(pooled.results[0].test().pvalue, rel=1e-3)


def test_the_command_line_pools_a_stacked_file_and_saves_it(pooled, tmp_path, capsys):
    original = read_data("holzinger_missing.csv")[ITEMS].assign(imputation=0)
    pd.concat([original, STACKED]).to_csv(data := tmp_path / "d.csv", index=False)
    (model := tmp_path / "m.lav").write_text(THREE)
    files = ["--save", str(tmp_path / "r.json"), "--report", str(tmp_path / "r.html")]
    assert (
        main(
            ["fit", str(model), str(data), "--lavaan", "cfa", "--imputation", "imputation", *files]
        )
        == 0
    )
    assert "before imputation" in capsys.readouterr().err
    saved = load_result(tmp_path / "r.json")
    pd.testing.assert_frame_equal(saved.estimates(), pooled.estimates())
    assert saved.test() == pooled.test() and "Pooled test" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("kind", ["generator", "map", "values"])
def test_tables_in_any_iterable_are_pooled_and_not_stacked(kind, pooled):
    tables = {
        "generator": (x for x in TABLES),
        "map": map(pd.DataFrame, TABLES),
        "values": dict(enumerate(TABLES)).values(),
    }[kind]
    close(lavaan.cfa(THREE, tables).se, pooled.se, 1e-12)


def test_the_covariance_of_the_estimates_is_rubins(pooled):
    thetas = torch.stack([x.theta for x in pooled.results])
    within = torch.stack([x.vcov for x in pooled.results]).mean(0)
    close(pooled.vcov, within + (1 + 1 / 5) * thetas.T.cov(), 1e-12)


def test_a_note_counts_only_the_imputations_that_have_it():
    tables = [TABLES[0].assign(x2=TABLES[0].x2.shift(7)), *TABLES[1:]]
    notes = lavaan.cfa("f =~ x1 + x2 + x3", tables, missing="fiml").notes
    assert notes == ("In 1 of 5 imputations: 7 rows have missing values and were kept.",)


def test_groups_are_matched_by_label_whatever_row_comes_first():
    tables = [x.assign(half=x.index % 2) for x in TABLES[:2]]
    fits = [
        lavaan.cfa("f =~ x4 + x5 + x6", [tables[0], second], group="half")
        for second in (tables[1], tables[1].iloc[1:].pipe(lambda x: pd.concat([x, tables[1][:1]])))
    ]
    close(fits[0].theta, fits[1].theta, 1e-5)


def test_parts_of_one_sample_are_not_taken_for_imputations():
    rows = np.random.default_rng(0).multivariate_normal([0] * 3, np.eye(3) + 1, (2, 200))
    with pytest.warns(DataWarning, match="no values in common"):
        pool([SEMModule("f =~ x1 + x2 + x3").fit(part) for part in rows])


def test_the_wald_test_is_d1(pooled):
    pairs = [("f1 =~ x2", "f1 =~ x3"), ("f2 =~ x5", "f2 =~ x6")]
    one, two = (pooled.wald("; ".join(f"`{a}` == `{b}`" for a, b in pairs[:k])) for k in (1, 2))
    semtools = reference("pooled_tests")
    wanted = semtools["one"]["F"], semtools["one"]["pvalue"]
    assert (one.statistic, one.pvalue) == pytest.approx(wanted, rel=1e-4)
    # For several constraints semTools inverts the total covariance, and D1 that within imputations.
    names = np.array(pooled.parameter_names)
    contrasts = np.array([1.0 * (names == a) - (names == b) for a, b in pairs])
    mean = contrasts @ pooled.theta.numpy()
    within = contrasts @ np.mean([x.vcov.numpy() for x in pooled.results], 0) @ contrasts.T
    f_ratio = mean @ np.linalg.solve(within, mean) / (2 * (1 + semtools["two"]["ariv"]))
    wanted = f_ratio, stats.f.sf(f_ratio, 2, semtools["two"]["df2"])
    assert (two.statistic / 2, two.pvalue) == pytest.approx(wanted, rel=1e-4)


def test_modification_indices_by_d2_are_semtools(pooled):
    found = by_key(pooled.modification_indices("d2"))
    for wanted in reference("pooled_tests")["modification_indices"]:
        own = found[key(wanted["lhs"], wanted["op"], wanted["rhs"], 1)]
        assert (own.mi, own.epc) == pytest.approx((wanted["mi"], wanted["epc"]), abs=1e-3)


def test_a_pooled_score_test_follows_rubins_rules():
    pooled = lavaan.cfa("f =~ x1 + a*x2 + a*x3; g =~ x4 + x5 + x6", TABLES)
    each = pd.concat([x.score_tests() for x in pooled.results])
    z = np.sign(each.epc) * each.statistic**0.5
    t, df = z.mean() / (1 + 1.2 * z.var()) ** 0.5, 4 * (1 + 1 / (1.2 * z.var())) ** 2
    (found,) = pooled.score_tests().itertuples()
    wanted = t**2, 2 * stats.t.sf(abs(t), df), each.epc.mean()
    assert (found.statistic, found.pvalue, found.epc) == pytest.approx(wanted)


def test_scores_of_opposite_signs_cancel():
    """Reversing a variable reverses its score, so the two imputations hold no evidence together."""
    tables = [TABLES[0], TABLES[0].assign(x4=-TABLES[0].x4)]
    pooled = pool([SEMModule("x1 ~~ 0*x4").fit(x) for x in tables])
    assert pooled.modification_indices("d2").mi[0] > 20
    assert pooled.modification_indices().mi[0] == pytest.approx(0, abs=1e-8)


def test_reliability_is_pooled_and_alpha_averaged(pooled):
    omegas = pd.DataFrame([x.reliability().omega for x in pooled.results])
    errors = pd.DataFrame([x.reliability().omega_se for x in pooled.results])
    found = pooled.reliability()
    close(list(found.omega), list(omegas.mean()), 1e-10)
    close(list(found.omega_se**2), list((errors**2).mean() + 1.2 * omegas.var()), 1e-10)
    scales = [x[["x1", "x2", "x3"]] for x in TABLES]
    alphas = [1.5 * (1 - x.var().sum() / x.sum(axis=1).var()) for x in scales]
    assert found.alpha[0] == pytest.approx(np.mean(alphas)) and np.ptp(alphas) > 1e-3


@pytest.mark.parametrize("kind", ["groups", "ordered", "likelihood"])
def test_identical_imputations_give_the_answers_of_one_fit(kind, holzinger):
    text = "f =~ x4 + a*x5 + b*x6 + b*x1 + c*x2; a == 2*c"
    binary = (holzinger[ITEMS] > holzinger[ITEMS].median()).astype(int)
    if kind == "groups":
        fit = SEMModule(text, groups=[1, 2]).fit(holzinger, group="sex")
    else:
        estimator = "dwls" if kind == "ordered" else "mml"
        fit = SEMModule(text, ordered=True).fit(binary, estimator=estimator)
    with pytest.warns(DataWarning, match="same data"):
        same = pool([fit] * 2)
    for table in ("modification_indices", "score_tests", "reliability"):
        wanted = getattr(fit, table)()
        columns = [name for name in wanted if "_ci_" not in name]  # Pooled intervals use t.
        assert len(wanted)
        pd.testing.assert_frame_equal(getattr(same, table)()[columns], wanted[columns])
    assert same.wald("a == b").pvalue == pytest.approx(fit.wald("a == b").pvalue)


def test_a_table_of_pooled_models(pooled):
    restricted = lavaan.cfa(THREE + "; f1 ~~ 0*f3", TABLES)
    table = compare({"restricted": restricted, "free": pooled}).table
    assert list(table.model) == ["free", "restricted"] and "aic" not in table
    assert table.statistic[0] == pooled.test().statistic
    assert table.diff_pvalue[1] == pytest.approx(ANSWERS["difference"]["pvalue"], rel=1e-3)
    with pytest.raises(OptionError, match="not PooledResult, SEMResult"):
        compare(pooled, restricted, pooled.results[0])
