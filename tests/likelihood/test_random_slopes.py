"""Random slopes, against lme4, lavaan 0.7 and each cluster's dense normal density."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import close, read_data, reference
from scipy import stats

from conformance.recovery import varying
from torchsem import (
    BoundaryWarning,
    OptionError,
    SEMModule,
    SpecError,
    compare,
    lavaan,
    load_result,
)
from torchsem.datasets import sleep_study

pytestmark = pytest.mark.filterwarnings("ignore:With only 18 clusters")
ANSWERS = reference("varying")
SLEEP = 'level: 1\nreaction ~ rv("s")*days\nlevel: 2\nreaction ~~ s'
SCHOOLS = 'level: 1\nmath ~ rv("s")*ses\nlevel: 2\nmath + s ~ mean_ses\nmath ~~ s'
LATENT = """level: 1
f =~ y1 + y2 + y3
f ~ rv("s")*x1 + x2
level: 2
g =~ y1 + y2 + y3
g + s ~ w1
g ~~ s"""


def fitted(text, data, cluster, **options):
    model = SEMModule(text, dtype=torch.float64)
    return model, model.fit(data, cluster=cluster, **options)


def by_name(result, *names):
    places = [result.parameter_names.index(name) for name in names]
    return result.theta[places], result.se[places]


def test_the_sleep_study_is_lme4s():
    data, answer = sleep_study(), ANSWERS["sleep"]
    model, result = fitted(SLEEP, data, "subject")
    assert result.fit_indices()["logl"] == pytest.approx(answer["logl"], abs=1e-6)
    estimates, errors = by_name(result, "reaction@2 ~ 1", "s ~ 1")
    close(estimates, [*answer["est"].values()], 1e-4)
    close(errors, [*answer["se"].values()], 1e-4)
    (a, b), (_, c) = answer["cov"]
    names = ("reaction@2 ~~ reaction@2", "reaction@2 ~~ s", "s ~~ s", "reaction ~~ reaction")
    close(by_name(result, *names)[0], [a, b, c, answer["residual"]], 1e-2)
    slopes = np.array(answer["effects"])[:, 1]
    close(model.posterior(data, cluster="subject").mean[:, 0], slopes, 1e-4)
    close(model.scores(data, cluster="subject").s.to_numpy()[::10], slopes, 1e-4)
    assert np.isnan([result.df, result.test().pvalue, result.fit_indices()["cfi"]]).all()
    assert "varies" in result.summary() and "only 18 clusters" in " ".join(result.notes)


def test_a_cross_level_interaction_is_lme4s(tmp_path):
    answer = ANSWERS["schools"]
    result = lavaan.sem(SCHOOLS, read_data("math_achievement.csv"), cluster="school")
    assert result.fit_indices()["logl"] == pytest.approx(answer["logl"], abs=1e-5)
    names = ("math@2 ~ 1", "s ~ 1", "math@2 ~ mean_ses", "s ~ mean_ses")
    estimates, errors = by_name(result, *names)
    close(estimates, [*answer["est"].values()], 1e-5)
    # lme4 takes the variances as known, and the observed information does not.
    np.testing.assert_allclose(errors, [*answer["se"].values()], 0.01)
    slope, change = (result.parameter_names.index(name) for name in names[1::2])
    weights = torch.zeros_like(result.theta)
    weights[slope], weights[change] = 1, 0.5
    simple = result.simple_slopes("ses", "mean_ses", values=[0.5]).iloc[0]
    close(
        [simple.est, simple.se**2], [weights @ result.theta, weights @ result.vcov @ weights], 1e-10
    )
    result.save(tmp_path / "r.json")
    assert load_result(tmp_path / "r.json").summary() == result.summary()
    low, middle, _ = result.plot_slopes("ses", "mean_ses", values=[-1, 0, 1]).axes[0].lines
    assert np.isfinite(low.get_ydata()).all() and (low.get_ydata() < middle.get_ydata()).all()


def test_a_latent_outcome_is_lavaans():
    answer = ANSWERS["latent"]
    result = lavaan.sem(LATENT, read_data("latent_slopes.csv"), cluster="cluster")
    assert result.fit_indices()["logl"] == pytest.approx(answer["logl"], abs=1e-5)
    theirs = pd.DataFrame(answer["estimates"]).query("se > 0")
    both = theirs.merge(result.estimates(), on=["lhs", "op", "rhs", "level"])
    assert len(both) == result.fit_indices()["npar"]
    close(((both.est_x - both.est_y) / both.se_x).to_numpy(), 0, 1e-3)
    np.testing.assert_allclose(both.se_y, both.se_x, 2e-3)


def test_log_prob_is_each_clusters_dense_density_and_has_a_gradient():
    data = sleep_study().astype(float)
    data.loc[[3, 4, 17], "reaction"] = np.nan
    model, result = fitted(SLEEP, data, "subject", missing="fiml")
    value = dict(zip(result.parameter_names, result.theta.tolist(), strict=True))
    cross = value["reaction@2 ~~ s"]
    cov = np.array([[value["reaction@2 ~~ reaction@2"], cross], [cross, value["s ~~ s"]]])
    expected = []
    for _, rows in data.dropna().groupby("subject"):
        design = np.c_[np.ones(len(rows)), rows.days]
        total = design @ cov @ design.T + value["reaction ~~ reaction"] * np.eye(len(rows))
        mean = design @ [value["reaction@2 ~ 1"], value["s ~ 1"]]
        expected.append(stats.multivariate_normal(mean, total).logpdf(rows.reaction))
    close(model.log_prob(data, cluster="subject"), expected, 1e-8)
    assert result.fit_indices()["logl"] == pytest.approx(sum(expected))
    assert torch.autograd.gradcheck(
        lambda theta: model.log_prob(data[:30], theta, cluster="subject"),
        result.theta.requires_grad_(),
    )


def test_a_slope_that_does_not_vary_is_a_boundary():
    data = sleep_study()
    own = data.groupby("subject").reaction.transform(lambda y: np.polyfit(range(10), y, 1)[0])
    data["reaction"] -= (own - 10) * (data.days - 4.5)
    with pytest.warns(BoundaryWarning, match="slope's variance"):
        result = fitted(SLEEP.replace("~~ s", "~~ reaction"), data, "subject")[1]
    fixed = "level: 1\nreaction ~ days\nlevel: 2\nreaction ~~ reaction"
    plain = lavaan.sem(fixed, data, cluster="subject")
    assert result.converged
    assert result.fit_indices()["logl"] == pytest.approx(plain.fit_indices()["logl"], abs=1e-5)
    close(by_name(result, "s ~ 1")[1], by_name(plain, "reaction ~ days")[1], 1e-4)
    with pytest.warns(BoundaryWarning, match="on a bound"):
        test = compare(plain, result)
    assert test.statistic == pytest.approx(0, abs=1e-4) and test.note.startswith(
        "A slope's variance of 0"
    )


def test_two_slopes_of_a_latent_outcome_recover_their_truth_in_groups():
    assert not varying.faults(varying.draw("random slopes", ("groups", "latent outcome"), 0))


@pytest.mark.parametrize(
    ("text", "options", "error", "words"),
    [
        (SLEEP, {"estimator": "bw"}, OptionError, "cannot be combined with random slopes"),
        (SLEEP + "\nreaction ~ days", {}, SpecError, "only at level 1"),
        ('reaction ~ rv("s")*days', {}, SpecError, "level: 1"),
    ],
)
def test_what_cannot_be_fitted_is_named(text, options, error, words):
    with pytest.raises(error, match=words):
        fitted(text, sleep_study(), "subject", **options)
