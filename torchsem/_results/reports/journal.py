"""One table of estimates as a journal would print it. `journal_note` writes the note beneath it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torchsem._results.reports.outline import Estimate, Panel
from torchsem._results.reports.summary import Section
from torchsem._spec.parsed import describe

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
# The headings of a model whose observed variables' intercepts and thresholds are of interest too.
_HEADINGS_WITH_LOCATIONS = {"=~": "Loadings", "|": "Thresholds"} | _HEADINGS
_HEADINGS_WITH_LOCATIONS["~1"] = "Means and intercepts"
CAPTION = "Unstandardised and standardised estimates of the structural equation model"
SYMBOLS = ("SE", "p")  # the headings that journals set in italics
VARIES = "varies"  # in place of the estimate of a coefficient that has no single value
LEAST_P = 0.001  # A smaller p-value is printed as "< .001".
LEAST_PLAIN = 0.005  # A smaller estimate would be printed as 0.00, so it gets more digits.


class Numbers(NamedTuple):
    """One parameter's numbers, in the order of the columns. NaN is for one that does not apply."""

    est: float
    se: float
    pvalue: float
    lower: float
    upper: float
    std: float
    std_lower: float
    std_upper: float


class Line(NamedTuple):
    """One line of the table: a parameter, or a heading, which has no numbers."""

    name: str
    numbers: Numbers | None = None
    varies: bool = False  # as in `Estimate`


class Journal(NamedTuple):
    """The table's lines, the coverage of its intervals, and the note beneath it."""

    lines: list[Line]
    level: float
    note: str

    @property
    def interval(self) -> str:
        """The heading of a column of intervals, such as "95% CI"."""
        return f"{100 * self.level:g}% CI"

    @property
    def columns(self) -> tuple[str, ...]:
        """The headings of the cells that `cells_of` gives."""
        return ("Estimate", "SE", "p", self.interval, "Standardised", self.interval)

    def as_section(self) -> Section:
        """The table as printed cells, with each parameter indented under its heading."""
        rows = [
            (f"  {line.name}" if line.numbers else line.name, *cells_of(line))
            for line in self.lines
        ]
        return Section("Parameter", rows, self.columns)


def _parameter_name(row: Estimate) -> str:
    """A parameter's name under its heading, with arrows in place of the operators."""
    if row.op == "logit":
        return "Intercept" if row.rhs == "1" else row.rhs
    if row.kind in ("~1", ":=", "variance"):
        return row.lhs
    if row.op == "|":
        return f"{row.lhs}, threshold {row.rhs.removeprefix('t')}"
    if row.op == "~~":
        return f"{row.lhs} ↔ {row.rhs}"
    return f"{row.lhs} → {row.rhs}" if row.op == "=~" else f"{row.rhs} → {row.lhs}"


def _moderated_name(row: Estimate, is_factor: bool) -> str:
    """A parameter's name in the line of a moderator's slope, where no heading gives its kind."""
    if row.kind == "variance":
        return f"Log variance of {row.lhs}"
    if row.op == "~1":
        return f"{'Mean or intercept' if is_factor else 'Intercept'} of {row.lhs}"
    return _parameter_name(row)


def _is_listed(row: Estimate, factors: Sequence[str], with_locations: bool) -> bool:
    """Whether the journal's table shows this parameter.

    Paths and definitions are shown unless fixed at 0. Other parameters must be estimated or vary.
    The intercepts of observed variables are shown only `with_locations`.
    """
    if row.op in ("=~", "<~", "~", ":=") or row.varies:
        return not row.is_zero
    return (
        not row.fixed and row.se != 0 and (row.op != "~1" or with_locations or row.lhs in factors)
    )


def _numbers(row: Estimate) -> Numbers:
    """The row's numbers, without the standard error and limits of a value that is not estimated."""

    def limits(lower: float, upper: float) -> tuple[float, float]:
        return (lower, upper) if lower < upper else (math.nan, math.nan)

    raw = (row.est, row.se or math.nan, row.pvalue, *limits(row.ci_lower, row.ci_upper))
    if row.op == "logit":  # Log odds have no standardised form.
        return Numbers(*raw, math.nan, math.nan, math.nan)
    return Numbers(*raw, row.std_all, *limits(row.std_lower, row.std_upper))


def _panel_lines(panel: Panel, with_locations: bool) -> Iterator[Line]:
    """The headings and parameters of one level of one group."""
    # The left side of a moderator's slope is the moderated parameter, in model syntax.
    by_syntax = {describe(row.lhs, row.op, row.rhs): row for row in panel.rows}

    def name_of(row: Estimate) -> str:
        if row.op == "by":
            base = by_syntax.get(row.lhs)
            moderated = _moderated_name(base, base.lhs in panel.factors) if base else row.lhs
            return f"{moderated}, by {row.rhs}"
        return _parameter_name(row) + (f" ({row.label})" if row.varies else "")

    listed = [row for row in panel.rows if _is_listed(row, panel.factors, with_locations)]
    for kind, heading in (_HEADINGS_WITH_LOCATIONS if with_locations else _HEADINGS).items():
        if rows := [row for row in listed if row.kind == kind]:
            yield Line(f"{heading} ({panel.title})" if panel.title else heading)
            yield from (Line(name_of(row), _numbers(row), row.varies) for row in rows)


def journal_lines(panels: Sequence[Panel], estimator: str) -> list[Line]:
    """The table's lines. The panels' rows are raw estimates with the standardised fields set.

    Thresholds and observed variables' intercepts are usually left out, since they only restate the
    data's means. They are findings in an item response model, and with latent classes, moderators
    or coefficients that vary.
    """
    rows = [row for panel in panels for row in panel.rows]
    with_locations = estimator == "mml" or any(
        row.op in ("by", "logit") or row.varies for row in rows
    )
    return [line for panel in panels for line in _panel_lines(panel, with_locations)]


def p_text(pvalue: float) -> str:
    """A p-value in APA style, such as ".042" or "< .001". NaN gives an empty string."""
    if math.isnan(pvalue):
        return ""
    return "< .001" if pvalue < LEAST_P else f"{pvalue:.3f}".removeprefix("0")


def cells_of(line: Line) -> tuple[str, ...]:
    """A line's printed cells, one for each of `Journal.columns`. A heading has none."""
    if (numbers := line.numbers) is None:
        return ()

    def interval(lower: float, upper: float, text: Callable[[float], str]) -> str:
        return "" if math.isnan(lower) else f"[{text(lower)}, {text(upper)}]"

    return (
        VARIES if line.varies else _unstandardised_text(numbers.est),
        _unstandardised_text(numbers.se),
        p_text(numbers.pvalue),
        interval(numbers.lower, numbers.upper, _unstandardised_text),
        _standardised_text(numbers.std),
        interval(numbers.std_lower, numbers.std_upper, _standardised_text),
    )


def _standardised_text(value: float) -> str:
    return "" if math.isnan(value) else f"{value:z.2f}"


def _unstandardised_text(value: float) -> str:
    """A number with two decimals, or two significant digits if that would show only zeros."""
    if math.isnan(value):
        return ""
    return f"{value:.2g}" if 1e-12 < abs(value) < LEAST_PLAIN else f"{value:z.2f}"
