"""Tests and fit indices that are pooled over multiple imputations.

Imputation adds noise to each statistic. Let r be the relative increase in variance: the variance
that the missing values add, over that of complete data. A statistic on k degrees of freedom then
has mean near k(1 + 2r) under the model. That of the averaged moments has mean k(1 + r), so it is
divided by 1 + r. In the code, r is `increase` and `count` is the number of imputations.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean, variance

import torch
from torch import Tensor

from torchsem._inference.errors.pooled import Pooled
from torchsem._inference.errors.uncertainty import OfTheta, Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.baseline import Misfit
from torchsem._inference.hypotheses.comparison import differences_with_cov
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.hypotheses.score_tests import ScoreTest
from torchsem._inference.refits import efficient, ml_refit, ml_refit_to
from torchsem._linalg.cholesky import whitener
from torchsem._moments.moments import Moments

_NO_INCREASE = 1e-12  # A smaller r is rounding error: the imputations agree.


def share_of_noise(fits: Sequence[Fitted]) -> float:
    """The share of the mean ML statistic that goes when the imputations' moments are averaged."""
    if fits[0].structure.table.df <= 0:
        return 0.0
    if fits[0].sample.has_row_likelihood:
        return _share_of_residuals([efficient(fit) for fit in fits])
    refits = [ml_refit(fit) for fit in fits]
    averaged = ml_refit_to(
        refits[0], Moments.mean_of([refit.sample.with_ddof(0).moments for refit in refits])
    )
    mean = fmean(float(refit.under_normal_theory.statistic) for refit in refits)
    return max(1 - float(averaged.statistic) / mean, 0.0) if mean else 0.0


def _share_of_residuals(fits: Sequence[Fitted]) -> float:
    """`share_of_noise` to second order, for a likelihood that averaged moments do not determine."""
    residuals = [fit.discrepancy.residual(fit.implied) for fit in fits]
    mean = Moments.mean_of(residuals)

    def squared_length(changes: Sequence[Moments]) -> float:
        pairs = zip(fits, changes, strict=True)
        return sum(
            float(fit.objective.weighted(fit.weight.quadratic(residual)).sum())
            for fit, residual in pairs
        )

    return (
        squared_length([residual.minus(mean) for residual in residuals]) / total
        if (total := squared_length(residuals))
        else 0.0
    )


def _f_test(
    statistic: float, df: int, other_df: float, method: str, increase: float
) -> ChiSquareTest:
    """Refer `statistic / df` to F on `df` and `other_df`, or use χ² if `other_df` is infinite."""
    from scipy import special

    statistic = max(statistic, 0.0)
    pvalue = math.nan
    if df > 0:
        is_chi_square = math.isinf(other_df)
        pvalue = (
            special.chdtrc(df, statistic)
            if is_chi_square
            else special.fdtrc(df, other_df, statistic / df)
        )
    return ChiSquareTest(statistic, df, float(pvalue), method, 1 + increase)


def _imputation_df(count: int, increase: float) -> float:
    """Rubin's (1987) degrees of freedom for `count` imputations."""
    return (count - 1) * (1 + 1 / increase) ** 2 if increase > _NO_INCREASE else math.inf


def _increase(noise: float, df: float, count: int) -> float:
    """The relative increase in variance r, from the part of the mean statistic that is noise."""
    return noise / df * (count + 1) / (count - 1) if df > 0 else 0.0


def d4_test(tests: Sequence[ChiSquareTest], share: float) -> ChiSquareTest:
    """Pool the imputations' tests by Chan and Meng's (2022) D4. `share` is `share_of_noise`."""
    df = tests[0].df
    shift = fmean(test.shift for test in tests)
    mean = fmean(test.statistic for test in tests) - shift
    increase = _increase(share * mean, df - shift, len(tests))
    statistic = (1 - share) * mean / (1 + increase) + shift
    return _f_test(statistic, df, df * _imputation_df(len(tests), increase), "d4", increase)


def d2_test(tests: Sequence[ChiSquareTest]) -> ChiSquareTest:
    """Pool tests by Li, Meng, Raghunathan and Rubin's (1991) D2, from their statistics alone."""
    df = tests[0].df
    count = len(tests)
    values = [test.statistic for test in tests]
    if math.isnan(sum(values)):
        return ChiSquareTest(math.nan, df, math.nan, "d2")
    increase = (1 + 1 / count) * variance(math.sqrt(max(value, 0.0)) for value in values)
    statistic = (fmean(values) - df * increase * (count + 1) / (count - 1)) / (1 + increase)
    other_df = max(df, 1) ** (-3 / count) * _imputation_df(count, increase)
    return _f_test(statistic, df, other_df, "d2", increase)


def _d1_df(df: int, count: int, increase: float) -> float:
    """Li, Raghunathan and Rubin's (1991) denominator degrees of freedom for D1."""
    if increase <= _NO_INCREASE:
        return math.inf
    between_df = df * (count - 1)
    if between_df > 4:
        return 4 + (between_df - 4) * (1 + (1 - 2 / between_df) / increase) ** 2
    return (df + 1) / 2 * _imputation_df(count, increase)


def d1_wald_test(differences: OfTheta, pooled: Pooled, cost: int) -> ChiSquareTest:
    """Test that all the `differences` are 0, by Li, Raghunathan and Rubin's (1991) D1.

    The mean of their values is tested against their mean covariance within imputations, times
    1 + r. That needs far fewer imputations than an estimate of their whole covariance between.
    """

    def of_imputation(imputed: Uncertainty, alignment: Tensor) -> tuple[Tensor, Tensor]:
        return differences_with_cov(lambda theta: differences(theta @ alignment), imputed, cost)

    by_imputation = map(of_imputation, pooled.members, pooled.maps)
    values, covs = map(torch.stack, zip(*by_imputation, strict=True))
    count, df = values.shape
    if covs.isnan().any():
        return ChiSquareTest(math.nan, df, math.nan, "wald")
    whitened = values @ whitener(covs.mean(0))
    increase = (1 + 1 / count) * float(whitened.var(0).mean())
    statistic = float(whitened.mean(0).square().sum()) / (1 + increase)
    other_df = _d1_df(df, count, increase)
    test = _f_test(statistic, df, other_df, "wald", increase)
    as_f = f"F({df}, {other_df:.1f}) = {statistic / df:.3f}"
    return replace(test, note=f"Pooled over {count} imputations by D1: {as_f}.")


def pooled_score_tests(
    by_imputation: Sequence[Sequence[ScoreTest]], method: str
) -> list[tuple[ScoreTest, float]]:
    """The pooled score tests with their p-values, largest first, by the method "d1" or "d2".

    D1 applies Rubin's rules to the signed roots of the statistics, each of which has variance 1
    within its imputation. The expected changes are averaged. A parameter is left out unless every
    imputation has a test of it. The fits' factors must have been aligned.
    """
    count = len(by_imputation)
    lookups = [{test.row[:4]: test for test in tests} for tests in by_imputation]
    pooled = []
    for key, first in lookups[0].items():
        tests = [lookup[key] for lookup in lookups if key in lookup]
        if len(tests) < count:
            continue
        mean_z = fmean(test.z for test in tests)
        if method == "d2":
            combined = d2_test([ChiSquareTest(test.statistic, 1, math.nan, "") for test in tests])
        else:
            increase = (1 + 1 / count) * sum((test.z - mean_z) ** 2 for test in tests) / (count - 1)
            other_df = _imputation_df(count, increase)
            combined = _f_test(mean_z**2 / (1 + increase), 1, other_df, "wald", increase)
        score_test = ScoreTest(
            first.row,
            combined.statistic,
            fmean(test.change for test in tests),
            fmean(test.standardised_change for test in tests),
            math.copysign(math.sqrt(combined.statistic), mean_z),
        )
        pooled.append((score_test, combined.pvalue))
    return sorted(pooled, key=lambda pair: -pair[0].statistic)


def pooled_misfits(pairs: Sequence[tuple[Misfit, Misfit]], share: float) -> tuple[Misfit, Misfit]:
    """The model's and the baseline's misfit, as the averaged moments would give them.

    `pairs` has both misfits for each imputation, and `share` is `share_of_noise`. The baseline is
    given the model's r.
    """
    model, baseline = (
        Misfit(
            fmean(misfit.statistic for misfit in misfits),
            misfits[0].df,
            fmean(misfit.scaling for misfit in misfits),
        )
        for misfits in zip(*pairs, strict=True)
    )
    noise = share * model.statistic / (model.df * model.scaling) if model.df > 0 else 0.0
    increase = _increase(noise, 1, len(pairs))

    def pooled(misfit: Misfit) -> Misfit:
        return Misfit(
            misfit.statistic - noise * misfit.df * misfit.scaling,
            misfit.df,
            misfit.scaling * (1 + increase),
        )

    return pooled(model), pooled(baseline)
