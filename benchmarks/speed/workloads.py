"""Each workload yields (name, torchsem's seconds, peer, the peer's seconds), after checking."""

import compileall
import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import torch

from benchmarks.features import image_features
from benchmarks.speed.analyses import Rows, groups, modification, patterns, report, wide_patterns
from benchmarks.speed.bootstraps import bootstraps
from benchmarks.speed.exploratory import features_4096, features_bw, features_ml
from benchmarks.speed.incomplete_features import features_fiml
from benchmarks.speed.levels import levels, wide_levels
from benchmarks.speed.likelihoods import classes, items, random_slopes
from benchmarks.speed.probabilistic import moderation, wide
from benchmarks.speed.rows import two_batches
from benchmarks.speed.scaling import isolated
from benchmarks.speed.step import step, wide_step
from benchmarks.tools import (
    ESTIMATES_ONLY,
    around_r,
    as_frame,
    bfi,
    check,
    draw,
    factor_model,
    timed,
)
from torchsem import SEMModule, SEMResult, bw_squared, bw_squared_rows
from torchsem.datasets import PAPER_MODEL, holzinger_swineford
from torchsem.studies._config import Distribution, read_config
from torchsem.studies._population import Population


def paper_data() -> pd.DataFrame:
    raw = holzinger_swineford().filter(regex="^x")
    return (raw - raw.mean()) / raw.std(ddof=0)


def simulation_sample() -> tuple[str, torch.Tensor]:
    """Simulation 1's model, and 500 rows from its population."""
    config = read_config(Path(__file__).parents[2] / "configs" / "simulation1.yaml")
    rows = Population(config.population).draw(Distribution("normal"), 500, range(1), 0)
    return config.model, rows[0]


def _check_minimum(name: str, text: str, data: pd.DataFrame) -> None:
    """The training loss, a separate code path, must be flat at the fit."""
    model = SEMModule(text, dtype=torch.float64)
    result = model.fit(data, se=None)
    loss = model.loss(data)
    check(name, loss, result.loss, 1e-8)
    for gradient in torch.autograd.grad(loss, list(model.parameters())):
        check(name, gradient, 0, 1e-5)


def _against_r(name: str, text: str, data: pd.DataFrame, errors: bool) -> Rows:
    _check_minimum(name, text, data)
    ml = SEMModule(text).fit(data, estimator="ml", se=None).implied_cov
    peers = {
        "lavaan": ("lavaan", {"options": {"se": "robust.sem"} if errors else ESTIMATES_ONLY}),
        "lavaan, default errors": ("lavaan", {"options": {"se": "standard"}}),
        "OpenMx": ("OpenMx", {"errors": errors}),
    }
    for label, (peer, job) in peers.items():
        if label == "lavaan, default errors" and not errors:
            continue  # At this size it needs a weight matrix of 16 GB.
        own, seconds, implied = around_r(
            lambda: (
                SEMModule(text).fit(data).estimates()
                if errors
                else SEMModule(text).fit(data, se=None)
            ),
            peer,
            text,
            data,
            **job,
        )
        if implied is not None:
            check(f"{name} against {label}", ml, implied, 5e-3 if peer == "OpenMx" else 1e-4)
        yield name, own, f"{label}, stopped at" if implied is None else label, seconds


def small() -> Rows:
    import semopy

    data = paper_data()
    check("small", SEMModule(PAPER_MODEL).fit(data).loss, 0.0941123905, 1e-8)
    yield from _against_r("small", PAPER_MODEL, data, errors=True)

    def peer() -> float:
        model = semopy.Model(PAPER_MODEL)
        found = model.fit(data)
        model.inspect()
        return found.fun

    check(
        "small against semopy", SEMModule(PAPER_MODEL).fit(data, estimator="ml").loss, peer(), 1e-4
    )
    own, seconds = timed(lambda: SEMModule(PAPER_MODEL).fit(data).estimates(), peer)
    yield "small", own, "semopy", seconds


def medium() -> Rows:
    text, cov = factor_model(100, 10)
    return _against_r("medium", text, as_frame(draw(cov, 1000)), errors=True)


def large() -> Rows:
    text, cov = factor_model(300, 15)
    return _against_r("large", text, as_frame(draw(cov, 2000)), errors=False)


def huge() -> Rows:
    text, cov = factor_model(1000, 20)
    x = draw(cov, 5000)
    result = SEMModule(text).fit(x)
    check("huge", result.implied_cov, cov, 0.1)
    check("huge, spread of the z-scores", _loading_scores(result, 50).std(), 1, 0.3)
    own, unit = timed(lambda: SEMModule(text).fit(x).estimates(), lambda: torch.linalg.eigh(cov))
    print(
        f"huge: the process peaks at {isolated(1000, 20, 5000, 0)[1] / 2**30:.2f} GiB", flush=True
    )
    yield "huge", own, "one eigh", unit


def _loading_scores(result: SEMResult, items: int) -> torch.Tensor:
    truth = torch.linspace(0.5, 0.8, items).repeat(1000 // items)
    return (result.theta[:1000] - truth) / result.se[:1000]


def refits() -> Rows:
    text, x = simulation_sample()

    def own() -> object:
        picks = torch.randint(500, (1000, 500), generator=torch.Generator().manual_seed(0))
        rows = x.index_select(0, picks.flatten()).view(1000, 500, -1)
        return SEMModule(text).fit_batch(rows, se=None), picks

    batch, picks = own()
    check("refits, share converged", batch.converged.double().mean(), 1, 0)
    check("refits", batch.theta[7], SEMModule(text).fit(x[picks[7]]).theta, 1e-5)
    ml = SEMModule(text).fit(x, estimator="ml").implied_cov
    jobs = {
        "fit_batch": own,
        "se='bootstrap'": lambda: SEMModule(text).fit(x, se="bootstrap"),
    }
    for name, job in jobs.items():
        ours, seconds, implied = around_r(
            job,
            "bootstrapLavaan",
            text,
            as_frame(x),
            options=ESTIMATES_ONLY,
            resamples=1000,
        )
        check("refits", ml, implied, 1e-4)
        yield f"refits, {name}", ours, "bootstrapLavaan", seconds


def _loss_at(p: int) -> Rows:
    import ot

    text, cov = factor_model(p, max(2, p // 32))
    rows, zero = draw(cov, 4 * p), cov.new_zeros(p)
    target, moving = rows.T @ rows / len(rows), cov.clone().requires_grad_()

    def own() -> tuple[torch.Tensor, torch.Tensor]:
        value = bw_squared(target, moving)
        return value, torch.autograd.grad(value, moving)[0]

    def peer(target: torch.Tensor = target) -> tuple[torch.Tensor, torch.Tensor]:
        value = ot.gaussian.bures_wasserstein_distance(zero, zero, target, moving).squeeze() ** 2
        return value, torch.autograd.grad(value, moving)[0]

    for a, b in zip(own(), peer(), strict=True):
        check(f"loss at p = {p}", a, (b + b.mT) / 2 if b.ndim else b, 1e-7)
    times = timed(own, peer, lambda: torch.linalg.eigh(target))
    yield f"loss, p = {p}", times[0], "POT", times[1]
    if p >= 256:
        yield f"loss, p = {p}", times[0], "one eigh", times[2]
    if p == 1024:
        model, batch = SEMModule(text, dtype=torch.float64), rows[:64].clone().requires_grad_()
        centred = batch - batch.mean(0)
        nuclear = torch.linalg.svdvals(centred @ torch.linalg.cholesky(model()) / 8).sum()
        check(
            "batch 64",
            model.loss(batch),
            centred.square().sum() / 64 + model().trace() - 2 * nuclear,
            1e-6,
        )
        times = timed(lambda: model.loss(batch).backward(), peer)
        yield "model.loss, batch 64, p = 1024", times[0], "POT", times[1]


def loss() -> Rows:
    for p in (16, 64, 256, 1024):
        yield from _loss_at(p)


def singular() -> Rows:
    """Float32 covariances of real features. They lack full rank even with many rows."""
    import ot

    x = image_features()[0]
    zero = x.new_zeros(x.shape[1])
    for rows in (64, 256, 1000):
        a, b = (part.T.cov().requires_grad_() for part in (x[:rows], x[-rows:]))

        def own(a: torch.Tensor = a, b: torch.Tensor = b) -> object:
            return torch.autograd.grad(bw_squared(a, b), (a, b))

        def peer(a: torch.Tensor = a, b: torch.Tensor = b) -> object:
            value = ot.gaussian.bures_wasserstein_distance(zero, zero, a, b).squeeze() ** 2
            return torch.autograd.grad(value, (a, b))

        exact = bw_squared_rows(x[:rows], x[-rows:], means=False) * rows / (rows - 1)
        check(f"singular, {rows} rows", bw_squared(a, b) / exact, 1, 1e-4)
        times = timed(own, peer)
        yield f"singular float32, {rows} rows", times[0], "POT", times[1]


def survey() -> Rows:
    data = bfi()
    text = "\n".join(f"f{t} =~ " + " + ".join(f"{t}{j}" for j in range(1, 6)) for t in "ACENO")
    jobs = {
        "two-stage": (data, False, {"missing": "two_stage"}, {"missing": "robust.two.stage"}),
        "FIML": (data, False, {"missing": "fiml", "estimator": "ml"}, {"missing": "ml"}),
        "DWLS": (data.dropna(), True, {"estimator": "dwls"}, {"ordered": True}),
    }
    for name, (rows, ordered, options, theirs) in jobs.items():

        def own(
            rows: pd.DataFrame = rows, ordered: bool = ordered, options: dict = options
        ) -> object:
            result = SEMModule(text, ordered=ordered).fit(rows, **options)
            return result.test(), result.fit_indices()

        ours, seconds, implied = around_r(own, "lavaan", text, rows, options=theirs)
        same = SEMModule(text, ordered=ordered).fit(rows, **{"estimator": "ml", **options})
        check(name, same.implied_cov, implied, 1e-4)
        yield f"survey, {name}", ours, "lavaan", seconds


def startup() -> Rows:
    # pip compiles what it installs, torch included; a checkout has no bytecode yet.
    compileall.compile_dir(Path(__file__).parents[2] / "torchsem", quiet=1)
    own, unit = timed(
        *(
            lambda name=name: subprocess.check_call([sys.executable, "-c", f"import {name}"])
            for name in ("torchsem", "torch")
        ),
        least=7,
    )
    yield "import torchsem", own, "import torch", unit
    with tempfile.TemporaryDirectory() as folder:
        commands = (
            ["-m", "_torchsem_command", "examples"],
            ["-m", "_torchsem_command", "fit", "paper.lav", "holzinger.csv"],
            ["-c", "import torch, pandas"],
        )
        copy, *jobs = (
            functools.partial(subprocess.check_output, [sys.executable, *words], cwd=folder)
            for words in commands
        )
        copy()
        own, unit = timed(*jobs, least=7)
    yield "torchsem fit", own, "import torch, pandas", unit


def contended() -> Rows:
    data = holzinger_swineford()
    (alone,) = timed(lambda: SEMModule(PAPER_MODEL).fit(data))
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            (shared,) = timed(lambda: SEMModule(PAPER_MODEL).fit(data))
        finally:
            busy.kill()
    yield "small, one core busy", shared, "small, idle", alone


WORKLOADS = {
    job.__name__: job
    for job in (
        report,
        groups,
        patterns,
        wide_patterns,
        modification,
        small,
        medium,
        large,
        huge,
        features_bw,
        features_ml,
        features_4096,
        features_fiml,
        refits,
        bootstraps,
        levels,
        wide_levels,
        items,
        random_slopes,
        classes,
        loss,
        singular,
        two_batches,
        step,
        wide_step,
        wide,
        moderation,
        survey,
        startup,
        contended,
    )
}
