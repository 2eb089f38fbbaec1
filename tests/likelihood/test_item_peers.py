"""Item response models on real data, against the stored answers of mirt and of lme4's glmer."""

import numpy as np
import pandas as pd
import pytest
from cases import row
from item_cases import AGGRESSION, BFI, NEUROTICISM, factor, fitted, peers

from torchsem.lavaan import cfa

ITEMS = list(AGGRESSION.columns[2:])
ANSWERS = peers()


def check_against_mirt(result, answer, factors):
    """mirt's intercept d is minus the threshold. It numbers the slopes a1, a2, ..."""
    assert result.status == "converged"
    assert result.fit_indices()["logl"] == pytest.approx(answer["logl"], abs=2e-3)
    table = result.estimates()
    names = {"MEAN_1": "f ~1 ", "COV_11": "f ~~ f", "COV_21": " ~~ ".join(factors)}
    for group, item, name, est, se in zip(
        *map(answer.get, ("group", "item", "name", "est", "se")), strict=True
    ):
        if name[0] == "a":
            text = f"{factors[int(name[1]) - 1]} =~ {item}"
        else:
            text = names.get(name, f"{item} | t{name[1:] or 1}")
        lhs, op, rhs = text.split(" ")
        own = table[(table.lhs == lhs) & (table.op == op) & (table.rhs == rhs)].iloc[
            int(group == "2")
        ]
        assert own.est == pytest.approx(-est if name[0] == "d" else est, abs=0.01 * se)
        assert own.se == pytest.approx(se, rel=5e-3)


def test_the_two_parameter_model_and_its_difficulties():
    result = fitted(factor(ITEMS), AGGRESSION)[1]
    check_against_mirt(result, ANSWERS["binary"], "f")
    items = result.item_parameters()
    np.testing.assert_allclose(
        items.est.to_numpy().reshape(-1, 2), ANSWERS["binary"]["irt"], atol=1e-3
    )
    np.testing.assert_allclose(
        items.se.to_numpy().reshape(-1, 2), ANSWERS["binary"]["irt_se"], 5e-3
    )


def test_the_graded_model_with_missing_answers_its_abilities_and_curves():
    model, result = fitted(factor(NEUROTICISM), BFI)
    answer = ANSWERS["graded"]
    check_against_mirt(result, answer, "f")
    np.testing.assert_allclose(
        result.item_parameters().est.to_numpy().reshape(5, 6), answer["irt"], atol=1e-3
    )
    posterior = model.posterior(BFI[:40])
    found = np.c_[posterior.mean.detach(), posterior.stddev.detach()]
    np.testing.assert_allclose(found, answer["abilities"], atol=2e-4)
    np.testing.assert_allclose(model.scores(BFI[:40]).f, found[:, 0])
    at = [40, 80, 100]  # −2, 0 and 1
    test_information = result.plot_information().axes[0].lines[-1]
    np.testing.assert_allclose(test_information.get_xdata()[at], [-2, 0, 1], atol=1e-6)
    np.testing.assert_allclose(test_information.get_ydata()[at], answer["information"], 1e-3)
    curves = np.stack(
        [line.get_ydata() for line in result.plot_items(["N1", "N2"]).axes[0].lines], 1
    )
    np.testing.assert_allclose(curves[at], answer["chances"], atol=1e-4)


def test_two_correlated_factors():
    text = factor([f"C{k}" for k in range(1, 6)], "C") + "\n" + factor(NEUROTICISM, "N")
    answer = ANSWERS["two_factors"]
    result = fitted(text, BFI)[1]
    check_against_mirt(result, answer, "CN")


def test_groups_with_equal_items():
    options = {
        "groups": [1, 2],
        "group_equal": ["loadings", "thresholds"],
        "identification": "variance",
    }
    result = fitted(factor(NEUROTICISM), BFI, {"group": "gender"}, **options)[1]
    check_against_mirt(result, ANSWERS["groups"], "f")


def test_weights_and_exploratory_factors():
    weighted = fitted(factor(NEUROTICISM), BFI, {"weights": "gender"})[1]
    assert weighted.fit_indices()["logl"] == pytest.approx(ANSWERS["weights"]["logl"], abs=2e-3)
    assert weighted.se_method == "huber_white"
    result = fitted(factor(BFI.columns[:10], 'efa("e")*f + efa("e")*g'), BFI)[1]
    assert result.status == "converged" and result.se.isfinite().all()
    assert result.fit_indices()["logl"] == pytest.approx(ANSWERS["exploratory"]["logl"], abs=0.02)
    loadings = result.loadings("all").abs()
    assert loadings.f[:5].min() > 0.3 > loadings.f[5:].max()


@pytest.mark.parametrize("name", ["rasch", "rasch_with_predictors"])
def test_a_rasch_model_is_glmers(name):
    answer, has_predictors = ANSWERS[name], name != "rasch"
    text = factor(ITEMS, prefix="1*") + "\nf ~ Anger + male" * has_predictors
    data = AGGRESSION.assign(male=AGGRESSION.Gender == "M", Anger=AGGRESSION.Anger / 5 - 4)
    result = cfa(text, data, ordered=ITEMS, link="probit" if has_predictors else "logit")
    table = result.estimates()
    own = pd.concat([table[table.op == "|"], table[table.op == "~"]])
    assert result.fit_indices()["logl"] == pytest.approx(answer["logl"], abs=1e-3)
    np.testing.assert_allclose(np.where(own.op == "|", -own.est, own.est), answer["est"], atol=1e-3)
    np.testing.assert_allclose(own.se, answer["se"], 3e-3)
    assert row(table, "f ~~ f").est == pytest.approx(answer["variance"], abs=1e-3)
