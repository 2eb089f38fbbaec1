"""Monte Carlo intervals, conditional indirect effects and Johnson-Neyman regions."""

import numpy as np
import pytest
import torch
from cases import close
from scipy import integrate, optimize, stats

from torchsem import OptionError, SEMModule
from torchsem.datasets import holzinger_swineford

PUPILS = holzinger_swineford()
BOTH_STAGES = """x2 ~ a*x1 + ageyr + c*x1:ageyr
x3 ~ b*x2 + x1 + d*x2:ageyr + ageyr"""


def fitted(text, **options):
    build = {"groups": ["Pasteur", "Grant-White"]} if "group" in options else {}
    return SEMModule(text, means=True, **build).fit(PUPILS, estimator="ml", **options)


def test_a_monte_carlo_interval_has_the_quantiles_of_a_product_of_normals():
    state = torch.get_rng_state()
    result = fitted("x7 ~ a*x2\nx4 ~ b*x7\nab := a*b")
    rows = result.estimates(ci="monte_carlo").set_index("label")
    a, b, product = (rows.loc[name] for name in ("a", "b", "ab"))

    def chance_below(limit):  # The two slopes are independent.
        def given(x):
            return stats.norm.pdf(x, b.est, b.se) * stats.norm.cdf(
                (limit - x * a.est) / abs(x * a.se)
            )

        return integrate.quad(given, b.est - 8 * b.se, b.est + 8 * b.se)[0]

    exact = [
        optimize.brentq(lambda x, p=p: chance_below(x) - p, -1, 1, xtol=1e-6)
        for p in (0.025, 0.975)
    ]
    close([product.ci_lower, product.ci_upper], exact, 0.1 * product.se)
    assert abs(product.ci_lower + product.ci_upper - 2 * product.est) > 0.5 * product.se
    close([a.ci_lower, a.ci_upper], [a.est - 1.96 * a.se, a.est + 1.96 * a.se], 0.06 * a.se)
    indirect = result.effects(ci="monte_carlo").query("lhs == 'x4' and rhs == 'x2'").iloc[1]
    close(indirect.ci_lower, product.ci_lower, 1e-12)
    assert torch.equal(state, torch.get_rng_state())


def test_conditional_effects_are_the_products_that_a_user_would_define():
    result = fitted(f"{BOTH_STAGES}\nat12 := (a + 12*c) * (b + 12*d)")
    rows = result.conditional_effects("x1", "x3", "ageyr", values=[12]).set_index("effect")
    estimates = result.estimates()
    defined, direct = estimates.iloc[-1], estimates.query("lhs == 'x3' and rhs == 'x1'").iloc[0]
    close(rows.loc["indirect", ["est", "se"]].tolist(), [defined.est, defined.se], 1e-9)
    close(rows.est[["direct", "total"]].to_numpy(), [direct.est, direct.est + defined.est], 1e-9)


def test_each_group_has_its_own_conditional_effects():
    text = "x2 ~ x1 + ageyr + x1:ageyr\nx3 ~ x2 + x1"
    rows = fitted(text, group="school").conditional_effects("x1", "x3", "ageyr", "all")
    for school, own in rows.groupby("group_label"):
        alone = SEMModule(text, means=True).fit(PUPILS[PUPILS.school == school], estimator="ml")
        expected = alone.conditional_effects("x1", "x3", "ageyr", "all")
        close(*(x[["value", "est", "se"]].to_numpy() for x in (own, expected)), 1e-5)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (("x3", "x1", "ageyr"), "No path leads"),
        (("x1", "x3", "x2"), "changes the moderator"),
        (("x1", "x3", "sex"), "moderates no path"),
        (("x1", "x33", "ageyr"), "no variable 'x33'"),
    ],
)
def test_conditional_effects_that_do_not_exist_are_refused(names, words):
    with pytest.raises(OptionError, match=words):
        fitted(BOTH_STAGES).conditional_effects(*names)


@pytest.mark.parametrize(
    ("text", "moderator"),
    [(BOTH_STAGES, "ageyr"), ("x4 ~ x1 + x1:x1", "x1"), ("x7 ~ x1 + x5 + x1:x5", "x5")],
)
def test_johnson_neyman_regions_are_where_simple_slopes_are_significant(text, moderator):
    result = fitted(text)
    regions = result.johnson_neyman("x1", moderator, level=0.9)
    if len(regions) > 1:
        limits = result.simple_slopes("x1", moderator, values=regions.upper[:-1].tolist())
        close(limits.pvalue.to_numpy(), 0.1, 1e-7)
        close(limits["at"].to_numpy(), regions.upper_sd[:-1].to_numpy(), 1e-9)
    for row in result.simple_slopes("x1", moderator, at=np.linspace(-30, 30, 61)).itertuples():
        (region,) = regions.slope[(regions.lower < row.value) & (row.value < regions.upper)]
        sign = "positive" if row.est > 0 else "negative"
        assert region == (sign if row.pvalue < 0.1 else "not significant")
