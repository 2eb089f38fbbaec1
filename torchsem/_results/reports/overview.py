"""What a summary says of the fit as a whole: its settings, its tests and its indices."""

from collections.abc import Iterator
from typing import Any

from torchsem._moments.sample import Sample
from torchsem._results.reports.summary import Section
from torchsem._results.reports.text import fixed, number
from torchsem._spec.table import ParameterTable
from torchsem.errors import SEMError

_IDENTIFICATION = {"variance": "variance (disturbances 1)", "marker": "marker (first loadings 1)"}
_NEEDS_INVERSE = "NA: these need a sample covariance with an inverse"
_MAIN = "Fit indices to report"
_ROTATIONS = {"none": "principal axes"}


def _settings(result: Any, pooled: Any = None) -> Section:
    table, sample, whole = result.fitted.structure.table, result.fitted.sample, pooled or result
    errors = "on request" if result.is_brief and result.se_method else result.se_method
    rows = [
        ("Status", whole.status),
        ("Estimator", result.estimator.upper()),
        ("Solver", f"{result.solver}, {whole.iterations} iterations"),
        ("Standard errors", errors or "none"),
    ]
    if table.rotations:
        block = table.rotations[0]
        kind = "uncorrelated" if block.orthogonal else "correlated"
        rows.append(
            ("Rotation", f"{_ROTATIONS.get(block.criterion, block.criterion)}, {kind} factors")
        )
    if set(table.factors) - {name for block in table.rotations for name in block.factors}:
        rows.append(("Identification", _IDENTIFICATION[table.identification]))
    rows += [("Free parameters", str(table.parameter_count)), ("Observations", str(result.n))]
    rows += [
        (f"  in {label}", str(n)) for label, n in zip(table.groups, sample.row_counts, strict=False)
    ]
    rows += [("Clusters", str(sample.n))] if table.between else []
    rows += [("Imputations", str(len(pooled.results)))] if pooled else []
    return Section("Structural equation model", [*rows, ("Loss", f"{whole.loss:.7g}")])


def _tests(result: Any) -> Iterator[Section]:
    both = result.fitted.discrepancy.is_efficient and (
        result.default_test == "scaled" or result.chosen_test not in ("auto", "chisq", "residual")
    )
    methods = ("chisq", "auto") if both else ("auto",)
    if result.fitted.discrepancy.floor.isnan() and result.default_test != "residual":
        yield Section("Test of fit", [(_NEEDS_INVERSE, "")])
        return
    for method in methods if result.has_theory else ():
        yield _test(result, method)


def _test(result: Any, method: str) -> Section:
    try:
        test = result.test(method)
    except SEMError as error:
        return Section("Test of fit", [(str(error), "")])
    rows = [("Statistic", fixed(test.statistic)), ("Degrees of freedom", str(test.df))]
    rows.append(("P-value", fixed(test.pvalue)))
    if test.method not in ("chisq", "bollen_stine", "naive"):
        rows.append(("Scaling factor", number(test.scaling)))
    return Section(test.title, rows)


def _index_rows(found: dict[str, float], suffix: str, remark: str) -> list[tuple[str, ...]]:
    if f"cfi{suffix}" not in found:
        return []
    value, low, high = (fixed(found[f"rmsea{x}{suffix}"]) for x in ("", "_ci_lower", "_ci_upper"))
    return [
        *((name.upper() + remark, fixed(found[name + suffix])) for name in ("cfi", "tli")),
        (f"RMSEA{remark} [90% interval]", f"{value} [{low}, {high}]"),
    ]


def _main_indices(found: dict[str, float], sample: Sample, title: str) -> Section:
    remark = ", normal theory" if sample.influence is None else ", robust"
    rows = [*_index_rows(found, "_robust", remark), ("SRMR", fixed(found["srmr"]))]
    if sample.has_levels:
        rows += [(f"  {level}", fixed(found[f"srmr_{level}"])) for level in ("within", "between")]
    return Section(title, [*rows, (_NEEDS_INVERSE, "")] if sample.is_singular else rows)


def _indices(result: Any, is_noise: bool) -> Iterator[Section]:
    try:
        found = result.fit_indices()
    except SEMError as error:
        yield Section("Fit indices", [(str(error), "")])
        return
    sample, own = result.fitted.sample, result.fitted.discrepancy.defines_indices
    yield _main_indices(found, sample, "Fit indices, too noisy to report" if is_noise else _MAIN)
    rows: list[tuple[str, ...]] = []
    if not own:
        rows.append(("Chi-square (descriptive)", fixed(found["chisq"])))
    if own or sample.has_likelihood:
        rows += _index_rows(found, "", "") + _index_rows(found, "_scaled", ", scaled")
    others = ("aic", "bic") if sample.has_levels else ("gfi", "agfi", "aic", "bic")
    rows += [(name.upper(), fixed(found[name])) for name in others if name in found]
    title = "Other fit indices"
    yield Section(title if own else f"{title} (ML formulas at these estimates)", rows)


def _quick_indices(result: Any) -> Section:
    """Those that need no matrix in θ."""
    fit = result.fitted
    found = result.plain_indices()
    common = 1 - fit.matrices.uniqueness / fit.matrices.variances
    rows = [("Mean communality", fixed(float(common.mean()))), ("SRMR", fixed(found["srmr"]))]
    names = {"logl": "Log-likelihood", "bic": "BIC"}
    return Section(
        "Fit", rows + [(name, f"{found[k]:.1f}") for k, name in names.items() if k in found]
    )


def _intraclass(result: Any, table: ParameterTable) -> Iterator[Section]:
    if table.split:
        rows = [
            (x.variable + (f" [{x.group_label}]" if table.groups else ""), fixed(x.icc))
            for x in result.icc().itertuples()
        ]
        yield Section("Intraclass correlations", rows)


def overview(result: Any, is_noise: bool) -> list[Section]:
    """`is_noise` says that the robust indices look poor by chance."""
    if result.is_brief or result.fitted.sample.shrinkage:
        return [_settings(result), _quick_indices(result)]
    levels = _intraclass(result, result.fitted.structure.table)
    return [_settings(result), *_tests(result), *_indices(result, is_noise), *levels]


def pooled_overview(pooled: Any) -> list[Section]:
    first, fmi = pooled.results[0], pooled.estimates().fmi
    return [
        _settings(first, pooled),
        _test(pooled, "d4"),
        _main_indices(pooled.fit_indices(), first.fitted.sample, _MAIN),
        Section(
            "Fraction of missing information",
            [("Mean", fixed(fmi.mean())), ("Largest", fixed(fmi.max()))],
        ),
        *_intraclass(pooled, first.fitted.structure.table),
    ]
