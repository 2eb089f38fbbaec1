"""Wide fits: a real network's features, which no model fits and whose covariance is singular."""

import functools
import time
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.features import image_features, like_features, text_features
from benchmarks.speed.analyses import Rows
from benchmarks.tools import check, in_fresh_process, peak_bytes, timed
from torchsem import ModelSpec, SEMModule

_FITTED_ROWS, _FEW_ROWS, _FACTORS, _BLOCKS = 2000, 100, (5, 20, 50), 15
_MEMORY_LIMIT = 4 * 2**30


def _networks() -> dict[str, Tensor]:
    return {"images": image_features()[0], "text": text_features()[0]}


def _blocks(x: Tensor) -> ModelSpec:
    """Each feature measures one of 15 correlated factors: that of its largest varimax loading."""
    model = SEMModule(ModelSpec.exploratory(x.shape[1], _BLOCKS, "varimax"))
    largest = model.fit(x, estimator="ml").loadings("all").abs().to_numpy().argmax(1)
    return ModelSpec.from_masks(torch.eye(_BLOCKS)[largest])


def _bw(name: str, describe: Callable[[], ModelSpec], x: Tensor) -> Rows:
    """The time includes describing the model and building it."""
    model = SEMModule(describe(), dtype=torch.float64)
    result, loss = model.fit(x), model.loss(x)
    check(f"{name}, converged", result.converged, 1, 0)
    check(name, loss / result.loss, 1, 1e-7)
    slope = torch.autograd.grad(loss, model.raw_loadings)[0]
    check(f"{name}, gradient", slope / x.std(), 0, 1e-4)
    cov = x.double().T.cov()
    own, unit = timed(lambda: SEMModule(describe()).fit(x), lambda: torch.linalg.eigh(cov))
    yield name, own, "one eigh", unit


def features_bw() -> Rows:
    for network, features in _networks().items():
        x = features[:_FITTED_ROWS]
        for count in _FACTORS:
            describe = functools.partial(ModelSpec.exploratory, x.shape[1], count)
            yield from _bw(f"{network}, BW, {count} factors", describe, x)
    x = image_features()[0][:_FITTED_ROWS]
    blocks = _blocks(x)
    yield from _bw(f"images, BW, {_BLOCKS} blocks", lambda: blocks, x)


def _ml(name: str, x: Tensor, count: int) -> Rows:
    from sklearn.decomposition import FactorAnalysis

    model, rows = SEMModule(ModelSpec.exploratory(x.shape[1], count)), x.numpy()
    check(f"{name}, converged", model.fit(x, estimator="ml").converged, 1, 0)
    lead = float(model.log_prob(x).detach().mean()) - FactorAnalysis(count).fit(rows).score(rows)
    check(f"{name}, likelihood below the peer's", min(lead, 0), 0, 0)
    fit, whole = timed(
        lambda: model.fit(x, estimator="ml"),
        lambda: SEMModule(ModelSpec.exploratory(x.shape[1], count)).fit(x, estimator="ml"),
    )
    # Not by turns: each library's threads spin for a while, which slows the other's.
    (peer,) = timed(lambda: FactorAnalysis(count).fit(rows))
    yield name, fit, "FactorAnalysis", peer
    yield "  with building the model", whole, "FactorAnalysis", peer


def features_ml() -> Rows:
    for network, features in _networks().items():
        for n in (_FITTED_ROWS, _FEW_ROWS):
            for count in _FACTORS:
                yield from _ml(f"{network}, ML, n {n}, {count} factors", features[:n], count)


def _largest_fit(estimator: str) -> tuple[float, int, float]:
    warnings.simplefilter("ignore")
    x, started = like_features(10_000, 4096, causes=64), time.perf_counter()
    model = SEMModule(ModelSpec.exploratory(4096, 64))
    result = model.fit(x, estimator=estimator)
    seconds = time.perf_counter() - started
    check(f"4,096 variables, {estimator}, converged", result.converged, 1, 0)
    check("4,096 variables, scores", model.scores(x[:100]).isfinite().all(), 1, 0)
    peak, started = peak_bytes(), time.perf_counter()
    torch.linalg.eigh(result.sample_cov)
    return seconds, peak, time.perf_counter() - started


def features_4096() -> Rows:
    for estimator in ("ml", "bw"):
        seconds, peak, unit = in_fresh_process(_largest_fit, estimator)
        print(f"p = 4,096, {estimator}: the process peaks at {peak / 2**30:.2f} GiB", flush=True)
        check("4,096 variables, memory", max(peak - _MEMORY_LIMIT, 0), 0, 0)
        yield f"p = 4,096, {estimator}, 64 factors", seconds, "one eigh", unit
