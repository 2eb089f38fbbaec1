"""The likelihood-ratio test of two nested fits, of which at least one has no saturated model.

With robust standard errors, the statistic is divided by the difference of the two models' tr H⁻¹M
over the degrees of freedom (Satorra and Bentler 2001). H is the information, and M the covariance
of the units' scores.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._inference.errors.standard_errors import observed_trace
from torchsem._inference.fitted import AnyFit, Fitted
from torchsem._inference.hypotheses.comparison import check_same_rows, twin_parameters
from torchsem._inference.hypotheses.of_fit import ChiSquareTest, chi_square_test
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._linalg.matrices import diagonal
from torchsem._spec.nesting import restricts
from torchsem._wording import option
from torchsem.errors import DataError, OptionError

_ROUNDING = 1e-6  # Of a log-likelihood, for each row.
_SAME_SUMS = 1e-9  # Sums of the same values differ by less than this share, in any order.


class _Maximum(NamedTuple):
    """A fit's log-likelihood given its exogenous predictors, and the parameters that it counts."""

    fit: AnyFit
    log_likelihood: float
    parameter_count: int


def _maximum(fit: AnyFit, given_predictors: bool) -> _Maximum:
    table = fit.structure.table
    if isinstance(fit, LikelihoodFit):
        logl, count = fit.log_likelihood, fit.parameter_count
    else:
        assert isinstance(fit, Fitted)
        if not fit.discrepancy.is_likelihood or fit.sample.units is not None:
            raise OptionError(
                "A fit by likelihood can be compared only with another, such as one with "
                f"{option('estimator', 'ml')} to data that are not standardised."
            )
        logl, count = float(fit.discrepancy.log_likelihood(fit.value)), table.parameter_count  # type: ignore[arg-type]
    if table.exogenous and table.fixed_x != given_predictors:
        raise OptionError(
            "Only one of the two likelihoods is conditional on the predictors. Build both models "
            f"with {option('fixed_x', True)}."
        )
    if not table.means:
        raise OptionError(
            f"Only one of the two models has means. Build both with {option('means', True)}."
        )
    return _Maximum(fit, logl, count)


def _check_same_means(of_moments: AnyFit, of_rows: AnyFit) -> None:
    """Raise if a fit to complete, unweighted rows has other means than these rows."""
    assert isinstance(of_rows, LikelihoodFit)
    sample, rows = of_moments.sample, of_rows.likelihood.rows
    if sample.is_complete and sample.design is None and sample.units is None:
        order = [rows.table.observed.index(name) for name in sample.names]
        differences = rows.means_and_variances()[0][:, order] - sample.centers[0]
        if not (differences.square() <= _SAME_SUMS * diagonal(sample.moments.cov[0])).all():
            raise DataError("The two fits are to different data: their means differ.")


def _sums_by_column(rows: Rows) -> dict[str, Tensor]:
    """Three sums of each variable and covariate, which do not depend on the rows' order."""
    values = torch.cat([x for x in (rows.values, rows.covariates) if x is not None], 2)
    sums = torch.stack([values[0].abs().pow(power).nansum(0).cpu() for power in (0.5, 1, 2)], 1)
    return dict(zip((*rows.table.observed, *rows.table.covariates), sums, strict=True))


def _check_same_values(a: AnyFit, b: AnyFit) -> None:
    """Raise unless the variables and covariates have the same values, as far as both keep them."""
    if isinstance(a, Fitted) or isinstance(b, Fitted):
        _check_same_means(*((a, b) if isinstance(a, Fitted) else (b, a)))
        return
    assert isinstance(a, LikelihoodFit) and isinstance(b, LikelihoodFit)
    of_a, of_b = (_sums_by_column(fit.likelihood.rows) for fit in (a, b))
    shared = of_a.keys() & of_b.keys()
    if not all(torch.allclose(of_a[name], of_b[name], rtol=_SAME_SUMS) for name in shared):
        raise DataError("The two fits are to different data: their values differ.")


def _trace(fit: AnyFit) -> float:
    if isinstance(fit, LikelihoodFit):
        return float(diagonal(fit.bread @ fit.meat).sum())
    assert isinstance(fit, Fitted)
    return float(observed_trace(fit, model_curvature=True))


def comparable_maxima(a: AnyFit, b: AnyFit) -> list[_Maximum]:
    """The two fits' maxima. It raises unless they are likelihoods of one kind, of the same data."""
    check_same_rows(a.sample, b.sample)
    _check_same_values(a, b)
    given_predictors = any(fit.structure.table.fixed_predictors for fit in (a, b))
    return [_maximum(fit, given_predictors) for fit in (a, b)]


def likelihood_ratio_test(a: AnyFit, b: AnyFit, is_scaled: bool) -> ChiSquareTest:
    """Test the fit with fewer parameters against the other."""
    a.observation.check_comparable(b.structure.table)
    b.observation.check_comparable(a.structure.table)
    maxima = comparable_maxima(a, b)
    restricted, larger = sorted(maxima, key=lambda maximum: maximum.parameter_count)
    df = larger.parameter_count - restricted.parameter_count
    if not df:
        raise OptionError("The models have as many parameters, so neither restricts the other.")
    tables = restricted.fit.structure.table, larger.fit.structure.table
    note = ""
    if all(table.has_one_distribution for table in tables) and not restricts(*tables):
        twin_parameters(larger.fit, restricted.fit)  # It raises unless they are nested.
    elif not restricts(*tables):
        note = "The test holds only if the models are nested, which their parameters do not show."
    note = " ".join(filter(None, [note, larger.fit.observation.note_on_comparison(tables[0])]))
    statistic = 2 * (larger.log_likelihood - restricted.log_likelihood)
    errors = [fit.likelihood.error for fit in (a, b) if isinstance(fit, LikelihoodFit)]
    if statistic < -2 * a.sample.n * (_ROUNDING + sum(errors)):
        raise OptionError(
            "The model with more parameters fits worse than the restricted one. It has stopped at "
            "a local maximum, or only one of the two has bounds."
        )
    scaling = (_trace(larger.fit) - _trace(restricted.fit)) / df if is_scaled else 1.0
    method = "scaled_likelihood_ratio" if is_scaled else "likelihood_ratio"
    return replace(chi_square_test(max(statistic, 0), df, method, scaling), note=note)
