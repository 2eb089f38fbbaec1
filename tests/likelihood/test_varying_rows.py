"""Coefficients from the data and moderators, against lme4, OpenMx and models with groups."""

import warnings

import numpy as np
import pytest
import torch
from cases import close, reference

from conformance.recovery import varying
from torchsem import DataWarning, OptionError, SEMModule, SpecError, compare, lavaan, load_result
from torchsem._cli import main
from torchsem.datasets import holzinger_swineford, oxford_boys

VISITS = range(1, 10)
GROWTH = "\n".join(
    f'i =~ 1*height{k}\ns =~ data("age{k}")*height{k}\nheight{k} ~~ e*height{k}' for k in VISITS
)
PUPILS = holzinger_swineford().assign(age=lambda t: t.ageyr - 13, girl=lambda t: t.sex - 1)
VERBAL = "f =~ x4 + x5 + x6"
EVERYTHING = ["loadings", "intercepts", "residuals"]


def test_individual_times_are_lme4s():
    answer = reference("varying")["boys"]
    result = lavaan.growth(GROWTH, oxford_boys())
    assert result.fit_indices()["logl"] == pytest.approx(answer["logl"], abs=1e-6)
    rows = result.estimates().query("op == '~1' and se > 0")
    close(rows.est.to_numpy(), [*answer["est"].values()], 1e-5)
    close(rows.se.to_numpy(), [*answer["se"].values()], 1e-4)
    close(result.model.scores(oxford_boys()).to_numpy()[:18], answer["effects"], 1e-4)


def test_a_missed_visit_needs_no_time_and_a_kept_one_does():
    boys = oxford_boys()
    boys.loc[:5, "height3"] = np.nan
    expected = lavaan.growth(GROWTH, boys, missing="fiml")
    boys.loc[:5, "age3"] = np.nan
    close(lavaan.growth(GROWTH, boys, missing="fiml").theta, expected.theta, 1e-4)
    boys.loc[9, "age3"] = np.nan
    with pytest.warns(DataWarning, match="1 of 26 rows, which have no value of age3"):
        lavaan.growth(GROWTH, boys, missing="fiml")


def test_moderation_is_openmxs():
    answer = reference("varying_openmx")["moderated"]
    model = SEMModule(VERBAL, moderators={"age": EVERYTHING}, dtype=torch.float64)
    result = model.fit(PUPILS)
    assert -2 * result.fit_indices()["logl"] == pytest.approx(answer["deviance"], abs=1e-6)
    names = {"loading": "f =~ {0}", "mean": "{0} ~ 1", "residual": "{0} ~~ {0}"}
    for key, estimate in answer["est"].items():
        kind, *by, item = key.split("_")
        k = result.parameter_names.index(names[kind].format(item) + " by age" * len(by))
        assert float(result.theta[k]) == pytest.approx(estimate, abs=2e-5)
        assert float(result.se[k]) == pytest.approx(answer["se"][key], rel=1e-3)
    close(model.log_prob(PUPILS).sum(), result.fit_indices()["logl"], 1e-8)
    assert torch.autograd.gradcheck(
        lambda theta: model.log_prob(PUPILS[:3], theta), result.theta.requires_grad_()
    )


def test_a_binary_moderator_of_everything_is_two_groups():
    result = SEMModule(VERBAL, moderators={"girl": EVERYTHING}).fit(PUPILS)
    in_groups = SEMModule(VERBAL, groups=[0, 1]).fit(
        PUPILS, group="girl", estimator="ml", se="observed"
    )
    rows = result.moderated_parameters(values=[0, 1])
    both = rows.merge(
        in_groups.estimates(),
        left_on=["lhs", "op", "rhs", "value"],
        right_on=["lhs", "op", "rhs", "group_label"],
    )
    assert len(both) == 18
    close(both[["est_x", "se_x"]].to_numpy(), both[["est_y", "se_y"]].to_numpy(), 1e-5)
    variances = both.query("op == '~~'")
    close(
        (variances.ci_lower_x * variances.ci_upper_x).to_numpy(),
        variances.est_x.to_numpy() ** 2,
        1e-10,
    )
    plain = SEMModule(VERBAL, means=True).fit(PUPILS, estimator="ml")
    gain = in_groups.fit_indices()["logl"] - plain.fit_indices()["logl"]
    assert (compare(plain, result).statistic, compare(plain, result).df) == (
        pytest.approx(2 * gain),
        9,
    )
    (line,) = result.plot_moderation("x5 ~~ x5").axes[0].lines
    first, second = variances.query("lhs == 'x5'").est_x
    close(line.get_ydata(), first * (second / first) ** line.get_xdata(), 1e-10)


def test_a_moderated_path_has_the_simple_slopes_of_a_product():
    moderated = SEMModule("x4 ~ x1", moderators={"age": ["x4 ~ x1", "x4 ~ 1"]}).fit(PUPILS)
    product = SEMModule("x4 ~ x1 + age + x1:age", means=True).fit(PUPILS, estimator="ml")
    ours, theirs = (
        x.simple_slopes("x1", "age")[["value", "est", "se"]] for x in (moderated, product)
    )
    close(ours.to_numpy(), theirs.to_numpy(), 1e-5)


@pytest.mark.parametrize(
    "case",
    [
        ("individual times", ("groups", "weights")),
        ("moderators", ("ordered items", "missing values")),
    ],
)
def test_the_truth_is_recovered(case):
    assert not varying.faults(varying.draw(*case, seed=0, units=1000))


def test_the_command_line_fits_saves_and_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PUPILS.to_csv("pupils.csv", index=False)
    (tmp_path / "model.lav").write_text(VERBAL)
    flags = "--moderators age:loadings --moderators age:intercepts --save r.json --report r.html"
    assert main(["fit", "model.lav", "pupils.csv", *flags.split(), "--scores", "s.csv"]) == 0
    expected = SEMModule(VERBAL, moderators={"age": EVERYTHING[:2]}).fit(PUPILS)
    close(load_result("r.json").theta, expected.theta, 1e-8)
    assert "Moderators' slopes" in capsys.readouterr().out
    assert "Moderators" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("moderators", "error", "words"),
    [
        ({"age": ["loading"]}, OptionError, "loadings"),
        ({"age": ["f =~ x1"]}, SpecError, "does not have"),
        ({"x4": ["loadings"]}, SpecError, "explains x4"),
        (["age"], OptionError, "must be a dict"),
    ],
)
def test_bad_moderators_are_named(moderators, error, words):
    with pytest.raises(error, match=words):
        SEMModule(VERBAL, moderators=moderators)


def test_the_worst_misfit_has_a_modification_index():
    """Far from the wider model's maximum, the likelihood is not concave."""
    result = SEMModule("x4 ~ 0*x5", moderators={"age": ["x4 ~ 1"]}).fit(PUPILS)
    top = result.modification_indices().iloc[0]
    assert {top.lhs, top.rhs} == {"x4", "x5"} and top.mi > 100


@pytest.mark.parametrize(
    ("text", "moderated", "words"),
    [
        ("x4 ~ x5", ["x4 ~ x5"], "main effect"),
        (VERBAL, ["lv.variances", "loadings"], "every loading of f"),
        (VERBAL, ["means", "intercepts", "f =~ x5"], "every intercept of f"),
    ],
)
def test_moderation_that_would_mislead_warns(text, moderated, words):
    with warnings.catch_warnings(action="ignore"):
        notes = (
            SEMModule(text, moderators={"age": moderated}).fit(PUPILS, max_iterations=5).diagnostics
        )
    assert any(words in note.message and note.category for note in notes)


def test_only_the_effects_through_a_coefficient_from_the_data_are_unknown():
    result = SEMModule('x2 ~ data("age")*x1 + x4; x3 ~ x2 + x1').fit(PUPILS)
    effects = result.effects().set_index(["lhs", "rhs", "effect"]).est
    paths = result.estimates().query("op == '~'").set_index(["lhs", "rhs"]).est
    assert set(effects.index[effects.isna()]) == {
        *(("x2", "x1", kind) for kind in ("direct", "total")),
        *(("x3", "x1", kind) for kind in ("indirect", "total")),
    }
    close(effects["x3", "x4", "indirect"], paths["x3", "x2"] * paths["x2", "x4"], 1e-12)
