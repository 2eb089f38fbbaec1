"""Two-level fits with their errors against lavaan's, and the time of a million rows."""

import numpy as np

from benchmarks.analyses import Rows
from benchmarks.extensions import ITEMS, TWO_LEVELS, nested_rows
from benchmarks.tools import around_r, check, timed
from torchsem import SEMModule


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
