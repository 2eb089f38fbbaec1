"""Two-level fits and bootstraps against lavaan's, and the time of a million rows."""

import time

import numpy as np
import pandas as pd

from benchmarks.accuracy.extensions import ITEMS, TWO_LEVELS, nested_rows
from benchmarks.speed.analyses import Rows
from benchmarks.tools import ESTIMATES_ONLY, around_r, check, in_fresh_process, peak_bytes, timed
from torchsem import SEMModule, SEMResult

RESAMPLES = 200
ITEMS_PER_FACTOR = 10


def levels() -> Rows:
    rng = np.random.default_rng(0)
    complete = nested_rows(rng, 200, 0.2)
    gaps = complete.assign(**complete[ITEMS[:3]].mask(rng.random((len(complete), 3)) < 0.15))
    jobs = {
        "2,000 rows": (complete, "listwise"),
        "20,000 rows": (nested_rows(rng, 2000, 0.2), "listwise"),
        "with gaps": (gaps, "fiml"),
    }
    for name, (data, missing) in jobs.items():

        def own(data=data, missing=missing):
            result = SEMModule(TWO_LEVELS).fit(
                data, cluster="cluster", estimator="ml", missing=missing
            )
            result.estimates()
            return result

        options = {"cluster": "cluster", "missing": missing}
        ours, seconds, implied = around_r(own, "lavaan", TWO_LEVELS, data, options=options)
        check(f"levels, {name}", own().implied_cov[: len(ITEMS), : len(ITEMS)], implied, 1e-3)
        yield f"two levels, {name}", ours, "lavaan", seconds
    yield from _resamples(complete)
    small, large = (nested_rows(rng, count, 0.2) for count in (10_000, 100_000))
    for estimator in ("bw", "ml"):
        tenth, whole = timed(
            *(
                lambda x=x, e=estimator: SEMModule(TWO_LEVELS).fit(
                    x, cluster="cluster", estimator=e
                )
                for x in (small, large)
            )
        )
        yield f"two levels, 1e6 rows, {estimator}", whole, "a tenth of the rows", tenth


def _resamples(data: pd.DataFrame) -> Rows:
    """lavaan cannot resample clusters, so its users refit. That time is for estimates alone."""
    for estimator in ("ml", "bw"):

        def own(estimator: str = estimator) -> SEMResult:
            return SEMModule(TWO_LEVELS).fit(
                data, cluster="cluster", estimator=estimator, se="bootstrap", bootstrap=RESAMPLES
            )

        options = {"cluster": "cluster"} | ESTIMATES_ONLY
        ours, seconds, _ = around_r(own, "lavaan", TWO_LEVELS, data, options=options)
        check("levels, resamples", own().bootstrap_failures, 0, 0)
        yield f"two levels, a resample, {estimator}", ours / RESAMPLES, "a refit by lavaan", seconds


def _wide_problem(p: int) -> tuple[str, pd.DataFrame]:
    """200 clusters of 5 to 15 rows, with the same factors at both levels."""
    rng, factors = np.random.default_rng(0), p // ITEMS_PER_FACTOR
    cluster = np.arange(200).repeat(rng.integers(5, 16, 200))
    scores = (
        rng.normal(size=(len(cluster), factors)) + 0.5 * rng.normal(size=(200, factors))[cluster]
    )
    unique = 0.7 * rng.normal(size=(len(cluster), p)) + 0.3 * rng.normal(size=(200, p))[cluster]
    data = pd.DataFrame(0.7 * scores.repeat(ITEMS_PER_FACTOR, 1) + unique).add_prefix("x")
    blocks = np.split(data.columns.to_numpy(), factors)
    lines = "\n".join(f"f{k} =~ " + " + ".join(names) for k, names in enumerate(blocks))
    return f"level: 1\n{lines}\nlevel: 2\n{lines}", data.assign(cluster=cluster)


def _wide_fit(text: str, data: pd.DataFrame) -> SEMResult:
    result = SEMModule(text, bounds=False).fit(data, cluster="cluster", estimator="ml")
    result.estimates()
    return result


def _time_and_peak(p: int) -> tuple[float, int]:
    problem, started = _wide_problem(p), time.perf_counter()
    _wide_fit(*problem)
    return time.perf_counter() - started, peak_bytes()


def wide_levels() -> Rows:
    for p in (60, 100):
        seconds, peak = in_fresh_process(_time_and_peak, p)
        print(f"two levels, {p} variables: {seconds:.1f} s, {peak / 2**30:.2f} GiB", flush=True)
    text, data = _wide_problem(60)
    ours, seconds, implied = around_r(
        lambda: _wide_fit(text, data), "lavaan", text, data, options={"cluster": "cluster"}
    )
    if implied is not None:
        check("wide levels", _wide_fit(text, data).implied_cov[:60, :60], implied, 1e-3)
    yield "two levels, 60 variables", ours, "lavaan" + ", stopped at" * (implied is None), seconds
