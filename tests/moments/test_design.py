"""Sampling weights and clusters."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import close, read_data, row

from torchsem import DataError, DataWarning, SEMModule

TEXT = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6"
ORDINAL = "f =~ u1 + u2 + u3 + u4; g =~ u5 + u6 + u7"
SCHOOLS = {"groups": ["Pasteur", "Grant-White"], "group_equal": ["loadings"]}
SETTINGS = {
    **{x: (TEXT, "holzinger.csv", {}, {"estimator": x}) for x in ("bw", "bw_scaled", "ml")},
    "standardize": (TEXT, "holzinger.csv", {}, {"standardize": True}),
    "means": (TEXT + "; f ~ ageyr", "holzinger.csv", {"means": True}, {}),
    "groups": (TEXT, "holzinger.csv", SCHOOLS, {"group": "school"}),
    "two_stage": (TEXT, "holzinger_missing.csv", {}, {"missing": "two_stage"}),
    "fiml": (TEXT, "holzinger_missing.csv", {}, {"missing": "fiml", "estimator": "ml"}),
    "ordinal": (ORDINAL, "likert.csv", {"ordered": True}, {}),
}


def fit(setting, change=lambda data: data, **more):
    text, name, build, options = SETTINGS[setting]
    return SEMModule(text, **build).fit(change(read_data(name)), **options | more)


def repeated(data, counts):
    return data.loc[data.index.repeat(counts)].assign(person=lambda frame: frame.index)


@pytest.mark.parametrize("setting", sorted(SETTINGS.keys() - {"groups"}))
def test_a_weight_is_a_cluster_of_repeated_rows(setting):
    n = len(read_data(SETTINGS[setting][1]))
    counts = 1 + np.arange(n) % 3
    weighted = fit(setting, lambda data: data.assign(w=0.1 * counts), weights="w")
    copies = fit(setting, lambda data: repeated(data, counts), cluster="person")
    close(weighted.theta, copies.theta, 1e-5)
    close(weighted.se, copies.se * ((n - 1) / n) ** 0.5, 1e-5)


@pytest.mark.parametrize("setting", SETTINGS)
def test_copies_in_a_cluster_add_nothing(setting):
    once = fit(setting, lambda data: repeated(data, 1), cluster="person")
    thrice = fit(setting, lambda data: repeated(data, 3), cluster="person")
    close(thrice.se, once.se, 1e-5)
    assert thrice.test().statistic == pytest.approx(once.test().statistic, rel=1e-4)


@pytest.mark.parametrize("estimator", ["gls", "uls", "dwls"])
def test_least_squares_with_equal_weights_is_unweighted(estimator):
    plain = fit("bw", estimator=estimator, se="sandwich")
    weighted = fit(
        "bw", lambda data: data.assign(w=3.0), estimator=estimator, se="sandwich", weights="w"
    )
    close(weighted.theta, plain.theta, 1e-6)
    close(weighted.se, plain.se, 1e-6)


def test_clusters_that_span_groups_give_the_paired_error(holzinger):
    data = pd.concat([holzinger.assign(y=holzinger[x], wave=x) for x in ("x4", "x5")])
    model = SEMModule("y ~ c(a, b)*1; y ~~ y; change := b - a", groups=["x4", "x5"])
    result = model.fit(data, group="wave", cluster=np.tile(np.arange(301), 2))
    paired = (holzinger.x5 - holzinger.x4).sem()
    assert row(result.estimates(), "change :=").se == pytest.approx(paired, rel=1e-6)


def test_the_bootstrap_draws_clusters():
    def thrice(data):
        return repeated(data, 3)

    sandwich = fit("bw", thrice, cluster="person")
    drawn = fit("bw", thrice, cluster="person", se="bootstrap", bootstrap=200, seed=0)
    assert float((drawn.se / sandwich.se).median()) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": -torch.ones(301)}, "weight"),
        ({"weights": torch.ones(300)}, "300"),
        ({"weights": "absent"}, "absent"),
        ({"cluster": "school"}, "three clusters"),
    ],
)
def test_a_bad_design_is_an_error(options, words):
    with pytest.raises(DataError, match=words):
        fit("bw", **options)


def test_few_clusters_warn():
    with pytest.warns(DataWarning, match="only 6 clusters"):
        fit("bw", cluster="ageyr")


def test_the_gfi_of_fiml_counts_a_weight_as_so_many_rows():
    data = read_data("holzinger_missing.csv").assign(weight=lambda t: 1 + 3 * (t.x1 > 5))
    model, options = (
        SEMModule("f =~ x1 + x2 + x3 + x4 + x5"),
        {"estimator": "ml", "missing": "fiml"},
    )
    weighted = model.fit(data, weights="weight", **options)
    repeated = model.fit(data.loc[data.index.repeat(data.weight)], **options)
    close(weighted.fit_indices()["gfi"], repeated.fit_indices()["gfi"], 2e-5)
