"""The level and power of the default tests, in equal and unequal units, beside robust ML's.

python -m benchmarks.accuracy.calibration [replications]
"""

import itertools
import sys
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.tools import factor_model
from torchsem import SEMModule, compare
from torchsem.studies import run_study

SIZES = (100, 300, 1000)
SHAPES = ((9, 3), (16, 4))  # items and factors
DISTRIBUTIONS = ["normal", {"name": "t", "df": 6}]
PROCEDURES = [
    {"name": "BW", "estimator": "bw", "se": None},
    {"name": "BW scaled", "estimator": "bw", "se": None, "test": "scaled"},
    {"name": "ML", "estimator": "ml", "se": None, "test": "scaled"},
]


def _units(name: str, p: int, factors: int) -> np.ndarray:
    position, each = np.arange(p), p // factors
    chosen = {
        "equal": position < 0,
        "a factor": position >= p - each,
        "items": position % each == 0,
    }
    return np.where(chosen[name], 10.0, 1.0)


def _population(p: int, factors: int, units: np.ndarray, left_out: float) -> str:
    """Loadings from 0.5 to 0.8, factor correlations of 0.3, and two residual covariances."""
    each = p // factors
    loadings = np.tile(np.linspace(0.5, 0.8, each), factors)
    lines = [f"f{a + 1} ~~ 0.3*f{b + 1}" for a, b in itertools.combinations(range(factors), 2)]
    for j, (loading, unit) in enumerate(zip(loadings, units, strict=True)):
        lines.append(f"f{j // each + 1} =~ {loading * unit}*x{j + 1}")
        lines.append(f"x{j + 1} ~~ {(1 - loading**2) * unit**2}*x{j + 1}")
    for a, b in ((0, each), (1, each + 1)):
        lines.append(f"x{a + 1} ~~ {left_out * units[a] * units[b]}*x{b + 1}")
    return "\n".join(lines)


def _pvalues(shape: tuple[int, int], units: str, n: int, left_out: float, count: int) -> Any:
    config = {
        "population": _population(*shape, _units(units, *shape), left_out),
        "model": factor_model(*shape)[0],
        "sample_sizes": n,
        "replications": count,
        "distribution": DISTRIBUTIONS,
        "procedures": PROCEDURES,
        "figures": [],
    }
    with tempfile.TemporaryDirectory() as folder:
        study = run_study(config, folder, progress=False)
    assert study is not None
    return study.fits.dropna(subset="pvalue").groupby(["distribution", "procedure"]).pvalue


def tests_of_fit(count: int) -> Iterator[dict[str, Any]]:
    """`at_level` is the power when each test rejects exactly 5% of the true models."""
    for shape, units, n in itertools.product(SHAPES, ("equal", "a factor", "items"), SIZES):
        true = _pvalues(shape, units, n, 0.0, count)
        wrong = _pvalues(shape, units, n, 0.15 * (300 / n) ** 0.5, count // 2)
        for key, pvalues in true:
            other = wrong.get_group(key)
            yield {
                "p": shape[0],
                "units": units,
                "n": n,
                "distribution": key[0],
                "procedure": key[1],
                "level": (pvalues < 0.05).mean(),
                "power": (other < 0.05).mean(),
                "at_level": (other < pvalues.quantile(0.05)).mean(),
            }


def restrictions(count: int) -> Iterator[dict[str, Any]]:
    """True metric invariance in two groups, with one factor's items times 10."""
    text, cov = factor_model(9, 3)
    root = torch.linalg.cholesky(cov).T * torch.from_numpy(_units("a factor", 9, 3))
    free, tied = (SEMModule(text, groups=[0, 1], group_equal=x) for x in ((), "loadings"))
    for n, df in itertools.product(SIZES, (None, 6)):
        rng, group = np.random.default_rng(n), torch.arange(2 * n) % 2
        found: dict[str, list[float]] = {"compare": [], "score tests": [], "indices": []}
        for _ in range(count):
            spread = np.sqrt((df - 2) / rng.chisquare(df, (2 * n, 1))) if df else 1
            x = torch.from_numpy(rng.standard_normal((2 * n, 9)) * spread) @ root
            a, b = (model.fit(x, group=group, se=None) for model in (free, tied))
            if a.converged and b.converged and "not_identified" not in a.status + b.status:
                found["compare"].append(compare(a, b).pvalue)
                found["score tests"] += list(b.score_tests().pvalue)
                found["indices"] += list(b.modification_indices().pvalue)
        levels = {name: np.mean(np.array(values) < 0.05) for name, values in found.items()}
        yield {"n a group": n, "distribution": f"t({df})" if df else "normal", **levels}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replications = int(sys.argv[1]) if sys.argv[1:] else 4000
    table = pd.DataFrame(tests_of_fit(replications))
    wide = table.pivot(index=["p", "units", "n", "distribution"], columns="procedure")
    print(wide.round(3).to_string(), flush=True)
    print(pd.DataFrame(restrictions(replications // 4)).round(3).to_string(index=False))
