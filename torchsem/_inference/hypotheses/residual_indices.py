"""The fit indices that lavaan 0.7 defines otherwise than 0.6. Most come from residual tests."""

import math

from torchsem._discrepancies.ml import MaximumLikelihood
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.baseline import Misfit, baseline_misfit
from torchsem._inference.hypotheses.indices import from_misfits
from torchsem._inference.hypotheses.of_fit import exact_fit_test, residual_statistic


def as_in_lavaan_07(indices: dict[str, float], fit: Fitted, test: str) -> dict[str, float]:
    """Convert fit indices from lavaan 0.6's definitions to 0.7's.

    `test` names the result's test of fit. The old GFI and AGFI are kept under names that end in
    "_lisrel".
    """
    indices = indices | {"gfi_lisrel": indices["gfi"], "agfi_lisrel": indices["agfi"]}
    if test in ("browne", "browne_adf") and not fit.discrepancy.is_efficient:
        indices |= _from_test(fit, test)
    if (sample := fit.sample).given:  # 0.6 counts a residual of 0 for each given predictor.
        outcomes = fit.structure.p - len(sample.given)
        indices["srmr"] *= math.sqrt(1 + len(sample.given) / (outcomes * (outcomes + 1) / 2))
    return indices | {"gfi": _gfi(fit, indices["chisq"])}


def _from_test(fit: Fitted, test: str) -> dict[str, float]:
    """The χ² statistics, CFI, TLI and RMSEA that follow from one of Browne's residual tests."""

    def misfit(tested: Fitted) -> Misfit:
        return Misfit(exact_fit_test(tested, test).statistic, tested.structure.table.df)

    model = misfit(fit)
    baseline = baseline_misfit(fit, misfit)
    statistics = {"chisq": model.statistic, "baseline_chisq": baseline.statistic}
    return statistics | from_misfits(model, baseline, fit)


def _gfi(fit: Fitted, chisq: float) -> float:
    """The population goodness-of-fit index p / (p + 2F), by Maydeu-Olivares and others (2024).

    p counts the variables that are not conditioned on, and F = max(χ² − df, 0) / n estimates the
    population's discrepancy. For complete continuous data, χ² is the reweighted least-squares
    statistic in place of `chisq`.
    """
    sample = fit.sample
    table = fit.structure.table
    if sample.has_likelihood and not sample.has_row_likelihood and not math.isnan(chisq):
        chisq = float(residual_statistic(fit.under(MaximumLikelihood(sample))))
    n = sample.effective_n + sum(sample.row_counts) - sample.n
    p = len(table.columns) - len(sample.given)
    return p / (p + 2 * max(chisq - table.df, 0) / n)
