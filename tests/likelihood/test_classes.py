"""Latent classes, against mclust, OpenMx, closed forms and EM in NumPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import close, read_data, reference
from scipy import special, stats
from sklearn.datasets import load_iris

from conformance.recovery import varying
from torchsem import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    OptionError,
    SEMModule,
    SEMWarning,
    compare,
    explore_classes,
    lavaan,
    load_result,
    pool,
)
from torchsem._cli import main
from torchsem.datasets import bfi

IRIS = pd.DataFrame(load_iris().data, columns=list("abcd"))
PROFILES = "a ~~ a; b ~~ b; c ~~ c; d ~~ d"
GROWTH = "\n".join(
    f"i =~ 1*x{k + 1}\ns =~ {k}*x{k + 1}\nx{k + 1} ~~ c(e, e)*x{k + 1}" for k in range(5)
)


def fitted(text=PROFILES, data=IRIS, fit=(), **options):
    model = SEMModule(text, dtype=torch.float64, **{"classes": 3, **options})
    return model, model.fit(data, **{"starts": 12, **dict(fit)})


@pytest.mark.parametrize(
    ("name", "text", "equal"),
    [("EEI", PROFILES, ["residuals"]), ("VVV", "a ~~ b + c + d; b ~~ c + d; c ~~ d", [])],
)
def test_profiles_are_mclusts(name, text, equal):
    answer = reference("varying")["iris"][name]
    result = fitted(text, fit={"starts": 30}, group_equal=equal)[1]
    assert result.fit_indices()["logl"] == pytest.approx(answer["logl"], abs=1e-5)
    close(result.class_shares().est.to_numpy(), answer["shares"], 1e-4)


def test_a_growth_mixture_is_openmxs():
    answer = reference("varying_openmx")["mixture"]
    result = lavaan.growth(GROWTH, read_data("growth_mixture.csv"), classes=2, starts=5)
    assert -2 * result.fit_indices()["logl"] == pytest.approx(answer["deviance"], abs=1e-5)
    names = {"i": "i ~~ i", "is": "i ~~ s", "s": "s ~~ s", "mean_i": "i ~ 1", "mean_s": "s ~ 1"}
    for key in (
        key for key in answer["est"] if key[:-1] in names
    ):  # Its classes are the other way.
        k = result.parameter_names.index(f"{names[key[:-1]]} [{3 - int(key[-1])}]")
        assert float(result.theta[k]) == pytest.approx(answer["est"][key], abs=1e-4)
        assert float(result.se[k]) == pytest.approx(answer["se"][key], rel=2e-3)
    share = special.expit(answer["est"]["logit"])
    first = result.class_shares().iloc[0]
    close([first.est, first.se], [share, share * (1 - share) * answer["se"]["logit"]], 1e-4)


def test_probabilities_and_entropy_follow_from_bayes_rule_with_missing_values():
    data = IRIS.mask(np.random.default_rng(0).random(IRIS.shape) < [0, 0.2, 0.2, 0.2])
    model, result = fitted(data=data, fit={"missing": "fiml"}, group_equal=["residuals"])
    means = result.class_profiles().est.to_numpy().reshape(3, 1, 4)
    deviations = result.implied_cov[0].diagonal().sqrt().numpy()
    joint = np.nansum(stats.norm.logpdf(data, means, deviations), 2).T + np.log(
        result.class_shares().est.to_numpy()
    )
    chances = special.softmax(joint, 1)
    close(model.class_probabilities(data).to_numpy(), chances, 1e-10)
    close(model.log_prob(data), special.logsumexp(joint, 1), 1e-10)
    close(result.fit_indices()["entropy"], 1 - special.entr(chances).sum() / 150 / np.log(3), 1e-10)
    assert result.class_shares().rows.tolist() == np.bincount(chances.argmax(1)).tolist()
    close(result.class_shares().est.to_numpy(), chances.mean(0), 1e-6)
    assert torch.autograd.gradcheck(
        lambda theta: model.log_prob(data[::50], theta), result.theta.requires_grad_()
    )


def test_latent_class_analysis_is_ems():
    items = ["N1", "N2", "N3", "N4"]
    codes = (bfi()[items].dropna()[:600].astype(int) - 1) // 2
    chosen = np.eye(3)[codes]
    memberships = np.c_[codes.sum(axis=1) < 4, codes.sum(axis=1) >= 4] * 0.8 + 0.1
    for _ in range(500):
        chances = np.einsum("nk,nic->kic", memberships, chosen) / memberships.sum(0)[:, None, None]
        joint = np.einsum("kic,nic->nk", np.log(chances), chosen) + np.log(memberships.mean(0))
        memberships = special.softmax(joint, 1)
    words = ["low", "middle", "high"]
    data = codes.apply(lambda x: pd.Categorical.from_codes(x, words, ordered=True))
    with pytest.warns(BoundaryWarning, match="never chooses the category beside N1"):
        result = fitted("N1 + N2 + N3 + N4 | t1", data, {"starts": 4}, classes=2)[1]
    assert chances.min() < 1e-6
    # The empty category's 10⁻⁴ added answers cost the likelihood as much.
    close(result.fit_indices()["logl"], special.logsumexp(joint, 1).sum() - 1e-4, 1e-6)
    profiles = result.class_profiles()
    close(profiles.est.to_numpy(), chances[np.argsort(-memberships.sum(0))].flatten(), 1e-4)
    assert profiles.category.tolist() == words * 8
    assert len(result.plot_profiles().axes[0].get_xticklabels()) == 12
    assert "Scale factors" not in result.summary()


def test_the_seed_fixes_the_starts_and_any_seed_gives_the_same_order():
    state = torch.get_rng_state()
    a, b, other = (fitted(fit={"seed": seed}, group_equal=["residuals"])[1] for seed in (1, 1, 2))
    assert torch.equal(a.theta, b.theta) and torch.equal(state, torch.get_rng_state())
    close(a.theta, other.theta, 1e-4)
    assert a.class_shares().est.is_monotonic_decreasing


def test_a_single_best_start_warns():
    with pytest.warns(ConvergenceWarning, match="1 of 1 starts"):
        fitted(fit={"starts": 1}, classes=2)


def test_a_collapsed_class_is_never_returned():
    values = np.r_[
        np.random.default_rng(0).normal(size=(2, 60)).flatten() + np.repeat([0, 5], 60), [2.5] * 3
    ]
    result = fitted("a ~~ a", {"a": values}, {"starts": 30}, classes=2)[1]
    assert result.implied_cov.min() > 0.5
    with pytest.warns(SEMWarning):  # On two tied values, only two equal classes do not collapse.
        close(fitted("a ~~ a", {"a": [0.0, 1.0] * 30}, classes=2)[1].implied_cov, 0.25, 1e-4)
    with pytest.raises(DataError, match="collapsed"):
        fitted("a ~~ a", {"a": [0.0, 1.0, 5.0, 9.0]})


def test_a_factor_mixture_with_a_predictor_and_weights_recovers_its_truth():
    assert not varying.faults(varying.draw("classes", ("factor", "weights"), 0, 800))


def test_numbers_of_classes_get_no_chi_square_test_and_classes_are_not_pooled():
    two, three = (fitted(classes=k, group_equal=["residuals"])[1] for k in (2, 3))
    with pytest.raises(OptionError, match="no χ² distribution"):
        compare(two, three)
    free = fitted(classes=2)[1]
    assert compare(two, free).df == 4
    with pytest.raises(OptionError, match="latent classes"):
        pool([two, two])


def test_explore_classes_finds_two_and_the_bootstrap_agrees():
    rng = np.random.default_rng(0)
    x = rng.normal(10, 2, 150)
    data = {"x": x, "y": x + 5 * (rng.random(150) < 0.3) + rng.normal(size=150)}
    equal = ["residuals", "regressions"]
    found = explore_classes("y ~ x", data, [1, 2], bootstrap=4, starts=4, group_equal=equal)
    residuals = data["y"] - np.polyval(np.polyfit(x, data["y"], 1), x)
    logl = stats.norm.logpdf(residuals, 0, residuals.std()).sum()
    first, second = found.table.itertuples()
    close([first.logl, first.bic], [logl, 3 * np.log(150) - 2 * logl], 1e-6)
    close([second.statistic, second.pvalue], [2 * (second.logl - logl), 1 / 5], 1e-6)
    assert found.suggested == 2 and "2 classes" in repr(found) and "<table" in found._repr_html_()
    with pytest.raises(OptionError, match="weights or clusters"):
        explore_classes("y ~ x", data, bootstrap=9, weights="x")


def test_the_bootstrap_draws_keep_predictors_and_gaps_and_follow_the_model():
    case = varying.draw("classes", ("missing values",), 0)
    data = case.table.assign(
        w=case.table.x1 + np.random.default_rng(1).normal(size=len(case.table))
    )
    result = fitted("x1 ~ w; x2 ~~ x2", data, {"missing": "fiml", "starts": 4}, **case.build)[1]
    fit = result._fit
    m, rows = fit.structure.matrices(result.theta), fit.likelihood.rows
    values = fit.observation.redrawn(fit.structure, m, rows, torch.Generator().manual_seed(0))[0]
    drawn = data.assign(**dict(zip(result.observed, values.T.numpy(), strict=True)))
    close(drawn.w.to_numpy(), data.w.to_numpy(), 1e-10)
    assert drawn.x2.isna().equals(data.x2.isna()) and not np.allclose(drawn.x1, data.x1)
    again = fitted("x1 ~ w; x2 ~~ x2", drawn, {"missing": "fiml", "starts": 4}, **case.build)[1]
    assert ((again.theta - result.theta).abs() <= 4 * again.se + 1e-8).all()


def test_the_command_line_fits_saves_and_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    IRIS.to_csv("iris.csv", index=False)
    (tmp_path / "model.lav").write_text("a ~~ a; c ~~ c; d ~~ d")
    flags = "--classes 2 --class-predictors b --group-equal residuals --starts 6 --seed 3"
    files = "--save r.json --report r.xlsx --scores s.csv"
    assert main(["fit", "model.lav", "iris.csv", *flags.split(), *files.split()]) == 0
    assert "of 6 starts" in capsys.readouterr().out
    shares = load_result("r.json").class_shares()
    close(pd.read_csv("s.csv").filter(like="class").mean().to_numpy(), shares.est.to_numpy(), 1e-5)
    close(pd.read_excel("r.xlsx", "Class shares").est.to_numpy(), shares.est.to_numpy(), 1e-10)
