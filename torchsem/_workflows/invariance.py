"""Measurement invariance: nested models that make more and more equal across groups or time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

from torchsem._data.columns import refuse_list_of_tables
from torchsem._data.groups import labels_in
from torchsem._discrepancies.estimators import NAMED_ESTIMATORS
from torchsem._fitting.options import MISSING_METHODS
from torchsem._inference.errors.standard_errors import METHODS
from torchsem._inference.hypotheses.of_fit import TESTS
from torchsem._inference.hypotheses.score_tests import ties
from torchsem._module.sem import SEMModule
from torchsem._moments.sample import Sample
from torchsem._notes import check_choice, listing
from torchsem._observation.kinds import model_table
from torchsem._results.comparison import Comparison
from torchsem._results.comparison_table import table_of_models
from torchsem._results.origin import Origin, unusual, written_call
from torchsem._results.result import SEMResult, record_of, revised
from torchsem._spec.conventions import CONVENTIONS, check_names
from torchsem._spec.editing import with_later_intercepts, with_lines
from torchsem._spec.groups import equality_word, named_parameters
from torchsem._spec.levels import plain_name
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.occasions import Occasions, repeated_indicators
from torchsem._spec.parsed import describe
from torchsem._spec.syntax.lexer import quote
from torchsem._state.module import ModelParts
from torchsem._wording import option
from torchsem._workflows.arguments import FIT_NAMES
from torchsem.errors import DataError, OptionError
from torchsem.lavaan._estimation import estimation

_FAILS_BELOW = 0.05  # A step with a smaller p-value gets a suspect.
# Each level of invariance, with its `group_equal`.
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
class Invariance(Comparison):
    """What `measurement_invariance` returns. Print it, or let a notebook show it.

    Attributes:
        table: A row for each model, with the columns of a `Comparison`. Where a step fails at the
            5% level, `suspect` names its new equality constraint with the largest score test.
            That is a row of the model's `score_tests()`.
        results: Each model's `SEMResult`, by name.
        repeated_items: With `occasions`, the columns that were taken for the same item.
    """

    results: dict[str, SEMResult]
    repeated_items: tuple[tuple[str, ...], ...] = ()

    _title: ClassVar[str] = "Measurement invariance"

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks that are printed below the table."""
        if not self.repeated_items:
            return super().notes
        matches = "; ".join(", ".join(item) for item in self.repeated_items)
        return (*super().notes, f"The same item over time, with correlated residuals: {matches}.")


def measurement_invariance(
    spec: str | ModelSpec,
    data: Any,
    group: Any = None,
    *,
    occasions: Sequence[str] | Sequence[Sequence[str]] | Mapping[str, Sequence[str]] | None = None,
    partial: Sequence[str] = (),
    groups: Sequence[Any] | None = None,
    group_partial: Sequence[str] = (),
    observed: Sequence[str] | None = None,
    bounds: bool = True,
    ordered: Sequence[str] | bool = (),
    **options: Any,
) -> Invariance:
    """Fit the configural, metric, scalar and strict models, and test each against the last.

    Give `group` to compare groups, `occasions` to compare points in time, or both to constrain
    parameters across both at once.

    With ordered items, equal thresholds come second (Wu and Estabrook, 2016). One threshold cannot
    fix both the origin and the unit of a binary item, so with such an item the scalar model comes
    second.

    Args:
        group: The column, or a vector, that assigns rows to groups.
        occasions: One factor's names in order of time, such as ["f1", "f2", "f3"], or a list or
            dict of such lists for several factors. Each occasion's factor must list the same items
            in the same order. The residuals of an item covary between all its occasions.
        partial: Parameters that are never constrained equal, in model syntax, such as ["x3 ~ 1"].
        groups: The labels in order; by default, as they first appear.
        group_partial: lavaan's name for `partial`.
        options: Further arguments of `fit`, such as `estimator` and `missing`, and the conventions
            of `SEMModule`. lavaan's words work too, such as `estimator="MLR"` and `std_lv=True`.
    """
    given: dict[str, Any] = {"group": group, "occasions": occasions, "partial": partial}
    given |= {"groups": groups, "group_partial": group_partial, "observed": observed}
    given = unusual(given | {"bounds": bounds, "ordered": ordered}, measurement_invariance)
    call = written_call("measurement_invariance", ["model", "data"], given | options)
    refuse_list_of_tables(data, may_be_sequences=options.get("mask") is not None)
    groups = _group_labels(data, group, options.pop("group_label", groups), options.get("mask"))
    if groups is None and occasions is None:
        raise OptionError(
            "Invariance needs group= to compare groups, or occasions= to compare points in time."
        )
    spec = spec if isinstance(spec, ModelSpec) else ModelSpec(spec)
    exempt = [
        text
        for texts in (partial, group_partial)
        for text in ([texts] if isinstance(texts, str) else texts)
    ]
    configural = SEMModule(spec, observed, groups=groups, ordered=ordered)
    ordered_items = ModelParts(configural).observation.categorical
    module_arguments, options = _translated_arguments(options, spec, ordered_items)
    identification = module_arguments.pop("identification", "marker")
    over_time = None
    if occasions is not None:
        _check_options_over_time(module_arguments | options)
        identification = "marker" if identification == "auto" else identification
        over_time = Occasions(
            spec,
            repeated_indicators(spec.parsed, occasions),
            named_parameters(exempt),
            ordered_items,
            len(groups or [None]),
            has_markers=identification == "marker",
        )
    levels = _ORDINAL_LEVELS if ordered_items else _LEVELS
    results: dict[str, SEMResult] = {}
    threshold_counts: dict[str, int] = {}  # The configural fit finds them.
    for name, equal in levels.items():
        if name in ("thresholds", "metric") and 1 in threshold_counts.values():
            continue
        if over_time:
            level: dict[str, Any] = {"spec": over_time.constrained(equal, threshold_counts)}
        else:
            assert groups is not None
            level = _across_groups(spec, groups, equal, exempt, module_arguments)
        model = SEMModule(
            observed=observed,
            identification=identification,
            bounds=bounds,
            groups=groups,
            **level,
            **module_arguments,
        )
        results[name] = model.fit(data, group=group, **options)
        if name == "configural":
            sample = record_of(results[name]).fitted.sample
            threshold_counts = sample.thresholds
            if over_time:
                _check_same_categories(over_time.items, sample)
                over_time.check_exempt(threshold_counts)
    table = table_of_models(results)
    # If only two groups share a parameter, neither is the odd one out.
    names_group = groups is not None and (len(groups) > 2 or over_time is not None)
    suspects = []
    for (last, name), pvalue in zip(pairwise(results), table.diff_pvalue[1:], strict=True):
        newly_equal = {*levels[name]} - {*levels[last]}
        step = results[name], results[last], newly_equal, names_group
        suspects.append(_worst_new_constraint(*step) if pvalue < _FAILS_BELOW else "")
    table.insert(table.columns.get_loc("status") + 1, "suspect", ["", *suspects])
    # The configural model's report holds the whole table, so it must show this function's call.
    origin = Origin(spec, (("Call", call),))
    results["configural"] = revised(results["configural"], origin=origin)
    return Invariance(table, results, tuple(over_time.items) if over_time else ())


def _group_labels(
    data: Any, group: Any, labels: Sequence[Any] | None, mask: Any
) -> Sequence[Any] | None:
    """The labels that were given, or else those in the data. Without groups, None."""
    if labels is None and group is not None:
        labels = labels_in(data, group, mask)
    if labels is not None and len(labels) < 2:
        raise OptionError(f"Invariance needs at least two groups, and there is only {labels!r}.")
    return labels


def _check_options_over_time(options: Mapping[str, Any]) -> None:
    """Refuse the options under which the occasions could not be compared."""
    reasons = {
        "standardize": "z-scores would remove the differences between the occasions",
        "link": "the marginal likelihood has no residual covariances",
        "effect_coding": "the first occasion sets each factor's origin and unit",
    }
    if refused := [name for name in reasons if options.get(name)]:
        name = refused[0]
        raise OptionError(f"occasions= cannot be combined with {option(name)}: {reasons[name]}.")


def _check_same_categories(repeated_items: Sequence[Sequence[str]], sample: Sample) -> None:
    """Raise unless an ordered item's thresholds part the same answers at every occasion."""
    for item in repeated_items:
        answers = {name: _answers(name, sample) for name in item if name in sample.categories}
        if any(values != answers[item[0]] for values in answers.values()):
            listed = "; ".join(
                f"{name} has {listing(values, len(values))}" for name, values in answers.items()
            )
            raise DataError(
                f"An ordered item needs the same categories at every occasion, but {listed}. "
                "Merge a category that one occasion lacks with its neighbour, at all of them."
            )


def _answers(item: str, sample: Sample) -> list[str]:
    """The categories of an ordered item that occur in the data, by label if they have labels."""
    codes = sample.categories[item].tolist()
    if item in sample.labels:
        return [str(sample.labels[item][int(code)]) for code in codes]
    return [f"{code:g}" for code in codes]


def _translated_arguments(
    given: dict[str, Any], spec: ModelSpec, ordered_items: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sort arguments into those of `SEMModule` and those of `fit`, translating lavaan's."""
    lavaan_names = ("std_lv", "sampling_weights", "information", "meanstructure", "means")
    known = [*FIT_NAMES, *CONVENTIONS, "identification", *lavaan_names]
    check_names("measurement_invariance", given, known)
    for name in ("means", "meanstructure"):
        check_choice(f"{name}, which equal intercepts need,", given.get(name, True), (True,))
    module_arguments = {
        name: value for name, value in given.items() if name in (*CONVENTIONS, "identification")
    }
    module_arguments |= {"identification": "variance"} if given.get("std_lv") else {}
    if ordered_items:  # Equal residual variances are a step only where those are parameters.
        parameterization = module_arguments.get("parameterization", "theta")
        check_choice("parameterization", parameterization, ("theta",))
        module_arguments |= {"ordered": ordered_items, "parameterization": "theta"}
    fit_arguments = {name: value for name, value in given.items() if name in FIT_NAMES}
    fit_arguments |= {"weights": given["sampling_weights"]} if "sampling_weights" in given else {}
    # "auto" leaves the choice open, and lavaan has no such word.
    given = {name: value for name, value in given.items() if not _is_auto(value)}
    if _has_lavaans_words(given):
        fit_arguments |= estimation(given, bool(ordered_items), spec.parsed)[0]
    return module_arguments, fit_arguments


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _has_lavaans_words(given: dict[str, Any]) -> bool:
    """Whether an argument of the estimation has a value that `fit` does not know."""
    estimator = given.get("estimator", "bw")
    is_native = callable(estimator) or str(estimator).lower() in NAMED_ESTIMATORS
    is_native &= given.get("missing", "listwise") in MISSING_METHODS
    is_native &= given.get("se", "auto") in METHODS and given.get("test", "auto") in TESTS
    return not is_native or "information" in given


def _across_groups(
    spec: ModelSpec,
    groups: Sequence[Any],
    equal: Sequence[str],
    exempt: Sequence[str],
    module_arguments: dict[str, Any],
) -> dict[str, Any]:
    """The arguments of `SEMModule` that make one level's parameters equal across groups."""
    if "thresholds" in equal:
        spec = _with_item_scales(spec, len(groups), equal, exempt, module_arguments)
    # The last level takes every exemption, and warns of those that no level can use.
    if "residuals" not in equal:
        exempt = _applicable_exemptions(spec, groups, equal, exempt, module_arguments)
    return {"spec": spec, "group_equal": equal, "group_partial": exempt}


def _with_item_scales(
    spec: ModelSpec,
    group_count: int,
    equal: Sequence[str],
    exempt: Sequence[str],
    module_arguments: dict[str, Any],
) -> ModelSpec:
    """The model with the ordered items' intercepts and residual variances as this level needs.

    Such an intercept is 0 unless the model syntax frees it. Once thresholds are equal it is freed
    after the first group, and it stays free at the scalar level only if it is `exempt`. Intercepts
    and residual variances are equal by being fixed, and a label gives them their score tests.
    """
    items = module_arguments["ordered"]
    exempt_keys = named_parameters(exempt)
    freed = [name for name in items if "intercepts" not in equal or (name, "~1", "") in exempt_keys]
    spec = with_later_intercepts(spec, freed, group_count)
    left_alone = exempt_keys | spec.parsed.parameters.keys()

    def label(name: str) -> str:
        # Freeing either of two groups gives the same model, so only the second needs a test.
        return f'c("", {quote(name)})' if group_count == 2 else quote(name)

    lines = [
        f"{quote(name)} ~ 0*{label(f'{name}.intercept')}*1"
        for name in items
        if (name, "~1", "") not in left_alone
    ]
    if "residuals" in equal and not module_arguments.get("link"):  # A link fixes them throughout.
        lines += [
            f"{quote(name)} ~~ 1*{label(f'{name}.residual')}*{quote(name)}"
            for name in items
            if (name, "~~", name) not in left_alone
        ]
    return with_lines(spec, lines)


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


def _worst_new_constraint(
    result: SEMResult, previous: SEMResult, newly_equal: set[str], names_group: bool
) -> str:
    """The first row of `result.score_tests()` that the `previous` level left free, or "".

    `newly_equal` holds the words of `group_equal` that this level added. `names_group` says to
    add the row's group.
    """
    table = record_of(result).fitted.structure.table
    previous_table = record_of(previous).fitted.structure.table
    # A label in the model syntax may have constrained a parameter at every level.
    already_equal = {
        (plain_name(row.lhs), row.op, plain_name(row.rhs), row.group + 1, table.level_of(row.lhs))
        for row in ties(previous_table)
    }
    factors = set(map(plain_name, table.factors))
    for test in result.score_tests().itertuples():
        level = getattr(test, "level", 1)
        is_new = (test.lhs, test.op, test.rhs, test.group, level) not in already_equal
        if is_new and equality_word(test.lhs, test.op, test.rhs, factors) in newly_equal:
            places = [str(test.group_label)] if names_group else []
            places += ["level 2"] if level == 2 else []
            where = f" [{', '.join(places)}]" if places else ""
            return describe(test.lhs, test.op, test.rhs) + where
    return ""
