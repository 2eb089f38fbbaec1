"""The note beneath a journal's table: the sample, the method, the fit and how to read the table.

`facts` are the rows of the result's overview, by their names. A saved result has its counts only
there.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torchsem._inference.hypotheses.of_fit import TITLES, ChiSquareTest
from torchsem._inference.hypotheses.p_values import p_value_text
from torchsem._results.reports.contents import POOLED_TEST_ROW, Overview
from torchsem._results.reports.journal import p_text
from torchsem._results.reports.outline import Estimate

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
# The titles of the tests whose statistic has no correction for non-normality.
_UNSCALED_TESTS = {TITLES[method] for method in ("chisq", "naive", "browne", "bollen_stine")}
_LIKELIHOOD_INDICES = {"logl": "Log-likelihood", "aic": "AIC", "bic": "BIC", "entropy": "entropy"}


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


def _listed_indices(indices: Mapping[str, float], names: Mapping[str, str], digits: int = 3) -> str:
    """The phrase "CFI = 0.931, ..." for those of the keys of `names` that the fit has."""
    return ", ".join(
        f"{name} = {indices[key]:.{digits}f}"
        for key, name in names.items()
        if math.isfinite(indices.get(key, math.nan))
    )


def _on_likelihood(indices: Mapping[str, float]) -> Iterator[str]:
    """The sentences on a fit that has no χ² statistic."""
    if listed := _listed_indices(indices, _LIKELIHOOD_INDICES, digits=2):
        yield f"{listed}, with {indices['npar']} free parameters."
    yield "The fit has no χ² test."


def _on_fit(
    test: ChiSquareTest | None, indices: Mapping[str, float], facts: Mapping[str, str], df: int
) -> Iterator[str]:
    """The sentences on the test of fit and the main indices."""
    shows_test = test is not None and not math.isnan(test.pvalue)
    if test is not None and shows_test:
        p = p_text(test.pvalue)
        if test.resamples and not test.pvalue:
            p = p_value_text(0.0, test.resamples).replace(" 0.", " .")
        relation = "" if p.startswith("<") else "= "
        yield f"{test.title}: χ²({test.df}) = {test.statistic:.2f}, p {relation}{p}."
    elif test is not None and math.isnan(test.statistic):
        yield from _on_likelihood(indices)
    names = {"cfi_robust": "Robust CFI", "rmsea_robust": "robust RMSEA"}
    is_robust = bool(_listed_indices(indices, names))
    if "CFI, normal theory" in facts:  # Without the rows, nothing is robust.
        names = {"cfi_robust": "CFI", "rmsea_robust": "RMSEA"}
        is_robust = False
    if df > 0 and (listed := _listed_indices(indices, names | {"srmr": "SRMR"})):
        yield f"{listed}."
    if test is None or not (shows_test and is_robust):
        return
    if (title := facts.get(POOLED_TEST_ROW, test.title)) in _UNSCALED_TESTS:
        yield "The χ² is unscaled, whereas the robust indices are corrected for non-normality."
    plain = _listed_indices(indices, {"cfi": "CFI", "rmsea": "RMSEA"})
    if title == TITLES["chisq"] and plain:
        yield f"Without that correction, {plain}."


def _on_reading(rows: Sequence[Estimate], has_errors: bool) -> Iterator[str]:
    """The sentences that explain the table's columns, and any unusual kinds of line."""
    if has_errors:
        yield "SE, p and the first interval belong to the unstandardised estimate."
        yield "An estimate without a standard error is fixed."
    if any(row.varies for row in rows):
        yield (
            "A coefficient that varies takes its values from the column or random slope named in "
            "parentheses."
        )
    if any(row.op == "by" for row in rows):
        yield (
            "Estimates are for moderators of 0, and are standardised there. A moderator's slope "
            "is the change for one unit of it."
        )
    if any(row.op == "logit" for row in rows):
        yield "Estimates are standardised within each class."


def journal_note(
    result: Any,
    overview: Overview,
    rows: Sequence[Estimate],
    indices: Mapping[str, float],
    test: ChiSquareTest | None,
) -> str:
    """The note under the table of these `rows`. `test` is None if the fit refuses to give one."""
    facts = {name: value for section in overview.sections for name, value in section.rows}
    estimator = _ESTIMATORS.get(result.estimator, result.estimator.upper())
    estimator += f", with the {facts['Link']} link" if "Link" in facts else ""
    sentences = [f"{_sample_size(result.n, facts)}. Estimator: {estimator}."]
    if result.se_method:
        kind = _STANDARD_ERRORS.get(result.se_method, "robust (sandwich)")
        sentences.append(f"Standard errors: {kind}.")
    sentences += _on_fit(test, indices, facts, result.df)
    sentences += _on_reading(rows, has_errors=bool(result.se_method))
    if result.status != "converged":
        sentences.append(f"The fit's status is: {result.status}.")
    return " ".join(sentences)
