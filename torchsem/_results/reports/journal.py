"""One table of estimates as a journal would print it, with its caption and its note."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchsem._results.reports.contents import Overview
from torchsem._results.reports.outline import Estimate, Panel

_HEADINGS = {
    "=~": "Loadings",
    "<~": "Weights",
    "~": "Paths",
    "~~": "Covariances",
    "~1": "Factor means and intercepts",
    "variance": "Variances and residual variances",
    "by": "Moderators' slopes",
    "logit": "Log odds against class 1",
    ":=": "Defined effects",
}
_ESTIMATORS = {
    "bw": "Bures-Wasserstein",
    "ml": "maximum likelihood",
    "fiml": "full-information ML",
    "mml": "marginal maximum likelihood",
}
_STANDARD_ERRORS = {
    "normal": "normal theory",
    "normal_sample": "normal theory",
    "observed": "observed information",
    "naive": "unadjusted",
    "bootstrap": "bootstrap",
    "huber_white": "robust (Huber-White)",
    "small_sample": "robust, for small samples",
}
CAPTION = "Unstandardised and standardised estimates of the structural equation model"
LEAST_P = 0.001  # A smaller p-value is printed as "< .001".
LEAST_PLAIN = 0.005  # A smaller estimate would be printed as 0.00, so it gets more digits.
P_VALUES = {"P(>|z|)", "P-value", "pvalue", "diff_pvalue"}  # columns and rows that hold p-values


class Line(NamedTuple):
    """One line of the table: a parameter, or a heading, which has no numbers.

    `numbers` are the estimate, its standard error and p-value, then the standardised estimate and
    its two confidence limits. NaN stands for one that does not apply.
    """

    name: str
    numbers: tuple[float, ...] = ()


class Journal(NamedTuple):
    """The table's lines, the coverage of its intervals, and the note beneath it."""

    lines: list[Line]
    level: float
    note: str

    @property
    def interval(self) -> str:
        """The heading of the intervals' column, such as "95% CI"."""
        return f"{100 * self.level:g}% CI"


def _parameter_name(row: Estimate) -> str:
    if row.op in ("~1", ":=") or row.lhs == row.rhs:
        return row.lhs
    if row.op in ("by", "logit"):
        return (
            f"{row.lhs} by {row.rhs}"
            if row.op == "by"
            else row.rhs.replace("1", "Intercept", row.rhs == "1")
        )
    if row.op == "~~":
        return f"{row.lhs} ↔ {row.rhs}"
    return f"{row.lhs} → {row.rhs}" if row.op == "=~" else f"{row.rhs} → {row.lhs}"


def _is_listed(row: Estimate, factors: Sequence[str]) -> bool:
    """Whether the journal's table shows this parameter.

    Paths and definitions are shown unless fixed at 0. Other parameters must be estimated, and the
    intercepts of observed variables are left out.
    """
    if row.op in ("=~", "<~", "~", ":="):
        return not row.is_zero
    return not row.fixed and row.se != 0 and (row.op != "~1" or row.lhs in factors)


def journal_lines(panel: Panel) -> Iterator[Line]:
    """The lines of one panel, whose rows are raw estimates with the standardised fields set."""
    for kind, heading in _HEADINGS.items():
        if listed := [
            row for row in panel.rows if row.kind == kind and _is_listed(row, panel.factors)
        ]:
            yield Line(f"{heading} ({panel.title})" if panel.title else heading)
        for row in listed:
            has_limits = row.std_lower < row.std_upper
            limits = (row.std_lower, row.std_upper) if has_limits else (math.nan, math.nan)
            yield Line(
                _parameter_name(row),
                (row.est, row.se or math.nan, row.pvalue, row.std_all, *limits),
            )


def p_text(pvalue: float) -> str:
    """A p-value in APA style, such as ".042" or "< .001". NaN gives an empty string."""
    if math.isnan(pvalue):
        return ""
    return "< .001" if pvalue < LEAST_P else f"{pvalue:.3f}".removeprefix("0")


def cells_of(line: Line) -> tuple[str, ...]:
    """A line's five printed cells: estimate, standard error, p, standardised estimate, interval."""
    if not line.numbers:
        return ()
    est, se, pvalue, *standardised = line.numbers
    std, lower, upper = ("" if math.isnan(value) else f"{value:z.2f}" for value in standardised)
    return (
        _unstandardised_text(est),
        _unstandardised_text(se),
        p_text(pvalue),
        std,
        f"[{lower}, {upper}]" if lower else "",
    )


def _unstandardised_text(value: float) -> str:
    """A number with two decimals, or two significant digits if that would show only zeros."""
    if math.isnan(value):
        return ""
    return f"{value:.2g}" if 1e-12 < abs(value) < LEAST_PLAIN else f"{value:z.2f}"


def _sample_size(n: int, facts: Mapping[str, str]) -> str:
    """The phrase "N = ...", with the groups, clusters and imputations that the overview lists."""
    groups = [
        f"{count} {name.strip()}" for name, count in facts.items() if name.startswith("  in ")
    ]
    text = f"N = {n} ({', '.join(groups)})" if groups else f"N = {n}"
    if "Clusters" in facts:
        text += f", in {facts['Clusters']} clusters"
    if "Imputations" in facts:
        text += f", pooled over {facts['Imputations']} imputations"
    return text


def journal_note(result: Any, overview: Overview, indices: Mapping[str, float], test: Any) -> str:
    """The note under the table: the sample, the estimator, the test of fit and the main indices.

    A saved result has its counts only in the overview, so they are read from there. `test` is None
    for a fit that has none.
    """
    facts = {name: value for section in overview.sections for name, value in section.rows}
    estimator = _ESTIMATORS.get(result.estimator, result.estimator.upper())
    parts = [f"{_sample_size(result.n, facts)}. Estimator: {estimator}."]
    if result.se_method:
        parts.append(
            f"Standard errors: {_STANDARD_ERRORS.get(result.se_method, 'robust (sandwich)')}."
        )
    if test is not None and not math.isnan(test.pvalue):
        p = p_text(test.pvalue)
        parts.append(
            f"{test.title}: χ²({test.df}) = {test.statistic:.2f}, p {p if '<' in p else '= ' + p}."
        )
    index_keys = {"Robust CFI": "cfi_robust", "robust RMSEA": "rmsea_robust", "SRMR": "srmr"}
    if "CFI, normal theory" in facts:  # Without the rows, nothing is robust.
        index_keys = dict(zip(("CFI", "RMSEA", "SRMR"), index_keys.values(), strict=True))
    index_texts = (
        f"{name} = {indices[key]:.3f}"
        for name, key in index_keys.items()
        if indices.get(key, math.nan) >= 0
    )
    if result.df > 0 and (listed := ", ".join(index_texts)):
        parts.append(f"{listed}.")
    parts.append("SE and p belong to the estimate, and the interval to the standardised estimate.")
    parts.append("An estimate without an error is fixed." if result.se_method else "")
    parts.append("" if result.status == "converged" else f"The fit's status is: {result.status}.")
    return " ".join(filter(None, parts))
