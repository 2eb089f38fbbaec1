"""Fit indices, by lavaan's definitions.

An estimator without indices of its own, such as BW, gets those of the usual estimator for
the data (ML, FIML or DWLS), evaluated at its estimates.
"""

import math

import torch
from torch import Tensor

from torchsem._discrepancies.estimators import conventional
from torchsem._discrepancies.likelihood import FullInformation, MaximumLikelihood
from torchsem._inference.fitted import Fitted
from torchsem._inference.tests import ChiSquareTest, test_of_fit
from torchsem._linalg.matrices import diagonal, outer, vech
from torchsem._solvers.batched import bfgs_round
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings
from torchsem._spec.defaults import independence_table
from torchsem._structure.start import start_values
from torchsem._structure.structure import Structure


def fit_indices(fit: Fitted, robust: bool) -> dict[str, float]:
    """`robust` adds the scaled indices for an efficient estimator too."""
    table, sample = fit.structure.table, fit.sample
    if descriptive := not fit.discrepancy.has_own_indices:
        fit = Fitted(Objective(fit.structure, conventional(sample)), fit.theta)
    defined = not (sample.dependent and fit.discrepancy.normal_theory)
    baseline = _baseline(fit) if defined else None
    chisq = float(fit.statistic) if defined else math.nan
    baseline_chisq = math.nan if baseline is None else float(baseline.statistic)
    baseline_df = independence_table(table).df
    gfi = _gfi(fit) if defined else math.nan
    found = {
        "npar": table.size,
        "chisq": chisq,
        "df": table.df,
        "baseline_chisq": baseline_chisq,
        "baseline_df": baseline_df,
        **_incremental(chisq, table.df, baseline_chisq, baseline_df),
        **_rmsea(chisq, table.df, fit),
        "srmr": _srmr(fit),
        "gfi": gfi,
        "agfi": 1 - table.moment_count / table.df * (1 - gfi) if table.df > 0 else 1.0,
    }
    if descriptive:
        return found
    if fit.discrepancy.is_efficient:
        found["pvalue"] = ChiSquareTest._of(chisq, table.df, "chisq").pvalue
    if baseline is not None and (robust or not fit.discrepancy.is_efficient):
        method = fit.discrepancy.robust_test
        own, other = test_of_fit(fit, method).statistic, math.nan
        if not sample.rows_are_spent:
            other = test_of_fit(baseline, method).statistic
        scaled = {"chisq": own, **_incremental(own, table.df, other, baseline_df)}
        scaled |= _rmsea(own, table.df, fit)
        found |= {f"{name}_scaled": value for name, value in scaled.items()}
    if isinstance(fit.discrepancy, MaximumLikelihood) and fit.discrepancy.is_efficient:
        logl = float(fit.discrepancy.log_likelihood(fit.statistic / sample.n))
        found["logl"], found["aic"] = logl, 2 * (table.size - logl)
        found["bic"] = table.size * math.log(sample.n) - 2 * logl
    return found


def _baseline(fit: Fitted) -> Fitted | None:
    structure = Structure(independence_table(fit.structure.table), fit.theta.device)
    objective, settings = Objective(structure, fit.discrepancy), Settings(bounds=False)
    found = minimise(objective, start_values(structure, fit.sample), bfgs_round, settings)
    return Fitted(objective, found.theta) if found.size <= settings.tolerance else None


def _incremental(chisq: float, df: int, baseline: float, baseline_df: int) -> dict[str, float]:
    if math.isnan(chisq + baseline) or df < 0:
        return {"cfi": math.nan, "tli": math.nan}
    excess, baseline_excess = chisq - df, baseline - baseline_df
    worst = max(excess, baseline_excess, 0)
    return {
        "cfi": 1 - max(excess, 0) / worst if worst > 1e-8 else 1.0,
        "tli": 1 - excess * baseline_df / (baseline_excess * df) if df and baseline_df else 1.0,
    }


def _rmsea(chisq: float, df: int, fit: Fitted) -> dict[str, float]:
    """With its 90% interval, from the noncentral χ² distribution."""
    from scipy import special

    names = ("rmsea", "rmsea_ci_lower", "rmsea_ci_upper")
    if df <= 0 or math.isnan(chisq):
        return dict.fromkeys(names, 0.0 if df == 0 and chisq >= 0 else math.nan)
    central = special.chdtr(df, chisq)
    limits = [special.chndtrinc(chisq, df, tail) if central > tail else 0 for tail in (0.95, 0.05)]
    divisor = df * fit.sample.effective_n / len(fit.sample.counts)
    excesses = (max(chisq - df, 0), *limits)
    return {name: math.sqrt(x / divisor) for name, x in zip(names, excesses, strict=True)}


def _group_mean(fit: Fitted, values: Tensor) -> float:
    return float(values[0] @ values.new_tensor(fit.sample.counts)) / fit.sample.n


def _srmr(fit: Fitted) -> float:
    sample = fit.sample
    gap = sample.moments.minus(fit.implied)
    terms = vech(gap.cov * outer(diagonal(sample.moments.cov).rsqrt()))
    if gap.mean is not None and not sample.thresholds:
        terms = torch.cat([terms, gap.mean / sample.location_deviations()], -1)
    return _group_mean(fit, terms.square().mean(-1).sqrt())


def _gfi(fit: Fitted) -> float:
    if isinstance(fit.discrepancy, FullInformation):
        return _group_mean(fit, fit.discrepancy.goodness_of_fit(fit.implied))
    moments, weight = fit.sample.moments, fit.weight
    unexplained = weight.quadratic(moments.minus(fit.implied)) / weight.quadratic(moments)
    return _group_mean(fit, 1 - unexplained)
