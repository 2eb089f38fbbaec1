"""Tests of fit and of restrictions."""

import numpy as np
import pytest
import torch
from cases import (
    ITEMS,
    THREE,
    close,
    covariance,
    draw,
    factor_cov,
    factor_text,
    reference,
    row,
)

import torchsem
from torchsem import DataError, OptionError, SEMModule, compare

LAVAAN = reference("lavaan")["extras"]
WIDER = THREE + "\nf1 =~ x9\nx2 ~~ x7"


def test_brownes_tests(holzinger):
    result = SEMModule(THREE).fit(holzinger, estimator="ml")
    close([result.test(m).statistic for m in ("browne", "browne_adf")], [77.903, 82.408], 1e-3)
    other = SEMModule(THREE).fit(holzinger)
    close(other.test("browne").statistic, 77.903, 6)
    with pytest.raises(OptionError, match="scaled"):
        other.test("chisq")
    with pytest.raises(DataError, match="more rows"):
        SEMModule("x4 ~ x5; x6 ~ x1").fit(holzinger[-10:], estimator="ml").test("browne_adf")


def test_differences_match_lavaan(holzinger):
    small, large = (SEMModule(t).fit(holzinger, estimator="ml") for t in (THREE, WIDER))
    assert compare(small, large) == compare(large, small) and compare(small, large).df == 2
    close(compare(small, large).statistic, LAVAAN["difference"], 1e-5)
    close(compare(small, large, scaled=True).statistic, LAVAAN["scaled_difference"], 1e-3)


def test_a_difference_from_the_saturated_model_is_the_test_of_fit(holzinger):
    small = SEMModule("f =~ x1 + x2 + x3 + x4").fit(holzinger)
    saturated = SEMModule("x4 + x3 + x2 + x1 ~~ x4 + x3 + x2 + x1").fit(holzinger)
    close(compare(small, saturated).statistic, small.test().statistic, 1e-6)


def test_comparisons_that_are_refused(holzinger):
    small = SEMModule(THREE).fit(holzinger)
    with pytest.raises(DataError, match="different data"):
        compare(small, SEMModule(WIDER).fit(holzinger[1:]))
    with pytest.raises(DataError, match="different data"):
        compare(small, SEMModule(WIDER).fit(holzinger, standardize=True))
    with pytest.raises(OptionError, match="estimators"):
        compare(small, SEMModule(WIDER).fit(holzinger, estimator="ml"))
    with pytest.raises(OptionError, match="not nested"):
        compare(SEMModule(THREE + "\nx1 ~~ x4").fit(holzinger), SEMModule(WIDER).fit(holzinger))
    with pytest.raises(OptionError, match="same degrees"):
        compare(small, small)


def test_wald(holzinger):
    text = "f1 =~ x1 + a*x2 + b*x3\nf2 =~ x4 + c*x5 + x6"
    result = SEMModule(text, identification="marker").fit(holzinger, estimator="ml")
    close(result.wald("a == b\nc == 1").statistic, LAVAAN["wald"], 1e-4)
    close(
        result.wald("`f1 ~~ f2` == 0", "all").statistic,
        row(result.estimates("all"), "f1 ~~ f2").z ** 2,
        1e-8,
    )
    with pytest.raises(OptionError, match="repeats"):
        result.wald("a == b; 2*b == 2*a")
    with pytest.raises(torchsem.SEMError, match="no parameter"):
        result.wald("d == 0")


def test_the_residual_test_is_its_formula(holzinger):
    x = torch.tensor(holzinger[ITEMS].to_numpy())
    model = SEMModule(THREE, dtype=torch.float64)
    found, ml, centred = model.fit(x).test(), model.fit(x, estimator="ml"), x - x.mean(0)
    delta = torch.func.jacrev(lambda t: model._maps.structure.implied(t).cov[0].flatten())(ml.theta)
    inverse = torch.linalg.inv(ml.implied_cov).contiguous()
    weight = torch.kron(inverse, inverse) / 2
    u = weight - weight @ delta @ torch.linalg.solve(delta.T @ weight @ delta, delta.T @ weight)
    gamma = covariance((centred[:, :, None] * centred[:, None]).flatten(1))
    residual = (covariance(x) - ml.implied_cov).flatten()
    close(found.statistic, 299 * residual @ u @ residual * 24 / torch.trace(u @ gamma), 1e-4)
    assert found.method == "residual"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_the_residual_test_with_fewer_rows_than_variables():
    model, cov = SEMModule(factor_text(12, 2)), factor_cov(12, 2)
    tests = [model.fit(x, se=None).test() for x in draw(cov, 20, 22)]
    close(np.mean([test.statistic / test.df for test in tests]), 1, 0.07)
    with pytest.warns(torchsem.DataWarning, match="too few rows"):
        assert np.isnan(SEMModule("f =~ x1 + x2 + x3 + x4").fit(draw(cov, 2)[:, :4]).test().pvalue)
