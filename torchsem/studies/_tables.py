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
    """Of each column's flags, where `counted` is not NaN."""
    return flags.astype(float).where(counted.notna()).mean()


def _cell(experiment: Experiment, procedure: Procedure, found: Arrays) -> dict[str, pd.DataFrame]:
    """The tables of one procedure, distribution and sample size."""
    level, status = experiment.config.level, pd.Series(found["status"])
    failed = status.str.contains("not_converged|not_identified|invalid_data")
    fits = pd.DataFrame({"replication": status.index, "status": status, "failed": failed})
    fits = fits.assign(**{name: found[name] for name in MEASURES})
    kept = ~failed.to_numpy()
    estimates, se = (pd.DataFrame(found[name][kept]) for name in ("est", "se"))
    truth = experiment.truth
    errors = estimates - truth
    lower, upper = (pd.DataFrame(x[kept]) for x in experiment.limits(procedure, found))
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
    for block, own in parameters.groupby("block", sort=False):
        rmse = np.sqrt((errors[own.index] ** 2).mean(axis=1))
        means = {
            "squared_bias": (own.bias**2).mean(),
            "variance": own.variance.mean(),
            "coverage": own.coverage.mean(),
        }
        typical = {"rmse_95": rmse.quantile(0.95), "median_error": own.median_error.mean()}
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
    cells = {
        (distribution, n, procedure.name): _cell(
            experiment, procedure, {name: x[k] for name, x in arrays.items()}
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
