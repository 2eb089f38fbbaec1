"""Several fits that answer one question: do the solvers agree, and do the groups?"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch

from torchsem._data.columns import group_column
from torchsem._linalg.bures import bw_squared
from torchsem._linalg.procrustes import optimal_scores
from torchsem._module.sem import SEMModule
from torchsem._results.comparison import compare
from torchsem._results.plots import convergence_plot
from torchsem._results.result import SEMResult
from torchsem._results.tables import frame
from torchsem._spec.defaults import build_table
from torchsem._spec.groups import equality_word, named_parameters
from torchsem._spec.lexer import quote
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import describe
from torchsem._structure.square_roots import block_matrix
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_LEVELS = {
    "configural": (),
    "metric": ("loadings",),
    "scalar": ("loadings", "intercepts"),
    "strict": ("loadings", "intercepts", "residuals"),
}


def _equivalence_gap(result: SEMResult) -> float:
    """‖X − ZΞᵀ‖² / n at the best Z, less d²(S, Σ), in absolute value."""
    fit = result._fit
    assert fit.sample.influence is not None
    centred = next(fit.sample.influence[0].blocks(result.n)).values[0]
    block = block_matrix(fit.structure, fit.matrices)[0, 0]
    scores = optimal_scores(centred, block, torch.Generator().manual_seed(0))
    decomposition = (centred - scores @ block.mT).square().sum() / result.n
    return float((decomposition - bw_squared(result.sample_cov, result.implied_cov)).abs())


def compare_solvers(
    spec: str | ModelSpec,
    data: Any,
    *,
    standardize: bool = False,
    plot: Any = False,
    **options: Any,
) -> "DataFrame":
    """Fit by direct BW and by both forms of alternating MDSEM, and tabulate how they differ.

    Args:
        plot: True draws loss against iterations and time on a new pyplot figure. A pair of
            matplotlib Axes draws it there.
        options: Further arguments of `SEMModule`.

    Returns:
        A row for each solver: `loss`, `converged`, `iterations`, `seconds`,
        `max_parameter_difference` from L-BFGS, and `equivalence_gap`, the distance of
        min over Z of ‖X − ZΞᵀ‖² / n from d²(S, Σ) at that solver's estimates.
    """
    model = SEMModule(spec, **options)
    model.fit(data, standardize=standardize, se=None)  # The first fit pays for imports.
    routes: dict[str, dict[str, Any]] = {
        "lbfgs": {},
        "alternating": {"solver": "alternating"},
        "alternating_scores": {"solver": "alternating", "scores": True},
    }
    results, seconds = {}, []
    for name, route in routes.items():
        started = time.perf_counter()
        results[name] = model.fit(data, standardize=standardize, se=None, **route)
        seconds.append(time.perf_counter() - started)
    if plot is not False:
        histories = {name: result.history for name, result in results.items()}
        convergence_plot(histories, None if plot is True else plot)
    fits, direct = list(results.values()), results["lbfgs"].theta
    return frame(
        {
            "solver": list(results),
            **{
                name: [getattr(fit, name) for fit in fits]
                for name in ("loss", "converged", "iterations")
            },
            "seconds": seconds,
            "max_parameter_difference": [float((fit.theta - direct).abs().max()) for fit in fits],
            "equivalence_gap": [_equivalence_gap(fit) for fit in fits],
        }
    )


def labels_in(data: Any, group: Any) -> list[Any]:
    """The group labels in order of first appearance, as lavaan takes them."""
    import pandas as pd

    group = group_column(data, group) if isinstance(group, str) else group
    return (
        pd.Series(group.tolist() if hasattr(group, "tolist") else group).dropna().unique().tolist()
    )


@dataclass(frozen=True, repr=False)
class Invariance:
    """What `measurement_invariance` returns.

    Attributes:
        table: A row for each model, with its test of fit and its test against the one before.
            The indices are robust if the tests are. Where a step fails at the 5% level,
            `suspect` names its new tie with the largest score test.
        results: Each model's `SEMResult`, by name.
    """

    table: "DataFrame"
    results: dict[str, SEMResult]

    def __repr__(self) -> str:
        return self.table.to_string(index=False, float_format="{:.3f}".format, na_rep="")

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, float_format="{:.3f}".format, na_rep="")


def measurement_invariance(
    spec: str | ModelSpec,
    data: Any,
    group: Any,
    *,
    groups: Sequence[Any] | None = None,
    group_partial: Sequence[str] = (),
    observed: Sequence[str] | None = None,
    bounds: bool = True,
    **options: Any,
) -> Invariance:
    """Fit the configural, metric, scalar and strict models, and test each against the last.

    Args:
        group: The column, or a vector, that assigns rows to groups.
        groups: The labels in order; by default, as they first appear.
        options: Further arguments of `fit`, such as `estimator` and `missing`.
    """
    groups = labels_in(data, group) if groups is None else groups
    if len(groups) < 2:
        raise OptionError(f"Invariance needs at least two groups, and there is only {groups!r}.")
    spec = spec if isinstance(spec, ModelSpec) else ModelSpec(spec)
    group_partial = [group_partial] if isinstance(group_partial, str) else group_partial
    results: dict[str, SEMResult] = {}
    rows, previous = [], None
    for name, equal in _LEVELS.items():
        # The last level takes every exemption, and warns of those that no level can use.
        partial = group_partial if name == "strict" else _usable(spec, groups, equal, group_partial)
        model = SEMModule(spec, observed, "marker", bounds, groups, equal, group_partial=partial)
        result = results[name] = model.fit(data, group=group, **options)
        rows.append(_invariance_row(name, result, previous))
        previous = result
    return Invariance(frame({name: [row[name] for row in rows] for name in rows[0]}), results)


def _usable(
    spec: ModelSpec, groups: Sequence[Any], equal: Sequence[str], exempt: Sequence[str]
) -> list[str]:
    """The exempt parameters that this level would tie."""
    rows = build_table(spec, None, "marker", groups, equal).rows
    first, keys = {row.index for row in rows if row.group == 0}, named_parameters(exempt)
    tied = (row for row in rows if row.group == 1 and row.index >= 0 and row.index in first)
    return [
        describe(quote(row.lhs), row.op, quote(row.rhs))
        for row in tied
        if row.key in keys and not row.label
    ]


def _invariance_row(name: str, result: SEMResult, previous: SEMResult | None) -> dict[str, Any]:
    test, indices, step, suspect = result.test(), result.fit_indices(), (math.nan,) * 3, ""
    suffix = "" if test.method == "chisq" else "_robust"
    if previous and previous._is_regular and result._is_regular and previous.df != result.df:
        difference = compare(previous, result)
        step = (difference.statistic, difference.df, difference.pvalue)
        suspect = _worst_new_tie(result, _LEVELS[name][-1]) if difference.pvalue < 0.05 else ""
    return {
        "model": name,
        "statistic": test.statistic,
        "df": result.df,
        "pvalue": test.pvalue,
        "cfi": indices["cfi" + suffix],
        "rmsea": indices["rmsea" + suffix],
        **dict(zip(("diff", "diff_df", "diff_pvalue"), step, strict=True)),
        "status": result.status,
        "suspect": suspect,
    }


def _worst_new_tie(result: SEMResult, word: str) -> str:
    table = result._table
    for tie in result.score_tests().itertuples():
        if equality_word(tie.lhs, tie.op, tie.rhs, table.factors) == word:
            where = f" [{table.groups[tie.group - 1]}]" * (table.group_count > 2)
            return describe(tie.lhs, tie.op, tie.rhs) + where
    return ""
