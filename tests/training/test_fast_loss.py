"""The fast path of the loss equals the plain one, and float32 stays near float64."""

import copy

import pytest
import torch
from cases import close, draw, factor_cov, factor_text, randn
from torch.utils._python_dispatch import TorchDispatchMode

from torchsem import BWLoss, SEMModule
from torchsem._training import step

MODELS = {
    "plain": (factor_text(3, 3), {}),
    "marker": (factor_text(3, 3), {"identification": "marker"}),
    "paths": (factor_text(3, 3) + "\nf3 ~ f2 + 0.3*f1", {}),
    "chordal": (factor_text(3, 3) + "\nf3 ~~ 0*f2; f1 ~~ 2*f1; x1 ~~ 0.4*x1", {}),
    "feedback": (factor_text(3, 3) + "\nf1 ~ f2; f2 ~ f1 + f3", {}),
    "observed": ("f =~ x1 + x2 + x3; f ~ x4 + x5; x6 ~ f", {}),
    "tied": ("f =~ x1 + a*x2 + a*x3; g =~ x4 + x5 + x6", {}),
    "means": (factor_text(3, 2), {"means": True}),
    "unbounded": (factor_text(3, 2), {"bounds": False}),
    "no factors": ("x1 ~~ x1; x2 ~~ x2; x3 ~~ x3", {}),
}
FURTHER_MODELS = {
    "wide": (factor_text(70, 2) + "; f1 ~~ 0.3*f2", {}),
    "singular": ("f =~ x1 + a*x2 + a*x3; g =~ x4 + x5 + x6; g ~ f; g ~~ 0*g", {}),
}


def value_and_gradients(criterion, x):
    x = x.detach().requires_grad_()
    loss = criterion(x)
    in_x, *others = torch.autograd.grad(3 * loss, [x, *criterion.parameters()])
    return loss.detach().double(), in_x.double(), torch.cat([g.flatten() for g in others]).double()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"momentum": 0.3}])
def test_the_fast_path_equals_the_plain_one(name, options, monkeypatch):
    text, build = MODELS[name]
    model, used, fast_loss = SEMModule(text, dtype=torch.float64, **build), [], step.fast_loss
    with torch.no_grad():
        for k, parameter in enumerate(model.parameters()):
            parameter += 0.1 * randn(*parameter.shape, seed=k)
    batches = [3 + randn(rows, len(model.observed), seed=rows) for rows in (40, 3)]

    def run(path):
        monkeypatch.setattr(step, "fast_loss", path)
        criterion = BWLoss(copy.deepcopy(model), **options)
        found = [value for x in batches for value in value_and_gradients(criterion, x)]
        return [*found, *criterion.buffers()]

    fast = run(lambda *arguments: used.append(fast_loss(*arguments)) or used[-1])
    assert used[0] is not None
    for a, b in zip(fast, run(lambda *_: None), strict=True):
        close(a, b, 1e-9)


@pytest.mark.parametrize("name", [*MODELS, *FURTHER_MODELS])
@pytest.mark.parametrize("standardize", [False, True])
def test_the_fast_debiased_loss_equals_the_plain_one(name, standardize, monkeypatch):
    text, build = (MODELS | FURTHER_MODELS)[name]
    model, is_simple = SEMModule(text, dtype=torch.float64, **build), step._is_simple
    with torch.no_grad():
        for k, parameter in enumerate(model.parameters()):
            parameter += 0.1 * randn(*parameter.shape, seed=k)
    batches = [3 + randn(rows, len(model.observed), seed=rows) for rows in (60, 4, 9)]
    batches += [30 * batches[2], batches[2].index_fill(1, torch.tensor(0), 2.0)]

    def run(chosen):
        monkeypatch.setattr(step, "_is_simple", chosen)
        criterion = BWLoss(copy.deepcopy(model), standardize, debias=True)
        found = [value for x in batches for value in value_and_gradients(criterion, x)]
        x = batches[2].clone().requires_grad_()
        (in_x,) = torch.autograd.grad(criterion(x), x, create_graph=True)
        second = torch.autograd.grad(in_x.square().sum(), (x, criterion.model.raw_uniqueness))
        return [*found, *second, *criterion.buffers()]

    for a, b in zip(run(is_simple), run(lambda *_: False), strict=True):
        close(a, b, 1e-11 * (1 + float(b.double().norm())))


def ill_conditioned(kind, rows, p, condition, seed):
    """Float32 rows and a model, of which one or both have about this condition number."""
    factors, spread = (
        4,
        torch.logspace(0, -0.5, p, dtype=torch.float64) ** torch.tensor(condition).log10(),
    )
    model, x = (
        SEMModule(factor_text(p // factors, factors)),
        draw(factor_cov(p // factors, factors), rows, seed=seed),
    )
    with torch.no_grad():
        if kind == "rotated data":
            x = randn(rows, p, seed=seed) * spread @ torch.linalg.qr(randn(p, p))[0]
        elif kind == "strong factors":
            model.raw_uniqueness /= condition**0.5
            x = x @ torch.linalg.cholesky(model().double() + 1e-6 * torch.eye(p)).T
        else:
            x = x * spread + 100 * spread
            units = {
                "units": spread,
                "opposite units": spread.flip(0),
                "data's units": 1 + 0 * spread,
            }[kind]
            model.raw_uniqueness *= units.float()
            model.raw_loadings *= units.float()[:, None]
    return model, x.float()


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize(
    "shape", [(64, 16), (16, 64), (200, 64), (120, 160), (300, 128), (208, 256), (600, 208)]
)
@pytest.mark.parametrize(
    "kind", ["rotated data", "strong factors", "units", "opposite units", "data's units"]
)
def test_float32_stays_within_a_thousandth_of_float64(kind, shape):
    for seed, exponent in enumerate([0, 1, 2, 3, 4, 6, 9, 12]):
        model, x = ill_conditioned(kind, *shape, 10.0**exponent, seed)
        criterion = BWLoss(model, standardize=seed % 3 == 2)
        single = value_and_gradients(criterion, x)
        for a, b in zip(single, value_and_gradients(criterion.double(), x.double()), strict=True):
            assert (a - b).norm() <= 1e-3 * b.norm(), exponent


@pytest.mark.parametrize("shape", [(2000, 16), (2000, 128)])
def test_float32_is_accurate_at_the_minimum_too(shape):
    rows, p = shape
    model, x = SEMModule(factor_text(p // 4, 4)), draw(factor_cov(p // 4, 4), rows).float()
    model.fit(x, se=None)
    single = value_and_gradients(BWLoss(model), x)
    for a, b in zip(single, value_and_gradients(BWLoss(model).double(), x.double()), strict=True):
        assert (a - b).norm() <= 1e-3 * b.norm()


class Reads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.count += any(name in str(function) for name in ("local_scalar", "item", "is_nonzero"))
        return function(*arguments, **(options or {}))


@pytest.mark.parametrize("shape", [(64, 16), (16, 64), (120, 160), (300, 128)])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"momentum": 0.1}])
def test_a_well_conditioned_step_reads_from_the_device_once(shape, options, monkeypatch):
    rows, p = shape
    cov, reads, tolist = factor_cov(p // 4, 4), Reads(), torch.Tensor.tolist
    criterion = BWLoss(SEMModule(factor_text(p // 4, 4)), **options)
    for batch in draw(cov, 10, 4 * p).float():
        criterion(batch)

    def counted(tensor):
        reads.count += 1
        return tolist(tensor)

    monkeypatch.setattr(torch.Tensor, "tolist", counted)
    with reads:
        criterion(draw(cov, rows, seed=1).float().requires_grad_()).backward()
    assert reads.count == 1
