"""Fit indices, by lavaan's definitions.

An estimator without indices of its own, such as Bures-Wasserstein (BW), gets those of the
likelihood, evaluated at its estimates. The robust indices estimate one population value whatever
the estimator and the data: that of the maximum likelihood (ML) discrepancy between the complete,
continuous covariances and the model. The baseline is the independence model.

θ is the free parameters, Δ the Jacobian of the implied moments in θ, W the estimator's weight on
the residual moments, and Γ is n times the covariance of the sample moments. tr UΓ is the mean of a
test statistic under a correct model (see `of_fit`).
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

# The indices that have a robust version.
_CORRECTED = ("cfi", "tli", "rmsea", "rmsea_ci_lower", "rmsea_ci_upper")


def fit_indices(fit: Fitted, test: str) -> dict[str, float]:
    """All fit indices of one data set, by name.

    `test` is the fit's default test. The names of the scaled indices end in "_scaled", and those of
    the robust ones in "_robust".
    """
    indices = plain_indices(fit)
    is_scaled = test in ("scaled_shifted", *YUAN_BENTLER)
    has_statistic = fit.discrepancy.defines_indices and not fit.discrepancy.floor.isnan()
    if has_statistic and (is_scaled or test == "scaled" or not fit.discrepancy.is_efficient):
        scaled = _scaled_indices(fit, test if is_scaled else "scaled")
        indices |= {f"{name}_scaled": value for name, value in scaled.items()}
    robust = _robust_indices(fit, test)
    if not (fit.sample.has_likelihood or fit.discrepancy.defines_indices):
        indices |= robust  # Uncorrected, they would count the polychorics' noise as misfit.
    return indices | {f"{name}_robust": value for name, value in robust.items()}


def plain_indices(fit: Fitted) -> dict[str, float]:
    """The uncorrected indices, which need nothing but the moments and the estimates."""
    table = fit.structure.table
    sample = fit.sample
    has_own_indices = fit.discrepancy.defines_indices
    if not has_own_indices:
        fit = _under_likelihood(fit)
    has_statistic = not fit.discrepancy.floor.isnan()
    model = unscaled_misfit(fit)
    baseline = Misfit(math.nan, table.independence_df)
    if has_statistic:
        baseline = baseline_misfit(fit, unscaled_misfit)
    gfi = _gfi(fit) if has_statistic else math.nan
    indices = {
        "npar": table.parameter_count,
        "chisq": model.statistic,
        "df": table.df,
        "baseline_chisq": baseline.statistic,
        "baseline_df": baseline.df,
        **from_misfits(model, baseline, fit),
        **srmr(fit, sample.moments, fit.implied),
        "gfi": gfi,
        "agfi": 1 - fit.structure.table.moment_count / table.df * (1 - gfi)
        if table.df > 0
        else 1.0,
    }
    if sample.shrinkage:  # A χ² of shrunk covariances has no known distribution.
        descriptive = ("npar", "df", "baseline_df", "srmr")
        return {name: value if name in descriptive else math.nan for name, value in indices.items()}
    if has_own_indices and fit.discrepancy.is_efficient:
        indices["pvalue"] = chi_square_test(model.statistic, table.df, "chisq").pvalue
        if (likelihoods := fit.discrepancy.log_likelihood(fit.value)) is not None:
            logl = float(likelihoods)
            indices["logl"] = logl
            indices["aic"] = 2 * (table.parameter_count - logl)
            indices["bic"] = table.parameter_count * math.log(sum(sample.row_counts)) - 2 * logl
    return indices


def _under_likelihood(fit: Fitted) -> Fitted:
    """The same estimates, judged by ML or FIML. Means that the model leaves free are left out."""
    structure = fit.structure
    sample = fit.sample
    layout = fit.structure.layout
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
    """The χ², CFI, TLI and RMSEA, with the scaled test `method` in place of the plain test."""

    def by_test(baseline: Fitted) -> Misfit:
        statistic = (
            math.nan if fit.sample.is_streamed else exact_fit_test(baseline, method).statistic
        )
        return Misfit(statistic, baseline.structure.table.df)

    test = exact_fit_test(fit, method)
    is_scaled = method == "scaled" and not fit.sample.is_streamed
    baseline_statistic, baseline_df, baseline_scaling = baseline_misfit(
        fit, scaled_misfit if is_scaled else by_test
    )
    baseline_statistic = baseline_statistic / baseline_scaling if baseline_scaling > 0 else math.nan
    model = Misfit(test.statistic, test.df)
    # lavaan's interval refers a mean-scaled test's unscaled statistic to tr UΓ degrees of freedom.
    stretch = 1.0 if method == "scaled_shifted" else test.scaling
    return {
        "chisq": test.statistic,
        **_incremental(model, Misfit(baseline_statistic, baseline_df)),
        **_rmsea(model, fit, stretch),
    }


def _robust_indices(fit: Fitted, test: str) -> dict[str, float]:
    if fit.sample.is_singular:
        return dict.fromkeys(_CORRECTED, math.nan)
    return from_misfits(*robust_misfits(fit, test))


def from_misfits(model: Misfit, baseline: Misfit, fit: Fitted) -> dict[str, float]:
    """The CFI, TLI and RMSEA with its interval, from the model's and the baseline's misfit."""
    return _incremental(model, baseline) | _rmsea(model, fit)


def robust_misfits(fit: Fitted, test: str) -> tuple[Misfit, Misfit, Fitted]:
    """The model's and the baseline's misfit for the robust indices, and the fit they come from.

    Each is the ML statistic with its mean under a correct model, as in Brosseau-Liard and Savalei
    (2014).
    """
    # Two-level moments stand for no complete data matrix, so use the two-level likelihood.
    if fit.observation.needs_clusters:
        source = likelihood_refit(fit)
        return scaled_misfit(source), baseline_misfit(source, scaled_misfit), source
    # For FIML and wholly ordered data, lavaan stays at the estimator's own solution.
    keeps_estimates = fit.discrepancy.is_likelihood_of_rows or (
        fit.discrepancy.defines_indices and len(fit.observation.categorical) == fit.structure.p
    )
    if fit.observation.discrepancy_for_indices(fit.sample) is not None:
        source = refit_for_indices(fit)
        keeps_estimates = False
    else:
        source = fit if keeps_estimates else ml_refit(fit)
    misfit_of: Callable[[Fitted], Misfit] = (
        _MisfitAtEstimates() if keeps_estimates else scaled_misfit
    )
    if test in YUAN_BENTLER and not keeps_estimates:
        misfit_of = partial(_misfit_by_test, test)
    model = misfit_of(source)
    if not (fit.sample.is_complete or fit.discrepancy.defines_indices):
        model = _calibrated(model, fit)
    return model, baseline_misfit(source, misfit_of), source


def _calibrated(misfit: Misfit, fit: Fitted) -> Misfit:
    """Rescale `misfit` so that its scaled statistic equals the residual test's.

    With missing values or ordered items, a first-order scaling is far too small with few rows.
    """
    if misfit.df <= 0:
        return misfit
    unscaled, scaling, _ = map(float, statistics(fit, "residual"))
    return (
        misfit._replace(scaling=misfit.statistic * scaling / unscaled) if unscaled > 0 else misfit
    )


def _misfit_by_test(test: str, fit: Fitted) -> Misfit:
    """The fit's unscaled statistic, with the scaling factor of `test`."""
    return Misfit(float(fit.statistic), fit.structure.table.df, exact_fit_test(fit, test).scaling)


class _MisfitAtEstimates:
    """A function that gives the ML misfit at another estimator's estimates, without a refit.

    With V the ML weight, the statistic's mean is tr VPΓPᵀ, where P = I − Δ(ΔᵀWΔ)⁻¹ΔᵀW.
    """

    def __init__(self) -> None:
        # A covariance matrix, and tr VΓ with V taken there. Under FIML the model and its baseline
        # take V at the same matrix, so the second call reuses the trace.
        self._cached_trace: tuple[Tensor, Tensor] | None = None

    def __call__(self, fit: Fitted) -> Misfit:
        df = fit.structure.table.df
        normal = fit.under_normal_theory
        objective = normal.objective
        statistic = float(normal.statistic)
        if df <= 0 or fit.discrepancy.influence is None:
            return Misfit(statistic, df)
        moments = fit.implied._replace(cov=fit.discrepancy.normal_cov(fit.implied))
        weight = objective.discrepancy.weight(moments)
        sketch = fit.sample.sketched_influence
        if self._cached_trace is None or self._cached_trace[0] is not moments.cov:
            influence = sketch or fit.discrepancy.influence
            self._cached_trace = moments.cov, weighted_trace(weight, fit.sample, influence)
        meat, mixed = score_covariances(fit, weight, sketch)
        estimation_trace = trace_of_product(
            sandwich(fit.bread, meat), objective.information(weight, fit.jacobian)
        )
        trace = self._cached_trace[1] + estimation_trace - 2 * trace_of_product(fit.bread, mixed)
        return Misfit(statistic, df, float(trace) / df)


def _incremental(model: Misfit, baseline: Misfit) -> dict[str, float]:
    """The comparative fit index (Bentler 1990) and the Tucker-Lewis (1973) index."""
    if math.isnan(model.excess + baseline.excess) or model.df < 0:
        return {"cfi": math.nan, "tli": math.nan}
    worst = max(model.excess, baseline.excess, 0)
    has_df = model.df and baseline.df
    return {
        "cfi": 1 - max(model.excess, 0) / worst if worst > 1e-8 else 1.0,
        "tli": 1 - model.excess * baseline.df / (baseline.excess * model.df) if has_df else 1.0,
    }


def _rmsea(model: Misfit, fit: Fitted, stretch: float = 1.0) -> dict[str, float]:
    """The root mean square error of approximation, with its 90% confidence interval.

    The interval comes from the noncentral χ² distribution on `stretch` times the df.
    """
    from scipy import special

    names = _CORRECTED[2:]
    if model.df <= 0 or math.isnan(model.excess):
        return dict.fromkeys(names, 0.0 if model.df == 0 and model.statistic >= 0 else math.nan)
    chisq = stretch * model.statistic / model.scaling
    df = stretch * model.df
    central = special.chdtr(df, chisq)
    limits = [special.chndtrinc(chisq, df, tail) if central > tail else 0 for tail in (0.95, 0.05)]
    n = fit.sample.effective_n + sum(fit.sample.row_counts) - fit.sample.n
    divisor = df * n / len(fit.sample.counts) / model.scaling
    excesses = (max(chisq - df, 0), *limits)
    return {name: math.sqrt(excess / divisor) for name, excess in zip(names, excesses, strict=True)}


def _group_mean(fit: Fitted, values: Tensor) -> float:
    """The mean of one value for each group, (1, G), weighted by the groups' numbers of rows."""
    return float(values[0] @ values.new_tensor(fit.sample.row_counts)) / sum(fit.sample.row_counts)


def srmr(fit: Fitted, moments: Moments, implied: Moments) -> dict[str, float]:
    """The standardised root mean squared residual and any parts of it, averaged over the groups."""
    by_group = fit.observation.srmr(fit.sample, moments, implied)
    return {name: _group_mean(fit, values) for name, values in by_group.items()}


def _gfi(fit: Fitted) -> float:
    """The goodness-of-fit index, over the moments that the model must explain."""
    counted = fit.observation.modelled_moments(fit.sample)
    return _group_mean(fit, fit.discrepancy.goodness_of_fit(fit.implied, counted))
