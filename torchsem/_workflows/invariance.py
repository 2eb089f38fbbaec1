"""Measurement invariance: does the model hold alike in every group?"""

import inspect
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchsem._data.columns import refuse_list_of_tables
from torchsem._data.groups import labels_in
from torchsem._discrepancies.estimators import NAMED_ESTIMATORS
from torchsem._fitting.options import MISSING_METHODS
from torchsem._inference.errors.standard_errors import METHODS
from torchsem._inference.hypotheses.of_fit import TESTS
from torchsem._module.sem import SEMModule
from torchsem._notes import check_choice
from torchsem._observation.kinds import model_table
from torchsem._results.comparison import compare
from torchsem._results.origin import Origin, unusual, written_call
from torchsem._results.reports.text import TABLE_STYLE
from torchsem._results.result import SEMResult, record_of, revised
from torchsem._results.tables import frame
from torchsem._spec.conventions import CONVENTIONS, check_names
from torchsem._spec.editing import with_later_intercepts
from torchsem._spec.groups import equality_word, named_parameters
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import describe
from torchsem._spec.syntax.lexer import quote
from torchsem._spec.table import FIXED
from torchsem._state.module import ModelParts
from torchsem.errors import OptionError
from torchsem.lavaan._estimation import estimation

if TYPE_CHECKING:
    from pandas import DataFrame

_LEVELS = {
    "configural": (),
    "metric": ("loadings",),
    "scalar": ("loadings", "intercepts"),
    "strict": ("loadings", "intercepts", "residuals"),
}
# Wu and Estabrook's (2016) order. Equal thresholds fix each item's origin and unit, so until the
# intercepts are tied the later groups have free intercepts, and factor means of 0.
_ORDINAL_LEVELS = {
    "configural": (),
    "thresholds": ("means", "thresholds"),
    "metric": ("means", "thresholds", "loadings"),
    "scalar": ("thresholds", "loadings", "intercepts"),
    "strict": ("thresholds", "loadings", "intercepts", "residuals"),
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

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the configural model's report, with this table in it. See `SEMResult.write`."""
        self.results["configural"].write(path, further={"Measurement invariance": self.table})

    def __repr__(self) -> str:
        return self.table.to_string(**TABLE_STYLE)

    def _repr_html_(self) -> str:
        return self.table.to_html(**TABLE_STYLE)


def measurement_invariance(
    spec: str | ModelSpec,
    data: Any,
    group: Any,
    *,
    groups: Sequence[Any] | None = None,
    group_partial: Sequence[str] = (),
    observed: Sequence[str] | None = None,
    bounds: bool = True,
    ordered: Sequence[str] | bool = (),
    **options: Any,
) -> Invariance:
    """Fit the configural, metric, scalar and strict models, and test each against the last.

    With ordered items, equal thresholds come second. One threshold cannot fix both the origin
    and the unit of a binary item, so with such an item the scalar model comes second.

    Args:
        group: The column, or a vector, that assigns rows to groups.
        groups: The labels in order; by default, as they first appear.
        options: Further arguments of `fit`, such as `estimator` and `missing`, and the conventions
            of `SEMModule`. lavaan's words work too, such as `estimator="MLR"` and `std_lv=True`.
    """
    given: dict[str, Any] = {"groups": groups, "group_partial": group_partial, "observed": observed}
    given = unusual(given | {"bounds": bounds, "ordered": ordered}, measurement_invariance)
    call = written_call(
        "measurement_invariance", ["model", "data"], {"group": group, **given, **options}
    )
    refuse_list_of_tables(data, may_be_sequences=options.get("mask") is not None)
    groups = options.pop("group_label", groups)
    groups = labels_in(data, group, options.get("mask")) if groups is None else groups
    if len(groups) < 2:
        raise OptionError(f"Invariance needs at least two groups, and there is only {groups!r}.")
    spec = spec if isinstance(spec, ModelSpec) else ModelSpec(spec)
    group_partial = [group_partial] if isinstance(group_partial, str) else group_partial
    configural = SEMModule(spec, observed, groups=groups, ordered=ordered)
    items = ModelParts(configural).observation.categorical
    build, options = _split(options, spec, items)
    identification = build.pop("identification", "marker")
    results: dict[str, SEMResult] = {}
    rows, previous, levels = [], None, _ORDINAL_LEVELS if items else _LEVELS
    for name, equal in levels.items():
        if items and name in ("thresholds", "metric") and _has_binary_item(results["configural"]):
            continue
        own = _with_item_intercepts(spec, items, len(groups), equal, group_partial)
        # The last level takes every exemption, and warns of those that no level can use.
        exempt = (
            group_partial if name == "strict" else _usable(own, groups, equal, group_partial, build)
        )
        model = SEMModule(
            own, observed, identification, bounds, groups, equal, group_partial=exempt, **build
        )
        result = results[name] = model.fit(data, group=group, **options)
        rows.append(_invariance_row(name, result, previous, levels[name][-1:]))
        previous = result
    # Its report holds the whole table, so it must say how to get that.
    origin = Origin(spec, (("Call", call),))
    results["configural"] = revised(results["configural"], origin=origin)
    return Invariance(frame({name: [row[name] for row in rows] for name in rows[0]}), results)


def _split(
    given: dict[str, Any], spec: ModelSpec, items: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `SEMModule` and those of `fit`, from their own words or lavaan's."""
    of_fit = inspect.signature(SEMModule.fit).parameters.keys() - {"self", "data"}
    of_lavaan = ("std_lv", "sampling_weights", "information", "meanstructure", "means")
    check_names(
        "measurement_invariance", given, [*of_fit, *CONVENTIONS, "identification", *of_lavaan]
    )
    for name in ("means", "meanstructure"):
        check_choice(f"{name}, which equal intercepts need,", given.get(name, True), (True,))
    build = {name: x for name, x in given.items() if name in (*CONVENTIONS, "identification")}
    build |= {"identification": "variance"} if given.get("std_lv") else {}
    if items:  # Equal residual variances are a step only where those are parameters.
        check_choice("parameterization", build.get("parameterization", "theta"), ("theta",))
        build |= {"ordered": items, "parameterization": "theta"}
    fit = {name: x for name, x in given.items() if name in of_fit}
    fit |= {"weights": given["sampling_weights"]} if "sampling_weights" in given else {}
    if _has_lavaans_words(given):
        fit |= estimation(given, bool(items), spec.parsed)[0]
    return build, fit


def _has_lavaans_words(given: dict[str, Any]) -> bool:
    """Whether an argument of the estimation has a value that `fit` does not know."""
    estimator = given.get("estimator", "bw")
    is_own = callable(estimator) or str(estimator).lower() in NAMED_ESTIMATORS
    is_own &= given.get("missing", "listwise") in MISSING_METHODS
    is_own &= given.get("se", "auto") in METHODS and given.get("test", "auto") in TESTS
    return not is_own or "information" in given


def _has_binary_item(result: SEMResult) -> bool:
    return 1 in record_of(result).fitted.sample.thresholds.values()


def _with_item_intercepts(
    spec: ModelSpec, items: Sequence[str], count: int, equal: Sequence[str], exempt: Sequence[str]
) -> ModelSpec:
    """An ordered item's intercept is 0 unless the text frees it."""
    if "thresholds" not in equal:
        return spec
    keys = named_parameters(exempt)
    untied = [name for name in items if "intercepts" not in equal or (name, "~1", "") in keys]
    return with_later_intercepts(spec, untied, count)


def _usable(
    spec: ModelSpec,
    groups: Sequence[Any],
    equal: Sequence[str],
    exempt: Sequence[str],
    build: dict[str, Any],
) -> list[str]:
    """The exempt parameters that this level would tie."""
    table = model_table(spec, identification="marker", groups=groups, group_equal=equal, **build)
    first = {row.index for row in table.rows if row.group == 0 and row.index >= 0}
    tied = {
        row.key: row[:3]
        for row in table.rows
        if row.group == 1 and row.index in first and not row.label
    }
    usable = []
    for key in sorted(named_parameters(exempt)):
        # No row ties these yet: the data decide the thresholds, and the first intercept is fixed.
        of_item = key[0] in build.get("ordered", ()) and key[1] in ("|", "~1")
        of_item = of_item and equality_word(*key, table.factors) in equal
        if key in tied or of_item:
            lhs, op, rhs = tied.get(key, key)
            usable.append(describe(quote(lhs), op, quote(rhs)))
    return usable


def _invariance_row(
    name: str, result: SEMResult, previous: SEMResult | None, newly_tied: Sequence[str]
) -> dict[str, Any]:
    test, indices, step, suspect = result.test(), result.fit_indices(), (math.nan,) * 3, ""
    suffix = "" if test.method == "chisq" else "_robust"
    if previous and previous.is_regular and result.is_regular and previous.df != result.df:
        difference = compare(previous, result)
        step = (difference.statistic, difference.df, difference.pvalue)
        suspect = _worst_new_tie(result, newly_tied) if difference.pvalue < 0.05 else ""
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


def _worst_new_tie(result: SEMResult, words: Sequence[str]) -> str:
    fit = record_of(result).fitted
    table = fit.structure.table
    ties = [(x.statistic, x.lhs, x.op, x.rhs, x.group) for x in result.score_tests().itertuples()]
    # The intercepts and residual variances of ordered items are equal by being fixed.
    if items := fit.observation.categorical:
        held = {row[:4] for row in table.rows if row.index == FIXED and row.lhs in items}
        ties += [
            (x.mi, x.lhs, x.op, x.rhs, x.group)
            for x in result.modification_indices().itertuples()
            if (x.lhs, x.op, x.rhs, x.group - 1) in held
        ]
    for _, lhs, op, rhs, group in sorted(ties, reverse=True):
        if equality_word(lhs, op, rhs, table.factors) in words:
            where = f" [{table.groups[group - 1]}]" if table.group_count > 2 else ""
            return describe(lhs, op, rhs) + where
    return ""
