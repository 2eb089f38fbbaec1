"""Tests of a model's fit.

Under a correct model nF tends to a weighted sum of χ²₁ variables. The weights are the
eigenvalues of UΓ, where U = W − WΔ(ΔᵀWΔ)⁻¹ΔᵀW. The residual test is n rᵀUr over their mean,
with r the residual moments and W the normal-theory weight, both at `refits.efficient`.
"""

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
    "wald": "Wald test",
    "d4": "Pooled test (D4)",
    "d2": "Pooled test (D2)",
}
# The second leaves the model's own curvature out of the Hessian, as lavaan does for clusters.
YUAN_BENTLER = ("yuan_bentler", "yuan_bentler_h1")
SCALED = ("scaled", "scaled_shifted", *YUAN_BENTLER)
TESTS = choices(FitTest)


def chi_square_tail(statistic: Tensor, df: int) -> Tensor:
    if df <= 0:
        return torch.full_like(statistic, torch.nan)
    half = statistic.clamp(min=0).cpu() / 2
    return torch.special.gammaincc(torch.full_like(half, df / 2), half).to(statistic.device)


@dataclass(frozen=True)
class ChiSquareTest:
    """A statistic that is referred to χ² with `df` degrees of freedom.

    Attributes:
        statistic: The unscaled statistic divided by `scaling`, plus `shift`.
        pvalue: NaN if there are no degrees of freedom, or if the fit does not support a test.
            A pooled test refers `statistic / df` to an F distribution, which allows for the
            number of imputations.
        method: Which test this is.
        note: What else is needed to read it; usually nothing.
    """

    statistic: float
    df: int
    pvalue: float
    method: str
    scaling: float = 1.0
    shift: float = 0.0
    note: str = ""

    @property
    def title(self) -> str:
        """The test's name in words."""
        return TITLES[self.method]

    def __str__(self) -> str:
        p = "< 0.001" if self.pvalue < 0.0005 else f"= {self.pvalue:.3f}"
        line = f"{self.title}: {self.statistic:.3f} on {self.df} df, p {p}"
        return f"{line}\n{self.note}" if self.note else line


def chi_square_test(
    unscaled: float, df: int, method: str, scaling: float = 1.0, shift: float = 0.0
) -> ChiSquareTest:
    statistic = unscaled / scaling + shift if scaling > 0 else math.nan
    pvalue = chi_square_tail(torch.tensor(statistic, dtype=torch.float64, device="cpu"), df)
    return ChiSquareTest(statistic, df, float(pvalue), method, scaling, shift)


def default_test(fit: Fitted, se: str | None) -> str:
    """The test that goes with the estimator and its standard errors.

    Comparisons and score tests follow it too.
    """
    if changed_by_standardising(fit):  # The others take the deviations as known.
        return "residual"
    return fit.discrepancy.default_test(se not in (*UNROBUST, None))


def chosen_test(fit: Fitted, method: str, se: str | None) -> str:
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
    """tr UΓ, (B,)."""
    trace = trace_of(fit)
    left = trace - trace_of_product(fit.bread, meat_of(fit))
    return left.masked_fill(left < 1e-12 * trace, torch.nan)  # Rounding is all that is left.


def small_sample_factor(sample: Sample) -> float:
    """What tr UΓ is multiplied by, so that it estimates the mean of n rᵀUr in small samples too.

    For independent variables, a correlation's n r² has mean n / (n − 1), whatever their
    distribution, and the rows' estimate of it has mean (n − 2) / (n − 1).
    """
    lost = 1 if sample.influence is None else 2
    allowed = int(sample.is_clustered)  # The clusters' influence values already allow for one.
    counts = sample.effective_counts
    return fmean((n - allowed) / (n - lost) if n > lost else math.nan for n in counts)


def absorbed(fit: Fitted, gradient: Tensor | None = None) -> Tensor:
    """n rᵀWΔ(ΔᵀWΔ)⁻¹ΔᵀWr: what one scoring step from θ would take off the statistic."""
    gradient = fit.gradient if gradient is None else gradient
    return fit.sample.effective_n * (gradient * times(fit.bread, gradient)).sum(-1) / 4


def residual_statistic(fit: Fitted) -> Tensor:
    """n rᵀUr."""
    residual = fit.discrepancy.residual(fit.implied)
    length = fit.objective.weighted(fit.weight.quadratic(residual)).sum(1)
    return (fit.sample.effective_n * length - absorbed(fit, 2 * fit.pull(residual))).clamp(min=0)


def statistics(fit: Fitted, method: str) -> tuple[Tensor, Tensor, Tensor]:
    """For each member: the unscaled statistic, its divisor and its shift."""
    if method not in fit.known:  # A summary asks for it for the test, the indices and the notes.
        fit.known[method] = _statistics(fit, method)
    return fit.known[method]


def _statistics(fit: Fitted, method: str) -> tuple[Tensor, Tensor, Tensor]:
    df, one = fit.structure.table.df, fit.theta.new_ones(len(fit.theta))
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
        first, second = _two_traces(fit)
        divisor = (second / df).sqrt()
        return fit.statistic, divisor, df - first / divisor
    plain = method == "browne" and fit.sample.is_complete
    return _browne_normal(fit) if plain else _browne_dense(fit, method), one, 0 * one


def exact_fit_test(fit: Fitted, method: str, se: str | None = None) -> ChiSquareTest:
    method = chosen_test(fit, method, se)
    unscaled, scaling, shift = map(float, statistics(fit, method))
    if (
        method.startswith("residual")
        and math.isnan(unscaled + scaling)
        and fit.theta.isfinite().all()
    ):
        reason = "The residual test cannot weigh the residuals here: the implied covariance "
        warn(reason + "matrix is singular, or there are too few rows.", DataWarning)
    if math.isnan(unscaled) and not method.startswith("residual") and fit.discrepancy.floor.isnan():
        warn("This test needs the inverse of the sample covariance, which has none.", DataWarning)
    return chi_square_test(unscaled, fit.structure.table.df, method, scaling, shift)


def _yuan_bentler_trace(fit: Fitted, model_curvature: bool) -> Tensor:
    """Mplus's estimate of tr UΓ: tr H⁻¹B of the saturated model, less that of this one."""
    assert fit.sample.influence is not None
    weight = fit.discrepancy.weight(fit.sample.moments)
    saturated = weighted_trace(weight, fit.sample, fit.sample.influence)
    return saturated - observed_trace(fit, model_curvature)


def _gammas(fit: Fitted, normal: bool = False) -> list[Tensor]:
    """Each group's Γ in full."""
    influence = fit.sample.normal_influence if normal else fit.discrepancy.influence
    if influence is None:
        raise OptionError("This test needs the rows of data, or is not defined for ordered items.")
    size = fit.structure.table.moment_count
    require_memory(
        len(fit.theta) * size * (6 * size + 2 * fit.sample.n),
        f"This test on {size:,} moments",
        'test("scaled") needs no matrix of that size.',
    )
    rows = (centred_values(each, fit.structure.has_means) for each in influence)
    return [z.mT @ z / z.shape[-2] for z in rows]


def _two_traces(fit: Fitted) -> tuple[Tensor, Tensor]:
    """tr UΓ and tr (UΓ)², from the blocks of the groups."""
    gamma = torch.stack(_gammas(fit), 1)
    dual, weighted = fit.weight.apply(fit.jacobian.flat()), fit.weight.apply(gamma)

    def pooled(blocks: Tensor) -> Square:
        return fit.bread @ fit.jacobian.matrix_to_theta(fit.objective.weighted(blocks))

    pulled = dual @ gamma
    model, mixed = pooled(pulled @ dual.mT), pooled(dual @ weighted @ pulled.mT)
    if fit.sample.clusters_span_groups:
        raise OptionError('The shifted test needs clusters that lie within groups; use "scaled".')
    first = diagonal(weighted).sum((1, 2)) - diagonal_of(model).sum(1)
    second = (weighted * weighted.mT).sum((1, 2, 3)) + trace_of_product(model, model)
    return first, second - 2 * diagonal_of(mixed).sum(1)


def _browne_normal(fit: Fitted) -> Tensor:
    """n times what one GLS step from θ̂ would leave of the GLS discrepancy."""
    if fit.sample.is_singular.any():
        raise DataError("Browne's test needs a sample covariance matrix that has an inverse.")
    gls = fit.under(GeneralisedLeastSquares(fit.sample))
    return fit.sample.effective_n * gls.value - absorbed(gls)


def _browne_dense(fit: Fitted, method: str) -> Tensor:
    """The same with W = Γ⁻¹ in full."""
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
