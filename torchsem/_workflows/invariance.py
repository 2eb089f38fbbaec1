"""Measurement invariance: nested models that constrain more and more to be equal across groups."""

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

# Each level of invariance, with its `group_equal`. The last word is the one that it adds.
_LEVELS = {
    "configural": (),
    "metric": ("loadings",),
    "scalar": ("loadings", "intercepts"),
    "strict": ("loadings", "intercepts", "residuals"),
}
# Wu and Estabrook's (2016) order, for ordered items. Equal thresholds fix each item's origin and
# unit, so until the intercepts are constrained equal, the later groups have free intercepts and
# factor means of 0.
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
            `suspect` names its new equality constraint with the largest score test.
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
    ordered_items = ModelParts(configural).observation.categorical
    module_arguments, options = _split_arguments(options, spec, ordered_items)
    identification = module_arguments.pop("identification", "marker")
    results: dict[str, SEMResult] = {}
    rows = []
    previous = None
    levels = _ORDINAL_LEVELS if ordered_items else _LEVELS
    for name, equal in levels.items():
        if (
            ordered_items
            and name in ("thresholds", "metric")
            and _has_binary_item(results["configural"])
        ):
            continue
        level_spec = _with_item_intercepts(spec, ordered_items, len(groups), equal, group_partial)
        # The last level takes every exemption, and warns of those that no level can use.
        exempt = (
            group_partial
            if name == "strict"
            else _applicable_exemptions(level_spec, groups, equal, group_partial, module_arguments)
        )
        model = SEMModule(
            level_spec,
            observed,
            identification,
            bounds,
            groups,
            equal,
            group_partial=exempt,
            **module_arguments,
        )
        result = results[name] = model.fit(data, group=group, **options)
        rows.append(_invariance_row(name, result, previous, levels[name][-1:]))
        previous = result
    # The configural model's report holds the whole table, so it must show this function's call.
    origin = Origin(spec, (("Call", call),))
    results["configural"] = revised(results["configural"], origin=origin)
    return Invariance(frame({name: [row[name] for row in rows] for name in rows[0]}), results)


def _split_arguments(
    given: dict[str, Any], spec: ModelSpec, ordered_items: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sort arguments into those of `SEMModule` and those of `fit`, translating lavaan's."""
    fit_names = inspect.signature(SEMModule.fit).parameters.keys() - {"self", "data"}
    lavaan_names = ("std_lv", "sampling_weights", "information", "meanstructure", "means")
    check_names(
        "measurement_invariance", given, [*fit_names, *CONVENTIONS, "identification", *lavaan_names]
    )
    for name in ("means", "meanstructure"):
        check_choice(f"{name}, which equal intercepts need,", given.get(name, True), (True,))
    module_arguments = {
        name: value for name, value in given.items() if name in (*CONVENTIONS, "identification")
    }
    module_arguments |= {"identification": "variance"} if given.get("std_lv") else {}
    if ordered_items:  # Equal residual variances are a step only where those are parameters.
        check_choice(
            "parameterization", module_arguments.get("parameterization", "theta"), ("theta",)
        )
        module_arguments |= {"ordered": ordered_items, "parameterization": "theta"}
    fit_arguments = {name: value for name, value in given.items() if name in fit_names}
    fit_arguments |= {"weights": given["sampling_weights"]} if "sampling_weights" in given else {}
    if _has_lavaans_words(given):
        fit_arguments |= estimation(given, bool(ordered_items), spec.parsed)[0]
    return module_arguments, fit_arguments


def _has_lavaans_words(given: dict[str, Any]) -> bool:
    """Whether an argument of the estimation has a value that `fit` does not know."""
    estimator = given.get("estimator", "bw")
    is_native = callable(estimator) or str(estimator).lower() in NAMED_ESTIMATORS
    is_native &= given.get("missing", "listwise") in MISSING_METHODS
    is_native &= given.get("se", "auto") in METHODS and given.get("test", "auto") in TESTS
    return not is_native or "information" in given


def _has_binary_item(result: SEMResult) -> bool:
    return 1 in record_of(result).fitted.sample.thresholds.values()


def _with_item_intercepts(
    spec: ModelSpec,
    items: Sequence[str],
    group_count: int,
    equal: Sequence[str],
    exempt: Sequence[str],
) -> ModelSpec:
    """The model with ordered items' intercepts freed after the first group, as this level needs.

    Such an intercept is 0 unless the model syntax frees it. Once thresholds are equal it is freed,
    and it stays free at the scalar level only if it is `exempt`.
    """
    if "thresholds" not in equal:
        return spec
    exempt_keys = named_parameters(exempt)
    freed = [name for name in items if "intercepts" not in equal or (name, "~1", "") in exempt_keys]
    return with_later_intercepts(spec, freed, group_count)


def _applicable_exemptions(
    spec: ModelSpec,
    groups: Sequence[Any],
    equal: Sequence[str],
    exempt: Sequence[str],
    module_arguments: dict[str, Any],
) -> list[str]:
    """The `exempt` parameters that this level would otherwise constrain equal, as model syntax."""
    table = model_table(
        spec, identification="marker", groups=groups, group_equal=equal, **module_arguments
    )
    first_group_indices = {row.index for row in table.rows if row.group == 0 and row.index >= 0}
    constrained = {
        row.key: row[:3]
        for row in table.rows
        if row.group == 1 and row.index in first_group_indices and not row.label
    }
    applicable = []
    for key in sorted(named_parameters(exempt)):
        # The table cannot show these as equal yet: the data decide how many thresholds there are,
        # and an item's intercept is fixed in the first group.
        is_item_constraint = key[0] in module_arguments.get("ordered", ()) and key[1] in ("|", "~1")
        is_item_constraint = is_item_constraint and equality_word(*key, table.factors) in equal
        if key in constrained or is_item_constraint:
            lhs, op, rhs = constrained.get(key, key)
            applicable.append(describe(quote(lhs), op, quote(rhs)))
    return applicable


def _invariance_row(
    name: str, result: SEMResult, previous: SEMResult | None, newly_equal: Sequence[str]
) -> dict[str, Any]:
    """One level's row of the table: its fit, and its test against the `previous` level."""
    test = result.test()
    indices = result.fit_indices()
    step = (math.nan,) * 3
    suspect = ""
    suffix = "" if test.method == "chisq" else "_robust"
    if previous and previous.is_regular and result.is_regular and previous.df != result.df:
        difference = compare(previous, result)
        step = (difference.statistic, difference.df, difference.pvalue)
        suspect = _worst_new_constraint(result, newly_equal) if difference.pvalue < 0.05 else ""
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


def _worst_new_constraint(result: SEMResult, newly_equal: Sequence[str]) -> str:
    """The parameter whose new equality constraint has the largest score test, or "" if none.

    `newly_equal` holds the words of `group_equal` that this level added.
    """
    fit = record_of(result).fitted
    table = fit.structure.table
    candidates = [
        (test.statistic, test.lhs, test.op, test.rhs, test.group)
        for test in result.score_tests().itertuples()
    ]
    # The intercepts and residual variances of ordered items are equal by being fixed.
    if items := fit.observation.categorical:
        fixed_rows = {row[:4] for row in table.rows if row.index == FIXED and row.lhs in items}
        candidates += [
            (test.mi, test.lhs, test.op, test.rhs, test.group)
            for test in result.modification_indices().itertuples()
            if (test.lhs, test.op, test.rhs, test.group - 1) in fixed_rows
        ]
    for _, lhs, op, rhs, group in sorted(candidates, reverse=True):
        if equality_word(lhs, op, rhs, table.factors) in newly_equal:
            where = f" [{table.groups[group - 1]}]" if table.group_count > 2 else ""
            return describe(lhs, op, rhs) + where
    return ""
