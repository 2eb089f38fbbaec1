"""The closed forms of FIML's and the two-level likelihood's derivatives, against autograd."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import HERE, close, draw, factor_cov, factor_text, randn

from torchsem import ModelSpec, SEMModule
from torchsem._fitting import single
from torchsem._likelihood import factor_form, factor_gradient
from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.loss import unit_scale

NESTED = HERE / "reference" / "lavaan_calls" / "two_level" / "data" / "nested.csv"
LEVELS = "level: 1; f =~ y1 + y2 + y3; f ~ x1; level: 2; f =~ y1 + y2 + y3; f ~ w1"
PATHS = factor_text(8, 2) + "\nx1 ~~ x2\nf2 ~ f1 + x17\nx3 ~ x9\nx4 ~ 0*1\nf1 ~ 1"
GROUPS = {"groups": [0, 1], "group_equal": ["loadings", "intercepts"]}


def incomplete(n=60):
    x = torch.cat([draw(factor_cov(8, 2), n), randn(n, 1, seed=1)], 1) + 3
    x[:, :16][randn(n, 16, seed=2) > 0.5] = torch.nan
    x[-10:] = torch.where(x[-1].isnan(), torch.nan, x[-10:].nan_to_num(3))  # a repeated pattern
    return x


def rows_case(spec, model=(), **options):
    module = SEMModule(spec, means=True, **dict(model))
    data = pd.DataFrame(incomplete().numpy(), columns=[f"x{k + 1}" for k in range(17)])
    return module, data, options


def clusters_case():
    data = pd.read_csv(NESTED).query("cluster <= 30").copy()
    data.loc[::4, "y2"] = np.nan
    return SEMModule(LEVELS, fixed_x=True), data, {"cluster": "cluster"}


CASES = {
    "paths": lambda: rows_case(PATHS, {"fixed_x": True}, weights=1 + torch.arange(60) % 3),
    "exploratory": lambda: rows_case(ModelSpec.exploratory(17, 3)),
    "groups": lambda: rows_case(factor_text(8, 2), GROUPS, group=torch.arange(60) % 2),
    "two levels": clusters_case,
}


def away_from_the_maximum(case, monkeypatch):
    """A likelihood, and a θ at which its gradient is far from 0."""
    monkeypatch.setattr(single, "defers_saturated_model", lambda *_: True)
    monkeypatch.setattr(single, "needs_saturated_model_now", lambda _: False)
    module, data, options = CASES[case]()
    result = module.fit(data, estimator="ml", missing="fiml", se=None, **options)
    return result._fit.likelihood, result._fit.theta[0] * 1.1 + 0.02


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_the_scores_and_the_information_are_autograds(case, monkeypatch):
    monkeypatch.setattr(factor_form, "BLOCK_NUMBERS", 5000)  # several blocks of rows
    likelihood, theta = away_from_the_maximum(case, monkeypatch)
    by_autograd = Likelihood.information(likelihood, theta)
    scale = unit_scale(by_autograd) * ~likelihood.is_held
    close((likelihood.information(theta) - by_autograd) * scale.outer(scale), 0, 1e-9)
    for part in likelihood.parts():
        gaps = likelihood.scores(theta, part) - Likelihood.scores(likelihood, theta, part)
        close(gaps * scale, 0, 1e-9)


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_the_factor_form_gives_the_deviance_and_expected_information_of_the_whole_matrix(
    monkeypatch,
):
    likelihood, theta = away_from_the_maximum("paths", monkeypatch)
    monkeypatch.setattr(factor_form, "is_quicker", lambda *_: True)
    structure = likelihood.structure
    m = structure.matrices(theta[None])
    plain = likelihood.by_group[0].deviance(*structure.moments(m).select(slice(None), 0).tensors())
    for found, wanted in zip(likelihood.factored_deviance(structure, m, 0), plain, strict=True):
        close(found, wanted, 1e-10)
    changes = structure.jacobian(m).flat()[0, 0]
    moments = structure.moments(m).select(0, 0).tensors()
    weight = likelihood.by_group[0].derivatives(0).information(*moments, True)
    found = likelihood.information_of_group(m, structure.jacobian(m), 0, expected=True)
    close(found, changes @ weight(changes).mT, 1e-10)


@pytest.mark.parametrize("case", ["exploratory", "groups"])
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_the_quick_deviance_has_the_value_and_gradient_of_the_density(case, monkeypatch):
    monkeypatch.setattr(factor_gradient, "BLOCK_NUMBERS", 500)
    likelihood, theta = away_from_the_maximum(case, monkeypatch)
    theta.requires_grad_()
    constants = [x.observed_count * np.log(2 * np.pi) for x in likelihood.by_group]
    deviances = likelihood.quick_deviance(likelihood.structure, theta[None])[0]
    found = (deviances + torch.cat(constants)) @ theta.new_tensor(likelihood.units.sizes) / -2
    total, gradient = likelihood.total_and_gradient(theta.detach())
    close(found, total, 1e-8)
    close(torch.autograd.grad(found, theta)[0], gradient, 1e-8)
