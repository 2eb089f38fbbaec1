"""BW with means, groups, missing values and ordered items, by simulation.

python -m benchmarks.accuracy.validation [replications]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd
import torch

from benchmarks.tools import factor_model
from torchsem import SEMModule

TEXT, COV = factor_model(8, 2)
GROWTH = """
i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4
s =~ 0*t1 + 1*t2 + 2*t3 + 3*t4
t1 + t2 + t3 + t4 ~ 0*1
i + s ~ 1
"""
CUTS = torch.tensor([-1.0, 0.0, 0.8], dtype=torch.float64)


class Design(NamedTuple):
    model: SEMModule
    truth: torch.Tensor
    draw: Callable[[int, torch.Generator], torch.Tensor]
    options: Callable[[int], dict[str, Any]] = lambda n: {}


def _population(text: str, values: dict[str, float], **options: Any) -> SEMModule:
    """A model at known values: those given, and its neutral ones for the rest."""
    model = SEMModule(text, dtype=torch.float64, **options)
    neutral = dict(zip(model.parameter_names, model.theta.tolist(), strict=True))
    model.set_theta(list((neutral | values).values()))
    return model


def _designs() -> dict[str, Design]:
    growth = _population(GROWTH, {"i ~ 1": 2, "s ~ 1": 0.5, "s ~~ s": 0.3, "i ~~ s": 0.1})
    equal = {"groups": [0, 1], "group_equal": ["loadings", "intercepts"]}
    groups = _population(
        TEXT, {"f1 ~ 1 [1]": 0.4, "f2 ~~ f2 [1]": 0.6, "f1 ~~ f2 [0]": 0.3}, **equal
    )
    plain = SEMModule(TEXT, dtype=torch.float64)
    truth = plain.fit(cov=COV, n=100).theta

    def two_groups(n: int, generator: torch.Generator) -> torch.Tensor:
        rows = groups.sample(n, generator)
        return torch.cat([rows[0, : 2 * n // 5], rows[1, 2 * n // 5 :]])

    def with_gaps(n: int, generator: torch.Generator) -> torch.Tensor:
        x = plain.sample(n, generator)
        x[x[:, 3] > 0.5, 0], x[x[:, 3] > 0.5, 5], x[x[:, 7] < -0.8, 6] = [torch.nan] * 3
        return x

    def ordinal(n: int, generator: torch.Generator) -> torch.Tensor:
        x = plain.sample(n, generator)
        x[:, :4], x[:, 4:6] = torch.bucketize(x[:, :4].contiguous(), CUTS), x[:, 4:6] > 0.3
        return x

    items = SEMModule(TEXT, ordered=plain.observed[:6])
    known = dict(zip(plain.parameter_names, truth.tolist(), strict=True))
    cuts = [*CUTS.tolist() * 4, 0.3, 0.3]
    with_cuts = torch.tensor([*(known.get(name, 0.0) for name in items.parameter_names), *cuts])
    return {
        "means": Design(SEMModule(GROWTH), growth.theta.detach(), growth.sample),
        "groups": Design(
            SEMModule(TEXT, **equal),
            groups.theta.detach(),
            two_groups,
            lambda n: {"group": (torch.arange(n) >= 2 * n // 5).long()},
        ),
        "missing, two-stage": Design(
            SEMModule(TEXT), truth, with_gaps, lambda n: {"missing": "two_stage"}
        ),
        "missing, listwise": Design(SEMModule(TEXT), truth, with_gaps),
        "ordered": Design(items, with_cuts, ordinal),
    }


def simulate(replications: int, sizes: tuple[int, ...] = (500, 1000)) -> pd.DataFrame:
    rows = []
    for name, design in _designs().items():
        for n in sizes:
            generator, errors, spreads, rejected = torch.Generator().manual_seed(n), [], [], 0
            for _ in range(replications):
                result = design.model.fit(design.draw(n, generator), **design.options(n))
                errors.append(result.theta - design.truth)
                spreads.append(result.se)
                rejected += result.test().pvalue < 0.05
            error = torch.stack(errors)
            coverage = (error.abs() <= 1.959964 * torch.stack(spreads)).double().mean(0)
            found = {
                "largest_bias": error.mean(0).abs().max(),
                "rmse": error.square().mean().sqrt(),
                "coverage": coverage.mean(),
                "least": coverage.min(),
                "most": coverage.max(),
                "rejection": rejected / replications,
            }
            rows.append({"design": name, "n": n, **{key: float(x) for key, x in found.items()}})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(simulate(int(sys.argv[1]) if sys.argv[1:] else 2000).round(3).to_string(index=False))
