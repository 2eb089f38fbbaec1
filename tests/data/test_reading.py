"""Columns, matrices and groups as users pass them."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import (
    ITEMS,
    THREE,
)

import torchsem
from torchsem import (
    BoundaryWarning,
    DataError,
    DataWarning,
    OptionError,
    SEMModule,
)

HEYWOOD = [[1, 0.8, 0.7], [0.8, 1, 0.4], [0.7, 0.4, 1]]
SCHOOLS = ["Pasteur", "Grant-White"]


def chisq(data=None, text=THREE, **options):
    return SEMModule(text).fit(data, estimator="ml", **options).test().statistic


def test_columns_are_matched_by_name(holzinger):
    assert chisq(holzinger.iloc[:, ::-1]) == pytest.approx(85.306, abs=1e-3)
    assert chisq(cov=holzinger[ITEMS[::-1]].cov(ddof=0), n=301) == pytest.approx(85.306, abs=1e-3)
    assert chisq({name: holzinger[name].to_numpy() for name in ITEMS}) == pytest.approx(
        85.306, abs=1e-3
    )


def test_unnamed_data_in_a_doubtful_order(holzinger):
    text, x = "f =~ x1 + x3 + x5; g =~ x2 + x4 + x6", holzinger[ITEMS[:6]].to_numpy()
    with pytest.raises(DataError, match="observed="):
        SEMModule(text).fit(torch.tensor(x))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        assert SEMModule(text, ITEMS[:6]).fit(x).loss == pytest.approx(
            SEMModule(text).fit(holzinger).loss
        )


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d.assign(x2=0.1),
        lambda d: d.assign(x2=d.school),
        lambda d: d.assign(x2=d.x2.where(d.index != 5, np.inf)),
        lambda d: pd.concat([d, d.x2], axis=1),
        lambda d: d.assign(x2=np.nan),
        lambda d: d.drop(columns="x2"),
    ],
)
def test_a_bad_column_is_named_and_the_module_is_untouched(holzinger, spoil):
    model = SEMModule(THREE)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(DataError, match="x2"):
        model.fit(spoil(holzinger))
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_listwise_deletion(holzinger):
    holzinger.loc[:9, "x1"] = np.nan
    model = SEMModule(THREE)
    with pytest.warns(DataWarning, match="10 of 301"):
        result = model.fit(holzinger, estimator="ml")
    assert (result.n, result.test().statistic) == (291, pytest.approx(85.615, abs=1e-3))
    scores = model.scores(holzinger)
    assert scores.index.equals(holzinger.index) and scores.notna().all().all()


def test_a_covariance_passed_as_data(holzinger):
    with pytest.raises(DataError, match="cov="):
        SEMModule(THREE).fit(holzinger[ITEMS].cov())


@pytest.mark.parametrize(
    ("cov", "n", "words"),
    [
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], 50, "semidefinite"),
        (HEYWOOD + np.tri(3, k=-1) / 20, 50, "symmetric"),
        (np.eye(4), 50, "shape"),
        (HEYWOOD, None, "needs n"),
        (HEYWOOD, 1, "at least 2"),
    ],
)
def test_a_bad_covariance(cov, n, words):
    with pytest.raises(torchsem.SEMError, match=words):
        SEMModule("f =~ x1 + x2 + x3").fit(cov=cov, n=n)


def test_faults_in_groups(holzinger):
    model = SEMModule(THREE, groups=SCHOOLS)
    with pytest.raises(DataError, match="'Other' is not in groups"):
        model.fit(
            holzinger.assign(school=holzinger.school.mask(holzinger.index == 3, "Other")),
            group="school",
        )
    with pytest.raises(DataError, match="Too few rows in the group 'Grant-White'"):
        model.fit(holzinger[:157], group="school")
    with pytest.raises(DataError, match="too few"):
        model.fit(holzinger[:161], group="school", estimator="gls")
    with pytest.raises(DataError, match="group="):
        model.fit(holzinger)
    with pytest.raises(OptionError, match="loadings"):
        SEMModule(THREE, groups=SCHOOLS, group_equal=["loading"])
