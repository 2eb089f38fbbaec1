"""Coverage and size with ordinal groups, weights, clusters and constraints.

python -m benchmarks.accuracy.designs [samples] [design ...]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from torchsem import SEMModule, SEMWarning

ITEMS = [f"y{k}" for k in range(1, 9)]
LOADINGS = np.array([0.6, 0.7, 0.8, 0.7] * 2)
CORRELATION, LATER_MEAN, THRESHOLDS = 0.4, 0.3, [-0.8, 0.0, 0.8]
BETWEEN_CLUSTERS = 0.3  # the share of every variance
TEXT = "f =~ a*y1 + b*y2 + c*y3 + y4\ng =~ d*y5 + e*y6 + y7 + y8"
Design = tuple[str, dict[str, Any], pd.DataFrame, dict[str, Any]]  # text, module, data, fit


def rows(rng: Generator, n: int, mean: float = 0.0) -> np.ndarray:
    factors = rng.multivariate_normal([mean, mean], [[1, CORRELATION], [CORRELATION, 1]], n)
    return factors.repeat(4, 1) * LOADINGS + rng.normal(size=(n, 8)) * np.sqrt(1 - LOADINGS**2)


def clustered(rng: Generator, count: int = 100, size: int = 5) -> pd.DataFrame:
    shared, own = rows(rng, count).repeat(size, 0), rows(rng, count * size)
    values = BETWEEN_CLUSTERS**0.5 * shared + (1 - BETWEEN_CLUSTERS) ** 0.5 * own
    return pd.DataFrame(values, columns=ITEMS).assign(school=np.arange(count).repeat(size))


def ordinal_groups(rng: Generator) -> Design:
    values = np.searchsorted(THRESHOLDS, np.vstack([rows(rng, 300), rows(rng, 300, LATER_MEAN)]))
    data = pd.DataFrame(values, columns=ITEMS).assign(half=np.arange(2).repeat(300))
    build = {"ordered": True, "groups": [0, 1], "group_equal": ["loadings", "thresholds"]}
    return "f =~ y1 + y2 + y3 + y4\ng =~ y5 + y6 + y7 + y8", build, data, {"group": "half"}


def weights(rng: Generator) -> Design:
    """About 500 rows. Those with high y1 + y5 are up to five times as likely to be drawn."""
    values = rows(rng, 830)
    chance = 0.2 + 0.8 * expit(values[:, 0] + values[:, 4])
    data = pd.DataFrame(values, columns=ITEMS).assign(w=1 / chance)
    return TEXT, {}, data[rng.random(len(data)) < chance], {"weights": "w"}


def clusters(rng: Generator) -> Design:
    return TEXT, {}, clustered(rng), {"cluster": "school"}


def ordinal_clusters(rng: Generator) -> Design:
    """Every other item is ordered."""
    data = clustered(rng)
    data[ITEMS[::2]] = np.searchsorted(THRESHOLDS, data[ITEMS[::2]])
    return TEXT, {"ordered": ITEMS[::2]}, data, {"cluster": "school"}


def constraints(rng: Generator) -> Design:
    text = TEXT + "\na + c == 2*b\na*b == d*e\nc > 0.2"
    return text, {}, pd.DataFrame(rows(rng, 300), columns=ITEMS), {}


DESIGNS = (ordinal_groups, weights, clusters, ordinal_clusters, constraints)


def truth(lhs: str, op: str, rhs: str) -> tuple[str, float]:
    """A parameter's block, and its value in the population."""
    if op == "=~":
        return "loadings", LOADINGS[ITEMS.index(rhs)]
    if op == "|":
        return "thresholds", THRESHOLDS[int(rhs[1:]) - 1]
    if lhs not in ITEMS:
        return "factors", LATER_MEAN if op == "~1" else 1 if lhs == rhs else CORRELATION
    return "items", {"~*~": 1, "~1": 0, "~~": 1 - LOADINGS[ITEMS.index(lhs)] ** 2}[op]


def simulate(design: Callable[[Generator], Design], estimator: str, samples: int) -> str:
    covered: dict[str, list[bool]] = {}
    rejected, rng = [], np.random.default_rng(16)
    for _ in range(samples):
        text, build, data, fit = design(rng)
        result = SEMModule(text, identification="variance", **build).fit(
            data, estimator=estimator, **fit
        )
        if not result.is_regular:
            continue
        rejected.append(result.test().pvalue < 0.05)
        for row in result.estimates().query("se > 0").itertuples():
            block, value = truth(row.lhs, row.op, row.rhs)
            covered.setdefault(block, []).append(row.ci_lower <= value <= row.ci_upper)
    shown = "  ".join(f"{block} {100 * np.mean(x):.1f}" for block, x in covered.items())
    return f"{shown}  size {100 * np.mean(rejected):.1f}  failed {samples - len(rejected)}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", SEMWarning)
    count, *names = sys.argv[1:] or ["1000"]
    for each in DESIGNS:
        for name in ("bw", "bw_scaled") if each.__name__ in names or not names else ():
            print(f"{each.__name__}, {name}:", simulate(each, name, int(count)), flush=True)
