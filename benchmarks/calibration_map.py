"""Coverage, the test's size and the indices of the default fit, in ordinary designs.

python -m benchmarks.calibration_map [replications]

The model is true: three factors that correlate 0.3, with loadings from 0.5 to 0.8. Coverage is
that of the worst kind of standardised estimate: loadings, uniquenesses or correlations. "Noted" is
the share of summaries that advise `debias=True`. "Poor" is that of robust indices beyond the usual
limits, and "unexplained" counts those for which the summary does not say that they are noise.
"""

import itertools
import multiprocessing
import sys
import warnings
from typing import Any

import pandas as pd
import torch

from benchmarks.tools import factor_model
from torchsem import SEMError, SEMModule

KINDS = ("continuous", "five-point", "binary", "gaps", "clusters")
ITEMS, ROWS = (9, 18, 30), (100, 300, 1000)
CUTS = {"five-point": (-1.3, -0.5, 0.4, 1.2), "binary": (0.25,)}
MISSING, CLUSTERS, WITHIN_CLUSTERS = 0.2, 30, 0.8
LEAST_COVERAGE, SIZES, MOSTLY = 0.92, (0.025, 0.08), 0.8


def _sample(
    kind: str, root: torch.Tensor, n: int, seed: int
) -> tuple[torch.Tensor, dict[str, Any]]:
    generator = torch.Generator().manual_seed(seed)
    x, shared = torch.randn(2, n, len(root), generator=generator, dtype=root.dtype) @ root.T
    if kind in CUTS:
        return torch.bucketize(x, x.new_tensor(CUTS[kind])).double(), {}
    if kind == "gaps":
        is_missing = torch.rand(x.shape, generator=generator) < MISSING
        return x.masked_fill(is_missing, torch.nan), {"missing": "two_stage"}
    if kind == "clusters":
        cluster = torch.arange(n) % CLUSTERS
        x = WITHIN_CLUSTERS**0.5 * x + (1 - WITHIN_CLUSTERS) ** 0.5 * shared[cluster]
        return x, {"cluster": cluster}
    return x, {}


def _coverage(result: Any, truth: pd.Series, suffix: str) -> dict[str, float]:
    table = result.estimates("all").set_index(["lhs", "op", "rhs"]).join(truth, how="inner")
    table = table[table.se > 0].reset_index()
    covers = (table.ci_lower <= table.truth) & (table.truth <= table.ci_upper)
    by_kind = covers.groupby(table.op.mask(table.lhs == table.rhs, "variances")).mean()
    return by_kind.add_suffix(suffix).to_dict()


def cell(kind: str, p: int, n: int, replications: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    text, cov = factor_model(p, 3)
    exact = SEMModule(text).fit(cov=cov, n=n, se=None).estimates("all")
    truth = exact.set_index(["lhs", "op", "rhs"]).est.rename("truth")
    model, root, found = SEMModule(text, ordered=kind in CUTS), torch.linalg.cholesky(cov), []
    for seed in range(replications):
        x, options = _sample(kind, root, n, seed)
        try:
            result, debiased = (model.fit(x, debias=flag, **options) for flag in (False, True))
        except SEMError:
            continue
        indices, notes, pvalue = (
            result.fit_indices(),
            " ".join(result.summary().split()),
            result.test().pvalue,
        )
        is_poor = indices["rmsea_robust"] > 0.06 or indices["cfi_robust"] < 0.95
        shares = {"size": pvalue < 0.05 if pvalue >= 0 else None, "noted": "debias=True" in notes}
        shares |= {"poor": is_poor, "unexplained": is_poor and "robust indices look" not in notes}
        found.append(
            shares | _coverage(result, truth, " plain") | _coverage(debiased, truth, " debiased")
        )
    table = pd.DataFrame(found, columns=None if found else ["size", "noted", "poor", "unexplained"])
    means = table.astype(float).mean()
    row = {"kind": kind, "items": p, "n": n, "tested": table["size"].count()}
    row |= {name: means.filter(like=f" {name}").min() for name in ("plain", "debiased")}
    row |= means[["noted", "size", "poor", "unexplained"]].to_dict()
    is_remedied = row["noted"] >= MOSTLY and row["debiased"] >= LEAST_COVERAGE
    covers = row["plain"] >= LEAST_COVERAGE or is_remedied
    return row | {
        "fails": "coverage " * (not covers) + "size" * (not SIZES[0] <= row["size"] <= SIZES[1])
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    cells = [(*each, count) for each in itertools.product(KINDS, ITEMS, ROWS)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = pool.starmap(cell, cells, chunksize=1)
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3f}".format))
