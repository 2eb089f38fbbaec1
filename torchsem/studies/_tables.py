"""A study's replications as tidy tables.

A fit has failed if it did not converge, is not identified, or could not use its data.
Boundary and improper solutions are counted apart, and stay in the other tables.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchsem.studies._config import Procedure
from torchsem.studies._replicate import MEASURES, Arrays, Experiment

TABLES = ("summary", "blocks", "parameters", "fits")


def _share(flags: pd.DataFrame, counted: pd.DataFrame) -> pd.Series:
    """The share of true `flags` in each column, among the rows where `counted` is not NaN."""
    return flags.astype(float).where(counted.notna()).mean()


def _cell(experiment: Experiment, procedure: Procedure, results: Arrays) -> dict[str, pd.DataFrame]:
    """The tables of one procedure, distribution and sample size."""
    level = experiment.config.level
    status = pd.Series(results["status"])
    failed = status.str.contains("not_converged|not_identified|invalid_data")
    fits = pd.DataFrame({"replication": status.index, "status": status, "failed": failed})
    fits = fits.assign(**{name: results[name] for name in MEASURES})
    kept = ~failed.to_numpy()
    estimates, se = (pd.DataFrame(results[name][kept]) for name in ("est", "se"))
    truth = experiment.truth
    errors = estimates - truth
    lower, upper = (pd.DataFrame(limit[kept]) for limit in experiment.limits(procedure, results))
    parameters = pd.DataFrame(
        {
            "parameter": experiment.names,
            "block": experiment.blocks,
            "truth": truth,
            "count": estimates.count(),
            "bias": errors.mean(),
            "variance": estimates.var(ddof=0),
            "mean_se": se.mean(),
            # An interval that could not be computed neither covers nor counts.
            "coverage": _share((lower <= truth) & (upper >= truth), errors + se),
            "power": _share((lower > 0) | (upper < 0), estimates + se),
            "median_error": errors.abs().median(),
        }
    )
    blocks = []
    for block, block_rows in parameters.groupby("block", sort=False):
        rmse = np.sqrt((errors[block_rows.index] ** 2).mean(axis=1))
        means = {
            "squared_bias": (block_rows.bias**2).mean(),
            "variance": block_rows.variance.mean(),
            "coverage": block_rows.coverage.mean(),
        }
        typical = {"rmse_95": rmse.quantile(0.95), "median_error": block_rows.median_error.mean()}
        blocks.append({"block": block, **means, **typical})
    summary: dict[str, Any] = {"replications": len(fits), "failed": failed.mean()}
    summary |= {
        flag: (status.str.contains(flag) & ~failed).mean() for flag in ("boundary", "improper")
    }
    summary["rejection"] = (fits.pvalue.dropna() < 1 - level).mean()
    summary["median_condition"] = fits.condition[kept].dropna().median()
    return {
        "summary": pd.DataFrame([summary]),
        "blocks": pd.DataFrame(blocks),
        "parameters": parameters,
        "fits": fits,
    }


def tabulate(
    experiment: Experiment, results: Mapping[tuple[str, int], Arrays]
) -> dict[str, pd.DataFrame]:
    """Build each of `TABLES` from the arrays of every distribution and sample size."""
    cells = {
        (distribution, n, procedure.name): _cell(
            experiment, procedure, {name: values[k] for name, values in arrays.items()}
        )
        for (distribution, n), arrays in results.items()
        for k, procedure in enumerate(experiment.config.procedures)
    }
    keys = ["distribution", "n", "procedure"]
    joined = {
        name: pd.concat({key: cell[name] for key, cell in cells.items()}, names=keys)
        for name in TABLES
    }
    return {name: table.reset_index(keys).reset_index(drop=True) for name, table in joined.items()}
