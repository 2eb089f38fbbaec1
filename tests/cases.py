"""The stored reference cases, and models that several test files use."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchsem import SEMModule
from torchsem.datasets import holzinger_swineford

HERE = Path(__file__).parent
ITEMS = [f"x{i}" for i in range(1, 10)]
THREE = "f1 =~ x1 + x2 + x3\nf2 =~ x4 + x5 + x6\nf3 =~ x7 + x8 + x9"
COVARIANCE_CASES = [
    "paper",
    "cfa",
    "cross_loading",
    "second_order",
    "mimic",
    "democracy",
    "mediation",
]


def read_data(name):
    return holzinger_swineford() if name == "holzinger.csv" else pd.read_csv(HERE / "data" / name)


@cache
def reference(name):
    return json.loads((HERE / "reference" / f"{name}.json").read_text())


def fit_case(name, estimator="bw", identification="marker", **options):
    case = reference(name)
    model = SEMModule(
        case["model"],
        identification=identification,
        groups=case["group_labels"],
        group_equal=case["group_equal"] or (),
        ordered=case["ordered"] or (),
        dtype=torch.float64,
    )
    options = {"missing": "fiml" if case["missing"] == "ml" else "listwise", **options}
    data = read_data(case["data"])
    if case["standardize"]:  # These answers treat the z-scores as data.
        data = z_scores(data[model.observed])
    return model, model.fit(data, estimator=estimator, group=case["group"], **options)


def z_scores(frame):
    return (frame - frame.mean()) / frame.std(ddof=0)


def key(lhs, op, rhs, group):
    if op == ":=":
        return (lhs, op)
    return (*(sorted((lhs, rhs)) if op == "~~" else (lhs, rhs)), op, group)


def by_key(table):
    return {key(row.lhs, row.op, row.rhs, row.group): row for row in table.itertuples()}


def row(table, text, group=1):
    lhs, op, *rhs = text.split()
    return by_key(table)[key(lhs, op, "".join(rhs), group)]


def largest_gaps(table, expected):
    """The largest differences in estimates and in standard errors from a stored table."""
    found = by_key(table)
    pairs = [(found[key(r["lhs"], r["op"], r["rhs"], r["group"])], r) for r in expected]
    gaps = torch.tensor([[a.est - b["est"], a.se - b["se"]] for a, b in pairs])
    return gaps.abs().amax(0).tolist()


def generator(seed):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=generator(seed))


def covariance(x):
    centred = x - x.mean(-2, keepdim=True)
    return centred.mT @ centred / x.shape[-2]


def factor_text(items, factors):
    """A simple structure with `items` indicators for each factor."""
    return "\n".join(
        f"f{k + 1} =~ " + " + ".join(f"x{k * items + j + 1}" for j in range(items))
        for k in range(factors)
    )


def factor_cov(items, factors, correlation=0.3):
    """Its covariance, with loadings from 0.5 to 0.8 and unit variances."""
    column = torch.linspace(0.5, 0.8, items, dtype=torch.float64)[:, None]
    loadings = torch.block_diag(*[column] * factors)
    phi = torch.full((factors, factors), correlation, dtype=torch.float64).fill_diagonal_(1)
    return (loadings @ phi @ loadings.T).fill_diagonal_(1)


def draw(cov, *shape, seed=0):
    return randn(*shape, len(cov), seed=seed) @ torch.linalg.cholesky(cov).T


def features(n, p, seed=0):
    """Like a network's: nonlinear in a few causes, so no model fits, and ending in LayerNorm."""
    hidden = (randn(n, 8, seed=seed) @ randn(8, 3 * p, seed=1) / 2 + randn(3 * p, seed=2)).relu()
    mixed = hidden @ randn(3 * p, p, seed=3) / p**0.5 + 0.2 * randn(n, p, seed=seed + 4)
    return torch.nn.functional.layer_norm(mixed, (p,)) * (0.3 * randn(p, seed=5)).exp()


def heavy_tailed(cov, *shape, df=6, seed=0):
    """Multivariate t with this covariance."""
    spread = (df - 2) / np.random.default_rng(seed).chisquare(df, (*shape, 1))
    return draw(cov, *shape, seed=seed) * torch.from_numpy(spread).sqrt()


def close(a, b, tolerance):
    a, b = (x.copy() if isinstance(x, np.ndarray) else x for x in (a, b))  # pandas' are read-only.
    a, b = (torch.as_tensor(x, dtype=torch.float64).detach() for x in (a, b))
    torch.testing.assert_close(a, b.expand_as(a), atol=tolerance, rtol=0)
