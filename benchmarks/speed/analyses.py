"""Whole analyses: from the model's text to the printed result."""

import time
from collections.abc import Iterator, Sequence

import pandas as pd
import torch

from benchmarks.tools import (
    as_frame,
    check,
    draw,
    factor_model,
    in_fresh_process,
    peak_bytes,
    timed,
)
from torchsem import SEMModule, SEMResult
from torchsem.datasets import PAPER_MODEL, holzinger_swineford

_FIML = {"estimator": "ml", "missing": "fiml"}
Rows = Iterator[tuple[str, float, str, float]]


def report() -> Rows:
    import semopy

    data = holzinger_swineford()

    def peer() -> float:
        model = semopy.Model(PAPER_MODEL)
        model.fit(data)
        model.inspect()
        return semopy.calc_stats(model).chi2.iloc[0]

    check("report", SEMModule(PAPER_MODEL).fit(data, estimator="ml").test().statistic, peer(), 0.01)
    own, seconds = timed(lambda: SEMModule(PAPER_MODEL).fit(data).summary(), peer)
    yield "report", own, "semopy", seconds


def _together(text: str, x: torch.Tensor, equal: Sequence[str] = ()) -> SEMResult:
    labels = torch.arange(len(x)).repeat_interleave(x.shape[1])
    model = SEMModule(text, groups=range(len(x)), group_equal=equal)
    return model.fit(x.flatten(0, 1), group=labels)


def groups() -> Rows:
    text, cov = factor_model(20, 4)
    x = draw(cov, 300, 400)

    def together() -> list[float]:
        return _together(text, x[:30]).estimates().est.tolist()

    def apart() -> list[float]:
        tables = (SEMModule(text, means=True).fit(rows).estimates() for rows in x[:30])
        return [value for table in tables for value in table.est.tolist()]

    check("groups", together(), apart(), 1e-4)
    own, seconds = timed(together, apart)
    yield "groups, 30", own, "the separate fits", seconds
    for name, equal in (("free", ()), ("tied", ("loadings", "intercepts"))):
        check(f"groups, {name}", _together(text, x, equal).implied_cov.mean(0), cov, 0.03)
        many, few = timed(
            *(
                lambda k=k, equal=equal: _together(text, x[:k], equal).estimates()
                for k in (300, 30)
            ),
            seconds=6,
        )
        yield f"groups, 300, {name}", many, "30 such groups", few


def _incomplete(p: int) -> tuple[str, torch.Tensor, pd.DataFrame]:
    text, cov = factor_model(p, p // 10)
    x = draw(cov, 1000)
    is_missing = torch.rand(x.shape, generator=torch.Generator().manual_seed(1)) < 0.1
    return text, cov, as_frame(x.masked_fill(is_missing, torch.nan))


def patterns() -> Rows:
    text, cov, data = _incomplete(60)
    matrices = cov.repeat(1000, 1, 1)
    check("patterns", SEMModule(text).fit(data, **_FIML).implied_cov, cov, 0.2)
    own, unit = timed(
        lambda: SEMModule(text).fit(data, **_FIML).summary(), lambda: torch.linalg.inv(matrices)
    )
    yield "patterns", own, "1,000 inversions", unit


def _wide_patterns() -> tuple[float, float, int]:
    text, cov, data = _incomplete(200)
    started = time.perf_counter()
    result = SEMModule(text).fit(data, **_FIML)
    fitted = time.perf_counter() - started
    result.summary()
    check("wide_patterns", result.implied_cov, cov, 0.2)
    check("wide_patterns, robust RMSEA", result.fit_indices()["rmsea_robust"], 0, 0.03)
    return time.perf_counter() - started, fitted, peak_bytes()


def wide_patterns() -> Rows:
    whole, fitted, peak = in_fresh_process(_wide_patterns)
    print(f"wide_patterns: the process peaks at {peak / 2**30:.2f} GiB", flush=True)
    yield "wide_patterns, to summary()", whole, "its fit with errors", fitted


def modification() -> Rows:
    text, cov = factor_model(100, 10)
    data = as_frame(draw(cov, 1000))
    # Under a true model each index is χ² on 1 df.
    check("modification", SEMModule(text).fit(data).modification_indices().mi.mean(), 1, 0.1)
    own, unit = timed(
        lambda: SEMModule(text).fit(data).modification_indices(), lambda: SEMModule(text).fit(data)
    )
    yield "medium, modification indices", own, "the fit alone", unit
