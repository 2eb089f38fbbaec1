"""Choosing the number of latent classes: fits with several numbers, and the bootstrap test.

The likelihood ratio of K − 1 against K classes has no χ² distribution. The bootstrap test finds its
distribution by fitting both models to data drawn from the smaller one (McLachlan 1987).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch

from torchsem._data.columns import is_stream
from torchsem._fitting.by_likelihood import greatest_log_likelihood
from torchsem._fitting.options import checked_options
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._module.sem import SEMModule
from torchsem._notes import check_count, held_warnings, warn
from torchsem._observation.classes.model import LatentClasses
from torchsem._progress import progress_bar
from torchsem._results.result import SEMResult, record_of, revised
from torchsem._results.tables import frame
from torchsem._runtime import computing, seeded
from torchsem._spec.model_spec import ModelSpec
from torchsem._workflows.arguments import split_arguments
from torchsem._workflows.by_count import FitsByCount, announce_held
from torchsem.errors import ConvergenceWarning, DataError, OptionError

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, repr=False)
class ClassExploration(FitsByCount):
    """What `explore_classes` returns. `found[k]` is the `SEMResult` with k classes.

    Attributes:
        table: A row for each number of classes: the log-likelihood, AIC, BIC, entropy, the
            `smallest` class's share, and how many starts ended `at_best`. One class needs only one
            start. With the bootstrap test, `statistic` and `pvalue` are those of the row before
            against this one.
        suggested: The number of classes with the lowest BIC.
        results: Each `SEMResult`, by its number of classes. Its `model` classifies rows.
    """

    _plural = "classes"
    table: "DataFrame"
    suggested: int
    results: dict[int, SEMResult]

    def _closing_lines(self) -> list[str]:
        return [f"BIC is lowest with {_counted(self.suggested)}."]


def _counted(classes: int) -> str:
    return f"{classes} class{'es' * (classes != 1)}"


def explore_classes(
    spec: str | ModelSpec,
    data: Any,
    classes: int | Iterable[int] = range(1, 6),
    *,
    bootstrap: int = 0,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> ClassExploration:
    """Fit a model with several numbers of latent classes, and tabulate the fits.

    Only the fit with the lowest BIC gives its warnings. The table has each one's status.

    Args:
        bootstrap: How many data sets the bootstrap likelihood-ratio test draws for each row of the
            table, such as 99. Each takes two fits.
        seed: For those and for the starts.
        progress: Show a progress bar. By default it shows on a terminal, after a second.
        options: Further arguments of `SEMModule`, such as `group_equal` and `ordered`, and of
            `fit`, such as `starts` and `missing`.
    """
    check_count("bootstrap", bootstrap, 0)
    module_arguments, fit_arguments = split_arguments("explore_classes", options)
    module_arguments.setdefault("dtype", torch.float64)
    counts = list(classes) if isinstance(classes, Iterable) else [classes]
    for count in counts or [0]:
        check_count("Each of classes", count)
    counts = sorted(set(map(int, counts)))
    if is_stream(data):
        raise OptionError("explore_classes needs the rows in one table, not a loader.")
    if bootstrap and any(fit_arguments.get(name) is not None for name in ("weights", "cluster")):
        raise OptionError("The bootstrap test draws independent rows, without weights or clusters.")
    results: dict[int, SEMResult] = {}
    warnings = {}
    rows = []
    with progress_bar(len(counts) + bootstrap * (len(counts) - 1), "fit", progress) as bar:
        for count in counts:
            previous = next(reversed(results.values()), None)
            try:
                with held_warnings() as warnings[count]:
                    model = SEMModule(spec, classes=count, **module_arguments)
                    result = model.fit(data, seed=seed, progress=False, **fit_arguments)
            except DataError as error:
                if previous is None:
                    raise
                failure = f"With {_counted(count)}: {error}"
                warn(failure, ConvergenceWarning, "no_solution", classes=count)
                break
            results[count] = revised(result, model=model)
            rows.append(_table_row(count, result))
            bar.update()
            if bootstrap and previous is not None:
                starts = fit_arguments.get("starts")
                rows[-1] |= _bootstrap_test(previous, result, bootstrap, starts, seed, bar.update)
    table = frame({name: [row.get(name, math.nan) for row in rows] for name in rows[-1]})
    suggested = int(table.classes[table.bic.idxmin()])
    # One class leaves `group_equal` unused, which is no mistake here.
    held = (note for note in warnings[suggested] if suggested > 1 or note.code != "unused_option")
    announce_held(held, _counted(suggested), classes=suggested)
    return ClassExploration(table.assign(status=table.pop("status")), suggested, results)


def _table_row(count: int, result: SEMResult) -> dict[str, Any]:
    indices = result.fit_indices()
    on_starts = [note for note in result.diagnostics if note.code == "starts"]
    return {
        "classes": count,
        **{name: indices[name] for name in ("npar", "logl", "aic", "bic", "entropy")},
        "smallest": result.class_shares().est.min(),
        "at_best": on_starts[0].values["at_best"] if on_starts else 1,
        "status": result.status,
    }


def _bootstrap_test(
    smaller: SEMResult,
    larger: SEMResult,
    draws: int,
    starts: int | None,
    seed: int,
    tick: Callable[[], Any],
) -> dict[str, float]:
    """The likelihood ratio of two fits, and its p-value among data drawn from the smaller one."""
    null, other = (record_of(result).fitted for result in (smaller, larger))
    assert isinstance(null, LikelihoodFit) and isinstance(other, LikelihoodFit)
    assert isinstance(null.observation, LatentClasses)
    structure = null.structure
    generator = seeded(seed)
    options = checked_options(structure.table, True, "auto", starts=starts, seed=seed)
    observed = max(2 * (other.log_likelihood - null.log_likelihood), 0.0)
    statistics = []
    with computing(structure.p, structure.device), held_warnings():
        m = structure.matrices(null.theta[0])
        for _ in range(draws):
            values = null.observation.redrawn(structure, m, null.likelihood.rows, generator)
            maxima = []
            for fit in (null, other):
                rows = replace(fit.likelihood.rows, values=values)
                maxima.append(greatest_log_likelihood(fit.structure, rows, options))
            statistics.append(2 * (maxima[1] - maxima[0]))
            tick()
    usable = [max(statistic, 0.0) for statistic in statistics if not math.isnan(statistic)]
    if failed := draws - len(usable):
        message = f"The bootstrap test left out {failed} of {draws} data sets that had no solution."
        warn(message, ConvergenceWarning, "failed_resamples", count=failed)
    pvalue = (1 + sum(statistic >= observed for statistic in usable)) / (1 + len(usable))
    return {"statistic": observed, "pvalue": pvalue if usable else math.nan}
