"""The loss, `solve`, other estimators, sampling and slopes, with two levels or an interaction."""

import numpy as np
import pandas as pd
import pytest
import torch

from conformance.recovery import layers
from conformance.recovery.populations import draw
from torchsem import BWLoss, DataError, SEMModule, bw_squared

LEVELS = "level: 1\nf =~ a + b + c\nlevel: 2\nf =~ a + b + c"
PRODUCT = "f =~ a + b + c\ny ~ f + w + f:w"


def close(a, b, tolerance=1e-9):
    torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance)


def rows(count, width, seed=0):
    return torch.randn(count, width, generator=torch.Generator().manual_seed(seed)).double()


def nested(clusters=40, size=5):
    x = (rows(clusters * size, 3) + rows(clusters * size, 1, 1)) * torch.tensor([1, 3, 0.5])
    between = rows(clusters, 3, 2) + rows(clusters, 1, 3) + 7
    return x + 2 * between.repeat_interleave(size, 0), torch.arange(clusters * size) // size


@pytest.mark.slow_but_one_in(4)
@pytest.mark.parametrize(
    ("pair", "check"),
    [
        (("equal intercepts", "two levels"), "uls"),
        (("means", "two levels"), "a class"),
        (("equal intercepts", "two levels"), "solve"),
        (("equal intercepts", "two levels"), "sample"),
        (("free groups", "two levels"), "simple slopes"),
        (("means", "two levels"), "loss"),
        (("means", "interaction"), "solve"),
        (("means", "interaction"), "loss"),
        (("equal intercepts", "interaction"), "sample"),
    ],
    ids=str,
)
def test_the_truth_is_recovered(pair, check):
    assert layers.checks(draw(pair, 0))[check]() == []


def test_with_equal_clusters_the_moments_and_solve_are_those_of_a_fit():
    (x, cluster), model = nested(), SEMModule(LEVELS, dtype=torch.float64)
    result, moments = model.fit(x, cluster=cluster), model.moments_of(x, cluster=cluster)
    close(moments.cov, result.sample_cov, 1e-5)
    close(model.solve(*moments), result.theta, 1e-4)


def test_the_two_level_loss_is_its_formula_and_has_its_gradient():
    (x, cluster), model = nested(8, 4), SEMModule(LEVELS, dtype=torch.float64)
    x, cluster = x[3:].requires_grad_(), cluster[3:]  # The first cluster keeps one row.
    means = torch.stack([x[cluster == k].mean(0) for k in range(8)])
    within = (x - means[cluster]).T @ (x - means[cluster]) / (29 - 8)
    cov, inverse_size = model(), (1 + 7 / 4) / 8
    expected = (
        (29 / 8 - 1) * bw_squared(within, cov[:3, :3])
        + bw_squared(means.T.cov(correction=0), cov[3:, 3:] + inverse_size * cov[:3, :3])
        + (means.mean(0) - model.implied_mean[3:]).square().sum()
    )
    close(model.loss(x, cluster=cluster), expected)
    assert torch.autograd.gradcheck(lambda x: BWLoss(model)(x, cluster=cluster), x)


def test_padded_sequences_can_be_the_clusters():
    (x, cluster), model = nested(), SEMModule(LEVELS, dtype=torch.float64)
    mask = torch.arange(5) < 2 + torch.arange(40).unsqueeze(1) % 4
    padded = x.view(40, 5, 3).masked_fill(~mask.unsqueeze(-1), torch.nan)
    expected = model.loss(x[mask.flatten()], cluster=cluster[mask.flatten()])
    close(model.loss(padded, mask=mask, cluster=torch.arange(40)), expected)


def test_products_are_centred_within_each_group_of_a_batch():
    x, group = rows(60, 5) + 3 * (torch.arange(60) % 2).unsqueeze(1), torch.arange(60) % 2
    model = SEMModule(PRODUCT, groups=[0, 1], means=False, dtype=torch.float64)
    with pytest.warns():
        result = model.fit(x, group=group, se=None)
    close(model.moments_of(x, group).cov, result.sample_cov)
    close(model.loss(x, group).item(), result.loss, 1e-6)
    assert torch.autograd.gradcheck(lambda x: model.loss(x, group), x.requires_grad_())


def test_sampled_rows_hold_the_product_itself():
    model = SEMModule("f =~ 1*a + 1*b\na ~~ 0*a\nf ~~ 1*f\ny ~ 0.2*f + 0.5*f:f\ny ~~ 0*y")
    table = pd.DataFrame(model.sample(50, torch.Generator()).numpy(), columns=model.columns)
    np.testing.assert_allclose(table.y, 0.2 * table.a + 0.5 * (table.a**2 - 1), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "fault"),
    [
        (lambda model, x, cluster: model.loss(x), "needs cluster="),
        (lambda model, x, cluster: model.sample(5), "needs cluster="),
        (lambda model, x, cluster: model.loss(x, cluster=0 * cluster), "needs two of them"),
        (lambda model, x, cluster: model.loss(x[None], cluster=cluster), "one batch"),
        (lambda model, x, cluster: SEMModule("f =~ a + b + c").loss(x, cluster=cluster), "only"),
        (lambda model, x, cluster: model.solve(x.repeat(1, 2).T.cov(), x[0].repeat(2)), "block"),
        (lambda model, x, cluster: model.solve(torch.eye(6), torch.ones(6)), "mean must be 0"),
    ],
)
def test_bad_input_names_its_cause(call, fault):
    with pytest.raises(DataError, match=fault):
        call(SEMModule(LEVELS), *nested())
