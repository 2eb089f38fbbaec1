"""One table of estimates as a journal would print it, with its caption and its note."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchsem._results.reports.contents import Overview
from torchsem._results.reports.outline import Estimate, Panel

_KINDS = {
    "=~": "Loadings",
    "<~": "Weights",
    "~": "Paths",
    "~~": "Covariances",
    "~1": "Factor means and intercepts",
    "variance": "Variances and residual variances",
    ":=": "Defined effects",
}
_ESTIMATORS = {"bw": "Bures-Wasserstein", "ml": "maximum likelihood", "fiml": "full-information ML"}
_ERRORS = {
    "normal": "normal theory",
    "normal_sample": "normal theory",
    "observed": "observed information",
    "naive": "unadjusted",
    "bootstrap": "bootstrap",
    "huber_white": "robust (Huber-White)",
    "small_sample": "robust, for small samples",
}
CAPTION = "Unstandardised and standardised estimates of the structural equation model"
LEAST_P, LEAST_PLAIN = 0.001, 0.005  # Smaller numbers would be printed as zeros.
P_VALUES = {"P(>|z|)", "P-value", "pvalue", "diff_pvalue"}  # Names of columns and of rows.


class Line(NamedTuple):
    """A heading has no numbers. NaN stands for one that does not apply."""

    name: str
    numbers: tuple[float, ...] = ()  # estimate, error, p, standardised estimate and its limits


class Journal(NamedTuple):
    lines: list[Line]
    level: float
    note: str

    @property
    def interval(self) -> str:
        return f"{100 * self.level:g}% CI"


def _name(row: Estimate) -> str:
    if row.op in ("~1", ":=") or row.lhs == row.rhs:
        return row.lhs
    if row.op == "~~":
        return f"{row.lhs} ↔ {row.rhs}"
    return f"{row.lhs} → {row.rhs}" if row.op == "=~" else f"{row.rhs} → {row.lhs}"


def _is_listed(row: Estimate, factors: Sequence[str]) -> bool:
    if row.op in ("=~", "<~", "~", ":="):
        return not row.is_zero
    return not row.fixed and row.se != 0 and (row.op != "~1" or row.lhs in factors)


def journal_lines(panel: Panel) -> Iterator[Line]:
    """From raw estimates that have their standardised ones."""
    for kind, heading in _KINDS.items():
        if own := [x for x in panel.rows if x.kind == kind and _is_listed(x, panel.factors)]:
            yield Line(f"{heading} ({panel.title})" if panel.title else heading)
        for row in own:
            has_limits = row.std_lower < row.std_upper
            limits = (row.std_lower, row.std_upper) if has_limits else (math.nan, math.nan)
            yield Line(_name(row), (row.est, row.se or math.nan, row.pvalue, row.std_all, *limits))


def p_text(pvalue: float) -> str:
    if math.isnan(pvalue):
        return ""
    return "< .001" if pvalue < LEAST_P else f"{pvalue:.3f}".removeprefix("0")


def cells_of(line: Line) -> tuple[str, ...]:
    if not line.numbers:
        return ()
    est, se, pvalue, *standardised = line.numbers
    std, lower, upper = ("" if math.isnan(x) else f"{x:z.2f}" for x in standardised)
    return _raw(est), _raw(se), p_text(pvalue), std, f"[{lower}, {upper}]" if lower else ""


def _raw(value: float) -> str:
    """Two decimals, or more for a coefficient in small units."""
    if math.isnan(value):
        return ""
    return f"{value:.2g}" if 1e-12 < abs(value) < LEAST_PLAIN else f"{value:z.2f}"


def _sample_size(n: int, facts: Mapping[str, str]) -> str:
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
    """A saved result has its counts only in the overview, so they are read from there."""
    facts = {name: value for section in overview.sections for name, value in section.rows}
    estimator = _ESTIMATORS.get(result.estimator, result.estimator.upper())
    parts = [f"{_sample_size(result.n, facts)}. Estimator: {estimator}."]
    if result.se_method:
        parts.append(f"Standard errors: {_ERRORS.get(result.se_method, 'robust (sandwich)')}.")
    if test is not None and not math.isnan(test.pvalue):
        p = p_text(test.pvalue)
        parts.append(
            f"{test.title}: χ²({test.df}) = {test.statistic:.2f}, p {p if '<' in p else '= ' + p}."
        )
    shown = {"Robust CFI": "cfi_robust", "robust RMSEA": "rmsea_robust", "SRMR": "srmr"}
    if "CFI, normal theory" in facts:  # Without the rows, nothing is robust.
        shown = dict(zip(("CFI", "RMSEA", "SRMR"), shown.values(), strict=True))
    known = (
        f"{name} = {indices[key]:.3f}"
        for name, key in shown.items()
        if indices.get(key, math.nan) >= 0
    )
    if result.df > 0 and (listed := ", ".join(known)):
        parts.append(f"{listed}.")
    parts.append("SE and p belong to the estimate, and the interval to the standardised estimate.")
    parts.append("An estimate without an error is fixed." if result.se_method else "")
    parts.append("" if result.status == "converged" else f"The fit's status is: {result.status}.")
    return " ".join(filter(None, parts))
