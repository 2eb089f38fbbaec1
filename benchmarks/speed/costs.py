"""Where each workload's time goes, on one thread: python -m benchmarks.speed.costs"""

import time
import warnings
from collections.abc import Callable, Iterator

import torch
from torch.profiler import profile

from benchmarks.speed.workloads import paper_data, simulation_sample
from benchmarks.tools import draw, factor_model
from torchsem import SEMModule, bw_squared
from torchsem.datasets import PAPER_MODEL

KINDS = {
    "eigh": ("_linalg_eigh",),
    "products": ("mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"),
    "Cholesky and solves": (
        "linalg_cholesky_ex",
        "linalg_solve_triangular",
        "_cholesky_solve_helper",
        "cholesky_inverse",
    ),
}


def _fit(text: str, data: object, se: str | None) -> Callable[[], object]:
    return lambda: SEMModule(text).fit(data, se=se)


def _jobs() -> Iterator[tuple[str, Callable[[], object]]]:
    data = paper_data()
    yield "small", _fit(PAPER_MODEL, data, "auto")
    yield "report", lambda: SEMModule(PAPER_MODEL).fit(data).summary()
    for name, p, factors, n, se in (
        ("medium", 100, 10, 1000, "auto"),
        ("large", 300, 15, 2000, None),
        ("huge", 1000, 20, 5000, "auto"),
    ):
        text, cov = factor_model(p, factors)
        yield name, _fit(text, draw(cov, n), se)
    yield "refits", _fit(*simulation_sample(), "bootstrap")
    moving = factor_model(1024, 32)[1]
    target = draw(moving, 4096).T.cov()
    moving.requires_grad_()
    yield "loss, p = 1024", lambda: torch.autograd.grad(bw_squared(target, moving), moving)


def main() -> None:
    for name, job in _jobs():
        job()
        runs = 0
        with profile() as recorded:
            started = time.perf_counter()
            while (seconds := time.perf_counter() - started) < 0.5:
                job()
                runs += 1
        events = {event.key.removeprefix("aten::"): event for event in recorded.key_averages()}
        shares = {
            kind: sum(events[key].self_cpu_time_total for key in keys if key in events) / 1e6
            for kind, keys in KINDS.items()
        }
        shares["the rest"] = seconds - sum(shares.values())
        parts = ", ".join(f"{kind} {share / seconds:.0%}" for kind, share in shares.items())
        print(f"{name}: {events['_linalg_eigh'].count // runs} calls of eigh; {parts}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main()
