"""Tests and indices from several imputations.

Imputation adds noise to each statistic. Let r be the variance that the gaps add, relative to that
of complete data. A statistic on k degrees of freedom then has mean near k(1 + 2r) under the model.
That of the averaged moments has mean k(1 + r), so it is divided by 1 + r.
"""

import math
from collections.abc import Sequence
from statistics import fmean, variance

from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.baseline import Misfit
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.refits import efficient, ml_refit, ml_refit_to
from torchsem._moments.moments import Moments


def share_of_noise(fits: Sequence[Fitted]) -> float:
    """How much of the mean ML statistic goes away when the imputations' moments are averaged."""
    if fits[0].structure.table.df <= 0:
        return 0.0
    if fits[0].sample.has_row_likelihood:
        return _share_of_residuals([efficient(fit) for fit in fits])
    refits = [ml_refit(fit) for fit in fits]
    averaged = ml_refit_to(
        refits[0], Moments.mean_of([x.sample.with_ddof(0).moments for x in refits])
    )
    mean = fmean(float(x.under_normal_theory.statistic) for x in refits)
    return max(1 - float(averaged.statistic) / mean, 0.0) if mean else 0.0


def _share_of_residuals(fits: Sequence[Fitted]) -> float:
    """The same to second order, for a likelihood that averaged moments do not determine."""
    residuals = [fit.discrepancy.residual(fit.implied) for fit in fits]
    mean = Moments.mean_of(residuals)

    def length(changes: Sequence[Moments]) -> float:
        pairs = zip(fits, changes, strict=True)
        return sum(float(fit.objective.weighted(fit.weight.quadratic(x)).sum()) for fit, x in pairs)

    return (
        length([x.minus(mean) for x in residuals]) / whole if (whole := length(residuals)) else 0.0
    )


def _f_test(
    statistic: float, df: int, other_df: float, method: str, increase: float
) -> ChiSquareTest:
    from scipy import special

    statistic, pvalue = max(statistic, 0.0), math.nan
    if df > 0:
        is_exact = math.isinf(other_df)
        pvalue = (
            special.chdtrc(df, statistic)
            if is_exact
            else special.fdtrc(df, other_df, statistic / df)
        )
    return ChiSquareTest(statistic, df, float(pvalue), method, 1 + increase)


def _imputation_df(count: int, increase: float) -> float:
    return (count - 1) * (1 + 1 / increase) ** 2 if increase > 1e-12 else math.inf


def _increase(noise: float, df: float, count: int) -> float:
    """r, from the part of the mean statistic that is noise."""
    return noise / df * (count + 1) / (count - 1) if df > 0 else 0.0


def d4_test(tests: Sequence[ChiSquareTest], share: float) -> ChiSquareTest:
    """Chan and Meng's (2022), with `share` from `share_of_noise`."""
    df, shift = tests[0].df, fmean(test.shift for test in tests)
    mean = fmean(test.statistic for test in tests) - shift
    increase = _increase(share * mean, df - shift, len(tests))
    statistic = (1 - share) * mean / (1 + increase) + shift
    return _f_test(statistic, df, df * _imputation_df(len(tests), increase), "d4", increase)


def d2_test(tests: Sequence[ChiSquareTest]) -> ChiSquareTest:
    """Li, Meng, Raghunathan and Rubin's (1991), which needs nothing but the statistics."""
    df, count, values = tests[0].df, len(tests), [test.statistic for test in tests]
    if math.isnan(sum(values)):
        return ChiSquareTest(math.nan, df, math.nan, "d2")
    increase = (1 + 1 / count) * variance(math.sqrt(max(x, 0.0)) for x in values)
    statistic = (fmean(values) - df * increase * (count + 1) / (count - 1)) / (1 + increase)
    other_df = max(df, 1) ** (-3 / count) * _imputation_df(count, increase)
    return _f_test(statistic, df, other_df, "d2", increase)


def pooled_misfits(pairs: Sequence[tuple[Misfit, Misfit]], share: float) -> tuple[Misfit, Misfit]:
    """The model's and its baseline's, as the averaged moments would give them. They share r."""
    model, null = (
        Misfit(fmean(x.statistic for x in own), own[0].df, fmean(x.scaling for x in own))
        for own in zip(*pairs, strict=True)
    )
    noise = share * model.statistic / (model.df * model.scaling) if model.df > 0 else 0.0
    increase = _increase(noise, 1, len(pairs))

    def pooled(x: Misfit) -> Misfit:
        return Misfit(x.statistic - noise * x.df * x.scaling, x.df, x.scaling * (1 + increase))

    return pooled(model), pooled(null)
