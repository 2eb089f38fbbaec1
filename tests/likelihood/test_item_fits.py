"""Fits by marginal likelihood: their derivatives, their edge cases, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import close, row
from item_cases import BFI, NEUROTICISM, binary_items, codes, factor, fitted
from scipy.special import ndtri

import torchsem
from conformance.recovery.checks import faults
from conformance.recovery.populations import draw
from torchsem import BoundaryWarning, DataWarning, OptionError, SEMModule, SizeError, compare
from torchsem._cli import main
from torchsem._likelihood.base import Likelihood
from torchsem._observation.ordered.marginal.quadrature import Rule

SOME = BFI[:300].assign(year=lambda table: 2010 - table.age)
ONE = factor(NEUROTICISM[:4])
CASES = {
    "only items": (ONE, {}),
    "delta, two factors": (ONE + "\ng =~ C1 + C2 + C3\ng ~ f", {"link": None}),
    "a predictor far from 0, and an incomplete one with a direct effect": (
        ONE + "\nf ~ year\nN2 ~ education",
        {"ordered": NEUROTICISM[:4], "link": "probit"},
    ),
    "continuous items, groups": (
        ONE + " + N5 + E1\nN5 ~~ E1",
        {
            "ordered": NEUROTICISM[:4],
            "groups": [1, 2],
            "group_equal": ["loadings", "thresholds", "intercepts"],
        },
    ),
}


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize("name", CASES)
def test_the_fast_derivatives_are_those_of_the_rows_own_likelihood(name):
    """`log_prob` shares no shortcut with the fit, and differences share nothing with autograd."""
    text, options = CASES[name]
    group = {"group": "gender"} if "groups" in options else {}
    data = SOME.assign(
        **{item: SOME[item].clip(2, 4) for item in ("N1", "N2", "N3", "N4", "C1", "C2", "C3")}
    )
    model, result = fitted(text, data, group, **options)
    assert result.status == "converged"
    assert model.log_prob(data, **group).sum().item() == pytest.approx(
        result.fit_indices()["logl"], abs=2e-3
    )
    likelihood, theta = result._fit.likelihood, result.theta
    information = likelihood.information(theta)
    scale = information.diagonal().rsqrt()
    by_autograd = Likelihood.information(likelihood, theta)
    close(information * scale.outer(scale), by_autograd * scale.outer(scale), 1e-7)
    part = likelihood.parts()[0]
    close(
        likelihood.scores(theta, part) * scale,
        Likelihood.scores(likelihood, theta, part) * scale,
        1e-7,
    )
    if likelihood._nodes.grids:  # The gradient is then exact, and needs more nodes to match it.
        coarse, information = (
            information,
            likelihood.use(Rule(len(model.factors), 31)).information(theta),
        )
        close((coarse - information) * scale.outer(scale), 0, 5e-3)
    step = (
        scale * torch.randn(len(theta), generator=torch.Generator().manual_seed(0)).double() / 100
    )
    up, down = (likelihood.total_and_gradient(theta + x) for x in (step, -step))
    close((down[1] - up[1]) / 2 * scale, information @ step * scale, 3e-5)
    assert float(up[0] + down[0] - 2 * likelihood.total_and_gradient(theta)[0]) == pytest.approx(
        -float(step @ information @ step), rel=5e-3
    )


def test_the_shared_grid_agrees_with_each_rows_own_nodes():
    on_grid, adaptive = (fitted(ONE, SOME, fit)[1] for fit in ({}, {"quadrature": 41}))
    assert on_grid._fit.likelihood._nodes.grids and not adaptive._fit.likelihood._nodes.grids
    close(on_grid.theta, adaptive.theta, 2e-5)
    np.testing.assert_allclose(on_grid.se, adaptive.se, 1e-3)


@pytest.mark.parametrize("pair", [("ordered items", "clusters")], ids=str)
def test_it_recovers_a_known_truth(pair):
    population = draw(pair, 0)
    population.tables, population.factors = [population.tables[0][::10]], population.factors[::10]
    assert faults(population, "mml") == []


def test_an_ordinal_regression_needs_no_factor():
    from scipy.optimize import minimize
    from scipy.special import expit

    data = SOME.dropna(subset="N1")
    result = fitted("N1 ~ age + gender", data, ordered="N1", fixed_x=True)[1]

    def deviance(values):
        cuts = np.r_[-np.inf, values[2] + np.r_[0, np.exp(values[3:]).cumsum()], np.inf]
        shift, answers = data[["age", "gender"]].to_numpy() @ values[:2], data.N1.to_numpy(int)
        return -np.log(expit(cuts[answers] - shift) - expit(cuts[answers - 1] - shift)).sum()

    best = minimize(deviance, np.zeros(7), method="BFGS", jac="3-point")
    assert result.fit_indices()["logl"] == pytest.approx(-best.fun, abs=1e-4)
    assert row(result.estimates(), "N1 ~ gender").est == pytest.approx(best.x[1], abs=1e-3)


def test_sixty_rows_of_many_items_some_constant_and_some_separated():
    data, slopes, _, abilities = binary_items(60, 150, spread=2.0)
    data["x1"], data["x2"] = 1.0, (abilities > 0.1) * 1.0
    with (
        pytest.warns(DataWarning, match="x1.* all alike"),
        pytest.warns(BoundaryWarning, match="x2.* infinity"),
    ):
        model, result = fitted(factor(data), data)
    assert result.status == "infinite_slope" and result.is_regular
    flagged = {name for note in result.diagnostics for name in note.values.get("items", ())}
    table = result.item_parameters().query("parameter == 'discrimination'")
    assert set(table.item[table.se.isna()]) == flagged and len(flagged) < 15
    sound = table.se.notna().to_numpy()
    assert (np.abs(table.est - slopes) < 2 * table.se)[sound].mean() > 0.9
    assert np.corrcoef(model.scores(data).f, abilities)[0, 1] > 0.97
    # A new row may fail the item that everyone passed. That says nothing of its ability.
    close(model.posterior(data[:3].assign(x1=0.0)).mean, model.posterior(data[:3]).mean, 1e-12)
    assert model.predict(data[:1].assign(x1=np.nan)).x1.item() == pytest.approx(1)


def test_a_constant_item_changes_nothing_else():
    with pytest.warns(DataWarning, match="all alike"):
        with_it = fitted(ONE + " + easy", SOME.assign(easy=1))[1]
    without = fitted(ONE, SOME)[1]
    assert with_it.fit_indices()["aic"] == pytest.approx(without.fit_indices()["aic"], abs=1e-6)
    np.testing.assert_allclose(with_it.se[with_it.se.isfinite()], without.se, 1e-4)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("merged", [{1: 2}, {3: 2}, {6: 5}, dict.fromkeys(range(1, 6), 6)], ids=str)
def test_a_category_that_one_group_lacks_has_no_chance_there(merged):
    data = SOME.copy()
    is_first = data.gender == 1
    data.loc[is_first, "N4"] = data.N4[is_first].replace(merged)
    with pytest.warns(DataWarning, match=r"N4 \[1\]"):
        model, result = fitted(ONE, data, {"group": "gender"}, groups=[1, 2])
    with pytest.warns(DataWarning) if len(merged) > 1 else np.errstate():
        apart = [fitted(ONE, part)[1].fit_indices() for _, part in data.groupby("gender")]
    for name in ("logl", "npar"):
        assert result.fit_indices()[name] == pytest.approx(
            sum(part[name] for part in apart), abs=1e-3
        )
    assert model.log_prob(data, group="gender").sum().item() == pytest.approx(
        result.fit_indices()["logl"], abs=2e-3
    )


@pytest.mark.slow
def test_five_factors_are_approximated_with_a_measured_error():
    """The factors are independent, so five exact fits of one factor are the truth."""
    parts = [binary_items(100, 4, seed)[0].add_prefix(f"f{seed}") for seed in range(5)]
    texts = [factor(part, f"f{k}", "a*") for k, part in enumerate(parts)]
    texts = [text.replace("a*", f"a{k}*") for k, text in enumerate(texts)]
    options = {"identification": "variance", "orthogonal": True}
    result = fitted("\n".join(texts), pd.concat(parts, axis=1), **options)[1]
    exact = [fitted(text, part, **options)[1] for text, part in zip(texts, parts, strict=True)]
    (note,) = (note for note in result.diagnostics if note.code == "approximate_integrals")
    assert result.status == "converged" and note.values["largest_shift"] < 0.05
    assert result.fit_indices()["logl"] == pytest.approx(
        sum(x.fit_indices()["logl"] for x in exact), abs=0.05
    )
    both = (
        result.estimates()
        .merge(pd.concat(x.estimates() for x in exact), on=["lhs", "op", "rhs"])
        .query("se_y > 0")
    )
    assert (np.abs(both.est_x - both.est_y) < 0.05 * both.se_y).all()
    np.testing.assert_allclose(both.se_x, both.se_y, 0.02)


def test_constraints_and_comparisons():
    labelled = "f =~ a*N1 + b*N2 + c*N3 + N4"
    options = {"identification": "variance"}
    free, equal, by_constraint = (
        fitted(labelled + more, SOME, **options)[1]
        for more in ("", "\na == b", "\nlog(a) == log(b)")
    )
    columns = ["est", "se"]
    np.testing.assert_allclose(
        by_constraint.estimates()[columns], equal.estimates()[columns], atol=2e-4
    )
    test = compare(free, equal)
    assert test.df == 1 and test.method == "likelihood_ratio"
    assert test.statistic == pytest.approx(
        2 * (free.fit_indices()["logl"] - equal.fit_indices()["logl"])
    )
    scores = [result.score_tests().statistic[0] for result in (equal, by_constraint)]
    assert scores[0] == pytest.approx(scores[1], rel=0.02)
    assert free.wald("a == b").statistic == pytest.approx(test.statistic, rel=0.1)
    assert 0.5 < scores[0] / test.statistic < 1.1  # It takes the larger of two variances.
    with pytest.raises(OptionError, match="not nested"):
        compare(fitted(labelled + "\nb == c\na == 2", SOME, **options)[1], equal)
    with pytest.raises(OptionError, match="different links"):
        compare(fitted(ONE, SOME, link="probit")[1], equal)
    with pytest.raises(torchsem.DataError, match="values differ"):
        compare(fitted(ONE, SOME.assign(N1=7 - SOME.N1))[1], equal)


def test_clustered_errors_do_not_count_a_repeated_row_twice():
    once = fitted(ONE, SOME, {"se": "sandwich"})[1]
    twice = fitted(ONE, pd.concat([SOME, SOME]).reset_index(), {"cluster": "index"})[1]
    np.testing.assert_allclose(twice.se, once.se * (300 / 299) ** 0.5, 1e-3)


def test_a_model_that_is_not_identified_says_so():
    with pytest.warns(torchsem.IdentificationWarning):
        result = fitted("f =~ NA*N1 + N2 + N3\nf ~~ f", SOME, identification="marker")[1]
    table = result.estimates()
    assert "not_identified" in result.status and table.query("op == '=~'").se.isna().all()
    assert table.query("op == '|'").se.gt(0).all()


def test_the_probit_link_is_on_the_scale_of_the_other_estimators_unless_it_is_named():
    rng = np.random.default_rng(0)
    latent = 0.8 * rng.normal(size=(3000, 1)) + 0.6 * rng.normal(size=(3000, 4))
    complete = pd.DataFrame(np.searchsorted([-0.5, 0.8], latent) + 1, columns=NEUROTICISM[:4])
    delta, theta = (fitted(ONE, complete, link=link)[1] for link in (None, "probit"))
    dwls = SEMModule(ONE, ordered=True).fit(complete, estimator="dwls")
    close(delta.theta, dwls.theta, 0.005)
    np.testing.assert_allclose(
        delta.estimates("all").query("op == '=~'").est, theta.loadings("all").f, 1e-4
    )
    np.testing.assert_allclose(delta.item_parameters().est, theta.item_parameters().est, atol=1e-4)
    assert row(dwls.estimates(), "N1 | t1").est == pytest.approx(ndtri((complete.N1 == 1).mean()))


def test_a_link_chooses_the_estimator_and_the_note_on_dropped_rows_advises_fiml():
    with pytest.warns(DataWarning, match="missing='fiml'|missing=\"fiml\""):
        result = SEMModule(ONE, ordered=True, link="logit").fit(SOME)
    assert result.estimator == "mml" and {"default_estimator", "no_test_of_fit"} <= {*codes(result)}
    assert np.isnan([result.test().pvalue, result.fit_indices()["cfi"]]).all()
    assert result.sample_cov.isnan().all()


@pytest.mark.parametrize(
    ("text", "fit", "error", "words"),
    [
        (ONE + "\nN1 ~~ N2", {}, OptionError, "N1 ~~ 0\\*N2"),
        (ONE + "\nN5 ~ N1", {}, OptionError, "cannot predict"),
        (ONE, {"estimator": "bw", "missing": "listwise"}, OptionError, "logit link"),
        (ONE, {"se": "bootstrap"}, OptionError, "only the rows' likelihood"),
        (ONE, {"missing": "two_stage"}, OptionError, "only the rows' likelihood"),
        (ONE, {"quadrature": 1}, OptionError, "at least 2"),
        (
            "\n".join(
                f"f{k} =~ {BFI.columns[2 * k]} + {BFI.columns[2 * k + 1]}" for k in range(11)
            ),
            {},
            SizeError,
            "at most 10",
        ),
        (
            "\n".join(f"f{k} =~ {BFI.columns[2 * k]} + {BFI.columns[2 * k + 1]}" for k in range(8)),
            {"quadrature": 21},
            SizeError,
            "A grid of 21",
        ),
    ],
)
def test_refusals(text, fit, error, words):
    with pytest.raises(error, match=words):
        fitted(text, SOME, fit)


def test_the_command_line_reports_and_saved_results(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SOME.to_csv("data.csv", index=False)
    (tmp_path / "model.lav").write_text(ONE)
    flags = "--ordered all --link logit --missing fiml --save r.json --report r.xlsx --scores s.csv"
    assert main(["fit", "model.lav", "data.csv", *flags.split(), "--modification-indices"]) == 0
    printed = capsys.readouterr().out
    model, result = fitted(ONE, SOME)
    saved = torchsem.load_result("r.json")
    assert "Item parameters" in printed and saved.summary() in printed
    pd.testing.assert_frame_equal(saved.item_parameters(), result.item_parameters())
    np.testing.assert_allclose(pd.read_csv("s.csv").f, model.scores(SOME).f, atol=1e-6)
    assert len(pd.read_excel("r.xlsx", "Item parameters")) == 24
    for name in ("r.html", "r.tex"):
        saved.write(name)
        assert "difficulty" in (tmp_path / name).read_text(encoding="utf-8")
    with pytest.raises(OptionError, match="no residuals"):
        result.residuals()


def test_a_model_without_free_parameters_has_its_likelihood():
    """Each item has a factor of its own, so all 2⁵ patterns of answers are equally likely."""
    text = "\n".join(f"f{k} =~ 2*x{k}; f{k} ~~ 1*f{k}; x{k} | 0*t1" for k in range(5))
    answers = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 5)
    result = SEMModule(text, link="logit", orthogonal=True).fit(answers)
    assert result.fit_indices()["logl"] / 32 == pytest.approx(-5 * np.log(2), abs=0.01)
