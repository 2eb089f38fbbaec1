"""Whole analyses: from the model's text to the printed result."""

from collections.abc import Iterator

import torch

from benchmarks.tools import as_frame, check, draw, factor_model, timed
from torchsem import SEMModule
from torchsem.datasets import PAPER_MODEL, holzinger_swineford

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


def groups(count: int = 30) -> Rows:
    text, cov = factor_model(20, 4)
    x, labels = draw(cov, count, 400), torch.arange(count).repeat_interleave(400)

    def together() -> list[float]:
        result = SEMModule(text, groups=range(count)).fit(x.flatten(0, 1), group=labels)
        return result.estimates().est.tolist()

    def apart() -> list[float]:
        tables = (SEMModule(text, means=True).fit(rows).estimates() for rows in x)
        return [value for table in tables for value in table.est.tolist()]

    check("groups", together(), apart(), 1e-4)
    own, seconds = timed(together, apart)
    yield f"groups, {count}", own, "the separate fits", seconds


def patterns() -> Rows:
    text, cov = factor_model(60, 6)
    x = draw(cov, 1000)
    is_missing = torch.rand(x.shape, generator=torch.Generator().manual_seed(1)) < 0.1
    data, matrices = as_frame(x.masked_fill(is_missing, torch.nan)), cov.repeat(1000, 1, 1)
    options = {"estimator": "ml", "missing": "fiml"}
    check("patterns", SEMModule(text).fit(data, **options).implied_cov, cov, 0.2)
    own, unit = timed(
        lambda: SEMModule(text).fit(data, **options).summary(), lambda: torch.linalg.inv(matrices)
    )
    yield "patterns", own, "1,000 inversions", unit
