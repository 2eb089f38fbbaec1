"""What a summary says of the fit as a whole: its settings, its tests and its indices."""

from collections.abc import Iterator, Sequence
from typing import Any

from torchsem._inference.fitted import Fitted
from torchsem._observation import capabilities
from torchsem._results import tables
from torchsem._results.record import FitRecord
from torchsem._results.reports.summary import Section
from torchsem._results.reports.text import fixed, number
from torchsem.errors import SEMError

_IDENTIFICATION = {"variance": "variance (disturbances 1)", "marker": "marker (first loadings 1)"}
_NEEDS_INVERSE = "NA: these need a sample covariance with an inverse"
_MAIN = "Fit indices to report"
_ROTATIONS = {"none": "principal axes"}


def _settings(record: FitRecord, pooled: Any = None) -> Section:
    """How the fit was made. With a `pooled` result, `record` is its first fit's."""
    table, sample, whole = record.fitted.structure.table, record.fitted.sample, pooled or record
    errors = "on request" if record.is_brief and record.se_method else record.se_method
    rows = [
        ("Status", whole.status),
        ("Estimator", record.estimator.upper()),
        ("Solver", f"{record.solver}, {whole.iterations} iterations"),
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
    rows += [
        ("Free parameters", str(table.parameter_count)),
        ("Observations", str(sum(sample.row_counts))),
    ]
    rows += [
        (f"  in {label}", str(n)) for label, n in zip(table.groups, sample.row_counts, strict=False)
    ]
    rows += [
        (name, str(n)) for name, n in record.fitted.observation.counts_of_units(sample).items()
    ]
    rows += [("Imputations", str(len(pooled.results)))] if pooled else []
    return Section("Structural equation model", [*rows, ("Loss", f"{whole.loss:.7g}")])


def _tests(record: FitRecord) -> Iterator[Section]:
    both = record.fitted.discrepancy.is_efficient and (
        record.default_test == "scaled" or record.chosen_test not in ("auto", "chisq", "residual")
    )
    methods = ("chisq", "auto") if both else ("auto",)
    if record.fitted.discrepancy.floor.isnan() and record.default_test != "residual":
        yield Section("Test of fit", [(_NEEDS_INVERSE, "")])
        return
    for method in methods if record.has_theory else ():
        yield _test(record, method)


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


def _main_indices(found: dict[str, float], fit: Fitted, title: str) -> Section:
    sample = fit.sample
    remark = ", normal theory" if sample.influence is None else ", robust"
    rows = [*_index_rows(found, "_robust", remark), ("SRMR", fixed(found["srmr"]))]
    rows += [(f"  {part}", fixed(found[f"srmr_{part}"])) for part in fit.observation.srmr_parts]
    return Section(title, [*rows, (_NEEDS_INVERSE, "")] if sample.is_singular else rows)


def _indices(record: FitRecord, is_noise: bool) -> Iterator[Section]:
    try:
        found = record.indices
    except SEMError as error:
        yield Section("Fit indices", [(str(error), "")])
        return
    sample, own = record.fitted.sample, record.fitted.discrepancy.defines_indices
    yield _main_indices(
        found, record.fitted, "Fit indices, too noisy to report" if is_noise else _MAIN
    )
    rows: list[tuple[str, ...]] = []
    if not own:
        rows.append(("Chi-square (descriptive)", fixed(found["chisq"])))
    if own or sample.has_likelihood:
        rows += _index_rows(found, "", "") + _index_rows(found, "_scaled", ", scaled")
    others = record.fitted.observation.further_indices
    rows += [(name.upper(), fixed(found[name])) for name in others if name in found]
    title = "Other fit indices"
    yield Section(title if own else f"{title} (ML formulas at these estimates)", rows)


def _quick_indices(record: FitRecord) -> Section:
    """Those that need no matrix in θ."""
    fit = record.fitted
    found = record.plain_indices()
    common = 1 - fit.matrices.uniqueness / fit.matrices.variances
    rows = [("Mean communality", fixed(float(common.mean()))), ("SRMR", fixed(found["srmr"]))]
    names = {"logl": "Log-likelihood", "bic": "BIC"}
    return Section(
        "Fit", rows + [(name, f"{found[k]:.1f}") for k, name in names.items() if k in found]
    )


def _intraclass(fits: Sequence[Fitted]) -> Iterator[Section]:
    if not fits[0].observation.allows(capabilities.INTRACLASS_CORRELATIONS):
        return
    has_groups = bool(fits[0].structure.table.groups)
    rows = [
        (row.variable + (f" [{row.group_label}]" if has_groups else ""), fixed(row.icc))
        for row in tables.intraclass_correlations(fits).itertuples()
    ]
    if rows:
        yield Section("Intraclass correlations", rows)


def overview(record: FitRecord, is_noise: bool) -> list[Section]:
    """`is_noise` says that the robust indices look poor by chance."""
    if record.is_brief or record.fitted.sample.shrinkage:
        return [_settings(record), _quick_indices(record)]
    levels = _intraclass([record.fitted])
    return [_settings(record), *_tests(record), *_indices(record, is_noise), *levels]


def pooled_overview(pooled: Any, records: Sequence[FitRecord]) -> list[Section]:
    """The sections of a `PooledResult`, whose fits have these records."""
    fmi = pooled.estimates().fmi
    return [
        _settings(records[0], pooled),
        _test(pooled, "d4"),
        _main_indices(pooled.fit_indices(), records[0].fitted, _MAIN),
        Section(
            "Fraction of missing information",
            [("Mean", fixed(fmi.mean())), ("Largest", fixed(fmi.max()))],
        ),
        *_intraclass([record.fitted for record in records]),
    ]
