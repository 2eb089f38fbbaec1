"""Every option acts, warns or raises."""

import inspect
import warnings

import pytest
import torch
from cases import ITEMS, THREE, read_data

from torchsem import OptionWarning, SEMError, SEMModule, SEMWarning, measurement_invariance
from torchsem.io import read_table

SCHOOLS = ["Pasteur", "Grant-White"]
TEXT = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6"
# A value that is not the default, for every argument that is not the data.
FIT = {
    "n": 50,
    "mean": [1.0] * 6,
    "estimator": "gls",
    "solver": "alternating",
    "standardize": True,
    "se": "huber_white",
    "missing": "two_stage",
    "group": "sex",
    "warm_start": True,
    "alpha": 0.5,
    "scores": True,
    "bootstrap": 7,
    "seed": 3,
    "tolerance": 0.01,
    "max_iterations": 2,
    "distributed": True,
    "debias": True,
    "weights": "ageyr",
    "cluster": "ageyr",
    "test": "browne",
    "mask": [k > 9 for k in range(301)],
    "shrinkage": 0.1,
    "auxiliary": ["ageyr"],
    "quadrature": 5,
    "starts": 5,
}
SETTINGS = {
    "gaps": ({}, {}),
    "ml": ({}, {"estimator": "ml"}),
    "bootstrap": ({}, {"se": "bootstrap", "bootstrap": 5}),
    "groups": ({"groups": SCHOOLS}, {"group": "school"}),
    "moments": ({}, {"cov": read_data("holzinger.csv")[ITEMS].cov(), "n": 301}),
}


def outcome(build, options):
    data = None if "cov" in options else read_data("holzinger_missing.csv")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SEMWarning)
        try:
            result = SEMModule(TEXT, **build).fit(data, **options)
        except SEMError as error:
            return str(error)
    said = [str(w.message) for w in caught]
    return (
        said,
        result.theta.tolist(),
        result.se.tolist(),
        result.iterations,
        result._record.chosen_test,
        result.notes,
    )


def test_the_table_has_every_argument_of_fit():
    others = {"self", "data", "cov", "progress"}  # test_features.py watches the progress.
    assert {*others, *FIT} == set(inspect.signature(SEMModule.fit).parameters)


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize("setting", SETTINGS)
def test_no_argument_of_fit_is_ignored(setting):
    build, options = SETTINGS[setting]
    plain = outcome(build, options)
    assert not isinstance(plain, str)
    ignored = [name for name, x in FIT.items() if outcome(build, {**options, name: x}) == plain]
    assert not ignored


@pytest.mark.parametrize(
    ("extra", "options", "words"),
    [
        ("", {"group_partial": ["x3 ~ 1"]}, "does not tie"),
        ("", {"group_equal": ["loadings"], "group_partial": ["x3 ~ 1"]}, "does not tie"),
        ("", {"group_equal": ["loadings"], "group_partial": ["f =~ x1"]}, "marker"),
        ("; f =~ a*x2", {"group_equal": ["loadings"], "group_partial": ["f =~ x2"]}, "label"),
        (
            "; f ~ sex",
            {"group_equal": ["intercepts"], "group_partial": ["sex ~ 1"]},
            "does not tie",
        ),
        ("", {"group_equal": ["regressions"]}, "no such parameter"),
        ("", {"groups": ["Pasteur"], "group_equal": ["loadings"]}, "only one group"),
    ],
)
def test_an_idle_group_option_warns(extra, options, words):
    with pytest.warns(OptionWarning, match=words):
        SEMModule(TEXT + extra, identification="marker", **{"groups": SCHOOLS, **options})


def test_invariance_warns_only_of_an_exemption_that_no_level_uses(holzinger):
    table = measurement_invariance(
        THREE, holzinger, "school", group_partial=["x3 ~ 1", "f1=~x2"]
    ).table
    assert list(table.df) == [48, 53, 58, 67]
    with pytest.warns(OptionWarning, match="marker") as caught:
        measurement_invariance(THREE, holzinger, "school", group_partial="f1 =~ x1")
    assert len(caught) == 1


def test_other_idle_options(holzinger, tmp_path):
    model = SEMModule(TEXT)
    (path := tmp_path / "data.csv").write_text("a,b\n1,2\n")
    for call in (
        lambda: model.scores(holzinger, seed=1),
        lambda: model.solve(torch.tensor(holzinger[model.observed].cov().to_numpy()), n=[301]),
        lambda: SEMModule("f =~ u1 + u2 + u3", ordered=True).fit(
            read_data("likert.csv"), standardize=True
        ),
        lambda: read_table(path, sheet="first"),
    ):
        with pytest.warns(OptionWarning, match="has no effect"):
            call()
