"""Bootstraps of real data that the models misfit, against `bootstrapLavaan` on all the cores.

The data are the first 600 rows of ten `bfi` items, from R's psych package. Both programs give only
estimates. Our time includes the first fit and the standard errors; lavaan's does not.
"""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from benchmarks.tools import ESTIMATES_ONLY, around_r, bfi, check
from torchsem import SEMModule

RESAMPLES = 1000
# lavaan draws half as many, or these, and its time is scaled up. They still take it seconds, so
# starting its workers hardly counts.
PEER_RESAMPLES = {"ordered, DWLS": 200, "constraint": 30, "exploratory": 200}
MEDIATION = "N1 ~ a*C4\nN3 ~ b*N1 + C4\nindirect := a*b"
ITEMS = [f"{trait}{k}" for trait in "CN" for k in range(1, 6)]
TWO = "c =~ C1 + a*C2 + b*C3 + C4 + C5\nn =~ N1 + N2 + N3 + N4 + N5"
EXPLORATORY = 'efa("e")*f + efa("e")*g =~ ' + " + ".join(ITEMS)
_ML = {"estimator": "ml"}


def jobs() -> dict[str, tuple[str, pd.DataFrame, dict[str, Any], dict[str, Any], dict[str, Any]]]:
    """Each has its text and data, the arguments of the module and of its fit, and lavaan's."""
    gaps, complete = bfi()[ITEMS].head(600), bfi()[ITEMS].dropna().head(600)
    unit = {"identification": "variance"}
    return {
        "complete, ML": (TWO, complete, unit, _ML, {}),
        "complete, BW": (TWO, complete, unit, {}, {}),
        "FIML": (TWO, gaps, unit, _ML | {"missing": "fiml"}, {"missing": "ml"}),
        "two-stage BW": (TWO, gaps, unit, {"missing": "two_stage"}, {"missing": "ml"}),
        "mediation, FIML": (
            MEDIATION,
            gaps[["N1", "C4", "N3"]],
            {"observed": ["N1", "C4", "N3"]},
            _ML | {"missing": "fiml"},
            {"missing": "ml", "fixed.x": False},
        ),
        "ordered, DWLS": (
            TWO,
            complete,
            unit | {"ordered": True},
            {"estimator": "dwls"},
            {"ordered": True},
        ),
        "constraint": (TWO + "\na*b == 0.4", complete, unit, _ML, {}),
        "exploratory": (EXPLORATORY, complete, {}, _ML, {}),
    }


def bootstraps() -> Iterator[tuple[str, float, str, float]]:
    for name, (text, data, build, fit, options) in jobs().items():

        def own(text=text, data=data, build=build, fit=fit) -> Any:
            return SEMModule(text, **build).fit(data, se="bootstrap", bootstrap=RESAMPLES, **fit)

        options = ESTIMATES_ONLY | options
        count = PEER_RESAMPLES.get(name, RESAMPLES // 2)
        ours, seconds, implied = around_r(
            own, "bootstrapLavaan", text, data, options=options, resamples=count
        )
        result = own()
        check(f"bootstraps, {name}", result.bootstrap_failures, 0, 0.02 * RESAMPLES)
        if "BW" not in name:
            check(f"bootstraps, {name}", result.implied_cov, implied, 1e-3)
        yield f"bootstrap, {name}", ours, "bootstrapLavaan", seconds * RESAMPLES / count
