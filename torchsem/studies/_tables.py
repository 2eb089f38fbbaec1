"""A study's replications as tidy tables.

A fit has failed if it did not converge, is not identified, or could not use its data.
Boundary and improper solutions are counted apart, and stay in the other tables.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchsem.studies._fitter import MEASURES, Arrays, Fitter
from torchsem.studies._replicate import Experiment

TABLES = ("summary", "blocks", "parameters", "fits")


def _share(flags: pd.DataFrame, counted: pd.DataFrame) -> pd.Series:
    """The share of true `flags` in each column, among the rows where `counted` is not NaN."""
    return flags.astype(float).where(counted.notna()).mean()


def _has_failed(results: Arrays) -> pd.Series:
    return pd.Series(results["status"]).str.contains("not_converged|not_identified|invalid_data")


def _errors(results: Arrays) -> pd.DataFrame:
    """The estimates less their true values, with a row for each replication that did not fail."""
    return pd.DataFrame(results["est"] - results["truth"])[~_has_failed(results)]


def _relative_rmse(errors: pd.DataFrame, reference: pd.DataFrame) -> dict[str, float]:
    """The ratio of two procedures' root mean squared errors, with its Monte Carlo standard error.

    Only estimates that both procedures have count. The standard error is by the delta method, and
    allows for their having fitted the same data sets.
    """
    squares = (errors**2 + 0 * reference).mean(axis=1).dropna()
    reference_squares = (reference**2 + 0 * errors).mean(axis=1).dropna()
    if not (squares.mean() > 0 and reference_squares.mean() > 0):
        return {"relative_rmse": np.nan, "relative_rmse_se": np.nan}
    ratio = np.sqrt(squares.mean() / reference_squares.mean())
    influence = squares / squares.mean() - reference_squares / reference_squares.mean()
    return {"relative_rmse": ratio, "relative_rmse_se": ratio / 2 * influence.sem()}


def _cell(
    experiment: Experiment, fitter: Fitter, results: Arrays, reference: Arrays
) -> dict[str, pd.DataFrame]:
    """The tables of one procedure, distribution and sample size.

    `reference` holds the first procedure's results on the same data sets.
    """
    level = experiment.config.level
    status = pd.Series(results["status"])
    failed = _has_failed(results)
    fits = pd.DataFrame({"replication": status.index, "status": status, "failed": failed})
    fits = fits.assign(**{name: results[name] for name in MEASURES})
    kept = ~failed.to_numpy()
    estimates, se = (pd.DataFrame(results[name])[kept] for name in ("est", "se"))
    errors = _errors(results)
    reference_errors = _errors(reference)
    lower, upper = (pd.DataFrame(limit)[kept] for limit in fitter.limits(results))
    is_random = results["truth"].ndim == 2  # Each replication has true values of its own.
    truth = results["truth"][kept] if is_random else results["truth"]
    parameters = pd.DataFrame(
        {
            "parameter": experiment.quantities.names,
            "block": experiment.quantities.blocks,
            "truth": results["truth"].mean(0) if is_random else truth,
            "count": estimates.count(),
            "bias": errors.mean(),
            "variance": (errors if is_random else estimates).var(ddof=0),
            "mean_se": se.mean(),
            # An interval that could not be computed neither covers nor counts.
            "coverage": _share((lower <= truth) & (upper >= truth), errors + se),
            "power": _share((lower > 0) | (upper < 0), estimates + se),
            "median_error": errors.abs().median(),
        }
    )
    blocks = []
    for block, block_rows in parameters.groupby("block", sort=False):
        block_errors = errors[block_rows.index]
        mean_squares = (block_errors**2).mean(axis=1)
        rmse = np.sqrt(mean_squares)
        means = {
            "squared_bias": (block_rows.bias**2).mean(),
            "variance": block_rows.variance.mean(),
            "coverage": block_rows.coverage.mean(),
        }
        typical = {"rmse_95": rmse.quantile(0.95), "median_error": block_rows.median_error.mean()}
        accuracy = {
            "rmse": np.sqrt(mean_squares.mean()),
            **_relative_rmse(block_errors, reference_errors[block_rows.index]),
        }
        blocks.append({"block": block, **means, **typical, **accuracy})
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
    truth = experiment.quantities.truth(experiment.population)  # unless the arrays have their own
    cells = {}
    for (distribution, n), arrays in results.items():
        by_procedure = [
            {"truth": truth, **{name: values[k] for name, values in arrays.items()}}
            for k in range(len(experiment.fitters))
        ]
        for fitter, own_results in zip(experiment.fitters, by_procedure, strict=True):
            cells[distribution, n, fitter.procedure.name] = _cell(
                experiment, fitter, own_results, by_procedure[0]
            )
    keys = ["distribution", "n", "procedure"]
    joined = {
        name: pd.concat({key: cell[name] for key, cell in cells.items()}, names=keys)
        for name in TABLES
    }
    return {name: table.reset_index(keys).reset_index(drop=True) for name, table in joined.items()}
