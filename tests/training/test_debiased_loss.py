"""`BWLoss(debias=True)`: its gradients have mean zero at the truth, and its value falls there."""

import copy

import pytest
import torch
from cases import close, draw, factor_cov, factor_text
from scipy import stats
from torchsem._linalg.hashed_noise import hashed_normal

from torchsem import BWLoss, DataError, OptionError, SEMModule

TEXT, COV = factor_text(4, 3), factor_cov(4, 3)


def at_the_truth(groups=None):
    model = SEMModule(TEXT, groups=groups, dtype=torch.float64)
    given = (
        {"cov": [COV] * 2, "n": [99, 99], "mean": torch.zeros(2, 12)}
        if groups
        else {"cov": COV, "n": 99}
    )
    model.fit(**given, se=None)
    return model


def z_scores(model, criterion, x, group):
    """Of the mean gradient in κ, and of the features' along a scaling and along a mixing."""
    parts = []
    for chunk in x.split(len(x) // 25):
        chunk = chunk.clone().requires_grad_()
        in_x, in_kappa = torch.autograd.grad(
            criterion(chunk, group).sum(), (chunk, model.raw_uniqueness)
        )
        parts.append(
            torch.stack(
                [in_kappa.sum(), (in_x * chunk)[..., :2].sum(), (in_x * chunk.roll(1, -1)).sum()]
            )
        )
    parts = torch.stack(parts).detach()
    return parts.mean(0) / (parts.std(0) / 5 + 1e-6)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(("rows", "groups"), [(8, None), (9, None), (40, None), (17, [0, 1])])
def test_the_mean_gradients_vanish_at_the_truth(rows, groups, standardize):
    model, x, group = at_the_truth(groups), draw(COV, 500, rows), groups and torch.arange(rows) % 2
    assert z_scores(model, BWLoss(model, standardize), x, group)[0] > 20
    assert z_scores(model, BWLoss(model, standardize, debias=True), x, group).abs().max() < 4


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_a_wrong_scale_is_seen_and_pushed_back(factor, standardize):
    model, x = at_the_truth(), draw(COV, 2000, 8)
    criterion = BWLoss(model, standardize, debias=True)
    right = criterion(x).detach()
    with torch.no_grad():
        model.raw_uniqueness *= factor
        model.raw_loadings *= factor
    (wrong := criterion(x)).mean().backward()
    assert wrong.mean() - right.mean() > 4 * (wrong - right).std() / len(x) ** 0.5
    close(right.mean() / BWLoss(at_the_truth(), standardize)(x).mean(), 0.5, 0.03)
    assert model.raw_uniqueness.grad.sum() * (factor - 1) > 0.1


def test_a_large_batch_gives_the_plain_loss():
    model, x = SEMModule(TEXT, dtype=torch.float64), 1.5 * draw(COV, 100_000)
    found = []
    for debias in (False, True):
        rows = x.clone().requires_grad_()
        value = BWLoss(model, debias=debias)(rows)
        in_x, in_loadings = torch.autograd.grad(value, (rows, model.raw_loadings))
        found.append((value / 10, x.T @ in_x / 3, in_loadings))
    for a, b in zip(*found, strict=True):
        close(a, b, 0.02)


def test_draws_are_reproducible_and_leave_the_global_generator_alone():
    x, state = draw(COV, 16), torch.get_rng_state()
    criterion = BWLoss(at_the_truth(), debias=True)
    first, saved, second = criterion(x), copy.deepcopy(criterion.state_dict()), criterion(x)
    resumed = BWLoss(at_the_truth(), debias=True)
    assert resumed(x) == first != second
    resumed(x), resumed.load_state_dict(saved)
    assert resumed(x) == second != BWLoss(at_the_truth(), debias=True, seed=1)(x)
    assert resumed.eval()(x) == resumed(x)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_noise_is_independent_and_normal():
    streams = [(k, (seed, rank)) for k in range(10) for seed in (0, 1) for rank in (0, 1)]
    noise = torch.stack(
        [hashed_normal(torch.tensor(k), keys, (20_000,), torch.float64) for k, keys in streams]
    )
    assert stats.kstest(noise.flatten(), "norm").pvalue > 0.001
    shifted = torch.cat([noise[:, 1:], noise[:, :-1], noise[:, 1:].square()])
    assert (shifted.corrcoef() - torch.eye(120)).abs().max() < 5 / 20_000**0.5


def test_what_it_does_not_take_says_why():
    with pytest.raises(OptionError, match="choose one"):
        BWLoss(SEMModule(TEXT), momentum=0.1, debias=True)
    with pytest.raises(DataError, match="needs 4 rows"):
        BWLoss(SEMModule(TEXT), debias=True)(draw(COV, 3))
    x = draw(COV, 8).index_fill(1, torch.tensor(0), 1.0).requires_grad_()
    BWLoss(SEMModule(TEXT), True, debias=True)(x).backward()
    assert x.grad.isfinite().all()
    assert BWLoss(SEMModule(TEXT), debias=True)(x * torch.nan).isnan()
