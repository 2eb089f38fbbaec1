"""Timing, the R peers, and the factor models that the workloads share."""

import json
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchsem import datasets

_PATIENCE = 180.0  # Seconds before a peer is stopped.
# lavaan 0.7 may live in another R than the other peers do.
LAVAAN_RSCRIPT = os.environ.get("LAVAAN_RSCRIPT", "Rscript")
ESTIMATES_ONLY = {"se": "none", "test": "none", "baseline": False, "h1": False}


def timed(*jobs: Callable[[], object], seconds: float = 3.0, least: int = 3) -> list[float]:
    """Each job's median warm time. They take turns, so that a slow spell hits them alike."""
    for job in jobs:
        job()
    times: list[list[float]] = [[] for _ in jobs]
    while min(map(len, times)) < least or sum(map(sum, times)) < seconds:
        for job, own in zip(jobs, times, strict=True):
            turn = 0.0
            while turn < 0.1:
                started = time.perf_counter()
                job()
                own.append(time.perf_counter() - started)
                turn += own[-1]
    return [statistics.median(own) for own in times]


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def in_fresh_process(job: Callable[..., Any], *arguments: object) -> Any:
    # A spawned child would inherit this process's peak; a fork server's child starts afresh.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(job, *arguments).result()


def around_r(
    own: Callable[[], object], peer: str, model: str, data: pd.DataFrame, **job: Any
) -> tuple[float, float, torch.Tensor | None]:
    """Our seconds, from just before and just after the peer's run; then the peer's answer."""
    (before,) = timed(own)
    try:
        seconds, implied = _in_r(peer, model, data, **job)
    except subprocess.TimeoutExpired:
        seconds, implied = _PATIENCE, None
    return (before + timed(own)[0]) / 2, seconds, implied


def _in_r(peer: str, model: str, data: pd.DataFrame, **job: Any) -> tuple[float, torch.Tensor]:
    """A peer's median seconds, and its implied covariance."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        job = {
            "peer": peer,
            "model": model,
            "data": str(path),
            "seconds": 4,
            "cores": torch.get_num_threads(),
            **job,
        }
        Path(folder, "job.json").write_text(json.dumps(job))
        script = Path(__file__).parent / "speed" / "peers.R"
        # The forked workers of a bootstrap each have a core, so their BLAS gets one thread.
        env = os.environ | ({"OPENBLAS_NUM_THREADS": "1"} if peer == "bootstrapLavaan" else {})
        rscript = "Rscript" if peer == "OpenMx" else LAVAAN_RSCRIPT
        printed = subprocess.check_output(
            [rscript, script, Path(folder, "job.json")], text=True, env=env, timeout=_PATIENCE
        )
    answer = json.loads(printed)
    return answer["seconds"], torch.tensor(answer["implied"], dtype=torch.float64)


def lavaan_version() -> str:
    command = [LAVAAN_RSCRIPT, "-e", 'cat(format(packageVersion("lavaan")))']
    return subprocess.check_output(command, text=True)


def check(what: str, found: Any, expected: Any, tolerance: float) -> None:
    found, expected = (
        x.detach().cpu().double() if torch.is_tensor(x) else torch.as_tensor(x, dtype=torch.float64)
        for x in (found, expected)
    )
    gap = float((found - expected).abs().max())
    if not gap <= tolerance:
        raise SystemExit(f"Wrong answer in {what}: off by {gap:.3g}, and {tolerance:g} is allowed.")


def factor_model(p: int, factors: int) -> tuple[str, torch.Tensor]:
    """Simple structure, loadings from 0.5 to 0.8, factor correlations 0.3, unit variances."""
    blocks = torch.arange(1, p + 1).tensor_split(factors)
    text = "\n".join(
        f"f{k + 1} =~ " + " + ".join(f"x{j}" for j in b.tolist()) for k, b in enumerate(blocks)
    )
    loadings = torch.block_diag(
        *(torch.linspace(0.5, 0.8, len(b), dtype=torch.float64)[:, None] for b in blocks)
    )
    phi = torch.full((factors, factors), 0.3, dtype=torch.float64).fill_diagonal_(1)
    return text, (loadings @ phi @ loadings.T).fill_diagonal_(1)


def draw(cov: torch.Tensor, *shape: int) -> torch.Tensor:
    noise = torch.randn(
        *shape, len(cov), dtype=cov.dtype, generator=torch.Generator().manual_seed(0)
    )
    return noise @ torch.linalg.cholesky(cov).T


def as_frame(x: torch.Tensor) -> pd.DataFrame:
    return pd.DataFrame(x.numpy(), columns=[f"x{j + 1}" for j in range(x.shape[1])])


def bfi() -> pd.DataFrame:
    """The 25 personality items alone."""
    return datasets.bfi().iloc[:, :25]
