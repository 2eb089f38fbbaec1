"""Fit indices, by lavaan's definitions.

An estimator without indices of its own, such as BW, gets those of the likelihood, evaluated at
its estimates. The robust indices estimate one population value whatever the estimator and the
data: that of the ML discrepancy between the complete, continuous covariances and the model.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from torchsem._discrepancies.fiml import likelihood
from torchsem._inference.errors.row_scores import score_covariances
from torchsem._inference.errors.variation import weighted_trace
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.baseline import (
    Misfit,
    baseline_misfit,
    scaled_misfit,
    unscaled_misfit,
)
from torchsem._inference.hypotheses.of_fit import (
    YUAN_BENTLER,
    chi_square_test,
    exact_fit_test,
    statistics,
)
from torchsem._inference.refits import likelihood_refit, ml_refit, refit_for_indices
from torchsem._linalg.structured.squares import sandwich, trace_of_product
from torchsem._moments.moments import Moments
from torchsem._solvers.objective import Objective
from torchsem._structure.layout import INTERCEPT

_CORRECTED = ("cfi", "tli", "rmsea", "rmsea_ci_lower", "rmsea_ci_upper")


def fit_indices(fit: Fitted, test: str) -> dict[str, float]:
    """`test` is the fit's default. A scaled one adds its own indices."""
    found, is_scaled = plain_indices(fit), test in ("scaled_shifted", *YUAN_BENTLER)
    has_statistic = fit.discrepancy.defines_indices and not fit.discrepancy.floor.isnan()
    if has_statistic and (is_scaled or test == "scaled" or not fit.discrepancy.is_efficient):
        scaled = _scaled_indices(fit, test if is_scaled else "scaled")
        found |= {f"{name}_scaled": value for name, value in scaled.items()}
    robust = _robust_indices(fit, test)
    if not (fit.sample.has_likelihood or fit.discrepancy.defines_indices):
        found |= robust  # Uncorrected, they would count the polychorics' noise as misfit.
    return found | {f"{name}_robust": value for name, value in robust.items()}


def plain_indices(fit: Fitted) -> dict[str, float]:
    """Those that need nothing but the moments and θ."""
    table, sample, own = fit.structure.table, fit.sample, fit.discrepancy.defines_indices
    if not own:
        fit = _under_likelihood(fit)
    defined = not fit.discrepancy.floor.isnan()
    model, null = unscaled_misfit(fit), Misfit(math.nan, table.independence_df)
    if defined:
        null = baseline_misfit(fit, unscaled_misfit)
    gfi = _gfi(fit) if defined else math.nan
    found = {
        "npar": table.parameter_count,
        "chisq": model.statistic,
        "df": table.df,
        "baseline_chisq": null.statistic,
        "baseline_df": null.df,
        **from_misfits(model, null, fit),
        **srmr(fit, sample.moments, fit.implied),
        "gfi": gfi,
        "agfi": 1 - fit.structure.table.moment_count / table.df * (1 - gfi)
        if table.df > 0
        else 1.0,
    }
    if sample.shrinkage:  # A χ² of shrunk covariances has no known distribution.
        descriptive = ("npar", "df", "baseline_df", "srmr")
        return {name: value if name in descriptive else math.nan for name, value in found.items()}
    if own and fit.discrepancy.is_efficient:
        found["pvalue"] = chi_square_test(model.statistic, table.df, "chisq").pvalue
        if (likelihoods := fit.discrepancy.log_likelihood(fit.value)) is not None:
            logl = float(likelihoods)
            found["logl"], found["aic"] = logl, 2 * (table.parameter_count - logl)
            found["bic"] = table.parameter_count * math.log(sum(sample.row_counts)) - 2 * logl
    return found


def _under_likelihood(fit: Fitted) -> Fitted:
    """The estimates under ML or FIML. Means that the model leaves free are left out."""
    structure, sample, layout = fit.structure, fit.sample, fit.structure.layout
    # Whether the means could be fitted apart from the covariances.
    are_separate = not (fit.observation.needs_clusters or structure.table.origins)
    if structure.has_means and sample.has_likelihood and are_separate:
        is_mean = ~np.isin(np.arange(structure.size), layout.index[layout.kind != INTERCEPT])
        if is_mean.sum() >= len(sample.counts) * structure.p:
            structure = structure.for_table(structure.table.without_means())
            discrepancy = likelihood(replace(sample, moments=Moments(sample.moments.cov)))
            return Fitted(
                Objective(structure, discrepancy), fit.theta[:, structure.tensor(~is_mean)]
            )
    return fit.under(likelihood(sample)) if sample.has_row_likelihood else fit.under_normal_theory


def _scaled_indices(fit: Fitted, method: str) -> dict[str, float]:
    def by_test(baseline: Fitted) -> Misfit:
        statistic = (
            math.nan if fit.sample.is_streamed else exact_fit_test(baseline, method).statistic
        )
        return Misfit(statistic, baseline.structure.table.df)

    test, is_scaled = exact_fit_test(fit, method), method == "scaled" and not fit.sample.is_streamed
    other, df, scaling = baseline_misfit(fit, scaled_misfit if is_scaled else by_test)
    other = other / scaling if scaling > 0 else math.nan
    model = Misfit(test.statistic, test.df)
    # lavaan's interval refers a mean-scaled test's unscaled statistic to tr UΓ degrees of freedom.
    stretch = 1.0 if method == "scaled_shifted" else test.scaling
    return {
        "chisq": test.statistic,
        **_incremental(model, Misfit(other, df)),
        **_rmsea(model, fit, stretch),
    }


def _robust_indices(fit: Fitted, test: str) -> dict[str, float]:
    if fit.sample.is_singular:
        return dict.fromkeys(_CORRECTED, math.nan)
    return from_misfits(*robust_misfits(fit, test))


def from_misfits(model: Misfit, null: Misfit, fit: Fitted) -> dict[str, float]:
    return _incremental(model, null) | _rmsea(model, fit)


def robust_misfits(fit: Fitted, test: str) -> tuple[Misfit, Misfit, Fitted]:
    """Brosseau-Liard and Savalei's: the ML statistic, with its mean under a correct model.

    They are the model's and its baseline's, with the fit that they come from.
    """
    # No complete data stand behind the moments of clusters, so it is their own likelihood.
    if fit.observation.needs_clusters:
        source = likelihood_refit(fit)
        return scaled_misfit(source), baseline_misfit(source, scaled_misfit), source
    # For FIML and wholly ordered data, lavaan stays at the estimator's own solution.
    stays = fit.discrepancy.is_likelihood_of_rows or (
        fit.discrepancy.defines_indices and len(fit.observation.categorical) == fit.structure.p
    )
    if fit.observation.discrepancy_for_indices(fit.sample) is not None:
        source, stays = refit_for_indices(fit), False
    else:
        source = fit if stays else ml_refit(fit)
    misfit_of: Callable[[Fitted], Misfit] = _MisfitAtEstimates() if stays else scaled_misfit
    if test in YUAN_BENTLER and not stays:
        misfit_of = partial(_misfit_by_test, test)
    model = misfit_of(source)
    if not (fit.sample.is_complete or fit.discrepancy.defines_indices):
        model = _calibrated(model, fit)
    return model, baseline_misfit(source, misfit_of), source


def _calibrated(misfit: Misfit, fit: Fitted) -> Misfit:
    """With the scaling that makes it the residual test's statistic.

    For moments from gaps or ordered items, a first-order scaling is far too small with few rows.
    """
    if misfit.df <= 0:
        return misfit
    unscaled, scaling, _ = map(float, statistics(fit, "residual"))
    return (
        misfit._replace(scaling=misfit.statistic * scaling / unscaled) if unscaled > 0 else misfit
    )


def _misfit_by_test(test: str, fit: Fitted) -> Misfit:
    return Misfit(float(fit.statistic), fit.structure.table.df, exact_fit_test(fit, test).scaling)


class _MisfitAtEstimates:
    """With V the ML weight, the mean is tr VPΓPᵀ, where P = I − Δ(ΔᵀWΔ)⁻¹ΔᵀW."""

    def __init__(self) -> None:
        # Σ, and tr VΓ there. Under FIML the model and its baseline take V at the same Σ.
        self._known: tuple[Tensor, Tensor] | None = None

    def __call__(self, fit: Fitted) -> Misfit:
        df, normal = fit.structure.table.df, fit.under_normal_theory
        objective, statistic = normal.objective, float(normal.statistic)
        if df <= 0 or fit.discrepancy.influence is None:
            return Misfit(statistic, df)
        at = fit.implied._replace(cov=fit.discrepancy.normal_cov(fit.implied))
        weight = objective.discrepancy.weight(at)
        sketch = fit.sample.sketched_influence
        if self._known is None or self._known[0] is not at.cov:
            influence = sketch or fit.discrepancy.influence
            self._known = at.cov, weighted_trace(weight, fit.sample, influence)
        meat, mixed = score_covariances(fit, weight, sketch)
        moved = trace_of_product(
            sandwich(fit.bread, meat), objective.information(weight, fit.jacobian)
        )
        trace = self._known[1] + moved - 2 * trace_of_product(fit.bread, mixed)
        return Misfit(statistic, df, float(trace) / df)


def _incremental(model: Misfit, null: Misfit) -> dict[str, float]:
    if math.isnan(model.excess + null.excess) or model.df < 0:
        return {"cfi": math.nan, "tli": math.nan}
    worst = max(model.excess, null.excess, 0)
    has_df = model.df and null.df
    return {
        "cfi": 1 - max(model.excess, 0) / worst if worst > 1e-8 else 1.0,
        "tli": 1 - model.excess * null.df / (null.excess * model.df) if has_df else 1.0,
    }


def _rmsea(model: Misfit, fit: Fitted, stretch: float = 1.0) -> dict[str, float]:
    """With its 90% interval, from the noncentral χ² distribution on `stretch` times the df."""
    from scipy import special

    names = _CORRECTED[2:]
    if model.df <= 0 or math.isnan(model.excess):
        return dict.fromkeys(names, 0.0 if model.df == 0 and model.statistic >= 0 else math.nan)
    chisq, df = stretch * model.statistic / model.scaling, stretch * model.df
    central = special.chdtr(df, chisq)
    limits = [special.chndtrinc(chisq, df, tail) if central > tail else 0 for tail in (0.95, 0.05)]
    rows = fit.sample.effective_n + sum(fit.sample.row_counts) - fit.sample.n
    divisor = df * rows / len(fit.sample.counts) / model.scaling
    excesses = (max(chisq - df, 0), *limits)
    return {name: math.sqrt(x / divisor) for name, x in zip(names, excesses, strict=True)}


def _group_mean(fit: Fitted, values: Tensor) -> float:
    return float(values[0] @ values.new_tensor(fit.sample.row_counts)) / sum(fit.sample.row_counts)


def srmr(fit: Fitted, moments: Moments, implied: Moments) -> dict[str, float]:
    """The standardised root mean squared residual and any parts of it, averaged over the groups."""
    by_group = fit.observation.srmr(fit.sample, moments, implied)
    return {name: _group_mean(fit, values) for name, values in by_group.items()}


def _gfi(fit: Fitted) -> float:
    """The goodness-of-fit index, over the moments that the model must explain."""
    counted = fit.observation.modelled_moments(fit.sample)
    return _group_mean(fit, fit.discrepancy.goodness_of_fit(fit.implied, counted))
