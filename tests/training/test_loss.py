"""The loss inside a training loop."""

import pytest
import torch
from cases import (
    THREE,
    close,
    covariance,
    draw,
    factor_cov,
    factor_text,
    fit_case,
    randn,
    read_data,
)

from torchsem import BWLoss, DataError, OptionError, SEMModule, bw_squared

TEXT = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ f; x1 ~~ x4"


def double(text=TEXT, **options):
    return SEMModule(text, dtype=torch.float64, **options)


def gradients(loss, x, model):
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [x, *model.parameters()])])


def by_nuclear_norm(model, x):
    rows, cov = (x - x.mean(0)) / len(x) ** 0.5, model()
    return (
        rows.square().sum()
        + cov.trace()
        - 2 * torch.linalg.svdvals(rows @ torch.linalg.cholesky(cov)).sum()
    )


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize("rows", [2, 4, 6, 7, 30])
@pytest.mark.parametrize("standardize", [False, True])
def test_value_and_gradients_at_any_batch_size(rows, standardize):
    model, x = double(), randn(rows, 6).requires_grad_()
    criterion = BWLoss(model, standardize)
    z = (x - x.mean(0)) / x.std(0, correction=0) if standardize else x
    close(criterion(x), by_nuclear_norm(model, z), 1e-10)
    assert torch.autograd.gradcheck(lambda x, *_: criterion(x), (x, *model.parameters()))
    assert torch.autograd.gradgradcheck(criterion, x)


def test_two_rows_against_the_identity():
    model = double("x1 ~~ 1*x1; x2 ~~ 1*x2; x3 ~~ 1*x3")
    x = torch.tensor([[1.0, 2, 2], [-1, -2, -2]], requires_grad=True)
    loss = model.loss(x)
    close(loss, 6, 1e-12)
    close(torch.autograd.grad(loss, x)[0], x * 2 / 3, 1e-6)


@pytest.mark.parametrize("rows", [4, 30])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("standardize", [False, True])
def test_constant_and_duplicated_features(rows, dtype, standardize):
    model = SEMModule(TEXT, dtype=dtype)
    base = randn(rows, 4).to(dtype).requires_grad_()

    def spread(base):
        return torch.cat([base, base[:, :1], torch.full_like(base[:, :1], 0.1)], 1)

    criterion = BWLoss(model, standardize)
    for x in (spread(base), torch.full((rows, 6), 0.3, dtype=dtype, requires_grad=True)):
        assert gradients(criterion(x), x, model).abs().max() < 100
    close(model.loss(spread(base)), by_nuclear_norm(model, spread(base)), 1e-5)
    if dtype == torch.float64:
        assert torch.autograd.gradcheck(
            lambda base, *_: criterion(spread(base)), (base, *model.parameters())
        )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("rows", [4, 30])
def test_autocast_changes_nothing(dtype, rows):
    model, x = SEMModule(TEXT), randn(rows, 6).to(dtype).requires_grad_()
    expected = model.loss(x)
    with torch.autocast("cpu", dtype):
        loss, cov = model.loss(x), model()
    assert loss.dtype == torch.float32 and loss == expected and torch.equal(cov, model())
    assert torch.equal(gradients(loss, x, model), gradients(expected, x, model))


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("rows", [4, 30])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"momentum": 0.1}])
def test_a_nan_in_gives_a_nan_out(value, rows, options):
    criterion, x = BWLoss(double(), **options), randn(rows, 6)
    x[1, 2] = value
    loss = criterion(x.requires_grad_())
    assert loss.isnan() and gradients(loss, x, criterion).isnan().any()
    assert criterion(randn(rows, 6)).isfinite()


def test_shapes():
    model = double()
    with pytest.raises(DataError, match="two rows"):
        model.loss(randn(1, 6))
    with pytest.raises(DataError, match="shape"):
        model.loss(randn(9, 5))
    with pytest.raises(OptionError, match="momentum"):
        BWLoss(model, momentum=2)
    x = randn(3, 5, 6)
    close(model.loss(x), torch.stack([model.loss(each) for each in x]), 1e-12)


@pytest.mark.slow_but_one_in(5)
@pytest.mark.parametrize("rows", [4, 30])
@pytest.mark.parametrize("transform", ["vmap", "compile", "both"])
def test_transforms_give_eagers_gradients(rows, transform):
    model, x = double(), randn(3, rows, 6).requires_grad_()
    function = criterion = BWLoss(model, standardize=True)
    if transform != "compile":
        function = torch.vmap(function)
    if transform != "vmap":
        torch.compiler.reset()
        function = torch.compile(function, backend="aot_eager", fullgraph=True)
    close(gradients(function(x).sum(), x, model), gradients(criterion(x).sum(), x, model), 1e-10)


@pytest.mark.slow
def test_momentum_under_a_compiler_that_recomputes():
    def gradient(wrap):
        torch.compiler.reset()
        criterion, x = wrap(BWLoss(double(), momentum=0.1)), randn(2, 30, 6).requires_grad_()
        return torch.autograd.grad(criterion(x[0]) + criterion(x[1]), x)[0]

    backend = "aot_eager_decomp_partition"  # Inductor's partitioner, without its C++ build.
    close(
        gradient(lambda f: torch.compile(f, backend=backend, fullgraph=True)),
        gradient(lambda f: f),
        1e-10,
    )


def test_momentum_pools_batches_and_follows_the_mode():
    model, x = double(), randn(40, 6) + torch.arange(40)[:, None] / 10
    criterion = BWLoss(model, momentum=0.01)
    losses = [criterion(batch) for batch in x.split(4)]
    close(losses[0], model.loss(x[:4]), 1e-10)
    close(losses[-1], model.loss(x), 1e-10)
    close(criterion.running_cov, covariance(x), 1e-12)
    close(criterion.eval()(x[:8]), model.loss(x[:8]), 1e-12)
    close(criterion.running_cov, covariance(x), 1e-12)
    sum(losses).backward()


@pytest.mark.parametrize(("momentum", "low", "high"), [(None, 0.6, 0.68), (0.05, 0.96, 1.02)])
def test_momentum_removes_most_of_the_small_batch_bias(momentum, low, high):
    model = double("\n".join(f"x{j} ~~ v*x{j}" for j in range(1, 17)))
    criterion = BWLoss(model, momentum=momentum)
    optimiser, trail = torch.optim.SGD(model.parameters(), 0.01), []
    for batch in randn(300, 16, 16):
        optimiser.zero_grad()
        criterion(batch).backward()
        optimiser.step()
        trail.append(model.theta.item())
    assert low < sum(trail[100:]) / 200 < high


@pytest.mark.slow
def test_thousands_of_adam_steps_stay_valid_and_near_the_fit():
    x = draw(factor_cov(3, 3, 0.97), 60).float()
    model = SEMModule(THREE + "\nx1 ~~ x2")
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    for step in range(2000):
        optimiser.zero_grad()
        (loss := model.loss(x)).backward()
        optimiser.step()
        if step % 100 == 0:
            assert (
                min(
                    torch.linalg.eigvalsh(m)[0] for m in (model.disturbance_cov, model.residual_cov)
                )
                > -1e-6
            )
    with pytest.warns(UserWarning, match="Boundary"):
        close(loss, model.fit(x).loss, 1e-3)


def test_standardising_takes_away_the_reward_for_shrinking():
    criterion, x = BWLoss(double(factor_text(3, 2)), standardize=True), randn(50, 6)
    close(criterion(1e-6 * x), criterion(x), 1e-12)


def test_means_and_groups_give_the_loss_of_the_fit(holzinger):
    model, result = fit_case("growth")
    x = torch.tensor(read_data("growth.csv")[model.observed].to_numpy())
    close(model.loss(x), result.loss, 1e-10)
    close(
        model.loss(x[:3]),
        bw_squared(covariance(x[:3]), model())
        + (x[:3].mean(0) - model.implied_mean).square().sum(),
        1e-10,
    )
    model, result = fit_case("groups_scalar")
    close(model.loss(holzinger, group="school"), result.loss, 1e-10)
    result = model.fit(holzinger, group="school", standardize=True)
    close(BWLoss(model, standardize=True)(holzinger, "school"), result.loss, 1e-10)
