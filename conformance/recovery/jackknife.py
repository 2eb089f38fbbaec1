"""`python -m conformance.recovery.jackknife`: the jackknife for weights, levels and interactions.

As in `conformance.jackknife`, the data are repeated many times, and one copy of a unit is added or
taken away. Here a unit is a cluster, and the data are the first clusters of a population's rows.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
import torch

from conformance.jackknife import COPIES, MORE_COPIES, TOLERANCE
from conformance.recovery.checks import is_meaningful, model_text, options
from conformance.recovery.populations import CLUSTER_SIZE, PAIRS, Population, draw
from torchsem import SEMModule, SEMResult, SEMWarning

CHECKED = ("weights", "two levels", "interaction")
# In each group. Two levels need more, or a variance at level 2 ends on its bound.
CLUSTERS, CLUSTERS_FOR_TWO_LEVELS = 40, 150
_SOLVER_TOLERANCE = 1e-9
_CONSTANT = 1e-6  # A smaller standard error is the refits' own error, for a constant.


def _misfitted_rows(population: Population, clusters: int) -> pd.DataFrame:
    table = population.tables[0]
    rows = table[table.cluster - table.groupby("group").cluster.transform("min") < clusters]
    if not population.has("ordered items"):  # The model has no such cross-loading.
        rows = rows.assign(x3=rows.x3 + 0.15 * rows.x4.fillna(0))
    is_left_out = np.arange(len(rows)) % (2 * CLUSTER_SIZE) < 3  # Clusters then differ in size.
    return rows[~is_left_out]


def _is_interior(result: SEMResult) -> bool:
    return result.is_regular and not any(x in result.status for x in ("boundary", "improper"))


def largest_error(
    population: Population, estimator: str, clusters: int = CLUSTERS, copies: int = COPIES
) -> float | None:
    """Of a `huber_white` error, as a share of the jackknife's. None if a fit is not interior."""
    rows, (build, fit) = _misfitted_rows(population, clusters), options(population, estimator)
    model = SEMModule(model_text(population), dtype=torch.float64, **build)
    fit |= {"cluster": "cluster", "tolerance": _SOLVER_TOLERANCE}
    span = rows.cluster.max() + 1
    repeated = pd.concat([rows.assign(cluster=rows.cluster + k * span) for k in range(copies)])
    result = model.fit(repeated, se="huber_white", **fit)
    if not _is_interior(result):
        return None

    def refit(data: pd.DataFrame) -> torch.Tensor:
        other = model.fit(data, se=None, warm_start=True, **fit)
        return other.theta if _is_interior(other) else other.theta * torch.nan

    slopes, groups = [], []
    for label, unit in rows.groupby("cluster"):
        added = refit(pd.concat([repeated, unit.assign(cluster=-1)]))
        slopes.append((added - refit(repeated[repeated.cluster != label])).numpy() / 2)
        groups.append(unit.group.iloc[0])
    # As in lavaan, only a likelihood's groups vary in size.
    strata = np.zeros(len(groups)) if estimator == "ml" else np.array(groups)
    by_unit = pd.DataFrame(slopes)
    by_unit -= by_unit.groupby(strata).transform("mean")
    expected = np.sqrt(copies * np.square(by_unit.to_numpy()).sum(0))
    if not np.isfinite(expected).all():
        return None
    varies = expected > _CONSTANT
    return float(np.abs(result.se.numpy()[varies] / expected[varies] - 1).max())


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m conformance.recovery.jackknife")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the pairs with a feature of this name")
    given, errors = parser.parse_args(arguments), []
    warnings.simplefilter("ignore", SEMWarning)
    for pair in (pair for pair in PAIRS if given.only in ("", *pair)):
        population = draw(pair, given.seed)
        if not (population.has(*CHECKED) and is_meaningful(population)):
            continue
        # With a design, DWLS takes its weights as known, and says so.
        for estimator in ("bw",) if population.has("ordered items") else ("bw", "ml"):
            clusters = CLUSTERS_FOR_TWO_LEVELS if population.has("two levels") else CLUSTERS
            error = largest_error(population, estimator, clusters)
            if error is not None and error >= TOLERANCE:  # It may be the differences' own error.
                error = largest_error(population, estimator, clusters, MORE_COPIES)
            verdict = "a fit is on a bound" if error is None else f"{error:.2%}"
            print(f"{' with '.join(pair)}, {estimator}: {verdict}", flush=True)
            errors += [] if error is None else [error]
    print(f"{sum(x < TOLERANCE for x in errors)} of {len(errors)} are within {TOLERANCE:.1%}.")
    return int(not errors or not all(x < TOLERANCE for x in errors))


if __name__ == "__main__":
    sys.exit(main())
