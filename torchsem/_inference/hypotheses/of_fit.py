"""Tests of exact fit: whether a model reproduces the population's moments.

θ is the free parameters, Δ the Jacobian of the implied moments in θ, W the estimator's weight on
the residual moments, and Γ is n times the covariance of the sample moments. F is the minimised
loss, and B the number of data sets.

Under a correct model nF tends to a weighted sum of χ²₁ variables. The weights are the eigenvalues
of UΓ, where

    U = W − WΔ(ΔᵀWΔ)⁻¹ΔᵀW

The scaled test divides nF by their mean, tr UΓ / df (Satorra and Bentler 1994). The residual test
divides n rᵀUr by that mean, with r the residual moments and W the normal-theory weight, both at the
ML refit `refits.efficient`. Browne's (1984) tests take W = Γ⁻¹ and need no scaling.
"""

import html
import math
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from torchsem._discrepancies.gls import GeneralisedLeastSquares
from torchsem._inference.errors.meat import meat_of, trace_of
from torchsem._inference.errors.standard_errors import UNROBUST, observed_trace
from torchsem._inference.errors.standardising import changed_by_standardising
from torchsem._inference.errors.variation import weighted_trace
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.p_values import p_value_text
from torchsem._inference.refits import efficient
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import SINGULAR, diagonal, eigenvalues_exceed, matvec
from torchsem._linalg.structured.squares import Square, diagonal_of, times, trace_of_product
from torchsem._moments.influence import centred_values
from torchsem._moments.sample import Sample
from torchsem._notes import check_choice, warn
from torchsem._options import FitTest, choices
from torchsem._runtime import require_memory
from torchsem.errors import DataError, DataWarning, OptionError

TITLES = {
    "chisq": "Chi-square test",
    "residual": "Robust residual test",
    "residual_normal": "Residual test, normal theory",
    "residual_difference": "Residual test of the difference",
    "scaled": "Mean-scaled (Satorra-Bentler) test",
    "scaled_normal": "Mean-scaled test, normal theory",
    "scaled_shifted": "Scaled and shifted test",
    "yuan_bentler": "Mean-scaled (Yuan-Bentler) test",
    "yuan_bentler_h1": "Mean-scaled (Yuan-Bentler) test",
    "bollen_stine": "Bollen-Stine bootstrap test",
    "naive": "Unscaled test, which is not valid for this estimator",
    "browne": "Browne's residual test, normal theory",
    "browne_adf": "Browne's residual test, distribution-free",
    "difference": "Chi-square difference test",
    "scaled_difference": "Scaled difference test",
    "scaled_shifted_difference": "Scaled and shifted difference test",
    "likelihood_ratio": "Likelihood-ratio test",
    "scaled_likelihood_ratio": "Scaled likelihood-ratio test",
    "wald": "Wald test",
    "d4": "Pooled test (D4)",
    "d2": "Pooled test (D2)",
}
# The second leaves the model's own curvature out of the Hessian, as lavaan does for clusters.
YUAN_BENTLER = ("yuan_bentler", "yuan_bentler_h1")
SCALED = ("scaled", "scaled_shifted", *YUAN_BENTLER)
TESTS = choices(FitTest)


def chi_square_tail(statistic: Tensor, df: int) -> Tensor:
    """The upper tail probability of χ² on `df` degrees of freedom; NaN if there are none."""
    if df <= 0:
        return torch.full_like(statistic, torch.nan)
    half = statistic.clamp(min=0).cpu() / 2
    return torch.special.gammaincc(torch.full_like(half, df / 2), half).to(statistic.device)


@dataclass(frozen=True, repr=False)
class ChiSquareTest:
    """A statistic that is referred to χ² with `df` degrees of freedom.

    It prints as one line, and a notebook shows it as a table. Its attributes are not rounded.

    Attributes:
        statistic: The unscaled statistic divided by `scaling`, plus `shift`.
        pvalue: NaN if there are no degrees of freedom, or if the fit does not support a test.
            A pooled test refers `statistic / df` to an F distribution, which allows for the
            number of imputations.
        method: Which test this is.
        note: What else is needed to read it; usually nothing.
        resamples: The number behind a bootstrap's p-value, or 0 for any other test.
    """

    statistic: float
    df: int
    pvalue: float
    method: str
    scaling: float = 1.0
    shift: float = 0.0
    note: str = ""
    resamples: int = 0

    @property
    def title(self) -> str:
        """The test's name in words."""
        return TITLES[self.method]

    def __repr__(self) -> str:
        if math.isnan(self.statistic):
            outcome = "not available"
        elif math.isnan(self.pvalue):
            outcome = f"{self.statistic:z.3f} on {self.df} df, with no p-value"
        else:
            p = p_value_text(self.pvalue, self.resamples)
            relation = "" if p.startswith("<") else "= "
            outcome = f"{self.statistic:z.3f} on {self.df} df, p {relation}{p}"
        return "\n".join(filter(None, (f"{self.title}: {outcome}", self.note)))

    def _repr_html_(self) -> str:
        if math.isnan(self.statistic):
            body = f"<p>{html.escape(repr(self))}</p>"
        else:
            cells = {
                "Test": self.title,
                "Statistic": f"{self.statistic:z.3f}",
                "df": str(self.df),
                "p": p_value_text(self.pvalue, self.resamples),
            }
            header = "".join(f"<th>{name}</th>" for name in cells)
            values = "".join(f"<td>{html.escape(cell)}</td>" for cell in cells.values())
            body = f"<table><tr>{header}</tr><tr>{values}</tr></table>"
            body += f"<p>{html.escape(self.note)}</p>" if self.note else ""
        # The classes keep a notebook from reading $...$ in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def chi_square_test(
    unscaled: float, df: int, method: str, scaling: float = 1.0, shift: float = 0.0
) -> ChiSquareTest:
    """The test that refers `unscaled / scaling + shift` to χ² on `df` degrees of freedom."""
    statistic = unscaled / scaling + shift if scaling > 0 else math.nan
    pvalue = chi_square_tail(torch.tensor(statistic, dtype=torch.float64, device="cpu"), df)
    return ChiSquareTest(statistic, df, float(pvalue), method, scaling, shift)


def default_test(fit: Fitted, se: str | None) -> str:
    """The test that goes with the estimator and its standard errors.

    Comparisons and score tests follow it too.
    """
    if changed_by_standardising(fit):  # The others take the standard deviations as known.
        return "residual"
    return fit.discrepancy.default_test(se not in (*UNROBUST, None))


def chosen_test(fit: Fitted, method: str, se: str | None) -> str:
    """Resolve the user's `method` to a test that this fit supports, or raise `OptionError`.

    `se` is the fit's kind of standard errors, which "auto" follows. Without rows of data, the
    residual and scaled tests become their normal-theory forms.
    """
    check_choice("method", method, TESTS)
    is_efficient = fit.discrepancy.is_efficient
    if method == "chisq" and not is_efficient:
        raise OptionError(
            "Only ML and GLS on complete data, and FIML, have a plain test. Use the default, "
            'or "scaled".'
        )
    is_likelihood = is_efficient and fit.discrepancy.is_likelihood
    if method in YUAN_BENTLER and not (is_likelihood and fit.sample.influence):
        raise OptionError("The Yuan-Bentler test is for ML and FIML, on the rows of data.")
    if method == "auto":
        method = default_test(fit, se)
    if method == "residual" and fit.sample.influence is None:
        return "residual_normal"
    method = "scaled" if method == "satorra_bentler" else method
    if method == "scaled" and fit.sample.influence is None:
        if is_efficient:
            raise OptionError("The Satorra-Bentler test needs the rows of data.")
        return "scaled_normal"
    return method


def residual_trace(fit: Fitted) -> Tensor:
    """The trace of UΓ, (B,), which is the mean of nF under a correct model."""
    trace = trace_of(fit)
    remainder = trace - trace_of_product(fit.bread, meat_of(fit))
    # If the two terms cancel this far, rounding error is all that remains.
    return remainder.masked_fill(remainder < 1e-12 * trace, torch.nan)


def small_sample_factor(sample: Sample) -> float:
    """The factor that makes tr UΓ estimate the mean of n rᵀUr in small samples too.

    For independent variables, n times a squared correlation has mean n / (n − 1), whatever their
    distribution, and the rows' estimate of it has mean (n − 2) / (n − 1).
    """
    lost_df = 1 if sample.influence is None else 2
    already_corrected = int(
        sample.is_clustered
    )  # The clusters' influence values already allow for one.
    counts = sample.effective_counts
    return fmean(
        (n - already_corrected) / (n - lost_df) if n > lost_df else math.nan for n in counts
    )


def absorbed(fit: Fitted, gradient: Tensor | None = None) -> Tensor:
    """The amount that one scoring step from θ would take off the statistic, (B,).

    That is n rᵀWΔ(ΔᵀWΔ)⁻¹ΔᵀWr. `gradient` is ±2ΔᵀWr, and by default the loss's own.
    """
    gradient = fit.gradient if gradient is None else gradient
    return fit.sample.effective_n * (gradient * times(fit.bread, gradient)).sum(-1) / 4


def residual_statistic(fit: Fitted) -> Tensor:
    """The unscaled residual statistic n rᵀUr, (B,)."""
    residual = fit.discrepancy.residual(fit.implied)
    squared_length = fit.objective.weighted(fit.weight.quadratic(residual)).sum(1)
    return (fit.sample.effective_n * squared_length - absorbed(fit, 2 * fit.pull(residual))).clamp(
        min=0
    )


def statistics(fit: Fitted, method: str) -> tuple[Tensor, Tensor, Tensor]:
    """The unscaled statistic of the test `method`, its divisor and its shift, each (B,)."""
    if method not in fit.known:  # A summary asks for it for the test, the indices and the notes.
        fit.known[method] = _statistics(fit, method)
    return fit.known[method]


def _statistics(fit: Fitted, method: str) -> tuple[Tensor, Tensor, Tensor]:
    df = fit.structure.table.df
    one = fit.theta.new_ones(len(fit.theta))
    if method in ("residual", "residual_normal") and df > 0:
        scaling = residual_trace(efficient(fit)) * small_sample_factor(fit.sample) / df
        return residual_statistic(efficient(fit)), scaling, 0 * one
    if method in ("chisq", "naive") or df <= 0:
        return fit.statistic, one, 0 * one
    if method in ("scaled", "scaled_normal"):
        return fit.statistic, residual_trace(fit) / df, 0 * one
    if method in YUAN_BENTLER:
        return fit.statistic, _yuan_bentler_trace(fit, method == "yuan_bentler") / df, 0 * one
    if method == "scaled_shifted":
        trace, trace_of_square = _two_traces(fit)
        divisor = (trace_of_square / df).sqrt()
        return fit.statistic, divisor, df - trace / divisor
    has_closed_form = method == "browne" and fit.sample.is_complete
    return _browne_normal(fit) if has_closed_form else _browne_dense(fit, method), one, 0 * one


def exact_fit_test(fit: Fitted, method: str, se: str | None = None) -> ChiSquareTest:
    """The test of fit for one data set. `method` and `se` are as in `chosen_test`."""
    method = chosen_test(fit, method, se)
    unscaled, scaling, shift = map(float, statistics(fit, method))
    if (
        method.startswith("residual")
        and math.isnan(unscaled + scaling)
        and fit.theta.isfinite().all()
    ):
        message = (
            "The residual test cannot weigh the residuals here: the implied covariance "
            "matrix is singular, or there are too few rows."
        )
        warn(message, DataWarning, "residual_test_undefined")
    if math.isnan(unscaled) and not method.startswith("residual") and fit.discrepancy.floor.isnan():
        message = "This test needs the inverse of the sample covariance, which has none."
        warn(message, DataWarning, "test_needs_inverse")
    return chi_square_test(unscaled, fit.structure.table.df, method, scaling, shift)


def _yuan_bentler_trace(fit: Fitted, model_curvature: bool) -> Tensor:
    """Mplus's estimate of tr UΓ: the saturated model's `observed_trace`, less this model's."""
    assert fit.sample.influence is not None
    weight = fit.discrepancy.weight(fit.sample.moments)
    saturated = weighted_trace(weight, fit.sample, fit.sample.influence)
    return saturated - observed_trace(fit, model_curvature)


def _gammas(fit: Fitted, normal: bool = False) -> list[Tensor]:
    """Each group's Γ as a full matrix, from the rows or, if `normal`, from normal theory."""
    influence = fit.sample.normal_influence if normal else fit.discrepancy.influence
    if influence is None:
        raise OptionError("This test needs the rows of data, or is not defined for ordered items.")
    size = fit.structure.table.moment_count
    require_memory(
        len(fit.theta) * size * (6 * size + 2 * fit.sample.n),
        f"This test on {size:,} moments",
        'test("scaled") needs no matrix of that size.',
    )
    by_group = (centred_values(of_group, fit.structure.has_means) for of_group in influence)
    return [values.mT @ values / values.shape[-2] for values in by_group]


def _two_traces(fit: Fitted) -> tuple[Tensor, Tensor]:
    """The traces of UΓ and of (UΓ)², each (B,), from the groups' blocks."""
    gamma = torch.stack(_gammas(fit), 1)
    weighted_jacobian = fit.weight.apply(fit.jacobian.flat())
    weighted_gamma = fit.weight.apply(gamma)

    def bread_times(blocks: Tensor) -> Square:
        return fit.bread @ fit.jacobian.matrix_to_theta(fit.objective.weighted(blocks))

    projected_gamma = weighted_jacobian @ gamma  # ΔᵀWΓ
    model = bread_times(projected_gamma @ weighted_jacobian.mT)  # (ΔᵀWΔ)⁻¹ ΔᵀWΓWΔ
    mixed = bread_times(
        weighted_jacobian @ weighted_gamma @ projected_gamma.mT
    )  # (ΔᵀWΔ)⁻¹ ΔᵀWΓWΓWΔ
    if fit.sample.clusters_span_groups:
        raise OptionError('The shifted test needs clusters that lie within groups; use "scaled".')
    trace = diagonal(weighted_gamma).sum((1, 2)) - diagonal_of(model).sum(1)
    square_terms = (weighted_gamma * weighted_gamma.mT).sum((1, 2, 3)) + trace_of_product(
        model, model
    )
    return trace, square_terms - 2 * diagonal_of(mixed).sum(1)


def _browne_normal(fit: Fitted) -> Tensor:
    """Browne's normal-theory statistic for complete data, (B,).

    It is n times what one generalised least squares (GLS) step from the estimates would leave of
    the GLS discrepancy.
    """
    if fit.sample.is_singular.any():
        raise DataError("Browne's test needs a sample covariance matrix that has an inverse.")
    gls = fit.under(GeneralisedLeastSquares(fit.sample))
    return fit.sample.effective_n * gls.value - absorbed(gls)


def _browne_dense(fit: Fitted, method: str) -> Tensor:
    """Browne's statistic n rᵀUr with W = Γ⁻¹ as a full matrix, (B,).

    Γ comes from normal theory for "browne", and from the rows for "browne_adf".
    """
    gamma = torch.stack(_gammas(fit, normal=method == "browne"), 1)
    varies = diagonal(gamma).flatten(0, 1).amax(0) > 0  # An ordered item's variance does not.
    gamma = gamma[..., varies, :][..., varies]
    if not eigenvalues_exceed(gamma, SINGULAR).all():
        raise DataError(
            f"Browne's distribution-free test needs more rows than moments ({gamma.shape[-1]} a "
            "group), and no moment that the others determine."
        )
    basis = whitener(gamma)
    design = fit.jacobian.flat()[..., varies] @ basis
    residual = matvec(basis.mT, fit.sample.moments.minus(fit.implied).flat()[..., varies])
    weighted = fit.objective.weighted
    pull = fit.jacobian.to_theta(weighted(matvec(design, residual)))
    bread = fit.inverse(fit.jacobian.matrix_to_theta(weighted(design @ design.mT)))
    value = weighted(residual.square()).sum((1, 2)) - (pull * times(bread, pull)).sum(-1)
    return fit.sample.effective_n * value
