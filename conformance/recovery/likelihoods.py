"""The oracle's checks of fits by the rows' likelihood, of auxiliary variables and of `impute`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

import torchsem
from conformance.recovery.checks import faults, model_text, options, parameters
from conformance.recovery.populations import IMPUTATIONS, ITEMS, Population


def _without_saturated_model(population: Population) -> list[str]:
    """x3 and x6 are never observed together."""
    table = population.tables[0].copy()
    table.loc[::2, "x3"] = table.loc[1::2, "x6"] = np.nan
    features = (*population.features, "missing values")
    return faults(replace(population, features=features, tables=[table]), "ml")


def _explained_by_an_outsider(population: Population) -> Population:
    """x2 and y are missing where a column outside the model is high. It is correlated with both."""
    table = population.tables[0].copy()
    z_scores = (table[["x2", "y"]] - table[["x2", "y"]].mean()) / table[["x2", "y"]].std()
    noise = np.random.default_rng(0).normal(size=(2, len(table)))
    table["outsider"] = z_scores.sum(axis=1) + noise[0]
    table.loc[table.outsider + noise[1] > 1, ["x2", "y"]] = np.nan
    return replace(population, features=(*population.features, "missing values"), tables=[table])


def _recovered(population: Population, method: str, estimator: str) -> list[str]:
    population = _explained_by_an_outsider(population)
    table, (build, fit) = population.tables[0], options(population, estimator)
    model = torchsem.SEMModule(model_text(population), **build)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchsem.SEMWarning)
        if method == "auxiliary":
            result = model.fit(table, auxiliary=["outsider"], **fit)
        else:
            columns = [*ITEMS, "y", "w", "outsider"]
            tables = torchsem.impute(table, IMPUTATIONS, columns=columns, group=fit.get("group"))
            result = torchsem.pool(model.fit(imputed, **fit) for imputed in tables)
        return list(parameters(population, result))


def checks(population: Population) -> dict[str, Callable[[], list[str]]]:
    """Those that apply to a population, by name."""
    if population.has("two levels", "interaction", "imputations"):
        return {}
    found: dict[str, Callable[[], list[str]]] = {}
    if population.has("ordered items"):
        found["mml"] = partial(faults, population, "mml")
    else:
        found["no saturated model"] = partial(_without_saturated_model, population)
    # With weights or earlier missing values, the outsider would not be normal given the others.
    if not population.has("weights", "missing values"):
        if not population.has("ordered items"):
            for estimator in ("bw", "ml"):
                found[f"auxiliary, {estimator}"] = partial(
                    _recovered, population, "auxiliary", estimator
                )
        if not population.has("clusters"):
            found["impute"] = partial(_recovered, population, "impute", "bw")
    return found
