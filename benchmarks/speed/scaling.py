"""Time and memory against p, n and batch size: python -m benchmarks.speed.scaling FIGURE.png"""

import sys
import time
import warnings

from benchmarks.tools import draw, factor_model, in_fresh_process, peak_bytes
from torchsem import SEMModule

# Each point is (p, factors, n, batch size); a batch size of 0 means one `fit`.
SWEEPS = {
    "variables p (n = 5p, p/10 to 20 factors)": (
        0,
        [(p, min(p // 10, 20), 5 * p, 0) for p in (30, 100, 300, 1000, 3000)],
    ),
    "rows n (p = 100)": (2, [(100, 10, n, 0) for n in (1000, 10_000, 100_000, 1_000_000)]),
    "batch size (p = 16, n = 500)": (3, [(16, 4, 500, size) for size in (10, 100, 1000, 10_000)]),
}


def _measure(p: int, factors: int, n: int, batch: int) -> tuple[float, int]:
    warnings.simplefilter("ignore")
    text, cov = factor_model(p, factors)
    SEMModule(factor_model(6, 2)[0]).fit(draw(cov[:6, :6], 100))
    x = draw(cov, batch, n) if batch else draw(cov, n)
    started = time.perf_counter()
    result = SEMModule(text).fit_batch(x) if batch else SEMModule(text).fit(x)
    seconds = time.perf_counter() - started
    if not (result.converged.all() if batch else result.converged):
        raise SystemExit(f"No convergence at {(p, factors, n, batch)}.")
    return seconds, peak_bytes()


def isolated(p: int, factors: int, n: int, batch: int) -> tuple[float, int]:
    """Seconds for a fit with errors, and the peak bytes of a process that does nothing else."""
    return in_fresh_process(_measure, p, factors, n, batch)


def main(path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 5.2), layout="constrained")
    for axes, (label, (varied, points)) in zip(
        figure.subplots(2, 3).T, SWEEPS.items(), strict=True
    ):
        seconds, peaks = zip(*(isolated(*point) for point in points), strict=True)
        sizes, gib = [point[varied] for point in points], [peak / 2**30 for peak in peaks]
        print(
            label,
            *(f"{k}: {s:.3g} s, {g:.2f} GiB" for k, s, g in zip(sizes, seconds, gib, strict=True)),
            sep="\n  ",
        )
        axes[0].loglog(sizes, seconds, "o-", color="#111111")
        axes[1].semilogx(sizes, gib, "o-", color="#0072B2")
        axes[0].set(ylabel="seconds")
        axes[1].set(xlabel=label, ylabel="peak GiB of the process", ylim=(0, None))
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
