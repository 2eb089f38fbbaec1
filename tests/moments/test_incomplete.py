"""Rows with missing values."""

import numpy as np
import pytest
import torch
from cases import (
    THREE,
    close,
    draw,
    factor_cov,
    factor_text,
    read_data,
)

from torchsem import (
    DataError,
    DataWarning,
    SEMModule,
)

TEXT, COV = factor_text(3, 2), factor_cov(3, 2)
SCHOOLS = ["Pasteur", "Grant-White"]


def test_two_stage_without_gaps_is_the_ordinary_fit(holzinger):
    plain, staged = (SEMModule(THREE).fit(holzinger, missing=m) for m in ("listwise", "two_stage"))
    close(staged.theta, plain.theta, 1e-6)
    close(staged.vcov, plain.vcov, 1e-7)
    close(staged.test().statistic, plain.test().statistic, 1e-4)
    close(staged.fit_indices()["cfi"], plain.fit_indices()["cfi"], 1e-6)


def test_two_stage_removes_the_bias_of_listwise_deletion():
    x = draw(COV, 40_000)
    x[x[:, 2] > 0, 3], x[x[:, 5] < -0.5, 0] = torch.nan, torch.nan
    with pytest.warns(DataWarning, match="Dropped"):
        listwise = SEMModule(TEXT).fit(x)
    staged = SEMModule(TEXT).fit(x, missing="two_stage")
    assert (listwise.implied_cov - COV).abs().max() > 0.3
    close(staged.implied_cov, COV, 0.04)
    assert staged.n == 40_000 and staged.test().pvalue > 0.001


@pytest.mark.slow
def test_two_stage_errors_are_the_jackknifes():
    x, model = draw(COV, 150)[:, :4], SEMModule("f =~ x1 + x2 + x3; x4 ~ f")
    x[x[:, 2] > 0.5, 0] = torch.nan
    found = model.fit(x, missing="two_stage", se="huber_white").se
    left_out = torch.stack(
        [
            model.fit(x[torch.arange(150) != i], missing="two_stage", se=None).theta
            for i in range(150)
        ]
    )
    close(found / (149 * left_out.var(0, correction=0)).sqrt(), 1, 0.15)


def test_groups_with_two_stage():
    data, model = read_data("holzinger_missing.csv"), SEMModule(THREE, groups=SCHOOLS)
    together = model.fit(data, group="school", missing="two_stage")
    alone = SEMModule(THREE, means=True).fit(data[data.school == SCHOOLS[1]], missing="two_stage")
    close(together.se[len(alone.se) :], alone.se, 1e-6)
    assert "Scaling" in together.summary()


def test_variables_never_observed_together(holzinger):
    holzinger.loc[:150, "x1"], holzinger.loc[151:, "x5"] = np.nan, np.nan
    with pytest.raises(DataError, match="x1 and x5 are never observed together"):
        SEMModule(THREE).fit(holzinger, missing="two_stage")


@pytest.mark.parametrize("se", ["normal", "huber_white"])
def test_fiml_without_a_mean_structure_still_estimates_the_means(holzinger, se):
    holzinger.loc[holzinger.x4 > 3, ["x5", "x6"]] = np.nan
    without, with_means = (
        SEMModule(THREE, means=means).fit(holzinger, estimator="ml", missing="fiml", se=se)
        for means in (False, True)
    )
    count = len(without.theta)
    close(without.test("chisq").statistic, with_means.test("chisq").statistic, 1e-6)
    close(without.fit_indices()["cfi"], with_means.fit_indices()["cfi"], 1e-8)
    close(without.vcov, with_means.vcov[:count, :count], 1e-7)
