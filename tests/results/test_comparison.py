"""The table of several models that `compare` gives."""

import numpy as np
import pandas as pd
import pytest
from cases import THREE, close, read_data, reference
from scipy import stats

from torchsem import DataError, OptionError, SEMModule, compare, lavaan

HOLZINGER = read_data("holzinger.csv")


@pytest.fixture(scope="module")
def fits():
    extras = {"simple": "", "orthogonal": "; f1 ~~ 0*f3", "cross": "; f1 =~ x9"}
    return {name: lavaan.cfa(THREE + extra, HOLZINGER) for name, extra in extras.items()}


def test_models_are_sorted_and_each_is_tested_against_the_last(fits):
    table = compare(fits).table
    assert list(table.model) == ["cross", "simple", "orthogonal"]
    assert list(table.df) == [23, 24, 25] and list(table.npar) == [22, 21, 20]
    close(table.statistic[1], reference("cfa")["ml"]["fit"]["chisq"], 1e-4)
    ratios = -2 * table.logl.diff()[1:]
    close(list(table["diff"][1:]), list(ratios), 1e-6)
    assert list(table.diff_pvalue[1:]) == pytest.approx(stats.chi2.sf(ratios, 1))
    close(list(table.bic), list(table.npar * np.log(301) - 2 * table.logl), 1e-8)
    assert list(compare(*fits.values()).table.model) == ["model 3", "model 1", "model 2"]
    assert compare(a=fits["simple"], b=fits["cross"]).statistic == table["diff"][1]


def test_models_that_are_not_nested_keep_their_criteria(fits):
    other = lavaan.cfa(THREE + "; x7 ~~ x8; x1 ~~ x4", HOLZINGER)
    found = compare({"cross": fits["cross"], "<b>": other})
    assert found.table["diff"].isna().all() and found.table.aic.notna().all()
    assert "not nested" in found.notes[0]
    assert "&lt;b&gt;" in found._repr_html_() and "<b>" not in found._repr_html_()


def test_an_estimator_without_a_likelihood_has_robust_indices_and_no_criteria():
    results = [SEMModule(THREE + extra).fit(HOLZINGER) for extra in ("; f1 =~ x9", "")]
    found = compare(results)
    assert "aic" not in found.table and "ΔCFI (robust)" in found.formatted()
    cfis = [result.fit_indices()["cfi_robust"] for result in results]
    assert found.table.delta_cfi[1] == cfis[1] - cfis[0]


def test_fits_by_likelihood():
    binary = (HOLZINGER[["x1", "x4", "x5", "x6"]] > 3).astype(int)
    results = [
        SEMModule(f"f =~ a*x4 + b*x5 + c*x6 + x1{extra}", None, "variance", ordered=True).fit(
            binary, estimator="mml"
        )
        for extra in ("; a == b; b == c", "", "; a == b")
    ]
    found = compare(*results)
    table = found.table
    assert list(table.npar) == [8, 7, 6] and set(table.diff_test[1:]) == {"likelihood_ratio"}
    close(list(table["diff"][1:]), list(-2 * table.logl.diff()[1:]), 1e-6)
    assert "AIC" in repr(found) and "CFI" not in repr(found) and "nan" not in repr(found).lower()


def test_numbers_of_classes_get_criteria_and_no_test():
    def fit(classes, data=HOLZINGER):
        return SEMModule("x4 ~ 1; x5 ~ 1", classes=classes).fit(data, starts=2)

    found = compare({"one": (one := fit(1)), "two": fit(2)})
    assert found.table.bic.notna().all() and "Compare their BIC" in found.notes[0]
    with pytest.raises(DataError, match="values differ"):
        compare([one, fit(2, HOLZINGER.assign(x4=HOLZINGER.x4 + 1))])


def test_likelihoods_given_different_predictors_have_no_criteria():
    texts = ("x1 ~ x2 + x3", "x1 ~ x2 + 0*x3; x2 ~ x3")
    found = compare([lavaan.sem(text, HOLZINGER) for text in texts])
    assert "aic" not in found.table and "different predictors" in found.notes[0]


def test_fits_that_cannot_share_a_table_are_refused(fits):
    with pytest.raises(DataError, match="different data"):
        compare(*fits.values(), lavaan.cfa(THREE, HOLZINGER[1:]))
    with pytest.raises(OptionError, match="different estimators"):
        compare(*fits.values(), SEMModule(THREE).fit(HOLZINGER))
    with pytest.raises(OptionError, match="at least two"):
        compare(fits["simple"])


def test_a_report_holds_the_table(fits, tmp_path):
    found = compare(fits)
    found.write(tmp_path / "r.xlsx")
    close(
        list(pd.read_excel(tmp_path / "r.xlsx", "Model comparison").aic),
        list(found.table.aic),
        1e-8,
    )
    found.write(tmp_path / "r.tex")
    assert f"orthogonal & {found.table.statistic[2]:.3f} & 25" in (tmp_path / "r.tex").read_text()
