"""Coverage of fits by likelihood and of `impute`, and the error of `log_prob`'s integrals.

python -m benchmarks.accuracy.likelihoods varying|impute|integrals [replications]
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special

from benchmarks.tools import factor_model
from conformance.recovery import varying as populations
from torchsem import SEMError, SEMModule, impute, pool

Figures = dict[str, Any]
_VARYING = [
    ("individual times", (), 50),
    ("individual times", (), 300),
    ("moderators", (), 150),
    ("moderators", (), 600),
    ("random slopes", (), 200),
    ("random slopes", (), 1000),
    ("classes", (), 100),
    ("classes", (), 500),
    ("classes", ("ordered items",), 500),
]
_OPERATORS = {"~~": "variances"}  # Their intervals are the least accurate.


def varying(count: int) -> Iterator[Figures]:
    """The oracle's populations, at realistic sizes. A missing interval does not cover."""
    for family, features, rows in _VARYING:
        found = []
        for seed in range(count):
            case = populations.draw(family, features, seed, rows)
            case.fit.update({"starts": 10} if family == "classes" else {})
            try:
                found.append(populations.errors(case))
            except SEMError:
                continue
        errors = pd.concat(found, axis=1).dropna(axis=1, how="all")
        covers = (errors.abs() <= special.ndtri(0.975)).mean(axis=1)
        kinds = covers.groupby(lambda key: _OPERATORS.get(key[1], "others")).mean()
        cell = {"model": " with ".join((family, *features)), "rows": rows}
        yield cell | {"failed": 1 - errors.shape[1] / count, **kinds, "least": covers.min()}


def _imputed_coverage(rng: np.random.Generator, n: int, is_ordered: bool) -> Figures:
    """Three of six items lose a third of their values, where x1 is high."""
    text, cov = factor_model(6, 2)
    x = rng.multivariate_normal(np.zeros(6), cov.numpy(), n)
    is_lost = rng.random((n, 3)) < 0.1 + 0.47 * (x[:, :1] > 0)
    x = np.digitize(x, [-1, 0, 0.8]).astype(float) if is_ordered else x
    x[:, [1, 3, 4]] = np.where(is_lost, np.nan, x[:, [1, 3, 4]])
    tables = np.stack(impute(x, 20, int(rng.integers(2**31)), ordered=is_ordered))
    model = SEMModule(text, ordered=is_ordered, means=True)
    rows = pool(model.fit_batch(tables, estimator="dwls" if is_ordered else "ml")).estimates()
    rows = rows.set_index(["lhs", "op", "rhs"])
    location = ("x2", "|", "t2") if is_ordered else ("x2", "~1", "")
    truths = {"loading": (("f1", "=~", "x2"), 0.65), "correlation": (("f1", "~~", "f2"), 0.3)}
    truths |= {"mean or threshold": (location, 0.0)}
    return {
        name: rows.ci_lower[key] <= truth <= rows.ci_upper[key]
        for name, (key, truth) in truths.items()
    }


def imputations(count: int) -> Iterator[Figures]:
    for n, is_ordered in ((100, False), (400, False), (400, True)):
        found = []
        for seed in range(count):
            try:
                found.append(_imputed_coverage(np.random.default_rng(seed), n, is_ordered))
            except SEMError:
                continue
        cell = {"rows": n, "ordered": is_ordered, "failed": 1 - len(found) / count}
        yield cell | pd.DataFrame(found).mean().to_dict()


def integrals(count: int) -> Iterator[Figures]:
    """Five binary items for each independent factor, so that single integrals give the truth."""
    rng, slopes = np.random.default_rng(0), np.linspace(0.8, 2.4, 5)
    nodes, weights = special.roots_hermitenorm(101)
    for factors in (1, 2, 3, 4, 5, 7, 10):
        chances = special.expit(rng.normal(size=(2000, factors, 1)) * slopes)
        answers = rng.random(chances.shape) < chances
        signs = 2 * answers[:count, ..., None] - 1
        given_nodes = special.expit(signs * slopes[:, None] * nodes).prod(2)
        exact = np.log(given_nodes @ weights / weights.sum()).sum(1)
        lines = [
            f"f{k} =~ {slope}*x{k}_{j}; f{k} ~~ 1*f{k}; x{k}_{j} | 0*t1"
            for k in range(factors)
            for j, slope in enumerate(slopes)
        ]
        model = SEMModule("\n".join(lines), link="logit", orthogonal=True, dtype=torch.float64)
        x = torch.tensor(answers.reshape(2000, -1) * 1.0)
        model.fit(x[:50], se=None)  # Nothing is free, and the fit only learns the categories.
        errors = model.log_prob(x[:count]).detach().numpy() - exact
        yield {
            "factors": factors,
            "mean": errors.mean(),
            "root mean square": (errors**2).mean() ** 0.5,
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    study = {"varying": varying, "impute": imputations, "integrals": integrals}[sys.argv[1]]
    table = pd.DataFrame(study(int(sys.argv[2]) if sys.argv[2:] else 200))
    print(table.to_string(index=False, float_format="{:.3g}".format))
