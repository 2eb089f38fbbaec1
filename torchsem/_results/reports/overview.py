"""What a summary says of the fit as a whole: its settings, its tests and its indices."""

from collections.abc import Iterator, Sequence
from typing import Any

from torchsem._inference.fitted import AnyFit, Fitted
from torchsem._inference.hypotheses.p_values import p_value_text
from torchsem._observation import capabilities
from torchsem._results import tables
from torchsem._results.record import FitRecord
from torchsem._results.reports.contents import POOLED_TEST_ROW
from torchsem._results.reports.summary import Section
from torchsem._results.reports.text import fixed, number
from torchsem.errors import SEMError

_IDENTIFICATION = {"variance": "variance (disturbances 1)", "marker": "marker (first loadings 1)"}
_NEEDS_INVERSE = "NA: these need a sample covariance with an inverse"
_NO_TEST_TITLE = "Test of fit"
_MAIN_TITLE = "Fit indices to report"
_ROTATIONS = {"none": "principal axes"}


def _settings(record: FitRecord, pooled: Any = None) -> Section:
    """The section on how the fit was made. With a `pooled` result, `record` is its first fit's."""
    table = record.fitted.structure.table
    sample = record.fitted.sample
    overall = pooled or record
    se_text = "on request" if record.is_brief and record.se_method else record.se_method
    rows = [
        ("Status", overall.status),
        ("Estimator", record.estimator.upper()),
        ("Solver", f"{record.solver}, {overall.iterations} iterations"),
        ("Standard errors", se_text or "none"),
    ]
    if record.estimator == "mml":
        rows.insert(2, ("Link", table.link or "probit"))
    if table.rotations:
        block = table.rotations[0]
        kind = "uncorrelated" if block.orthogonal else "correlated"
        rows.append(
            ("Rotation", f"{_ROTATIONS.get(block.criterion, block.criterion)}, {kind} factors")
        )
    if set(table.factors) - {name for block in table.rotations for name in block.factors}:
        rows.append(("Identification", _IDENTIFICATION[table.identification]))
    rows += [
        ("Free parameters", str(record.fitted.parameter_count)),
        ("Observations", str(sum(sample.row_counts))),
    ]
    rows += [
        (f"  in {label}", str(n))
        for label, n in zip(table.data_groups, sample.row_counts, strict=False)
    ]
    rows += [
        (name, str(n)) for name, n in record.fitted.observation.counts_of_units(sample).items()
    ]
    rows += [("Imputations", str(len(pooled.results)))] if pooled else []
    rows += [] if record.awaits_saturated_model else [("Loss", f"{overall.loss:.7g}")]
    return Section("Structural equation model", rows)


def _test_sections(record: FitRecord) -> Iterator[Section]:
    """The fit's test, after the plain chi-square if the estimator is efficient and they differ."""
    shows_both = record.of_moments().discrepancy.is_efficient and (
        record.default_test == "scaled" or record.chosen_test not in ("auto", "chisq", "residual")
    )
    methods = ("chisq", "auto") if shows_both else ("auto",)
    if record.of_moments().discrepancy.floor.isnan() and record.default_test != "residual":
        yield Section(_NO_TEST_TITLE, [(_NEEDS_INVERSE, "")])
        return
    for method in methods if record.has_theory else ():
        yield _test_section(record, method)


def _test_section(result: Any, method: str) -> Section:
    """One test of a `FitRecord` or a `PooledResult`, or the reason why it cannot be computed."""
    try:
        test = result.test(method)
    except SEMError as error:
        return Section(_NO_TEST_TITLE, [(str(error), "")])
    rows = [("Statistic", fixed(test.statistic)), ("Degrees of freedom", str(test.df))]
    # A workbook reads this cell back as a number, so only a bootstrap's bound is put in it.
    p = p_value_text(test.pvalue, test.resamples) if test.resamples else fixed(test.pvalue)
    rows.append(("P-value", p))
    if test.method not in ("chisq", "bollen_stine", "naive"):
        rows.append(("Scaling factor", number(test.scaling)))
    return Section(test.title, rows)


def _pooled_test_section(pooled: Any, first: FitRecord) -> Section:
    """The pooled test, with the name of the test that it pools. `first` is one of its fits."""
    section = _test_section(pooled, "d4")
    if section.title == _NO_TEST_TITLE:
        return section
    return section._replace(rows=[*section.rows, (POOLED_TEST_ROW, first.test().title)])


def _index_rows(indices: dict[str, float], suffix: str, remark: str) -> list[tuple[str, ...]]:
    """Rows for the CFI, TLI and RMSEA whose keys end in `suffix`, with `remark` after each name."""
    if f"cfi{suffix}" not in indices:
        return []
    value, low, high = (
        fixed(indices[f"rmsea{part}{suffix}"]) for part in ("", "_ci_lower", "_ci_upper")
    )
    return [
        *((name.upper() + remark, fixed(indices[name + suffix])) for name in ("cfi", "tli")),
        (f"RMSEA{remark} [90% interval]", f"{value} [{low}, {high}]"),
    ]


def _main_indices(indices: dict[str, float], fit: Fitted, title: str) -> Section:
    """The section of the indices to report: the robust CFI, TLI and RMSEA, and the SRMR."""
    sample = fit.sample
    remark = ", normal theory" if sample.influence is None else ", robust"
    rows = [*_index_rows(indices, "_robust", remark), ("SRMR", fixed(indices["srmr"]))]
    rows += [(f"  {part}", fixed(indices[f"srmr_{part}"])) for part in fit.observation.srmr_parts]
    return Section(title, [*rows, (_NEEDS_INVERSE, "")] if sample.is_singular else rows)


def _index_sections(record: FitRecord, is_noise: bool) -> Iterator[Section]:
    """The sections of the main fit indices and of the others, or the reason why there are none."""
    try:
        indices = record.indices
    except SEMError as error:
        yield Section("Fit indices", [(str(error), "")])
        return
    sample = record.fitted.sample
    # Otherwise the plain indices apply ML's formulas to another estimator's solution.
    estimator_defines_indices = record.of_moments().discrepancy.defines_indices
    yield _main_indices(
        indices,
        record.of_moments(),
        "Fit indices, too noisy to report" if is_noise else _MAIN_TITLE,
    )
    rows: list[tuple[str, ...]] = []
    if not estimator_defines_indices:
        rows.append(("Chi-square (descriptive)", fixed(indices["chisq"])))
    if estimator_defines_indices or sample.has_likelihood:
        rows += _index_rows(indices, "", "") + _index_rows(indices, "_scaled", ", scaled")
    others = record.fitted.observation.further_indices
    rows += [(name.upper(), fixed(indices[name])) for name in others if name in indices]
    title = "Other fit indices"
    yield Section(
        title if estimator_defines_indices else f"{title} (ML formulas at these estimates)", rows
    )


def _quick_indices(record: FitRecord) -> Section:
    """The indices that need no matrix over all parameters, for a wide or a shrunk fit."""
    fit = record.fitted
    indices = record.plain_indices()
    communalities = 1 - fit.matrices.uniqueness / fit.matrices.variances
    rows = [
        ("Mean communality", fixed(float(communalities.mean()))),
        ("SRMR", fixed(indices["srmr"])),
    ]
    names = {"logl": "Log-likelihood", "bic": "BIC"}
    return Section(
        "Fit",
        rows + [(name, f"{indices[key]:.1f}") for key, name in names.items() if key in indices],
    )


def _likelihood_section(indices: dict[str, float]) -> Section:
    """The indices of a fit without a saturated model."""
    names = {"logl": "Log-likelihood", "aic": "AIC", "bic": "BIC", "entropy": "Entropy"}
    return Section(
        "Fit", [(name, fixed(indices[key])) for key, name in names.items() if key in indices]
    )


def _intraclass(fits: Sequence[AnyFit]) -> Iterator[Section]:
    """The section of intraclass correlations, for a model with two levels."""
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
    """The sections that open the summary of one fit.

    `is_noise` says that the robust indices look poor by chance, which their title then says.
    """
    if record.why_no_test or record.awaits_saturated_model:
        return [_settings(record), _likelihood_section(record.indices)]
    if record.is_brief or record.fitted.sample.shrinkage:
        return [_settings(record), _quick_indices(record)]
    intraclass = _intraclass([record.fitted])
    return [
        _settings(record),
        *_test_sections(record),
        *_index_sections(record, is_noise),
        *intraclass,
    ]


def pooled_overview(pooled: Any, records: Sequence[FitRecord]) -> list[Section]:
    """The sections of a `PooledResult`, whose fits have these records."""
    fmi = pooled.estimates().fmi
    of_fit = []
    if not any(record.why_no_test for record in records):
        indices = _main_indices(pooled.fit_indices(), records[0].of_moments(), _MAIN_TITLE)
        of_fit = [_pooled_test_section(pooled, records[0]), indices]
    return [
        _settings(records[0], pooled),
        *of_fit,
        Section(
            "Fraction of missing information",
            [("Mean", fixed(fmi.mean())), ("Largest", fixed(fmi.max()))],
        ),
        *_intraclass([record.fitted for record in records]),
    ]
