"""Exploratory factor analysis: how many factors, and what do they look like?"""

import inspect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchsem._data.columns import as_frame, is_stream, refuse_list_of_tables
from torchsem._data.groups import labels_in
from torchsem._data.rows import Rows
from torchsem._data.sources import DataArguments
from torchsem._inference.hypotheses.parallel_analysis import eigenvalues, eigenvalues_by_chance
from torchsem._module.sem import SEMModule
from torchsem._notes import Note, announce, check_count, held_warnings, listing, warn
from torchsem._observation.reading import read_one
from torchsem._progress import progress_bar
from torchsem._results.pictures.plots import exploration_plot
from torchsem._results.reports.text import TABLE_STYLE
from torchsem._results.result import SEMResult, record_of, revised
from torchsem._results.tables import frame
from torchsem._runtime import computing
from torchsem._spec.conventions import BIFACTOR_ROTATIONS, CONVENTIONS, check_names
from torchsem._spec.model_spec import ModelSpec
from torchsem.errors import DataError, OptionError, OptionWarning

if TYPE_CHECKING:
    from pandas import DataFrame

_DEFAULT_FACTORS = range(1, 9)
_SCREE_LENGTH = 20  # Eigenvalues drawn, or twice the factors if that is more.
_INDICES = ("cfi", "tli", "rmsea", "srmr")


@dataclass(frozen=True, repr=False)
class Exploration:
    """What `explore` returns. `found[k]` is the `SEMResult` with k factors.

    Attributes:
        table: A row for each number of factors k: the test of fit, the indices, and the k-th
            eigenvalue beside its value `by_chance`.
        suggested: By parallel analysis: how many of the leading eigenvalues are above chance.
        scree: All the eigenvalues, with their values by chance.
        results: Each `SEMResult`, by its number of factors. Its `model` gives scores.
    """

    table: "DataFrame"
    suggested: int
    scree: "DataFrame"
    results: dict[int, SEMResult]

    def __getitem__(self, factors: int) -> SEMResult:
        if factors not in self.results:
            raise OptionError(
                f"There is no fit with {factors!r} factors, only with {listing(self.results)}."
            )
        return self.results[factors]

    __iter__ = None  # Python would count from 0, and there is no such fit.

    def plot(self, factors: int | None = None, *, group: object = None, axes: Any = None) -> Any:
        """A scree plot, and a heat map of the standardised loadings. Returns the Figure.

        Args:
            factors: Whose loadings to draw; by default, of the fit nearest to `suggested`.
            axes: A pair of matplotlib Axes to draw on.
        """
        result = self[_nearest(self.results, self.suggested) if factors is None else factors]
        length = max(_SCREE_LENGTH, 2 * self.suggested, 2 * max(self.results))
        return exploration_plot(self.scree[:length], result.loadings("all", group=group), axes)

    def _advice(self) -> str:
        return f"Parallel analysis suggests {self.suggested} factor{'s' * (self.suggested != 1)}."

    def __repr__(self) -> str:
        return f"{self.table.to_string(**TABLE_STYLE)}\n{self._advice()}"

    def _repr_html_(self) -> str:
        return f"{self.table.to_html(**TABLE_STYLE)}<p>{self._advice()}</p>"


def explore(
    data: Any = None,
    factors: int | Iterable[int] | None = None,
    rotation: str | None = "geomin",
    *,
    observed: Sequence[str] | None = None,
    draws: int = 50,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Exploration:
    """Fit exploratory models with several numbers of factors, and run a parallel analysis.

    Only the fit nearest to the suggestion gives its warnings. The table has each one's status.

    Args:
        factors: The numbers to try; by default 1 to 8, or as many as the variables identify.
        rotation: As in `ModelSpec.exploratory`.
        observed: The variables. By default, every column that no other argument names.
        draws: How many shuffled data sets the parallel analysis takes.
        seed: For those, and for any resamples.
        progress: Show a progress bar. By default it shows on a terminal, after a second.
        options: Further arguments of `SEMModule`, such as `ordered`, and of `fit`, such as
            `estimator`, `missing`, `group` and `cov`.

    Examples:
        >>> from torchsem.datasets import holzinger_swineford
        >>> found = explore(holzinger_swineford().filter(regex="^x"), range(1, 4))
        >>> found.suggested, found[3].df
        (3, 12)
    """
    check_count("draws", draws, 2)
    check_count("seed", seed, 0)
    build, fit = _split(options)
    refuse_list_of_tables(data, may_be_sequences=fit.get("mask") is not None)
    if fit.get("shrinkage"):
        raise OptionError(
            "explore compares fits by their tests, which shrinkage= would make invalid. Choose the "
            "number of factors by held-out log_prob instead."
        )
    if fit.get("group") is not None and build.get("groups") is None:
        build["groups"] = labels_in(data, fit["group"], fit.get("mask"))
    if fit.get("se") == "bootstrap" or fit.get("test") == "bollen_stine":
        fit["seed"] = seed
    names = _variables(data, fit) if observed is None else observed
    counts = _factor_counts(factors, names if isinstance(names, int) else len(names))
    results, rows, warnings = {}, [], {}
    with progress_bar(len(counts) + draws, "step", progress) as bar:
        for count in counts:
            with held_warnings() as warnings[count]:
                model = SEMModule(
                    _spec(names, count, rotation), **{"dtype": torch.float64, **build}
                )
                results[count] = revised(model.fit(data, progress=False, **fit), model=model)
                rows.append(_table_row(count, results[count]))
            bar.update()
        scree = _scree(results[counts[0]], data, fit, draws, seed, bar.update)
    suggested = int((scree.eigenvalue > scree.by_chance).cummin().sum())
    _warn_of(shown := _nearest(results, suggested), warnings[shown])
    table = frame({name: [row[name] for row in rows] for name in rows[0]}).join(scree, "factors")
    return Exploration(table.assign(status=table.pop("status")), suggested, scree, results)


def _nearest(counts: Iterable[int], wanted: int) -> int:
    return min(counts, key=lambda count: abs(count - wanted))


def _warn_of(count: int, held: Sequence[Note]) -> None:
    prefix = f"With {count} factor{'s' * (count != 1)}: "
    announce(note.reworded(prefix + note.message) for note in dict.fromkeys(held))


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `SEMModule`, and those of `fit`."""
    of_fit = inspect.signature(SEMModule.fit).parameters.keys() - {"self", "data"}
    of_module = inspect.signature(SEMModule).parameters.keys() - {"spec", "conventions"}
    check_names("explore", options, [*of_fit, *of_module, *CONVENTIONS])
    return (
        {name: value for name, value in options.items() if name not in of_fit},
        {name: value for name, value in options.items() if name in of_fit},
    )


def _variables(data: Any, fit: dict[str, Any]) -> list[str] | int:
    """Their names, or their number if they have none."""
    given = fit.get("cov") if data is None else data
    if given is None:
        raise DataError("Give either the rows of data, or cov= and n=.")
    if is_stream(given):
        raise OptionError("With a loader, name the variables with observed=.")
    if data is None and isinstance(given, list | tuple) and as_frame(given[0]) is not None:
        given = given[0]
    if (table := as_frame(given)) is None:
        shape = given.shape if hasattr(given, "shape") else np.shape(given)
        if len(shape) < 2:
            raise DataError(f"The data must be a table, and their shape is {tuple(shape)}.")
        return int(shape[-1])
    roles = [fit.get(name) for name in ("group", "weights", "cluster", "mask")]
    taken = {role for role in roles if isinstance(role, str)}
    return [str(name) for name in table.columns if name not in taken]


def _factor_counts(factors: int | Iterable[int] | None, p: int) -> list[int]:
    """Those that p variables identify, which is Ledermann's bound."""
    asked: Any = _DEFAULT_FACTORS if factors is None else factors
    asked = list(asked) if isinstance(asked, Iterable) else [asked]
    for count in asked:
        check_count("Each of factors", count)
    counts = sorted({int(k) for k in asked if k < p and (p - k) ** 2 >= p + k})
    if not counts:
        raise OptionError(f"{p} variables cannot identify {listing(asked) or 'no'} factors.")
    if factors is not None and (too_many := sorted(set(asked) - set(counts))):
        warn(f"{p} variables cannot identify {listing(too_many)} factors.", OptionWarning)
    return counts


def _spec(observed: Sequence[str] | int, count: int, rotation: str | None) -> ModelSpec:
    names, prefix = () if isinstance(observed, int) else set(observed), "f"
    while any(f"{prefix}{k + 1}" in names for k in range(count)):
        prefix += "_"
    if rotation in BIFACTOR_ROTATIONS and count < 3:  # There are no specific factors to rotate.
        rotation = None
    return ModelSpec.exploratory(observed, [f"{prefix}{k + 1}" for k in range(count)], rotation)


def _table_row(count: int, result: SEMResult) -> dict[str, Any]:
    """A wide model gets the plain indices, which need no matrix in θ."""
    if record_of(result).is_brief:
        indices = record_of(result).plain_indices()
        statistic = indices["chisq"] if "pvalue" in indices else math.nan
        pvalue = indices.get("pvalue", math.nan)
    else:
        indices, test = result.fit_indices(), result.test()
        statistic, pvalue = test.statistic, test.pvalue
    return {
        "factors": count,
        "statistic": statistic,
        "df": result.df,
        "pvalue": pvalue,
        **{name: indices.get(f"{name}_robust", indices[name]) for name in _INDICES},
        **({"bic": indices["bic"]} if "bic" in indices else {}),
        "status": result.status,
    }


def _scree(
    result: SEMResult, data: Any, fit: dict[str, Any], draws: int, seed: int, tick: Any
) -> "DataFrame":
    sample, structure = record_of(result).fitted.sample, record_of(result).fitted.structure
    keep_incomplete, constants = fit.get("missing", "listwise") != "listwise", sample.constants
    given = DataArguments(data, *(fit.get(name) for name in DataArguments._fields[1:]))
    with computing(structure.p, structure.device):
        table = structure.table if constants is None else constants.whole
        source = read_one(given, table, structure.device, keep_incomplete, fit.get("distributed"))
        rows = source if isinstance(source, Rows) else None
        if rows is not None and constants is not None:
            rows = rows.with_columns(constants.is_kept, constants.table)
        columns = {
            "eigenvalue": eigenvalues(sample.joint_cov()[0], sample.shares),
            "by_chance": eigenvalues_by_chance(sample, rows, keep_incomplete, draws, seed, tick),
        }
    return frame(columns).set_axis(range(1, structure.p + 1))
