"""FIML on a real network's features with missing values, against a loop written by hand."""

import math
import time

import torch
from torch import Tensor

from benchmarks.features import image_features
from benchmarks.speed.analyses import Rows
from benchmarks.tools import check, timed
from torchsem import ModelSpec, SEMModule, SEMResult

_ROWS = 1000
# The peer stops this far below our log-likelihood of an average row. Its estimates may then still
# be a seventh of a standard error from the maximum.
_CLOSE_ENOUGH = 1e-5
_MOST_ROUNDS = 100


def _fitted(x: Tensor, factors: int) -> tuple[SEMModule, SEMResult]:
    model = SEMModule(ModelSpec.exploratory(x.shape[1], factors), dtype=torch.float64)
    return model, model.fit(x, estimator="ml", missing="fiml")


def _mean_log_likelihood(x: Tensor, loadings: Tensor, logs: Tensor, mean: Tensor) -> Tensor:
    """By Woodbury's identity. `logs` are those of the uniquenesses."""
    seen = ~x.isnan()
    weights, residuals = seen * (-logs).exp(), (x.nan_to_num() - mean) * seen
    products = (loadings.unsqueeze(2) * loadings.unsqueeze(1)).flatten(1)
    r = loadings.shape[1]
    root = torch.linalg.cholesky((weights @ products).view(-1, r, r) + torch.eye(r))
    projected = (weights * residuals @ loadings).unsqueeze(2)
    explained = torch.linalg.solve_triangular(root, projected, upper=False).square().sum()
    logdet = (seen * (logs + math.log(2 * math.pi))).sum() + 2 * root.diagonal(0, 1, 2).log().sum()
    return -(logdet + (weights * residuals.square()).sum() - explained) / (2 * len(x))


def _by_hand(x: Tensor, factors: int, goal: float) -> float:
    """Run L-BFGS on z-scores, from principal components, until the log-likelihood is `goal`."""
    deviations = (x - x.nanmean(0)).square().nanmean(0).sqrt()
    z = (x - x.nanmean(0)) / deviations
    of_units = float((~x.isnan() * deviations.log()).sum()) / len(x)
    values, vectors = torch.linalg.eigh(z.nan_to_num().T.cov())
    start = vectors[:, -factors:] * values[-factors:].sqrt()
    parameters = [start.contiguous(), (1 - start.square().sum(1)).log(), 0 * deviations]
    optimiser = torch.optim.LBFGS(
        [parameter.requires_grad_() for parameter in parameters],
        max_iter=10,
        line_search_fn="strong_wolfe",
    )

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = of_units - _mean_log_likelihood(z, *parameters)
        value.backward()
        return value.detach()

    for _ in range(_MOST_ROUNDS):
        if (reached := -float(optimiser.step(loss))) >= goal:
            break
    return reached


def features_fiml() -> Rows:
    features = image_features()[0][:_ROWS].double()
    draws = torch.rand(features.shape, generator=torch.Generator().manual_seed(0))
    for factors, share in ((5, 0.1), (20, 0.1), (5, 0.5), (20, 0.5)):
        name = f"{factors} factors, {share:.0%} missing"
        x = features.masked_fill(draws < share, torch.nan)
        best = float(_fitted(x, factors)[0].log_prob(x).detach().mean())
        goal = best - _CLOSE_ENOUGH
        check(name, _by_hand(x, factors, goal), best, _CLOSE_ENOUGH)
        own, peer = timed(
            lambda x=x, r=factors: _fitted(x, r), lambda x=x, r=factors, g=goal: _by_hand(x, r, g)
        )
        yield name, own, "L-BFGS by hand", peer
    started = time.perf_counter()
    result = _fitted(features.masked_fill(draws < 0.1, torch.nan), 5)[1]
    fitted = time.perf_counter()
    check("standard errors", result.se.isfinite().all(), 1, 0)
    yield "standard errors, 5 factors", time.perf_counter() - fitted, "the fit", fitted - started
