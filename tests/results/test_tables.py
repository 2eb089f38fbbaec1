"""The tables of a result."""

import pandas as pd
import pytest
from cases import (
    close,
    fit_case,
    reference,
    row,
)
from scipy import stats

from torchsem import SEMModule

LAVAAN = reference("lavaan")["extras"]


def test_residuals_and_r_squared():
    result = fit_case("cfa", "ml")[1]
    close(result.residuals().to_numpy(copy=True), LAVAAN["residuals"], 1e-5)
    assert dict(
        zip(result.r_squared().variable, result.r_squared().r2, strict=True)
    ) == pytest.approx(LAVAAN["r_squared"], abs=1e-5)


@pytest.mark.parametrize("scale", ["raw", "all"])
def test_effects_are_the_defined_parameters(scale):
    result = fit_case("mediation")[1]
    effects = result.effects(scale).set_index(["lhs", "rhs", "effect"])
    labelled = result.estimates(scale).set_index("label")
    for label, effect in (("c", "direct"), ("ind", "indirect"), ("total", "total")):
        close(
            *([t.est[k], t.se[k]] for t, k in ((effects, ("x6", "x4", effect)), (labelled, label))),
            1e-12,
        )
    assert effects.est["x6", "x1", "direct"] == 0 and effects.se["x6", "x1", "indirect"] > 0
    assert effects.se["x5", "x4", "indirect"] == 0


def test_intervals_follow_the_level():
    found = row(fit_case("cfa")[1].estimates(level=0.9), "f1 =~ x2")
    close((found.ci_upper - found.est) / found.se, 1.6448536, 1e-6)


@pytest.mark.parametrize("name", ["democracy", "groups_scalar", "growth"])
def test_raw_errors_equal_the_delta_methods(name):
    """Naming the kind of interval takes the route through the Jacobian."""
    result = fit_case(name)[1]
    pd.testing.assert_frame_equal(result.estimates(), result.estimates(ci="normal"), rtol=1e-12)


def test_a_standardised_intercept_of_z_scores_has_no_p_value(holzinger):
    model = SEMModule("f =~ x4 + x5 + x6 + x1", means=True)
    table = model.fit(holzinger, estimator="ml", standardize=True).estimates("all")
    assert table.query("op == '~1'").pvalue.isna().all()


def test_a_tiny_p_value_keeps_its_digits(holzinger):
    row = SEMModule("x4 ~ x5").fit(holzinger, estimator="ml").estimates().iloc[0]
    assert row.z > 15 and row.pvalue == pytest.approx(2 * stats.norm.sf(row.z), rel=1e-9, abs=0)
