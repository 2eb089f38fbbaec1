"""Modification indices, and score tests of ties."""

import pandas as pd
import pytest
import torch
from cases import (
    ITEMS,
    THREE,
    by_key,
    close,
    draw,
    factor_cov,
    factor_text,
    fit_case,
    key,
    read_data,
    reference,
    row,
)

from torchsem import SEMModule, compare
from torchsem._inference.hypotheses import score_tests, separate_scores
from torchsem._structure.derivatives import entries

LAVAAN = reference("lavaan")["extras"]
SCHOOLS = ["Pasteur", "Grant-White"]
SCALAR = {"groups": SCHOOLS, "group_equal": ["loadings", "intercepts"]}


def test_modification_indices_match_lavaan():
    table = fit_case("cfa", "ml")[1].modification_indices()
    assert tuple(table.iloc[0, :3]) == ("f1", "=~", "x9")
    close([table.mi[0], table.epc[0]], [36.411, 0.577], 1e-3)
    found = by_key(table)
    assert len(found) == len(LAVAAN["modification"])
    for each in LAVAAN["modification"]:
        own = found[key(each["lhs"], each["op"], each["rhs"], 1)]
        close([own.mi, own.epc], [each["mi"], each["epc"]], 1e-3)


def test_a_bw_modification_index_is_the_scaled_difference_near_the_null():
    cov = factor_cov(4, 2)
    cov[0, 5] = cov[5, 0] = cov[0, 5] + 0.01
    x = draw(cov, 100_000) * torch.linspace(1, 2, 8)
    small, large = (SEMModule(factor_text(4, 2) + extra).fit(x) for extra in ("", "\nx1 ~~ x6"))
    found = row(small.modification_indices(), "x1 ~~ x6")
    close(found.mi / compare(small, large).statistic, 1, 0.01)
    close(found.epc / row(large.estimates(), "x1 ~~ x6").est, 1, 0.01)


@pytest.mark.parametrize(
    "name", ["democracy", "mimic", "mediation", "groups_scalar", "ordinal", "growth"]
)
def test_modification_indices_exist_for_every_kind_of_model(name):
    table = fit_case(name)[1].modification_indices()
    assert len(table) and table.mi.is_monotonic_decreasing and table.epc.notna().all()


def test_standardised_changes_of_covariances_are_correlations():
    table = fit_case("cfa", "ml")[1].modification_indices()
    close(row(table, "x7 ~~ x8").sepc_all, 0.859, 1e-3)  # From lavaan 0.6-14.


def test_a_covariates_direct_effect_is_listed(holzinger):
    small, large = (
        SEMModule(THREE + "\nf1 + f2 + f3 ~ sex" + x).fit(holzinger) for x in ("", "; x3 ~ sex")
    )
    close(row(small.modification_indices(), "x3 ~ sex").mi, compare(small, large).statistic, 1e-4)


def test_score_tests_name_the_intercepts_that_differ(holzinger):
    result = SEMModule(THREE, identification="marker", **SCALAR).fit(
        holzinger, group="school", estimator="ml"
    )
    table = result.score_tests()
    assert len(table) == 15 and list(table.lhs[:2]) == ["x3", "x7"]
    assert table.tied_to[0] == "x3 ~ 1 [Pasteur]" and set(table.df) == {1}
    close(list(table.statistic[:2]), [19.193, 15.021], 1e-3)  # From lavaan 0.6-14.
    gaps = result.residuals("mean", group="Grant-White")
    rows = holzinger[holzinger.school == "Grant-White"]
    close(gaps.residual["x3"], rows.x3.mean() - result.implied_mean[1, 2], 1e-10)
    assert gaps.standardized.abs().idxmax() == "x3"


def test_a_score_test_is_the_comparison_with_that_tie_released(holzinger):
    tied, released = (
        SEMModule(THREE, **SCALAR, group_partial=exempt).fit(holzinger, group="school")
        for exempt in ((), ["x3 ~ 1"])
    )
    found = row(tied.score_tests(), "x3 ~1", 2)
    close(found.statistic, compare(tied, released).statistic, 1e-4)
    before, after = (row(r.estimates(), "x3 ~1", 2).est for r in (tied, released))
    close(found.epc / (after - before), 1, 0.15)


def test_labels_and_equalities_have_score_tests(holzinger):
    text = "f =~ x4 + a*x5 + a*x6; f ~ b*x1; b == 0.2"
    table = SEMModule(text).fit(holzinger).score_tests()
    assert set(table.tied_to) == {"f =~ x5", "0.2"}
    assert SEMModule(THREE).fit(holzinger).score_tests().empty


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize(
    ("extra", "model", "options"),
    [
        ("", {}, {}),
        ("; f1 ~ ageyr; f2 ~ f1", {"identification": "marker"}, {"standardize": True}),
        ("; f1 ~ ageyr", {"fixed_x": True}, {"estimator": "ml", "se": "sandwich"}),
        ("; x1 ~~ c(NA, 0)*x9", {"groups": [1, 2], "group_equal": ["loadings", "intercepts"]}, {}),
        (
            "; f1 =~ a*x2 + a*x3; f2 =~ a*x5 + b*x6; b == 1",
            {"groups": [1, 2]},
            {"estimator": "gls"},
        ),
        ("", {"means": True}, {"estimator": "uls", "cluster": "cluster"}),
        ("", {}, {"missing": "two_stage"}),
        ("", {"groups": [1, 2]}, {"missing": "fiml", "estimator": "ml"}),
        ("; f1 =~ a*x2 + b*x3; a == 2*b", {}, {"estimator": "bw_scaled"}),
        ("", {"standardize": True}, {"cov": True}),
    ],
)
def test_separate_tests_equal_those_of_one_wider_model(extra, model, options, monkeypatch):
    monkeypatch.setattr(entries, "_ARROWHEAD_MIN_SIZE", 1)
    monkeypatch.setattr(separate_scores, "BLOCK_NUMBERS", 2000)
    data = read_data("holzinger_missing.csv" if "missing" in options else "holzinger.csv")
    data, group = data.assign(cluster=data.index // 5), "sex" if "groups" in model else None
    if "cov" in options:
        result = SEMModule(THREE).fit(cov=data[ITEMS].cov(), n=301, **model)
    else:
        result = SEMModule(THREE + extra, **model).fit(data, group=group, **options)
    assert score_tests._are_separable(result._record.fitted, result._record.default_test)
    fast = result.modification_indices(), result.score_tests()
    monkeypatch.setattr(score_tests, "_are_separable", lambda *_: False)
    for pair in zip(fast, (result.modification_indices(), result.score_tests()), strict=True):
        a, b = (table.set_index(["lhs", "op", "rhs", "group"]).sort_index() for table in pair)
        pd.testing.assert_frame_equal(a, b, rtol=1e-7, atol=1e-9)


def test_a_model_without_parameters_has_modification_indices(holzinger):
    result = SEMModule("x1 ~~ 1*x1; x2 ~~ 1*x2").fit(holzinger, estimator="ml")
    found = by_key(result.modification_indices())[key("x1", "~~", "x2", 1)]
    close(found.mi, 301 * result.sample_cov[0, 1] ** 2, 1e-8)
    assert len(SEMModule("x1 ~~ 1*x1; x2 ~~ 1*x2").fit(holzinger).modification_indices()) == 3
