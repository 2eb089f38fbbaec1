"""The fit indices that lavaan 0.7 defines otherwise than 0.6. Most come from residual tests."""

import math

from torchsem._discrepancies.ml import MaximumLikelihood
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.baseline import Misfit, baseline_misfit
from torchsem._inference.hypotheses.indices import from_misfits
from torchsem._inference.hypotheses.of_fit import exact_fit_test, residual_statistic


def as_in_lavaan_07(found: dict[str, float], fit: Fitted, test: str) -> dict[str, float]:
    """`found` has the indices by lavaan 0.6's definitions, and `test` is the result's own."""
    found = found | {"gfi_lisrel": found["gfi"], "agfi_lisrel": found["agfi"]}
    if test in ("browne", "browne_adf") and not fit.discrepancy.is_efficient:
        found |= _from_test(fit, test)
    if (sample := fit.sample).given:  # 0.6 counts a residual of 0 for each given predictor.
        outcomes = fit.structure.p - len(sample.given)
        found["srmr"] *= math.sqrt(1 + len(sample.given) / (outcomes * (outcomes + 1) / 2))
    return found | {"gfi": _gfi(fit, found["chisq"])}


def _from_test(fit: Fitted, test: str) -> dict[str, float]:
    def misfit(each: Fitted) -> Misfit:
        return Misfit(exact_fit_test(each, test).statistic, each.structure.table.df)

    model, null = misfit(fit), baseline_misfit(fit, misfit)
    statistics = {"chisq": model.statistic, "baseline_chisq": null.statistic}
    return statistics | from_misfits(model, null, fit)


def _gfi(fit: Fitted, chisq: float) -> float:
    """Maydeu-Olivares and others' (2024) estimate of the population's GFI, p / (p + 2F).

    For complete continuous data F comes from the reweighted least-squares statistic.
    """
    sample, table = fit.sample, fit.structure.table
    if sample.has_likelihood and not sample.has_row_likelihood and not math.isnan(chisq):
        chisq = float(residual_statistic(fit.under(MaximumLikelihood(sample))))
    rows = sample.effective_n + sum(sample.row_counts) - sample.n
    p = len(table.columns) - len(sample.given)
    return p / (p + 2 * max(chisq - table.df, 0) / rows)
