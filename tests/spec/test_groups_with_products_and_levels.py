"""Groups that really differ, with latent interactions and with two levels."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import HERE, close, row

from torchsem import OptionWarning, SEMModule, compare, lavaan, measurement_invariance

INTERACTION = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; y ~ f + g + f:g"
WITH_DUMMY = "f =~ x1 + x2 + x3; u ~ f + t + f:t"
LEVELS = "level: 1\n f =~ y1 + y2 + y3 + y4\nlevel: 2\n f =~ y1 + y2 + y3 + y4"
SCALAR = ["loadings", "intercepts"]


def with_products(shift=1.0, correlations=(0.3, 0.3), n=4000):
    """Both groups have y = 0.4f + 0.3g + 0.3fg. In the second the factors' means are `shift`."""
    rng, parts = np.random.default_rng(0), []
    for k, (label, r) in enumerate(zip("ab", correlations, strict=True)):
        f, g = rng.multivariate_normal([k * shift] * 2, [[1, r], [r, 1]], n).T
        t = 1.0 * (rng.random(n) < 0.4 + 0.3 * k)
        items = np.c_[2 + np.outer(f, [1, 0.8, 1.2]), np.outer(g, [1, 0.9, 0.7])]
        part = pd.DataFrame(items + 0.6 * rng.normal(size=(n, 6)))
        part.columns = [f"x{j}" for j in range(1, 7)]
        y = 0.4 * f + 0.3 * g + 0.3 * f * g + 0.7 * rng.normal(size=n)
        u = 0.4 * f + 0.2 * t + 0.4 * f * t + 0.7 * rng.normal(size=n)
        parts.append(part.assign(y=y, u=u, t=t, group=label))
    return pd.concat(parts, ignore_index=True)


def with_levels(clusters=100):
    """The second group's factor has a mean of 0.5."""
    rng, cluster = np.random.default_rng(0), np.arange(2 * clusters).repeat(8)
    is_second = cluster >= clusters
    f = rng.normal(size=len(cluster)) + 0.6 * rng.normal(size=2 * clusters)[cluster]
    noise = 0.6 * rng.normal(size=(len(f), 4)) + 0.3 * rng.normal(size=(2 * clusters, 4))[cluster]
    items = np.outer(f + 0.5 * is_second, [1, 0.8, 1.2, 0.9]) + noise
    data = pd.DataFrame(items, columns=["y1", "y2", "y3", "y4"])
    return data.assign(cluster=cluster, group=np.where(is_second, "b", "a"))


def fit(text, data, equal, **options):
    model = SEMModule(text, identification="marker", groups=["a", "b"], group_equal=equal)
    return model.fit(data, group="group", **options)


@pytest.mark.parametrize("estimator", ["bw", "ml"])
def test_equal_intercepts_free_a_factors_mean_at_level_2_alone(estimator):
    options = {"cluster": "cluster", "estimator": estimator}
    result = fit(LEVELS, with_levels(), SCALAR, **options)
    within, between = result.estimates().query("op == '~1' and lhs == 'f' and group == 2").est
    error = result.estimates().query("op == '~1' and lhs == 'f' and group == 2").se.iloc[1]
    assert within == 0 and abs(between - 0.5) < 3 * error < 0.35
    # Four intercepts are tied, and one mean is freed.
    assert result.df == fit(LEVELS, with_levels(), ["loadings"], **options).df + 3


def test_invariance_with_two_levels_counts_that_one_mean():
    found = measurement_invariance(
        LEVELS, with_levels(), "group", cluster="cluster", estimator="ml"
    )
    scalar = found.table.set_index("model").loc["scalar"]
    assert scalar.diff_df == 3 and scalar.diff_pvalue > 0.001


@pytest.mark.parametrize(("text", "estimator"), [(INTERACTION, "bw"), (WITH_DUMMY, "ml")])
def test_equal_slopes_are_not_rejected_when_the_groups_means_differ(text, estimator):
    data, outcome = with_products(), "y" if text == INTERACTION else "u"
    free, tied = (fit(text, data, SCALAR + x, estimator=estimator) for x in ([], ["regressions"]))
    assert compare(free, tied).pvalue > 0.001
    truth = 0.4 if text == INTERACTION else 0.4 + 0.4 * data.t[data.group == "a"].mean()
    for group in (1, 2):
        slope = row(free.estimates(), f"{outcome} ~ f", group)
        assert abs(slope.est - truth) < 3.5 * slope.se < 0.15


def test_scalar_invariance_holds_when_only_the_factors_covariance_differs():
    data = with_products(shift=0, correlations=(0.6, -0.2))
    metric, scalar = (fit(INTERACTION, data, x, estimator="ml") for x in (["loadings"], SCALAR))
    assert compare(metric, scalar).pvalue > 0.001


def test_other_moderators_are_held_at_their_means_unless_the_user_says():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal([0, 0, 40], [1, 1, 5], (3000, 3)), columns=list("xzw"))
    data["y"] = data.x * (-0.24 + 0.3 * data.z + 0.019 * data.w) + rng.normal(size=3000)
    result = lavaan.sem("y ~ x + z + w + x:z + x:w", data)
    own, with_w = (row(result.estimates(), f"y ~ {name}").est for name in ("x", "x:w"))
    usual = result.simple_slopes("x", "z", values=[0])
    close(
        [usual.est[0], usual["w held at"][0]], [own + with_w * data.w.mean(), data.w.mean()], 1e-6
    )
    close(usual.est[0], 0.52, 0.06)
    close(result.simple_slopes("x", "z", values=[0], hold={"w": 0}).est[0], own, 1e-6)


def test_a_latent_product_says_where_its_main_effects_hold():
    data = with_products().query("group == 'a'")
    result = SEMModule(WITH_DUMMY, identification="marker").fit(data)
    assert any(f"t = {data.t.mean():.3g} (its mean)" in note for note in result.notes)
    slopes = result.simple_slopes("f", "t", values=[0, 1])
    assert (abs(slopes.est - [0.4, 0.8]) < 3.5 * slopes.se).all()


def test_missing_values_in_a_latent_interaction_get_a_caution():
    data = with_products(n=400).query("group == 'a'")
    gaps = data.assign(x2=data.x2.mask(data.x1 > 3))
    cautioned = [
        any("missing completely at random" in note for note in result.notes)
        for result in (lavaan.sem(INTERACTION, x, missing="fiml") for x in (data, gaps))
    ]
    assert cautioned == [False, True]


def test_compare_accounts_for_the_covariances_of_product_indicators():
    data = with_products(n=600).query("group == 'a'")
    test = compare(*(lavaan.sem(INTERACTION + extra, data) for extra in ("", "; x1 ~~ x2")))
    assert test.df == 2 and "1 of the degrees of freedom is for covariances" in str(test)


@pytest.mark.parametrize("name", ["levels", "interaction"])
def test_stored_models_with_the_earlier_conventions_open_as_the_nearest_right_ones(name):
    with pytest.warns(OptionWarning, match="fit it again"):
        stored = torch.load(HERE / "data" / "format3_groups.pt", weights_only=False)[name]
    loaded = SEMModule(stored["text"], **stored["options"])
    with pytest.warns(OptionWarning, match="fit it again"):
        loaded.load_state_dict(stored["state"])

    def seen(mean):  # The data show only the sum of a variable's means at the two levels.
        return mean.unflatten(1, (2, -1)).sum(1) if name == "levels" else mean

    for model in (loaded, stored["model"]):
        close(model(), stored["cov"], 0.06)
        close(seen(model.implied_mean), seen(stored["mean"]), 0.07)
    loaded.load_state_dict(loaded.state_dict())  # Now it is in today's format, and does not warn.
    close(loaded(), stored["model"](), 1e-9)
