"""Exploratory factor analysis: fits with several numbers of factors, and a parallel analysis.

Parallel analysis (Horn 1965) compares the sample's eigenvalues with those of data sets whose
variables are independent. KMO and Bartlett's test say whether the data are worth factoring at all.
"""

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
from torchsem._inference.hypotheses.factorability import sampling_adequacy, sphericity_test
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.hypotheses.parallel_analysis import eigenvalues, eigenvalues_by_chance
from torchsem._module.sem import SEMModule
from torchsem._notes import check_count, held_warnings, listing, warn
from torchsem._observation.reading import read_one
from torchsem._progress import progress_bar
from torchsem._results.pictures.plots import exploration_plot
from torchsem._results.result import SEMResult, record_of, revised
from torchsem._results.tables import frame
from torchsem._spec.conventions import BIFACTOR_ROTATIONS
from torchsem._spec.model_spec import ModelSpec
from torchsem._workflows.arguments import split_arguments
from torchsem._workflows.by_count import FitsByCount, announce_held
from torchsem.errors import DataError, OptionError, OptionWarning

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_DEFAULT_FACTORS = range(1, 9)
_SCREE_LENGTH = 20  # A scree plot shows this many eigenvalues, or twice the factors if more.
_INDICES = ("cfi", "tli", "rmsea", "srmr")


@dataclass(frozen=True, repr=False)
class Exploration(FitsByCount):
    """What `explore` returns. `found[k]` is the `SEMResult` with k factors.

    Attributes:
        table: A row for each number of factors k: the test of fit, the indices, and the k-th
            eigenvalue beside its value `by_chance`.
        suggested: By parallel analysis: how many of the leading eigenvalues are above chance.
        scree: All the eigenvalues, with their values by chance.
        results: Each `SEMResult`, by its number of factors. Its `model` gives scores.
        kmo: The Kaiser-Meyer-Olkin measure of sampling adequacy, from 0 to 1. It is NaN if the
            correlation matrix is singular.
        kmo_by_variable: The same measure for each variable, also called its MSA.
        sphericity: Bartlett's test that all the variables are uncorrelated.
    """

    _plural = "factors"
    table: "DataFrame"
    suggested: int
    scree: "DataFrame"
    results: dict[int, SEMResult]
    # These have defaults so that an exploration that was pickled without them still opens.
    kmo: float = math.nan
    kmo_by_variable: "Series | None" = None
    sphericity: ChiSquareTest | None = None

    def plot(self, factors: int | None = None, *, group: object = None, axes: Any = None) -> Any:
        """A scree plot, and a heat map of the standardised loadings. Returns the Figure.

        Args:
            factors: Whose loadings to draw; by default, of the fit nearest to `suggested`.
            axes: A pair of matplotlib Axes to draw on.
        """
        result = self[_nearest(self.results, self.suggested) if factors is None else factors]
        length = max(_SCREE_LENGTH, 2 * self.suggested, 2 * max(self.results))
        return exploration_plot(self.scree[:length], result.loadings("all", group=group), axes)

    def _closing_lines(self) -> list[str]:
        lines = [] if math.isnan(self.kmo) else [f"Sampling adequacy (KMO): {self.kmo:.3f}"]
        if (test := self.sphericity) is not None:
            lines += [test.note] if math.isnan(test.statistic) else str(test).splitlines()
        return [*lines, f"Parallel analysis suggests {_counted(self.suggested)}."]


def _counted(factors: int) -> str:
    return f"{factors} factor{'s' * (factors != 1)}"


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

    Only the fit nearest to the suggestion gives its warnings. The table has each one's status. The
    result also has the KMO measure and Bartlett's test of sphericity.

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
    module_arguments, fit_arguments = split_arguments("explore", options)
    refuse_list_of_tables(data, may_be_sequences=fit_arguments.get("mask") is not None)
    if fit_arguments.get("shrinkage"):
        raise OptionError(
            "explore compares fits by their tests, which shrinkage= would make invalid. Choose the "
            "number of factors by held-out log_prob instead."
        )
    if fit_arguments.get("group") is not None and module_arguments.get("groups") is None:
        module_arguments["groups"] = labels_in(
            data, fit_arguments["group"], fit_arguments.get("mask")
        )
    if fit_arguments.get("se") == "bootstrap" or fit_arguments.get("test") == "bollen_stine":
        fit_arguments["seed"] = seed
    names = _variables(data, fit_arguments) if observed is None else observed
    counts = _factor_counts(factors, names if isinstance(names, int) else len(names))
    results = {}
    rows = []
    warnings = {}
    with progress_bar(len(counts) + draws, "step", progress) as bar:
        for count in counts:
            with held_warnings() as warnings[count]:
                model = SEMModule(
                    _exploratory_spec(names, count, rotation),
                    **{"dtype": torch.float64, **module_arguments},
                )
                results[count] = revised(
                    model.fit(data, progress=False, **fit_arguments), model=model
                )
                rows.append(_table_row(count, results[count]))
            bar.update()
        first_record = record_of(results[counts[0]])
        sample = first_record.of_moments("eigenvalues").sample
        with first_record.computing():
            data_rows = _rows_again(results[counts[0]], data, fit_arguments)
            by_chance = eigenvalues_by_chance(
                sample, data_rows, _keeps_incomplete_rows(fit_arguments), draws, seed, bar.update
            )
            in_sample = eigenvalues(sample.joint_cov()[0], sample.shares)
            kmo, kmo_by_variable = sampling_adequacy(sample)
            sphericity = sphericity_test(sample, data_rows)
    scree = frame({"eigenvalue": in_sample, "by_chance": by_chance})
    scree = scree.set_axis(range(1, len(scree) + 1))
    suggested = int((scree.eigenvalue > scree.by_chance).cummin().sum())
    nearest = _nearest(results, suggested)
    announce_held(warnings[nearest], _counted(nearest), factor_count=nearest)
    table = frame({name: [row[name] for row in rows] for name in rows[0]}).join(scree, "factors")
    return Exploration(
        table.assign(status=table.pop("status")),
        suggested,
        scree,
        results,
        kmo,
        frame({"kmo": kmo_by_variable}).set_axis(list(sample.names))["kmo"],
        sphericity,
    )


def _nearest(counts: Iterable[int], wanted: int) -> int:
    return min(counts, key=lambda count: abs(count - wanted))


def _variables(data: Any, fit_arguments: dict[str, Any]) -> list[str] | int:
    """The names of the variables to analyse, or their number if the data have no names."""
    given = fit_arguments.get("cov") if data is None else data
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
    roles = [fit_arguments.get(name) for name in ("group", "weights", "cluster", "mask")]
    taken = {role for role in roles if isinstance(role, str)}
    return [str(name) for name in table.columns if name not in taken]


def _factor_counts(factors: int | Iterable[int] | None, p: int) -> list[int]:
    """The requested numbers of factors k that p variables can identify, in ascending order.

    The condition is Ledermann's bound, (p − k)² ≥ p + k.
    """
    asked: Any = _DEFAULT_FACTORS if factors is None else factors
    asked = list(asked) if isinstance(asked, Iterable) else [asked]
    for count in asked:
        check_count("Each of factors", count)
    counts = sorted({int(k) for k in asked if k < p and (p - k) ** 2 >= p + k})
    if not counts:
        raise OptionError(f"{p} variables cannot identify {listing(asked) or 'no'} factors.")
    if factors is not None and (too_many := sorted(set(asked) - set(counts))):
        warn(
            f"{p} variables cannot identify {listing(too_many)} factors.",
            OptionWarning,
            "too_many_factors",
            variable_count=p,
            factor_counts=[int(count) for count in too_many],
        )
    return counts


def _exploratory_spec(observed: Sequence[str] | int, count: int, rotation: str | None) -> ModelSpec:
    """An exploratory model with `count` factors, named so as not to clash with any variable."""
    names = () if isinstance(observed, int) else set(observed)
    prefix = "f"
    while any(f"{prefix}{k + 1}" in names for k in range(count)):
        prefix += "_"
    if rotation in BIFACTOR_ROTATIONS and count < 3:  # There are no specific factors to rotate.
        rotation = None
    return ModelSpec.exploratory(observed, [f"{prefix}{k + 1}" for k in range(count)], rotation)


def _table_row(count: int, result: SEMResult) -> dict[str, Any]:
    """The row of `Exploration.table` for the fit with `count` factors.

    A very large model gets the plain indices, since robust ones need a matrix in all its
    parameters.
    """
    if record_of(result).is_brief:
        indices = record_of(result).plain_indices()
        statistic = indices["chisq"] if "pvalue" in indices else math.nan
        pvalue = indices.get("pvalue", math.nan)
    else:
        indices = result.fit_indices()
        test = result.test()
        statistic = test.statistic
        pvalue = test.pvalue
    return {
        "factors": count,
        "statistic": statistic,
        "df": result.df,
        "pvalue": pvalue,
        **{name: indices.get(f"{name}_robust", indices[name]) for name in _INDICES},
        **({"bic": indices["bic"]} if "bic" in indices else {}),
        "status": result.status,
    }


def _rows_again(result: SEMResult, data: Any, fit_arguments: dict[str, Any]) -> Rows | None:
    """The rows of a fit's variables, which it does not keep; None for moments or a loader."""
    structure = record_of(result).fitted.structure
    constants = record_of(result).fitted.sample.constants
    given = DataArguments(data, *(fit_arguments.get(name) for name in DataArguments._fields[1:]))
    table = structure.table if constants is None else constants.whole
    keep_incomplete = _keeps_incomplete_rows(fit_arguments)
    rows = read_one(
        given, table, structure.device, keep_incomplete, fit_arguments.get("distributed")
    )
    if not isinstance(rows, Rows):
        return None
    return rows if constants is None else rows.with_columns(constants.is_kept, constants.table)


def _keeps_incomplete_rows(fit_arguments: dict[str, Any]) -> bool:
    return fit_arguments.get("missing", "listwise") != "listwise"
