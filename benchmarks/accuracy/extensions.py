"""Coverage, the test's size and failures for two levels, latent interactions and gaps.

python -m benchmarks.accuracy.extensions levels|interactions|imputations|gaps [replications]
"""

import itertools
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.tools import factor_model
from torchsem import SEMError, SEMModule, compare, pool

Figures = dict[str, float]
LOADINGS = np.array([0.8, 0.8, 0.7, 0.7, 0.6, 0.6])
ITEMS = [f"y{k}" for k in range(1, 7)]
TWO_LEVELS = "level: 1\nfw =~ {0}\nlevel: 2\nfb =~ {0}".format(" + ".join(ITEMS))
PRODUCT = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; h =~ x7 + x8 + x9; h ~ f + g + f:g"
EFFECT, MISSING = 0.25, 0.25


def nested_rows(rng: np.random.Generator, clusters: int, icc: float) -> pd.DataFrame:
    """Clusters of 5 to 15 rows. Each level has one factor, with the same standardised loadings."""

    def part(count: int) -> np.ndarray:
        unique = rng.normal(size=(count, len(ITEMS))) * np.sqrt(1 - LOADINGS**2)
        return np.outer(rng.normal(size=count), LOADINGS) + unique

    cluster = np.arange(clusters).repeat(rng.integers(5, 16, clusters))
    values = (1 - icc) ** 0.5 * part(len(cluster)) + icc**0.5 * part(clusters)[cluster]
    return pd.DataFrame(values, columns=ITEMS).assign(cluster=cluster)


def _covers(rows: pd.DataFrame, truth: Any) -> float:
    return float(((rows.ci_lower <= truth) & (truth <= rows.ci_upper)).mean())


def levels(rng: np.random.Generator, clusters: int, icc: float, estimator: str) -> Figures:
    """Of the loadings. Plain ML has no bounds, as in lavaan."""
    model, data = SEMModule(TWO_LEVELS, bounds=estimator != "ml"), nested_rows(rng, clusters, icc)
    result = model.fit(data, cluster="cluster", estimator=estimator.removeprefix("bounded "))
    if not result.is_regular:
        return {"failed": 1}
    table = result.estimates().query("op == '=~'")
    within, between = (table[table.level == level] for level in (1, 2))
    truth = icc**0.5 * LOADINGS * np.sign(between.est.sum())
    return {
        "failed": 0,
        "boundary or improper": result.status != "converged",
        "singular": any("singular" in note for note in result.notes),
        "coverage within": _covers(within, (1 - icc) ** 0.5 * LOADINGS),
        "coverage between": _covers(between, truth),
        "error between": float((between.est - truth).abs().mean() / icc**0.5),
        "size": result.test().pvalue < 0.05,
    }


def interactions(rng: np.random.Generator, n: int, shape: str, estimator: str) -> Figures:
    a, b, c = rng.normal(size=(3, n)) if shape == "normal" else (rng.gamma(4, size=(3, n)) - 4) / 2
    f, g = a, 0.3 * a + 0.91**0.5 * b
    factors = np.c_[f, g, 0.4 * f + 0.3 * g + EFFECT * f * g + 0.7 * c].repeat(3, 1)
    data = 3 + factors * np.tile([1, 0.9, 0.8], 3) + 0.6 * rng.normal(size=(n, 9))
    result = SEMModule(PRODUCT, identification="marker").fit(data, estimator=estimator)
    row = result.estimates().query("rhs == 'f:g'")
    figures = {"estimate": row.est.item(), "coverage": _covers(row, EFFECT)}
    return {"failed": not result.is_regular, **figures, "size": result.test().pvalue < 0.05}


def imputations(rng: np.random.Generator, n: int, count: int, estimator: str) -> Figures:
    """Three of nine items lose values at random given x1. Each imputation is a posterior draw."""
    text, cov = factor_model(9, 3)
    x, incomplete = rng.multivariate_normal(np.zeros(9), cov.numpy(), n), [1, 4, 7]
    lost = rng.random(n) < 2 * MISSING * (x[:, 0] > 0)

    def imputed() -> np.ndarray:
        """The gaps are monotone, so a regression on the columns before gives exact draws."""
        filled, known = x.copy(), [k for k in range(9) if k not in incomplete]
        for column in incomplete:
            design = np.c_[np.ones(n), filled[:, known]]
            seen = design[~lost]
            slopes, (squares,), *_ = np.linalg.lstsq(seen, x[~lost, column], rcond=None)
            variance = squares / rng.chisquare(len(seen) - len(slopes))
            slopes = rng.multivariate_normal(slopes, variance * np.linalg.inv(seen.T @ seen))
            filled[lost, column] = design[lost] @ slopes + variance**0.5 * rng.normal(
                size=lost.sum()
            )
            known.append(column)
        return filled

    pooled = pool(
        SEMModule(text).fit_batch(np.stack([imputed() for _ in range(count)]), estimator=estimator)
    )
    rows = pooled.estimates().query("op == '=~'").iloc[incomplete]
    return {
        "failed": 0,
        "coverage": _covers(rows, 0.65),
        "fmi": rows.fmi.mean(),
        **{f"size of {name}": pooled.test(name).pvalue < 0.05 for name in ("d4", "d2")},
    }


def gaps(rng: np.random.Generator, mechanism: str, omitted: float, estimator: str) -> Figures:
    """18 items on 200 rows. The model leaves out a residual covariance of x2 and x8.

    A quarter of the other items' values are lost: by chance, or only where x1 is above its mean.
    """
    text, cov = factor_model(18, 3)
    cov[1, 7] = cov[7, 1] = cov[1, 7] + omitted
    x = rng.multivariate_normal(np.zeros(18), cov.numpy(), 200)
    chance = MISSING if mechanism == "by chance" else 2 * MISSING * (x[:, :1] > 0)
    x[:, 1:][rng.random((200, 17)) < chance] = np.nan
    options = {"estimator": estimator, "missing": "fiml" if estimator == "ml" else "two_stage"}
    result, wider = (SEMModule(each).fit(x, **options) for each in (text, text + "\nx2 ~~ x8"))
    return {
        "failed": 0,
        "test rejects": result.test().pvalue < 0.05,
        "compare rejects": compare(result, wider).pvalue < 0.05,
    }


DESIGNS: dict[Callable[..., Figures], dict[str, tuple[Any, ...]]] = {
    levels: {
        "clusters": (20, 50, 200),
        "icc": (0.05, 0.2),
        "estimator": ("bw", "ml", "bounded ml"),
    },
    interactions: {"n": (200, 500), "shape": ("normal", "skewed")},
    imputations: {"n": (300,), "count": (5, 20)},
    gaps: {"mechanism": ("by chance", "given x1"), "omitted": (0.0, 0.3)},
}


def _replications(
    study: Callable[..., Figures], cell: dict[str, Any], count: int
) -> Iterator[Figures]:
    for seed in range(count):
        try:
            yield study(np.random.default_rng(seed), **cell)
        except SEMError:
            yield {"failed": 1}


def _cell(study: Callable[..., Figures], cell: dict[str, Any], count: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    return cell | pd.DataFrame(_replications(study, cell, count)).astype(float).mean().to_dict()


if __name__ == "__main__":
    study = {each.__name__: each for each in DESIGNS}[sys.argv[1]]
    design = {"estimator": ("bw", "ml")} | DESIGNS[study]
    count = int(sys.argv[2]) if sys.argv[2:] else 300
    cells = [dict(zip(design, x, strict=True)) for x in itertools.product(*design.values())]
    with multiprocessing.get_context("spawn").Pool() as workers:
        rows = workers.starmap(_cell, [(study, cell, count) for cell in cells], chunksize=1)
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3f}".format))
