"""Bounds, and what counts as a boundary."""

import pytest
import torch
from cases import THREE, close, row

import torchsem
from torchsem import (
    BoundaryWarning,
    SEMModule,
)

HEYWOOD = [[1, 0.8, 0.7], [0.8, 1, 0.4], [0.7, 0.4, 1]]


@pytest.mark.parametrize("estimator", ["bw", "ml", "gls", "uls"])
def test_a_heywood_case(estimator):
    with pytest.warns(BoundaryWarning, match="x1 ~~ x1 is zero"):
        bounded = SEMModule("f =~ x1 + x2 + x3").fit(cov=HEYWOOD, n=100, estimator=estimator)
    with pytest.warns(BoundaryWarning, match="x1 ~~ x1 is negative"):
        free = SEMModule("f =~ x1 + x2 + x3", bounds=False).fit(
            cov=HEYWOOD, n=100, estimator=estimator
        )
    pinned = SEMModule("f =~ x1 + x2 + x3; x1 ~~ 0*x1").fit(cov=HEYWOOD, n=100, estimator=estimator)
    assert (bounded.status, free.status) == ("boundary", "improper")
    close(bounded.implied_cov, pinned.implied_cov, 1e-6)
    close(row(free.estimates(), "x1 ~~ x1").est, -0.4, 1e-6)
    assert "Boundary" in bounded.summary() and "Improper" in free.summary()


def test_a_correlation_beyond_one_stops_at_one():
    cov = torch.full((4, 4), 0.5, dtype=torch.float64).fill_diagonal_(1)
    cov[0, 1] = cov[1, 0] = cov[2, 3] = cov[3, 2] = 0.4
    one = SEMModule("f =~ x1 + x2 + x3 + x4").fit(cov=cov, n=200)
    for identification in ("variance", "marker"):
        model = SEMModule("f =~ x1 + x2; g =~ x3 + x4", identification=identification)
        with pytest.warns(BoundaryWarning, match="f, g"):
            close(model.fit(cov=cov, n=200).loss, one.loss, 1e-10)
        model = SEMModule("f =~ x1 + x2; g =~ x3 + x4; g ~ f", identification=identification)
        with pytest.warns(BoundaryWarning):
            result = model.fit(cov=cov, n=200)
        assert result.status == "boundary"
        close(result.loss, one.loss, 1e-9)
        close(row(result.estimates("latent"), "g ~ f").est, 1, 1e-6)


@pytest.mark.parametrize("estimator", ["bw", "ml"])
@pytest.mark.parametrize(
    "text",
    [
        "f =~ NA*x1 + x2 + x3; g =~ NA*x4 + x5 + x6; f ~~ 1*f + 1*g; g ~~ 1*g",
        "f =~ NA*x1 + x2 + x3; g =~ NA*x4 + x5 + x6; f ~~ 4*f + -6*g; g ~~ 9*g",
        "f =~ x1 + x2 + x3; g =~ NA*x4 + x5 + x6; f ~~ v*f + v*g; g ~~ v*g",
        "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ f; g ~~ 1e-12*g",
    ],
)
def test_what_the_user_fixed_is_no_boundary(holzinger, text, estimator):
    result = SEMModule(text).fit(holzinger, estimator=estimator)
    one = SEMModule("f =~ x1 + x2 + x3 + x4 + x5 + x6").fit(holzinger, estimator=estimator)
    assert result.status == "converged"
    close(result.loss, one.loss, 1e-9)


@pytest.mark.parametrize("identification", ["variance", "marker"])
def test_a_factor_that_explains_nothing_is_flagged(identification):
    with pytest.warns(torchsem.SEMWarning):
        result = SEMModule(THREE, identification=identification).fit(cov=torch.eye(9), n=100)
    assert "boundary" in result.status and "improper" not in result.status
