"""How reliably the minimiser solves hard problems.

python -m benchmarks.accuracy.stability [FAMILY ...]

Every data set goes to `fit_batch` (BFGS), and the first few of each kind also to `fit` (L-BFGS).
A loss is "above" if it exceeds the lowest that either found. With `--best FILE` the lowest
losses are kept between runs, so that two versions of the solver can be compared.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.features import like_features
from benchmarks.speed.workloads import paper_data, simulation_sample
from benchmarks.tools import draw, factor_model
from torchsem import ModelSpec, SEMError, SEMModule
from torchsem.datasets import PAPER_MODEL
from torchsem.studies._config import Distribution, read_config
from torchsem.studies._population import Population

THREE, THREE_COV = factor_model(9, 3)
TWO, TWO_COV = factor_model(6, 2)
HEYWOOD_COV = torch.tensor([[1, 0.8, 0.7], [0.8, 1, 0.5], [0.7, 0.5, 1]], dtype=torch.float64)


class Problems(NamedTuple):
    """One model and estimator, on many data sets."""

    model: SEMModule
    data: Tensor  # (sets, n, p)
    estimator: str
    singles: int = 6  # how many of the sets `fit` takes
    group: Tensor | None = None
    batched: bool = True
    tolerance: float = 1e-6


Family = Iterator[Problems]


def _model(text: str | ModelSpec, p: int, **options: Any) -> SEMModule:
    return SEMModule(text, [f"x{j + 1}" for j in range(p)], **options)


def _uniform(low: float, high: float, *shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).uniform(low, high, shape))


def _simulation3(n: int, count: int) -> tuple[str, Tensor]:
    config = read_config(Path(__file__).parents[2] / "configs" / "simulation3.yaml")
    rows = Population(config.population).draw(Distribution("normal"), n, range(count), config.seed)
    return config.model, rows


def small_samples() -> Family:
    text, rows = _simulation3(30, 100)
    for estimator in ("bw", "ml", "gls"):
        yield Problems(SEMModule(text), rows, estimator, singles=10)


def small_samples_unbounded() -> Family:
    """Some of these have no minimum, so failures are to be expected."""
    text, rows = _simulation3(50, 12)
    for estimator in ("bw", "ml", "gls"):
        yield Problems(SEMModule(text, bounds=False), rows, estimator, singles=3)


def uneven_units() -> Family:
    rows = draw(THREE_COV, 30, 300)
    yield Problems(_model(THREE, 9), rows * 10 ** _uniform(-2, 2, 30, 1, 9), "bw", singles=10)
    yield Problems(_model(THREE, 9), rows * 10 ** _uniform(-1, 1, 30, 1, 9), "uls")
    one_column = torch.ones(9, 1, 9, dtype=torch.float64)
    one_column[range(9), 0, range(9)] = torch.tensor([1e4, 1e-4, 1e6] * 3, dtype=torch.float64)
    yield Problems(_model(THREE, 9), rows[:9] * one_column, "bw")


def extreme_units() -> Family:
    rows = draw(THREE_COV, 40, 150)
    yield Problems(_model(THREE, 9), rows * 10 ** _uniform(-3, 3, 40, 1, 9), "bw", singles=10)
    rows = rows[:20] * 10 ** _uniform(-1.5, 1.5, 20, 1, 9)
    yield Problems(_model(THREE, 9), rows, "uls", singles=4)


def on_a_bound() -> Family:
    """Heywood cases, and two factors that are really one."""
    for estimator in ("bw", "ml"):
        yield Problems(_model("f =~ x1 + x2 + x3", 3), draw(HEYWOOD_COV, 30, 100), estimator)
        yield Problems(_model(TWO, 6), draw(factor_model(6, 1)[1], 30, 100), estimator)


def vanishing_disturbances() -> Family:
    for estimator, identification in (("bw", "variance"), ("ml", "marker")):
        model = _model(TWO + "\nf2 ~ f1", 6, identification=identification)
        yield Problems(model, draw(factor_model(6, 1)[1], 30, 100), estimator)
    yield Problems(_model(THREE + "\ng =~ f1 + f2 + f3", 9), draw(THREE_COV, 20, 60), "bw")


def weak_markers() -> Family:
    cov = factor_model(8, 2)[1]
    cov[0, 1:] = cov[1:, 0] = 0
    for estimator in ("bw", "ml"):
        model = _model(factor_model(8, 2)[0], 8, identification="marker")
        yield Problems(model, draw(cov, 30, 200), estimator)


def unidentified() -> Family:
    texts = (
        "f + g =~ x1 + x2 + x3 + x4 + x5 + x6; f ~~ 0*g",
        "f =~ x1 + x2 + x3 + x4; g =~ x5 + x6; f ~~ 0*g",
        "f =~ NA*x1 + x2 + x3; g =~ x4 + x5 + x6; f ~~ NA*f",
    )
    for text in texts:
        for estimator in ("bw", "ml"):
            yield Problems(_model(text, 6), draw(TWO_COV, 8, 300), estimator, singles=2)


def symmetric_starts() -> Family:
    """Starts that treat two factors alike, or give one no effect, lead to a saddle."""
    alike = " + ".join(f"start(0.4)*x{j}" for j in range(2, 7))
    texts = (
        f"f + g =~ start(0.4)*x1 + {alike}; f ~~ 0*g",
        "f =~ x1 + x2 + x3; g =~ start(0)*x4 + start(0)*x5 + start(0)*x6; f ~~ start(0)*g",
    )
    for text in texts:
        for estimator in ("bw", "ml"):
            model = _model(text, 6, identification="variance")
            yield Problems(model, draw(TWO_COV, 8, 300), estimator, singles=2)


def very_far_starts() -> Family:
    for start in ("start(-40)*x2 + start(90)*x3", "start(20)*x2 + start(-20)*x3"):
        for estimator in ("bw", "ml"):
            model = _model(f"{TWO}\nf1 =~ {start}; x4 ~~ start(1e-4)*x4", 6)
            yield Problems(model, draw(TWO_COV, 6, 300), estimator, singles=2)


def far_starts() -> Family:
    starts = (
        "f1 =~ start(-4)*x2 + start(9)*x3; x4 ~~ start(1e-4)*x4",
        "f1 =~ start(0)*x2 + start(0)*x3; x1 ~~ start(100)*x1",
        "x1 ~~ start(0)*x1; x5 ~~ start(0)*x5; f2 =~ start(5)*x6",
    )
    for start in starts:
        for estimator in ("bw", "ml"):
            yield Problems(_model(f"{TWO}\n{start}", 6), draw(TWO_COV, 8, 300), estimator, 2)


def fewer_rows_than_variables() -> Family:
    for p, factors, n in ((30, 2, 20), (12, 3, 10)):
        text, cov = factor_model(p, factors)
        yield Problems(_model(text, p), draw(cov, 12, n), "bw", singles=3)


def _features(sets: int, n: int, p: int) -> Tensor:
    return torch.stack([like_features(n, p, seed) for seed in range(sets)]).double()


def _wide_problems(rows: Tensor, *specs: str | ModelSpec) -> Family:
    for spec in specs:
        for estimator in ("bw", "ml"):
            yield Problems(_model(spec, rows.shape[-1]), rows, estimator, singles=2)


def misfit() -> Family:
    """Features that are nonlinear in many causes, without their last column, so of full rank."""
    yield from _wide_problems(
        _features(10, 300, 13)[..., :12], factor_model(12, 3)[0], ModelSpec.exploratory(12, 3)
    )
    yield from _wide_problems(
        _features(4, 400, 61)[..., :60], factor_model(60, 6)[0], ModelSpec.exploratory(60, 10)
    )
    yield from _wide_problems(_features(2, 600, 201)[..., :200], factor_model(200, 8)[0])


def singular() -> Family:
    """LayerNorm, fewer rows than variables, and a repeated column."""
    confirmatory, exploratory = factor_model(60, 6)[0], ModelSpec.exploratory(60, 10)
    for n in (400, 30):
        yield from _wide_problems(_features(4, n, 60), confirmatory, exploratory)
    repeated = _features(4, 200, 60)
    repeated[..., 1] = repeated[..., 0]
    yield from _wide_problems(repeated, confirmatory, exploratory)
    yield from _wide_problems(
        _features(2, 80, 200), factor_model(200, 8)[0], ModelSpec.exploratory(200, 30)
    )


def _tied_groups(rows: Tensor, estimator: str) -> Problems:
    model = _model(THREE, 9, groups=[0, 1], group_equal=["loadings", "intercepts"])
    return Problems(model, rows, estimator, group=torch.arange(rows.shape[1]) % 2)


def groups_with_ties() -> Family:
    for estimator in ("bw", "ml"):
        yield _tied_groups(draw(THREE_COV, 12, 80), estimator)


def large_means() -> Family:
    for estimator, mean in (("bw", 1e8), ("ml", 1e8), ("bw", 1e5)):
        yield _tied_groups(draw(THREE_COV, 12, 400) + mean, estimator)


def ordered_on_a_bound() -> Family:
    rows = torch.bucketize(draw(HEYWOOD_COV, 4, 1000), torch.tensor([-0.5, 0.5])).double()
    for estimator in ("bw", "dwls"):
        model = _model("f =~ x1 + x2 + x3", 3, ordered=True)
        yield Problems(model, rows, estimator, singles=4, batched=False)


def tight_tolerance() -> Family:
    """As for `solve`. The last is beyond float64, so the question is how soon it is given up."""
    text, rows = _simulation3(40, 20)
    for estimator, tolerance in (("bw", 1e-10), ("ml", 1e-10), ("bw", 1e-17)):
        yield Problems(SEMModule(text), rows, estimator, singles=3, tolerance=tolerance)


def small() -> Family:
    rows = torch.tensor(paper_data().to_numpy())[None]
    for estimator in ("bw", "ml"):
        yield Problems(_model(PAPER_MODEL, 9), rows, estimator, singles=1, batched=False)


def medium() -> Family:
    text, cov = factor_model(100, 10)
    yield Problems(SEMModule(text), draw(cov, 1, 1000), "bw", singles=1, batched=False)


def refits() -> Family:
    text, rows = simulation_sample()
    picks = torch.randint(500, (1000, 500), generator=torch.Generator().manual_seed(0))
    yield Problems(SEMModule(text), rows[picks], "bw", singles=10)


FAMILIES: dict[str, Callable[[], Family]] = {
    family.__name__: family
    for family in (
        small_samples,
        small_samples_unbounded,
        uneven_units,
        extreme_units,
        on_a_bound,
        vanishing_disturbances,
        weak_markers,
        unidentified,
        symmetric_starts,
        very_far_starts,
        far_starts,
        fewer_rows_than_variables,
        misfit,
        singular,
        groups_with_ties,
        large_means,
        ordered_on_a_bound,
        tight_tolerance,
        small,
        medium,
        refits,
    )
}


def _outcomes(problems: Problems, route: str) -> Iterator[tuple[bool, float, int]]:
    """For each data set: whether it converged, its loss, and its evaluations."""
    options = {"estimator": problems.estimator, "group": problems.group, "se": None}
    options["tolerance"] = problems.tolerance
    if route == "fit":
        for rows in problems.data[: problems.singles]:
            try:
                result = problems.model.fit(rows, **options)
                yield result.converged, result.loss, result.iterations
            except SEMError:
                yield False, np.nan, 0
    elif problems.batched:
        batch = problems.model.fit_batch(problems.data, **options)
        columns = (batch.converged, batch.loss, batch.iterations)
        yield from zip(*(column.tolist() for column in columns), strict=True)


def run(family: str, route: str) -> pd.DataFrame:
    """A row for each fit. The processor time is shared evenly among the fits of one kind."""
    rows = []
    for kind, problems in enumerate(FAMILIES[family]()):
        started = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            outcomes = list(_outcomes(problems, route))
        seconds = time.process_time() - started
        for member, outcome in enumerate(outcomes):
            name = f"{family} {kind} {member}"
            rows.append((family, route, name, *outcome, seconds / len(outcomes)))
    columns = ["family", "route", "problem", "converged", "loss", "evaluations", "seconds"]
    return pd.DataFrame(rows, columns=columns)


def lowest_losses(fits: pd.DataFrame, known: dict[str, float]) -> dict[str, float]:
    found = fits[fits.converged].groupby("problem").loss.min()
    return known | {name: min(loss, known.get(name, loss)) for name, loss in found.items()}


def summary(fits: pd.DataFrame, lowest: dict[str, float]) -> pd.DataFrame:
    best = fits.problem.map(lowest)
    fits = fits.assign(above=fits.converged & (fits.loss > best + 1e-6 * best.abs() + 1e-10))
    return fits.groupby(["family", "route"], sort=False).agg(
        fits=("loss", "size"),
        converged=("converged", "mean"),
        above=("above", "mean"),
        evaluations=("evaluations", "mean"),
        seconds=("seconds", "sum"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--best", type=Path, help="a JSON file of lowest losses, read and updated")
    options = parser.parse_args()
    if unknown := set(options.families) - set(FAMILIES):
        parser.error(f"There is no family {', '.join(sorted(unknown))}.")
    runs = [run(f, route) for f in options.families or FAMILIES for route in ("fit", "fit_batch")]
    fits = pd.concat([each for each in runs if len(each)])
    known = json.loads(options.best.read_text()) if options.best and options.best.exists() else {}
    lowest = lowest_losses(fits, known)
    if options.best:
        options.best.write_text(json.dumps(lowest))
    print(summary(fits, lowest).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
