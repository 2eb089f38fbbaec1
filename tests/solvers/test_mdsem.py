"""The score-matrix form, the alternating solver and the original MDSEM."""

import numpy as np
import pytest
import torch
from cases import (
    COVARIANCE_CASES,
    ITEMS,
    THREE,
    close,
    covariance,
    draw,
    factor_cov,
    factor_text,
    fit_case,
    randn,
)

import torchsem
from torchsem import BoundaryWarning, DataError, ModelSpec, OptionError, SEMModule, bw_squared
from torchsem.datasets import PAPER_MODEL
from torchsem.mdsem import best_scores, block_matrix, reconstruction_loss


def check_constraints(z):
    close(z.mean(0), 0, 1e-12)
    close(z.T @ z / len(z), torch.eye(z.shape[1]), 1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_the_concentrated_loss_is_n_times_the_distance(seed):
    rng = np.random.default_rng(seed)
    r = int(rng.integers(1, 4))
    p = int(rng.integers(2 * r, 12))
    loadings = (rng.random((p, r)) < 0.3) | np.eye(r, dtype=bool)[np.arange(p) % r]
    spec = ModelSpec.from_masks(
        loadings,
        np.triu(rng.random((r, r)) < 0.5, 1),
        residual_covariances=rng.random((p, p)) < 0.05,
    )
    model, n = SEMModule(spec, dtype=torch.float64), p + r + int(rng.integers(1, 40))
    with torch.no_grad():
        for k, parameter in enumerate(model.parameters()):
            parameter.copy_(randn(*parameter.shape, seed=10 * seed + k))
    x = randn(n, p, seed=seed) @ randn(p, p, seed=seed + 99) + 5
    if seed % 5 == 0:
        x[:, 0] = x[:, 1]
    xi = block_matrix(model)
    z = best_scores(x, xi, seed)
    check_constraints(z)
    close(xi @ xi.T, model(), 1e-10)
    close(reconstruction_loss(x, z, xi) / (n * bw_squared(covariance(x), model())), 1, 1e-9)


def test_the_seed_moves_only_what_the_data_leave_open():
    x, xi = randn(100_000, 16), block_matrix(SEMModule(factor_text(4, 4))).detach()
    first, second = best_scores(x, xi, 1), best_scores(x, xi, 2)
    check_constraints(first)
    assert torch.equal(first, best_scores(x, xi, 1)) and not torch.allclose(first, second)
    close(first @ xi.T, second @ xi.T, 1e-9)


def test_too_few_rows():
    with pytest.raises(DataError, match="at least 13 rows"):
        best_scores(randn(12, 9), block_matrix(SEMModule(THREE)))


def never_rises(result):
    losses = result.history.loss
    return len(losses) > 5 and (losses.diff()[1:] <= 1e-13 * losses[0]).all()


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("name", [*COVARIANCE_CASES, "growth", "groups_scalar", "ordinal"])
def test_alternating_reaches_the_direct_solution(name):
    direct, alternating = (fit_case(name, solver=solver)[1] for solver in ("lbfgs", "alternating"))
    assert alternating.status == "converged" and never_rises(alternating)
    close(alternating.loss, direct.loss, 1e-10)
    close(alternating.history.loss.iloc[-1], direct.loss, 1e-8)
    close(alternating.implied_cov, direct.implied_cov, 1e-4)
    close(alternating.se, direct.se, 1e-4)


def test_alternating_reaches_a_boundary():
    cov, model = [[1, 0.8, 0.7], [0.8, 1, 0.4], [0.7, 0.4, 1]], SEMModule("f =~ x1 + x2 + x3")
    with pytest.warns(BoundaryWarning):
        direct, alternating = (model.fit(cov=cov, n=50, solver=s) for s in ("lbfgs", "alternating"))
    assert alternating.status == "boundary"
    close(alternating.loss, direct.loss, 1e-10)


def test_the_form_on_the_rows_takes_the_same_steps(holzinger):
    model, x = SEMModule(PAPER_MODEL, dtype=torch.float64), holzinger[ITEMS].to_numpy()
    on_s, on_rows = (model.fit(x, solver="alternating", scores=flag) for flag in (False, True))
    close(list(on_s.history.loss[:20]), list(on_rows.history.loss[:20]), 1e-9)
    assert on_s.score_matrix is None
    check_constraints(on_rows.score_matrix)
    close(
        reconstruction_loss(x, on_rows.score_matrix, block_matrix(model)) / 301, on_rows.loss, 1e-10
    )


def test_the_original_criterion_and_its_constraints(holzinger):
    model, x = (
        SEMModule(PAPER_MODEL, dtype=torch.float64),
        torch.tensor(holzinger[ITEMS].to_numpy()),
    )
    result = model.fit(x, estimator="mdsem_alpha", alpha=0.05, scores=True)
    assert result.converged and never_rises(result) and result.vcov is None
    check_constraints(result.score_matrix)
    deviations, unique = model.factor_cov.diag().sqrt(), result.score_matrix[:, 3:]
    factors = model.scores(x, "mdsem") / deviations
    close(factors.square().mean(0), 1, 1e-10)
    close(factors.T @ unique, 0, 1e-8)
    paths = model.paths * deviations[:, None] / deviations
    fitted = factors @ (model.loadings * deviations).T + unique * model.uniqueness.sqrt()
    criterion = (x - x.mean(0) - fitted).square().sum() + 0.05 * (
        factors - factors @ paths
    ).square().sum()
    close(criterion / 301, result.loss, 1e-9)
    assert "no asymptotic theory" in result.summary()
    with pytest.raises(OptionError, match="no asymptotic theory"):
        result.test()


def test_the_original_is_at_a_minimum_of_its_criterion(holzinger):
    model, cov = (
        SEMModule(PAPER_MODEL, dtype=torch.float64),
        torch.tensor(holzinger[ITEMS].corr().to_numpy()),
    )
    result = model.fit(cov=cov, n=301, estimator="mdsem_alpha", alpha=0.02)
    criterion = (
        bw_squared(cov, model())
        + 0.02 * (model.disturbance_cov.diag() / model.factor_cov.diag()).sum()
    )
    close(criterion, result.loss, 1e-10)
    for gradient in torch.autograd.grad(criterion, list(model.parameters())):
        close(gradient, 0, 1e-5)


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_a_small_alpha_recovers_the_truth_and_a_large_one_merges_the_factors():
    x, model = draw(factor_cov(4, 2), 50_000), SEMModule(factor_text(4, 2) + "\nf2 ~ f1")
    small, large = (
        model.fit(x, estimator="mdsem_alpha", alpha=a).estimates("latent") for a in (1e-3, 20)
    )
    close(list(small.est[:9]), [0.5, 0.6, 0.7, 0.8] * 2 + [0.3], 0.015)
    assert large.est[8] > 0.95


def test_the_original_reports_the_covariances_that_a_chain_leaves(holzinger):
    result = SEMModule(THREE + "\nf2 ~ f1; f3 ~ f2").fit(
        holzinger, estimator="mdsem_alpha", alpha=1e-6
    )
    close(
        list(result.factor_correlations().est),
        list(SEMModule(THREE).fit(holzinger).factor_correlations().est),
        1e-4,
    )


@pytest.mark.parametrize(
    "extra",
    ["x1 ~~ x2", "f1 ~ ageyr", "f1 =~ a*x2 + a*x3", "f1 ~~ 0*f2", "g =~ f1 + f2 + f3", "x1 ~ 1"],
)
def test_what_the_original_cannot_express(holzinger, extra):
    with pytest.raises(OptionError, match="cannot express"):
        SEMModule(f"{THREE}\n{extra}").fit(holzinger, estimator="mdsem_alpha", alpha=1.0)


def test_compare_solvers(holzinger):
    from matplotlib.figure import Figure

    axes = Figure().subplots(1, 2)
    table = torchsem.compare_solvers(PAPER_MODEL, holzinger, standardize=True, plot=axes)
    close(list(table.loss), 0.0941123905, 1e-9)
    assert table.converged.all() and table.max_parameter_difference.max() < 1e-5
    assert table.equivalence_gap.max() < 1e-10 and len(axes[0].lines) == 3
