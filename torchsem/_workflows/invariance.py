"""Measurement invariance: does the model hold alike in every group?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchsem._data.groups import labels_in
from torchsem._module.sem import SEMModule
from torchsem._results.comparison import compare
from torchsem._results.result import SEMResult
from torchsem._results.tables import frame
from torchsem._spec.defaults import build_table
from torchsem._spec.groups import equality_word, named_parameters
from torchsem._spec.lexer import quote
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import describe
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_LEVELS = {
    "configural": (),
    "metric": ("loadings",),
    "scalar": ("loadings", "intercepts"),
    "strict": ("loadings", "intercepts", "residuals"),
}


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
    if previous and previous.is_regular and result.is_regular and previous.df != result.df:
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
    table = result.fitted.structure.table
    for tie in result.score_tests().itertuples():
        if equality_word(tie.lhs, tie.op, tie.rhs, table.factors) == word:
            where = f" [{table.groups[tie.group - 1]}]" * (table.group_count > 2)
            return describe(tie.lhs, tie.op, tie.rhs) + where
    return ""
