"""Small corrections that a loose comparison would miss, each against an exact value."""

import numpy as np
import pytest
import torch
from cases import THREE, close, covariance, draw, factor_cov, factor_text, randn
from scipy import stats

from torchsem import BWLoss, SEMModule
from torchsem._inference import refits
from torchsem._inference.errors.uncertainty import _corrected
from torchsem._observation.levels.likelihood import TwoLevelLikelihood
from torchsem._observation.ordered.normal import bivariate_cdf
from torchsem._training.batch_moments import pooled_moments


def test_a_weight_is_repeated_rows_when_products_are_centred(holzinger):
    text, counts = THREE + "\nf3 ~ f1 + f2 + f1:f2", 1 + 2 * (holzinger.x1 > 5)
    weighted = SEMModule(text).fit(holzinger, weights=counts.to_numpy(), se=None)
    repeated = SEMModule(text).fit(holzinger.loc[holzinger.index.repeat(counts)], se=None)
    close(weighted.sample_cov, repeated.sample_cov, 1e-10)


def test_clusters_of_one_row_have_the_test_of_independent_rows(holzinger):
    rows = holzinger.head(60)
    plain, clustered = (SEMModule(THREE).fit(rows, cluster=x) for x in (None, np.arange(60)))
    close(clustered.test().statistic, plain.test().statistic, 1e-6)


@pytest.mark.parametrize("groups", [None, ["a", "b"]])
def test_a_debiased_variance_has_its_exact_standard_error(groups):
    """For normal rows, the unbiased variance s² has the variance 2σ⁴ / (n − 1)."""
    cov, n = torch.tensor([[2.0, 0.5], [0.5, 1.0]]).double(), 11
    given = {"cov": [cov] * 2, "n": [n] * 2} if groups else {"cov": cov, "n": n}
    result = SEMModule("x ~~ y", groups=groups, means=False).fit(**given, debias=True)
    for variance in result.estimates().query("lhs == rhs").itertuples():
        close(variance.se, variance.est * (2 / (n - 1)) ** 0.5, 1e-6)


def test_a_refit_that_its_start_leads_astray_begins_again_at_the_estimates(holzinger):
    fit = SEMModule(THREE).fit(holzinger)._record.fitted
    again = refits._at_minimum(fit.under_normal_theory, torch.full_like(fit.theta, torch.nan))
    close(again.statistic, 85.306, 1e-3)


def test_the_running_covariance_of_small_batches_is_unbiased():
    criterion = BWLoss(
        SEMModule(factor_text(3, 1), dtype=torch.float64), standardize=True, momentum=0.1
    )
    rows = draw(factor_cov(3, 1), 5)
    for _ in range(3):
        criterion(rows)
    close(criterion.running_cov, rows.T.cov(), 1e-12)


def test_the_bca_quantiles_are_efrons():
    values, effects = randn(999, 1).exp(), randn(40, 1, seed=1).exp() - 1.6
    tails, estimate = torch.tensor([[-1.96], [1.96]]).double(), torch.tensor([1.3]).double()
    bias = stats.norm.ppf((values < estimate).double().mean())
    acceleration = (effects**3).sum() / (6 * (effects**2).sum() ** 1.5)
    wanted = bias + (bias + tails) / (1 - acceleration * (bias + tails))
    close(_corrected(tails, values, estimate, effects), wanted, 1e-6)


@pytest.mark.parametrize("rho", [-0.9995, 0.9995])
def test_bivariate_probabilities_near_a_perfect_correlation(rho):
    points = torch.tensor([[0.5, 0.52], [0.5, -0.48], [-1.3, 1.31], [-0.7, -0.72]]).double()
    exact = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]], abseps=1e-9).cdf(points)
    close(bivariate_cdf(*points.T, torch.full((4,), rho, dtype=torch.float64)), exact, 1e-7)


def test_with_equal_clusters_the_expected_information_is_the_observed_one():
    """That holds at the saturated estimates, where the sample's moments are the model's."""
    rows = draw(factor_cov(3, 1), 200) + draw(factor_cov(3, 1), 40, seed=1).repeat(5, 1)
    block = "x1 ~~ x2 + x3; x2 ~~ x3"
    model = SEMModule(f"level: 1\n{block}\nlevel: 2\n{block}")
    fit = model.fit(
        rows, cluster=np.arange(200) % 40, estimator="ml", tolerance=1e-10
    )._record.fitted
    likelihood, at = fit.sample.stages[0].likelihood, fit.implied.select(0, 0).tensors()
    assert isinstance(likelihood, TwoLevelLikelihood)
    close(*(likelihood.information_matrix(*at, expected=x) for x in (True, False)), 1e-5)


def test_pooled_moments_of_one_process_are_its_own():
    rows = 5 + randn(9, 3)
    found = pooled_moments(rows, None, 1, lambda partial: partial)
    close(found.mean[0], rows.mean(0), 1e-12)
    close(found.cov[0], covariance(rows), 1e-12)


def test_the_debiased_loss_of_standardised_groups_has_no_noise_from_their_means():
    model = SEMModule("x1 ~~ x2", groups=[0, 1], dtype=torch.float64)
    model.fit(cov=[torch.eye(2)] * 2, mean=torch.zeros(2, 2), n=[99, 99], se=None)
    without = SEMModule("x1 ~~ x2", groups=[0, 1], means=False, dtype=torch.float64)
    without.fit(cov=[torch.eye(2)] * 2, n=[99, 99], se=None)
    rows, group = randn(4000, 24, 2), torch.arange(24) % 2
    losses = [BWLoss(x, standardize=True, debias=True)(rows, group) for x in (model, without)]
    close((losses[0] - losses[1]).mean(), 0, 0.015)


def test_a_debiased_covariances_squared_error_is_unbiased():
    """For independent variables of variance 1, the covariance has the variance 1 / (n − 1)."""
    model = SEMModule("x ~~ y", bounds=False, dtype=torch.float64)
    fits = model.fit_batch(randn(4000, 8, 2), debias=True, se="auto")
    close(fits.se[:, model.parameter_names.index("x ~~ y")].square().mean() * 7, 1, 0.07)


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_a_singular_sample_has_no_chi_square():
    result = SEMModule(factor_text(10, 1)).fit(draw(factor_cov(10, 1), 8), estimator="ml")
    assert result.converged and np.isnan(result.test("chisq").statistic)
