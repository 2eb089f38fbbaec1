"""Latent interactions, against known populations and products made by hand."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import close, row

from torchsem import ModelSyntaxError, OptionError, SEMModule, compare, lavaan, load_result

MEASURES = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; "
TEXT = MEASURES + "y ~ f + g + f:g"


def population(n, seed=0):
    """Factors with variances 1 and 4. They and the errors are skewed, and no mean is 0."""
    rng = np.random.default_rng(seed)
    a, b, c, *errors = (rng.gamma(8, size=(9, n)) - 8) / 8**0.5
    f, g, z = a, 2 * (0.3 * a + 0.91**0.5 * b), 5 + 1.5 * c
    items = {
        f"x{k + 1}": 3 + (1, 0.8, 0.7)[k % 3] * (f, g)[k // 3] + 0.6 * errors[k] for k in range(6)
    }
    base = 0.4 * f + 0.2 * g + rng.normal(size=n)
    outcomes = {
        "y": base + 0.25 * f * g,
        "square": base + 0.2 * f * f,
        "with_z": base + 0.3 * f * (z - 5),
    }
    return pd.DataFrame(items | outcomes | {"z": z, "half": np.arange(n) % 2})


LARGE, SMALL = population(100_000), population(600)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("estimator", ["bw", "ml", "gls"])
@pytest.mark.parametrize(
    ("equation", "value"),
    [("y ~ f + g + f:g", 0.25), ("square ~ f + g + f:f", 0.2), ("with_z ~ f + g + z + f:z", 0.3)],
)
def test_the_population_is_found_without_normality(equation, value, estimator):
    result = SEMModule(MEASURES + equation, identification="marker").fit(LARGE, estimator=estimator)
    outcome, table = equation.split()[0], result.estimates()
    for name, wanted in ((equation.split()[-1], value), ("f", 0.4), ("g", 0.2)):
        found = row(table, f"{outcome} ~ {name}")
        assert abs(found.est - wanted) < 3.5 * found.se < 0.05
    assert result.test().pvalue > 0.001


@pytest.mark.parametrize("identification", ["marker", "variance"])
def test_the_standardised_coefficient_is_that_of_standardised_factors(identification):
    result = SEMModule(TEXT, identification=identification).fit(LARGE)
    assert row(result.estimates("all"), "y ~ f:g").est == pytest.approx(
        0.25 * 2 / LARGE.y.std(), abs=0.01
    )
    assert row(result.estimates("latent"), "y ~ f:g").est == pytest.approx(0.5, abs=0.015)


def test_it_is_the_model_with_products_made_by_hand():
    centred = SMALL - SMALL.mean()
    data = SMALL.assign(**{f"p{k}": centred[f"x{k}"] * centred[f"x{k + 3}"] for k in (1, 2, 3)})
    by_hand = lavaan.sem(MEASURES + "fg =~ p1 + p2 + p3; y ~ f + g + fg", data)
    found = lavaan.sem(TEXT, SMALL)
    assert row(found.estimates(), "y ~ f:g").est == pytest.approx(
        row(by_hand.estimates(), "y ~ fg").est, abs=1e-5
    )
    assert found.test("chisq").statistic == pytest.approx(by_hand.test().statistic, abs=1e-4)


def test_users_never_see_the_products(tmp_path):
    model = SEMModule(TEXT)
    result = model.fit(SMALL)
    result.save(tmp_path / "r.json")
    tables = [
        result.estimates(),
        result.effects(),
        result.r_squared(),
        result.reliability(),
        result.residuals(),
    ]
    tables += [
        result.loadings(),
        result.factor_correlations(),
        result.modification_indices(),
        model.scores(SMALL),
    ]
    texts = [
        result.summary(r_squared=True),
        result.diagram().svg,
        load_result(tmp_path / "r.json").summary(),
    ]
    assert not any("×" in text for text in (*texts, *(x.to_string() for x in tables)))
    assert list(model.scores(SMALL)) == list(result.loadings()) == ["f", "g"] and "f:g" in texts[1]


def test_groups_gaps_and_units():
    data = LARGE.head(20_000).assign(
        x4=lambda x: 10 * x.x4, x2=lambda x: x.x2.mask(x.index % 7 == 0)
    )
    model = SEMModule(TEXT, groups=[0, 1], group_equal=["loadings"], identification="marker")
    table = model.fit(data, group="half", estimator="ml", missing="fiml").estimates()
    for found in (row(table, "y ~ f:g", group) for group in (1, 2)):
        assert abs(found.est - 0.025) < 3.5 * found.se < 0.006


def test_simple_slopes_are_the_defined_parameters():
    text = MEASURES + "y ~ a*f + g + c*f:g; g ~~ v*g; low := a - c*sqrt(v); high := a + c*sqrt(v)"
    result = SEMModule(text, identification="marker").fit(SMALL)
    found, wanted = result.simple_slopes("f", "g", at=[-1, 1]), result.estimates().tail(2)
    close(found[["est", "se"]].to_numpy(), wanted[["est", "se"]].to_numpy(), 1e-10)
    standardised, table = result.simple_slopes("f", "g", "all", at=[1]), result.estimates("all")
    assert standardised.est[0] == pytest.approx(row(table, "y ~ f").est + row(table, "y ~ f:g").est)
    lines = result.plot_slopes("f", "g", at=[1]).axes[0].lines
    assert np.polyfit(*lines[0].get_data(), 1)[0] == pytest.approx(standardised.est[0])


@pytest.mark.parametrize("means", [False, True])
def test_simple_slopes_of_columns_and_of_a_square(means):
    result = SEMModule("y ~ a*x1 + z + c*x1:z; at4 := a + 4*c", means=means).fit(SMALL)
    found, wanted = result.simple_slopes("x1", "z", values=[4]), result.estimates().tail(1)
    close(found[["est", "se"]].to_numpy(), wanted[["est", "se"]].to_numpy(), 1e-8)
    assert result.simple_slopes("x1", "z").value[1] == pytest.approx(SMALL.z.mean(), abs=1e-4)
    text = MEASURES + "square ~ a*f + g + c*f:f; at1 := a + 2*c"
    result = SEMModule(text, identification="variance", means=means).fit(SMALL)
    assert result.simple_slopes("f", "f").est[2] == pytest.approx(result.estimates().est.iloc[-1])
    with pytest.raises(OptionError, match="products: f:f"):
        result.simple_slopes("f", "g")


def test_what_does_not_combine_is_named():
    with pytest.raises(OptionError, match="cov= cannot be combined with a latent interaction"):
        SEMModule(TEXT).fit(cov=SMALL.cov(), n=600)
    with pytest.raises(OptionError, match="cannot be combined with a latent interaction"):
        SEMModule(TEXT, ordered=["x1"])
    with pytest.raises(OptionError, match="cannot be combined with a latent interaction"):
        SEMModule(TEXT).log_prob(torch.zeros(9, 7))
    with pytest.raises(OptionError, match=r"0\*f:g"):
        compare(*(SEMModule(text).fit(SMALL) for text in (TEXT, MEASURES + "y ~ f + g")))
    with pytest.raises(ModelSyntaxError, match="two parts"):
        SEMModule(MEASURES + "y ~ f:g:z")


@pytest.mark.parametrize("warm_start", [False, True])
def test_the_module_keeps_the_estimates_when_fiml_adds_means(warm_start):
    model = SEMModule(TEXT + " + z", dtype=torch.float64)
    data = SMALL.assign(x2=SMALL.x2.mask(SMALL.index % 7 == 0))
    result = model.fit(data, estimator="ml", missing="fiml", warm_start=warm_start)
    close(model(), result.implied_cov, 1e-8)
