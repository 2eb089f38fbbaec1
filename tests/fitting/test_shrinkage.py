"""`shrinkage=`: the amount, the fit, and the absence of anything that would pass for inference."""

import math

import numpy as np
import pytest
import torch
from cases import close, covariance, draw, factor_cov, factor_text, features
from sklearn.covariance import ledoit_wolf
from torch.utils.data import DataLoader

import torchsem
from torchsem import DataError, DataWarning, ModelSpec, OptionError, SEMModule

TEXT = factor_text(4, 2)
ROWS = draw(factor_cov(4, 2), 30) * torch.linspace(1, 2, 8) + 10


@pytest.mark.parametrize("estimator", ["ml", "bw"])
@pytest.mark.parametrize("standardize", [False, True])
def test_auto_is_ledoit_and_wolfs_and_the_fit_is_of_that_matrix(estimator, standardize):
    rows = (ROWS - ROWS.mean(0)) / ROWS.std(0, correction=0) if standardize else ROWS
    cov, amount = ledoit_wolf(rows.numpy())
    expected = SEMModule(TEXT).fit(cov=cov, n=30, estimator=estimator)
    options = {"estimator": estimator, "standardize": standardize}
    for data, shrinkage in (
        (ROWS, "auto"),
        (DataLoader(ROWS, 7), "auto"),
        (ROWS, np.float64(amount)),
    ):
        result = SEMModule(TEXT).fit(data, shrinkage=shrinkage, **options)
        assert result.shrinkage == pytest.approx(amount, rel=1e-10)
        close(result.sample_cov, cov, 1e-10)
        close(result.theta, expected.theta, 1e-6)


def test_each_group_has_its_own_amount_and_means_are_not_shrunk():
    other = 3 * draw(factor_cov(4, 2), 200, seed=1)
    group = [0] * 30 + [1] * 200
    result = SEMModule(TEXT, groups=[0, 1]).fit(
        torch.cat([ROWS, other]), group=group, shrinkage="auto"
    )
    close(result.shrinkage, [ledoit_wolf(x.numpy())[1] for x in (ROWS, other)], 1e-10)
    close(result.implied_mean, torch.stack([ROWS.mean(0), other.mean(0)]), 1e-5)


def test_the_amount_allows_for_weights_clusters_and_missing_values():
    def amount(rows, **options):
        return SEMModule(TEXT).fit(rows, shrinkage="auto", **options).shrinkage

    plain, tripled = amount(ROWS), ROWS.repeat_interleave(3, 0)
    assert amount(ROWS, weights=torch.ones(30)) == pytest.approx(plain)
    assert amount(tripled) == pytest.approx(plain / 3)
    assert amount(tripled, cluster=torch.arange(90) // 3) == pytest.approx(plain * 30 / 29)
    incomplete = torch.cat([ROWS, ROWS.mean(0, keepdim=True)])
    incomplete[-1, 1:] = torch.nan  # This row adds next to nothing.
    assert amount(incomplete, missing="two_stage") == pytest.approx(plain, rel=0.1)


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_with_few_rows_it_predicts_new_ones_far_better():
    rows = features(508, 60)
    rows[:8, 0] = 0  # A feature that happens not to fire.
    held_out = {}
    for shrinkage in (None, "auto"):
        model = SEMModule(ModelSpec.exploratory(60, 3), dtype=torch.float64).eval()
        assert model.fit(rows[:8], estimator="ml", shrinkage=shrinkage).converged
        held_out[shrinkage] = model.log_prob(rows[8:]).mean()
    shrunk = torch.tensor(ledoit_wolf(rows[:8].numpy())[0])
    alone = torch.distributions.MultivariateNormal(rows[:8].mean(0), shrunk).log_prob(rows[8:])
    assert held_out["auto"] > held_out[None] + 50 and held_out["auto"] > alone.mean() - 10


@pytest.mark.parametrize("estimator", ["ml", "bw"])
def test_nothing_passes_for_a_standard_error_or_a_test(estimator, tmp_path):
    result = SEMModule(TEXT).fit(ROWS, estimator=estimator, shrinkage=0.3)
    assert result.vcov is None and result.se.isnan().all() and result.se_method is None
    assert result.estimates("all").pvalue.isna().all()
    result.save(tmp_path / "result.json")
    for each in (result, torchsem.load_result(tmp_path / "result.json")):
        known = {name for name, value in each.fit_indices().items() if not math.isnan(value)}
        assert known == {"npar", "df", "baseline_df", "srmr"}
        assert "shrunk toward" in each.summary()
        assert not any(word in each.summary() for word in ("P-value", "RMSEA", "BIC"))
        each.write(tmp_path / "report.html")
    for call in (
        result.test,
        result.modification_indices,
        result.score_tests,
        lambda: result.wald("`f1 ~~ f2` == 0"),
        lambda: result.residuals("normalized"),
        lambda: torchsem.compare(result, result),
    ):
        with pytest.raises(OptionError, match="shrinkage="):
            call()
    with pytest.raises(OptionError, match="standard errors"):
        torchsem.pool([result, result])


def test_zero_is_the_ordinary_fit():
    rows = draw(factor_cov(4, 2), 200)
    result = SEMModule(TEXT).fit(rows, shrinkage=0)
    assert result.shrinkage == 0
    close(result.vcov, SEMModule(TEXT).fit(rows).vcov, 1e-12)


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_a_variable_that_its_units_would_lose_is_named():
    with pytest.warns(DataWarning, match="own variance to 'x8'.*standardize=True"):
        SEMModule(TEXT).fit(ROWS * torch.tensor([1] * 7 + [1e-3]), shrinkage=0.2, estimator="ml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shrinkage": 1.5}, "from 0 to 1"),
        ({"shrinkage": True}, "from 0 to 1"),
        ({"shrinkage": "lw"}, '"auto" or a number'),
        ({"se": "bootstrap"}, "no valid standard errors"),
        ({"test": "chisq"}, "no valid standard errors"),
        ({"estimator": "ml", "missing": "fiml"}, "two_stage"),
        ({"debias": True}, "debias=True"),
        ({"estimator": "dwls"}, "estimator='dwls'"),
    ],
)
def test_what_it_cannot_go_with(options, message):
    with pytest.raises(OptionError, match=message):
        SEMModule(TEXT).fit(ROWS, **{"shrinkage": "auto", **options})


def test_auto_needs_rows_and_workflows_that_test_refuse_it():
    with pytest.raises(DataError, match="give a number"):
        SEMModule(TEXT).fit(cov=covariance(ROWS), n=30, shrinkage="auto")
    with pytest.raises(OptionError, match="shrinkage="):
        torchsem.explore(ROWS, 2, shrinkage="auto")
    with pytest.raises(OptionError, match="shrinkage="):
        SEMModule(TEXT).fit_path(ROWS, "f1 ~~ f2", shrinkage=0.1)
