"""Fit a population's data as a user would, and list what contradicts the truth."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import torchsem
from conformance.recovery.populations import FACTOR_OF, ITEMS, Population
from torchsem import SEMModule

# A run makes about 20,000 checks. These limits give it a false alarm about once in twenty runs.
MOST_ERRORS, LEAST_PVALUE = 5.0, 1e-5
_LARGEST_ERROR = 0.25  # With 4,000 rows, a larger standard error means that nothing was learned.
_SAME_MOMENTS = 1e-4  # A module holds its parameters in float32.
_GOOD_CFI, _GOOD_RMSEA = 0.99, 0.025
_SCORE_BIAS = 0.15  # In the factor's units: the difference of the groups' mean scores.


def model_text(population: Population, extra: str = "") -> str:
    measurement = "f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6"
    if population.has("exploratory"):
        measurement = f'efa("block")*f + efa("block")*g =~ {" + ".join(ITEMS)}'
    labels = ["", "", ""]
    constraints = []
    if population.has("nonlinear constraint"):
        suffixes = "a" if "regressions" in population.shared else "ab"[: len(population.groups)]
        for k in range(3):
            each = [f"b{k}{suffixes[g % len(suffixes)]}" for g in range(len(population.groups))]
            labels[k] = f"c({', '.join(each)})*"
        constraints = [f"b2{x} == -b0{x} * b1{x}" for x in suffixes]
        if population.has("exploratory", "ordered items"):  # The factors have other units.
            ratio = f"{_constrained_ratio(population):.12f}"
            constraints = [f"b2a^2 == {ratio}"]
    product = " + f:g" if population.has("interaction") else ""
    text = f"{measurement}\ny ~ {labels[0]}f + {labels[1]}g + {labels[2]}w{product}\n{extra}"
    if population.has("two levels"):
        text = f"level: 1\n{text}\nlevel: 2\nf =~ x1 + x2 + x3\ng =~ x4 + x5 + x6\ny ~ f + g"
    return "\n".join([text, *constraints])


def _constrained_ratio(population: Population) -> float:
    return population.groups[0].slopes[2] ** 2


def _shared(population: Population) -> list[str]:
    """Ordered items have thresholds in place of intercepts, and no residual variances."""
    words = list(population.shared)
    if population.has("ordered items") and "intercepts" in words:
        return [*words, "thresholds"]
    return words


def is_meaningful(population: Population) -> bool:
    """Whether the population's equalities hold on the scales that the model gives its variables."""
    if population.has("ordered items") and "loadings" in population.shared:
        return "intercepts" in population.shared  # Only equal thresholds link the items' units.
    return True


def options(population: Population, estimator: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `SEMModule` and of `fit`."""
    is_ordinal = population.has("ordered items")
    build = {
        "identification": "marker",
        "bounds": not population.has("no bounds"),
        "ordered": ITEMS if is_ordinal else (),
        "means": True if population.has("means") else None,
    }
    fit: dict[str, Any] = {"estimator": "dwls" if is_ordinal and estimator == "ml" else estimator}
    if len(population.groups) > 1:
        build |= {"groups": ["a", "b"], "group_equal": _shared(population)}
        fit["group"] = "group"
    if population.has("missing values"):
        by_moments = "pairwise" if is_ordinal else "two_stage"
        fit["missing"] = "fiml" if fit["estimator"] in ("ml", "mml") else by_moments
    fit |= {"weights": "weight"} if population.has("weights") else {}
    fit |= {"cluster": "cluster"} if population.has("clusters", "two levels") else {}
    return build, fit


def _fitted(population: Population, estimator: str, extra: str = "") -> tuple[Any, SEMModule]:
    build, fit = options(population, estimator)
    model = SEMModule(model_text(population, extra), **build)
    results = [model.fit(table, **fit) for table in population.tables]
    return (torchsem.pool(results) if len(results) > 1 else results[0]), model


def _far(what: str, rows: pd.DataFrame, truth: float) -> Iterator[str]:
    (row,) = rows.itertuples()
    if not (abs(row.est - truth) <= MOST_ERRORS * row.se + 1e-9 and row.se < _LARGEST_ERROR):
        yield f"{what} is {row.est:.3f} ({row.se:.3f}), and the truth is {truth:.3f}"


def _rows(table: pd.DataFrame, lhs: str, op: str, rhs: str, group: int, level: int = 1) -> Any:
    chosen = (table.lhs == lhs) & (table.op == op) & (table.rhs == rhs) & (table.group == group + 1)
    return table[chosen & (table.get("level", level) == level)]


def parameters(population: Population, result: Any) -> Iterator[str]:
    raw, standardised = result.estimates(), result.estimates("all")
    has_raw_units = not population.has("ordered items", "exploratory")
    for g, group in enumerate(population.groups):
        yield from _far(f"y ~ w [{g}]", _rows(raw, "y", "~", "w", g), group.slopes[2])
        variances = group.factor_cov.diagonal().repeat(3)
        shares = group.residuals / group.item_deviations**2
        for k, item in enumerate(ITEMS):
            rows = _rows(standardised, item, "~~", item, g)
            yield from _far(f"The unique share of {item} [{g}]", rows, shares[k])
            if not population.has("exploratory"):
                truth = group.loadings[k] * variances[k] ** 0.5 / group.item_deviations[k]
                rows = _rows(standardised, FACTOR_OF[item], "=~", item, g)
                yield from _far(f"The standardised loading of {item} [{g}]", rows, truth)
        if not population.has("exploratory"):
            rows = _rows(standardised, "f", "~~", "g", g)
            yield from _far(f"f ~~ g [{g}]", rows, group.factor_correlation)
        for k, name in enumerate("fg" if has_raw_units else ""):
            yield from _far(f"y ~ {name} [{g}]", _rows(raw, "y", "~", name, g), group.slopes[k])
            if "intercepts" in population.shared:
                rows = _rows(raw, name, "~1", "", g, 2 if population.has("two levels") else 1)
                yield from _far(f"The mean of {name} [{g}]", rows, group.factor_means[k])
        if population.has("interaction"):
            yield from _far(f"y ~ f:g [{g}]", _rows(raw, "y", "~", "f:g", g), group.slopes[3])


def _derived(population: Population, result: Any) -> Iterator[str]:
    """Simple slopes and effects."""
    for g, group in enumerate(population.groups):
        effects = result.effects()
        rows = effects[(effects.lhs == "y") & (effects.rhs == "w") & (effects.group == g + 1)]
        yield from _far(f"The total effect of w [{g}]", rows.tail(1), group.slopes[2])
        if population.has("interaction"):
            slopes = result.simple_slopes("f", "g", at=[1])
            at = group.factor_means[1] + group.factor_cov[1, 1] ** 0.5
            truth = group.slopes[0] + group.slopes[3] * at
            yield from _far(f"The simple slope [{g}]", slopes[slopes.group == g + 1], truth)


def _rejected(what: str, pvalue: float) -> Iterator[str]:
    if not pvalue > LEAST_PVALUE:
        yield f"{what} rejects the truth, with p = {pvalue:.2g}"


def _tests(population: Population, result: Any, estimator: str) -> Iterator[str]:
    if all(note.code != "no_test_of_fit" for note in result.diagnostics):
        yield from _rejected("The test of fit", result.test().pvalue)
        indices = result.fit_indices()
        if not (indices["cfi_robust"] > _GOOD_CFI and indices["rmsea_robust"] < _GOOD_RMSEA):
            yield f"CFI is {indices['cfi_robust']:.3f} and RMSEA {indices['rmsea_robust']:.3f}"
    wider = _fitted(population, estimator, "x2 ~ w" if estimator == "mml" else "x2 ~~ y")[0]
    yield from _rejected("compare", torchsem.compare(result, wider).pvalue)


def _scores(population: Population, model: SEMModule, fit: dict[str, Any]) -> Iterator[str]:
    """They follow the true factors, and with equal intercepts so do the groups' differences."""
    table = population.tables[-1]
    arguments = {"group": fit.get("group")}
    arguments |= {"cluster": "cluster"} if population.has("two levels") else {}
    scores = model.scores(table, **arguments)[["f", "g"]].to_numpy()
    for label in table.group.unique():
        own = (table.group == label).to_numpy()
        correlations = np.corrcoef(scores[own].T, population.factors[own].T)[:2, 2:]
        if not np.abs(correlations).max(0).min() > 0.75:
            yield f"The scores correlate {correlations.round(2).tolist()} with the factors"
    has_units = not population.has("ordered items", "exploratory", "two levels")
    if "intercepts" in population.shared and has_units:
        errors = pd.DataFrame(scores - population.factors).groupby(table.group).mean()
        if not errors.diff().iloc[-1].abs().max() < _SCORE_BIAS:
            yield f"The groups' mean scores are off by {errors.round(2).to_numpy().tolist()}"


def _module(population: Population, result: Any, model: SEMModule) -> Iterator[str]:
    """The module keeps the estimates of its last fit."""
    fitted, own = getattr(result, "results", [result])[-1].implied_cov, model().detach()
    units = (fitted.diagonal(0, -2, -1) / own.diagonal(0, -2, -1)).sqrt()
    if population.has("ordered items"):  # The result gives each item a variance of 1 in all groups.
        own = own * units.unsqueeze(-1) * units.unsqueeze(-2)
    if not (gap := float((own - fitted).abs().max() / fitted.max())) < _SAME_MOMENTS:
        yield f"The module's covariance is {gap:.2g} from the result's"


def _invariance(population: Population, estimator: str) -> Iterator[str]:
    build, fit = options(population, estimator)
    text, table = model_text(population), population.tables[0]
    found = torchsem.measurement_invariance(
        text, table, fit.pop("group"), ordered=build["ordered"], bounds=build["bounds"], **fit
    )
    for step in found.table.itertuples():
        if step.model in ("thresholds", "metric", "scalar"):
            yield from _rejected(f"The {step.model} step of invariance", step.diff_pvalue)


def faults(population: Population, estimator: Any) -> list[str]:
    """`estimator` is as in `fit`. For ordered items DWLS takes the place of "ml"."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchsem.SEMWarning)
        found: list[str] = []
        try:
            result, model = _fitted(population, estimator)
            if not result.is_regular:
                return [f"The status is {result.status}"]
            found += parameters(population, result)
            found += _module(population, result, model)
            found += _derived(population, result)
            found += _tests(population, result, estimator)
            found += _scores(population, model, options(population, estimator)[1])
            if population.has("equal intercepts") and not population.has("imputations"):
                found += _invariance(population, estimator)
        except torchsem.SEMError as error:
            found.append(f"torchsem raised {error!r}")
    return found
