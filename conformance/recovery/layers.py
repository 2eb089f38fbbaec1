"""With two levels or an interaction: other estimators, `loss`, `solve`, `sample` and slopes."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchsem
from conformance.recovery.checks import MOST_ERRORS, faults, model_text, options, parameters
from conformance.recovery.populations import CLUSTER_SIZE, ROWS, Population
from torchsem import SEMModule

# The loss and `solve` take complete, unweighted rows, and cannot keep constraints.
_NOT_FOR_TRAINING = ("missing values", "weights", "nonlinear constraint", "exploratory")
_MOST_STEPS = 600  # Of L-BFGS on the loss.


class Frobenius(torchsem.Discrepancy):
    """An estimator that torchsem does not have."""

    def loss(self, sample: torchsem.Moments, implied: torchsem.Moments) -> torch.Tensor:
        cov, mean = sample.minus(implied)
        value = cov.square().sum((-2, -1))
        return value if mean is None else value + mean.square().sum(-1)


def _model_and_labels(population: Population) -> tuple[SEMModule, dict[str, Any]]:
    """The model, and the `group` and `cluster` that a batch of its rows needs."""
    build, fit = options(population, "bw")
    model = SEMModule(model_text(population), dtype=torch.float64, **build)
    labels = {"group": fit.get("group")}
    return model, labels | ({"cluster": "cluster"} if population.has("two levels") else {})


def _with_w_centred(population: Population) -> pd.DataFrame:
    """The rows as they would be if w had a mean of 0, so that y keeps its true intercept."""
    table = population.tables[0]
    slopes = dict(zip("ab", (group.slopes[2] for group in population.groups), strict=False))
    mean = table.w.mean()
    return table.assign(w=table.w - mean, y=table.y - mean * table.group.map(slopes))


def _contradictions(population: Population, model: SEMModule, what: str) -> Iterator[str]:
    """Hold a fit to the truth, and the module's θ to that fit, each by its standard errors."""
    theta = model.theta.detach()
    result = model.fit(population.tables[0], **options(population, "bw")[1])
    yield from parameters(population, result)
    distances = ((theta - result.theta).abs() / result.se).nan_to_num()
    if not distances.max() < MOST_ERRORS:
        name = model.parameter_names[int(distances.argmax())]
        yield f"{what} leaves {name} {float(distances.max()):.1f} standard errors from the fit"


def solved(population: Population) -> Iterator[str]:
    model, labels = _model_and_labels(population)
    table = population.tables[0]
    sizes = table.groupby("group").size().tolist() if labels["group"] else None
    model.set_theta(model.solve(*model.moments_of(table, **labels), n=sizes))
    yield from _contradictions(population, model, "solve")


def trained(population: Population) -> Iterator[str]:
    """Start from the estimates of another estimator, moved by a tenth, and minimise the loss."""
    model, labels = _model_and_labels(population)
    table = _with_w_centred(population)  # Far from 0, it is too ill-conditioned for plain L-BFGS.
    population = replace(population, tables=[table])
    model.fit(table, **options(population, "ml")[1])
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(1.1)
    optimiser = torch.optim.LBFGS(
        model.parameters(), max_iter=_MOST_STEPS, line_search_fn="strong_wolfe"
    )
    x = torch.tensor(table[model.columns].to_numpy())
    labels = {name: column and table[column].to_numpy() for name, column in labels.items()}

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        loss = model.loss(x, **labels)
        loss.backward()
        return loss

    optimiser.step(closure)
    yield from _contradictions(population, model, "Training")


def sampled(population: Population, seed: int = 0) -> Iterator[str]:
    """A fit to rows that a fitted model draws must find that model's effects and loadings again."""
    model, labels = _model_and_labels(population)
    fit = options(population, "bw")[1]
    first = model.fit(population.tables[0], **fit).estimates()
    clusters = np.arange(ROWS) // CLUSTER_SIZE
    arguments = {"cluster": clusters} if "cluster" in labels else {}
    rows = model.sample(ROWS, torch.Generator().manual_seed(seed), **arguments)
    table = pd.DataFrame(rows.reshape(-1, rows.shape[-1]).numpy(), columns=model.columns)
    table = table.assign(group=np.array(["a", "b"])[table.index // ROWS], weight=1.0)
    second = model.fit(table.assign(cluster=table.index // CLUSTER_SIZE), **fit).estimates()
    for row in second[(second.est - first.est).abs() > MOST_ERRORS * second.se + 1e-6].itertuples():
        truth = first.est[row.Index]
        yield f"In new rows {row.lhs} {row.op} {row.rhs} is {row.est:.3f}, not {truth:.3f}"


def cross_level_slopes(population: Population) -> Iterator[str]:
    """y gains 0.1 w v, where v is a cluster's own value. The slope on w is then linear in v."""
    table, build = _with_w_centred(population), options(population, "bw")[0]
    v = np.random.default_rng(0).normal(3, 2, table.cluster.max() + 1)[table.cluster]
    table = table.assign(v=v, y=table.y + 0.1 * table.w * v)
    text = model_text(population).replace("\nlevel: 2", "\ny ~ w:v\nlevel: 2\ny ~ v")
    result = SEMModule(text, **build).fit(table, **options(population, "bw")[1])
    for row in result.simple_slopes("w", "v", values=[-1, 6]).itertuples():
        truth = population.groups[row.group - 1].slopes[2] + 0.1 * row.value
        if not abs(row.est - truth) < MOST_ERRORS * row.se < 0.2:
            yield f"The slope at v = {row.value:g} is {row.est:.3f}, and the truth is {truth:.3f}"


def _listed(check: Callable[[Population], Iterator[str]], population: Population) -> list[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchsem.SEMWarning)
        try:
            return list(check(population))
        except torchsem.SEMError as error:
            return [f"torchsem raised {error!r}"]


def checks(population: Population) -> dict[str, Callable[[], list[str]]]:
    """Each check that applies to the population, by name. It returns what contradicts the truth."""
    estimators = {"uls": "uls", "gls": "gls", "dwls": "dwls", "a class": Frobenius}
    by_name = {name: partial(faults, population, x) for name, x in estimators.items()}
    generators = {"sample": sampled}
    shares_origins = population.has("interaction") and len(population.groups) > 1
    if not (population.has(*_NOT_FOR_TRAINING) or shares_origins):
        generators |= {"solve": solved, "loss": trained}
    if population.has("two levels"):
        generators["simple slopes"] = cross_level_slopes
    return by_name | {name: partial(_listed, x, population) for name, x in generators.items()}
