"""Gradients through the fit, against finite differences of refits."""

import pytest
import torch
from cases import ITEMS, THREE, close, covariance, fit_case, randn, row

from torchsem import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    OptionError,
    SEMModule,
)
from torchsem.datasets import PAPER_MODEL

ONE = "f =~ x1 + x2 + x3"


@pytest.fixture
def cov(holzinger):
    return covariance(torch.tensor(holzinger[ITEMS].to_numpy()))


def check_derivative(function, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    ways = [randn(*x.shape, seed=k) for k, x in enumerate(inputs)]
    ways[0] = ways[0] + ways[0].mT
    value = function(*inputs)
    weights = randn(*value.shape, seed=7)
    found = torch.autograd.grad((value * weights).sum(), inputs)
    up, down = (
        function(*(x.detach() + h * w for x, w in zip(inputs, ways, strict=True)))
        for h in (1e-5, -1e-5)
    )
    expected = ((up - down) * weights).sum() / 2e-5
    close(sum((g * w).sum() for g, w in zip(found, ways, strict=True)) / expected, 1, 1e-5)


@pytest.mark.parametrize("estimator", ["bw", "bw_scaled", "ml", "gls", "uls"])
def test_a_misfitting_model(cov, estimator):
    model = SEMModule(PAPER_MODEL)
    before = model()
    check_derivative(
        lambda s: model.solve(s, estimator=estimator), torch.stack([cov, cov + torch.eye(9)])
    )
    assert torch.equal(model(), before)
    close(
        model.solve(cov, estimator=estimator),
        model.fit(cov=cov, n=301, estimator=estimator).theta,
        1e-6,
    )


def test_selecting_on_a_scale(cov):
    model = SEMModule(PAPER_MODEL + "f3 ~ a*f1 + b*f2; both := a + b")
    check_derivative(lambda s: model.solve(s, select=["f3 ~ f1", "both"], scale="all"), cov)
    path = model.solve(cov.float(), select="f3~f1", scale="all")
    assert path.shape == () and path.dtype == torch.float32
    close(path, row(model.fit(cov=cov, n=301).estimates("all"), "f3 ~ f1").est, 1e-5)
    with pytest.raises(OptionError, match="no parameter"):
        model.solve(cov, select="f1 ~ f3")


def test_groups_and_means():
    model, result = fit_case("groups_scalar")
    moments, counts = (
        [x[0] for x in result._record.fitted.sample.moments],
        result._record.fitted.sample.counts,
    )
    close(model.solve(*moments, n=counts), result.theta, 1e-6)
    check_derivative(lambda s, m: model.solve(s, m, n=counts), *moments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_a_singular_covariance():
    model = SEMModule("f =~ a*x1 + a*x2 + a*x3 + a*x4 + a*x5 + a*x6", identification="variance")
    x = (randn(5, 6) + 2 * randn(5, 1, seed=1)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model.solve(covariance(x), select="a"), x, eps=1e-5)


def test_on_a_bound():
    heywood = torch.tensor([[1, 0.8, 0.7], [0.8, 1, 0.4], [0.7, 0.4, 1]], dtype=torch.float64)
    merged = torch.full((4, 4), 0.5, dtype=torch.float64).fill_diagonal_(1)
    merged[0, 1] = merged[1, 0] = merged[2, 3] = merged[3, 2] = 0.4
    for text, cov in ((ONE, heywood), ("f =~ x1 + x2; g =~ x3 + x4", merged)):
        with pytest.warns(BoundaryWarning, match="on a bound"):
            check_derivative(SEMModule(text).solve, cov)


def test_at_a_kink_there_is_no_derivative():
    cov = torch.tensor(
        [[1, 0.8, 0.5], [0.8, 1, 0.4], [0.5, 0.4, 1]], dtype=torch.float64, requires_grad=True
    )
    with pytest.warns(BoundaryWarning) as caught:
        SEMModule(ONE).solve(cov).sum().backward()
    assert "no derivative" in str(caught[-1].message) and cov.grad.isnan().all()


def test_members_without_a_solution_give_nan_and_spare_the_others(cov):
    batch = torch.stack([cov, cov * torch.nan]).requires_grad_()
    with pytest.warns(DataWarning, match="1 of 2"):
        theta = SEMModule(THREE).solve(batch, scale="all")
    assert theta[0].isfinite().all() and theta[1].isnan().all()
    theta[0].sum().backward()
    assert batch.grad.isfinite().all() and batch.grad[0].any()
    with pytest.warns(ConvergenceWarning):
        assert SEMModule(THREE).solve(cov, max_iterations=1).isnan().all()
    with pytest.warns(IdentificationWarning):
        assert SEMModule("f =~ x1 + x2").solve(cov[:2, :2]).isnan().all()


def test_under_torch_func(cov):
    model, batch = SEMModule(ONE), torch.stack([cov[:3, :3], cov[3:6, 3:6]])
    expected = torch.stack(
        [torch.autograd.functional.jacobian(model.solve, each) for each in batch]
    )
    close(torch.vmap(model.solve)(batch), model.solve(batch), 1e-12)
    close(torch.func.jacrev(model.solve)(batch[0]), expected[0], 1e-9)
    close(torch.vmap(torch.func.grad(lambda s: model.solve(s)[0]))(batch), expected[:, 0], 1e-9)
    (first,) = torch.autograd.grad(
        model.solve(batch.requires_grad_()).sum(), batch, create_graph=True
    )
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        first.sum().backward()
