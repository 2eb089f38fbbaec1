"""Coverage, the test's size and the indices of the default fit, in ordinary designs.

python -m benchmarks.accuracy.calibration_map [replications [kind ...]]

The model is true: three factors that correlate 0.3, with loadings from 0.5 to 0.8. Coverage is
that of the worst kind of standardised estimate: loadings, uniquenesses or correlations. "Noted" is
the share of summaries that advise `debias=True`, and "advised" the coverage for a user who follows
them. "Poor" is the share of robust indices beyond the usual limits, and "unexplained" counts those
for which the summary does not say that they are noise. A cell near a limit may be on either side of
it by chance, so it gets four times the samples, and is judged on all of them.
"""

import contextlib
import itertools
import multiprocessing
import sys
import warnings
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

from benchmarks.tools import factor_model
from torchsem import SEMError, SEMModule

KINDS = ("continuous", "five-point", "binary", "gaps", "clusters")
ITEMS, ROWS = (9, 18, 30), (100, 300, 1000)
CUTS = {"five-point": (-1.3, -0.5, 0.4, 1.2), "binary": (0.25,)}
MISSING, CLUSTERS, WITHIN_CLUSTERS = 0.2, 30, 0.8
LEAST_COVERAGE, SIZES = 0.92, (0.025, 0.08)
CLEAR_COVERAGE, CLEAR_SIZES, FURTHER = 0.925, (0.03, 0.07), 4
REFUSALS = 5  # A cell whose first samples are all refused is left.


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


def _replication(
    model: SEMModule, x: torch.Tensor, options: Any, truth: pd.Series
) -> dict[str, Any]:
    result = model.fit(x, **options)
    notes, indices = " ".join(result.summary().split()), result.fit_indices()
    is_noted, pvalue = "debias=True" in notes, result.test().pvalue
    is_poor = indices["rmsea_robust"] > 0.06 or indices["cfi_robust"] < 0.95
    return {
        "size": pvalue < 0.05 if pvalue >= 0 else None,
        "noted": is_noted,
        "poor": is_poor,
        "unexplained": is_poor and "robust indices look" not in notes,
        **_coverage(result, truth, " plain"),
        **_coverage(
            model.fit(x, debias=True, **options) if is_noted else result, truth, " advised"
        ),
    }


def _judged(found: list[dict[str, Any]]) -> dict[str, Any]:
    table = pd.DataFrame(found, columns=None if found else ["size", "noted", "poor", "unexplained"])
    means = table.astype(float).mean()
    row = {name: means.filter(like=f" {name}").min() for name in ("plain", "advised")}
    row |= means[["noted", "size", "poor", "unexplained"]].to_dict()
    passes = {
        "coverage": row["advised"] >= LEAST_COVERAGE,
        "size": SIZES[0] <= row["size"] <= SIZES[1],
    }
    fails = " ".join(name for name, is_met in passes.items() if not is_met)
    return {"tested": table["size"].count(), **row, "fails": fails}


def _is_clear(row: dict[str, Any]) -> bool:
    return row["advised"] >= CLEAR_COVERAGE and CLEAR_SIZES[0] <= row["size"] <= CLEAR_SIZES[1]


def cell(design: tuple[str, int, int, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    kind, p, n, replications = design
    text, cov = factor_model(p, 3)
    exact = SEMModule(text).fit(cov=cov, n=n, se=None).estimates("all")
    truth = exact.set_index(["lhs", "op", "rhs"]).est.rename("truth")
    model, root, found = SEMModule(text, ordered=kind in CUTS), torch.linalg.cholesky(cov), []
    for seed in range(FURTHER * replications):
        with contextlib.suppress(SEMError):  # `tested` shows how many were left.
            found.append(_replication(model, *_sample(kind, root, n, seed), truth))
        samples = seed + 1
        if samples == REFUSALS and not found:
            return {"kind": kind, "items": p, "n": n, "samples": samples, "fails": "refused"}
        if samples == replications and _is_clear(_judged(found)):
            break
    return {"kind": kind, "items": p, "n": n, "samples": samples, **_judged(found)}


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    cells = [(*each, count) for each in itertools.product(sys.argv[2:] or KINDS, ITEMS, ROWS)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = list(tqdm(pool.imap(cell, cells), total=len(cells), disable=None))
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3f}".format))
