"""The model as a distribution: a wide `log_prob`, and parameters that differ by row."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal

from benchmarks.tools import check, timed
from torchsem import ModelSpec, SEMModule
from torchsem.datasets import holzinger_swineford

Timing = tuple[str, float, str, float]
WIDE_FEATURES, WIDE_FACTORS, WIDE_ROWS = 20_000, 20, 256
THREE_FACTORS = "f1 =~ x1 + x2 + x3; f2 =~ x4 + x5 + x6; f3 =~ x7 + x8 + x9"


def wide() -> Iterator[Timing]:
    """Forward and backward, in float64 on both sides."""
    mask = torch.block_diag(*[torch.ones(WIDE_FEATURES // WIDE_FACTORS, 1)] * WIDE_FACTORS)

    def build() -> SEMModule:
        return SEMModule(ModelSpec.from_masks(mask), dtype=torch.float64)

    model = build()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x = model.distribution().sample((WIDE_ROWS,))
        gappy = x.masked_fill(torch.rand_like(x) < 0.1, torch.nan)
    loadings, unique = (v.detach().requires_grad_() for v in (model.loadings, model.uniqueness))

    def peer() -> Tensor:
        normal = LowRankMultivariateNormal(0 * unique, loadings * mask, unique, validate_args=False)
        return normal.log_prob(x)

    check("wide", model.log_prob(x), peer(), 1e-6)
    jobs = {
        "log_prob, p = 20,000": lambda: model.log_prob(x).sum().backward(),
        "the same, with gaps": lambda: model.log_prob(gappy).sum().backward(),
        "building that model": build,
        "the same, all loadings free": lambda: SEMModule(
            ModelSpec.exploratory(WIDE_FEATURES, WIDE_FACTORS), dtype=torch.float64
        ),
    }
    *own, other = timed(*jobs.values(), lambda: peer().sum().backward())
    for label, seconds in zip(jobs, own, strict=True):
        yield label, seconds, "torch's low-rank normal", other


def moderation_data() -> pd.DataFrame:
    data = holzinger_swineford()
    age = data.ageyr
    return data.filter(regex="^x").assign(z=(age - age.mean()) / age.std())


def fit_moderated(data: pd.DataFrame) -> tuple[float, Tensor]:
    """The deviance, and the slopes in z of the loadings and then of the intercepts."""
    model = SEMModule(THREE_FACTORS, means=True, dtype=torch.float64)
    model.fit(data, estimator="ml", se=None)
    x, z = (torch.tensor(data[names].to_numpy()) for names in (model.observed, ["z"]))
    moves = torch.tensor([" ~~ " not in name for name in model.parameter_names])
    base = model.unconstrain(model.theta).detach().requires_grad_()
    slopes = torch.zeros_like(base, requires_grad=True)
    optimiser = torch.optim.LBFGS([base, slopes], max_iter=500, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = -model.log_prob(x, model.constrain(base + z * slopes * moves)).mean()
        value.backward()
        return value

    optimiser.step(loss)
    return 2 * len(x) * loss().item(), slopes.detach()[moves]


def moderation() -> Iterator[Timing]:
    data = moderation_data()
    (before,) = timed(lambda: fit_moderated(data))
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        script = Path(__file__).with_name("moderation.R")
        peer = json.loads(subprocess.check_output(["Rscript", script, path], text=True))
    deviance, slopes = fit_moderated(data)
    check("moderation", deviance, peer["deviance"], 1e-4)
    check("moderation", slopes, peer["loading_slopes"] + peer["intercept_slopes"], 1e-3)
    yield (
        "moderation",
        (before + timed(lambda: fit_moderated(data))[0]) / 2,
        "OpenMx",
        peer["seconds"],
    )
