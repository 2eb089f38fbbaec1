"""Notes on what is unreliable in a fit that converged to a proper solution.

Each note predicts the harm on the fit's own data, and is given only if that is large. They are
computed when a summary asks for them. All functions are for one data set: `se` holds the standard
errors of its q free parameters, and `test` is its test of fit. BW is the Bures-Wasserstein
estimator, and ML maximum likelihood.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._inference.errors.row_scores import row_effects
from torchsem._inference.errors.small_sample import SmallSample, noise_share, usual_df
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._inference.refits import efficient
from torchsem._linalg.structured.squares import times
from torchsem._notes import Note, listing
from torchsem._observation import capabilities
from torchsem._structure.factor_scales import orient
from torchsem._wording import option

LEVEL = 0.05  # the significance level of the tests, and 1 minus the intervals' coverage
# A predicted coverage below this earns a note. The prediction leaves out the smaller biases, and
# that a variance's standard error shrinks with it, so in simulations this means about 92.5%.
_LEAST_COVERAGE = 0.9435
_MOST_REJECTIONS = 0.08  # A predicted type I error rate above this earns a note.
_GOOD_RMSEA, _GOOD_CFI = 0.06, 0.95  # The usual limits (Hu and Bentler 1999).
_NOTABLE_SHIFT = 1.0  # An estimate that ML would move by more standard errors earns a note.
_NOISY_INDICES = (
    "The robust indices look poor, but the test finds no more misfit than chance would give. "
    "These data are too few for the indices; report the test."
)


def _is_of_interest(fit: Fitted, se: Tensor) -> Tensor:
    """Which parameters have a standard error and are not the predictors' own moments, (q,)."""
    return (se > 0) & ~fit.is_of_predictor


def _df_of_errors(fit: Fitted, units: float) -> Any:
    """The standard errors' degrees of freedom, from `units` rows or clusters.

    A cluster's sum is more nearly normal than a row, so with clusters each parameter's are
    estimated, as an array (q,). Otherwise one number serves all.
    """
    if not fit.sample.is_clustered:
        return usual_df(units)
    effects = SmallSample(row_effects(fit, fit.bread), usual_df(units), z_scores=False)
    return effects.df(torch.ones_like(fit.theta).diag_embed())[0].cpu().numpy()


def _predicted_coverage(fit: Fitted, se: Tensor, test: ChiSquareTest, units: float) -> float:
    """The predicted mean coverage of the 95% intervals, for the worst kind of parameter.

    The bias is estimated by one step towards the debiased fit.
    """
    from scipy import special

    layout = fit.structure.layout
    pull = fit.pull(fit.sample.moments.minus(fit.implied))
    share = noise_share(se.new_tensor(test.df), se.new_tensor(test.statistic), test.df)
    # BW's own step is not zero on a bound, and that part is no bias.
    bias = (share * times(fit.bread, pull + fit.gradient / 2)[0] / se).cpu().numpy()
    half_width = special.ndtri(1 - LEVEL / 2)
    df = _df_of_errors(fit, units)
    coverage = special.stdtr(df, half_width - bias) - special.stdtr(df, -half_width - bias)
    kinds = (2 * layout.kind + layout.is_variance)[layout.first_rows]
    is_counted = _is_of_interest(fit, se).cpu().numpy() & np.isfinite(coverage)
    return min(
        (coverage[is_counted & (kinds == kind)].mean() for kind in set(kinds[is_counted])),
        default=1.0,
    )


def small_sample_notes(fit: Fitted, se: Tensor, test: ChiSquareTest) -> list[Note]:
    """A note if the sample is so small that BW's intervals would cover too seldom."""
    if not fit.discrepancy.can_be_debiased or fit.noise_share is not None:
        return []
    if not fit.observation.allows(capabilities.DEBIAS):
        return []
    units = min(fit.sample.effective_counts)
    kind = "rows"
    if fit.sample.design is not None:
        kind = "clusters" if fit.sample.is_clustered else "effective rows"
    if not _predicted_coverage(fit, se, test, units) < _LEAST_COVERAGE:
        return []
    message = (
        f"With {units:.0f} {kind} for {fit.structure.p} variables, BW underestimates variances and "
        f"its intervals are too short. {option('debias', True)} corrects both."
    )
    return [
        Note(
            message,
            "small_sample_bias",
            count=round(units),
            unit=kind,
            variable_count=fit.structure.p,
        )
    ]


def chi_square_notes(fit: Fitted, test: ChiSquareTest) -> list[Note]:
    """A note if the likelihood ratio test would reject true models too often.

    The rate is predicted by Bartlett's correction, for the number of rows that a pair of variables
    has.
    """
    from scipy import special

    if not fit.discrepancy.is_likelihood or test.method not in ("chisq", "scaled"):
        return []
    p = fit.observation.variables_in_test
    rows = min(stage.rows_for_a_pair for stage in fit.sample.stages)
    bartlett_factor = max(1 - (2 * p + 11) / 6 / rows, 0)
    if (
        not special.chdtrc(test.df, bartlett_factor * special.chdtri(test.df, LEVEL))
        > _MOST_REJECTIONS
    ):
        return []
    message = (
        f"With so few values for {p} variables, this test rejects true models too often, and the "
        f"fit indices look worse than they are. {option('test', 'residual')} holds its level."
    )
    return [Note(message, "inflated_type_i_error", variable_count=p)]


def index_notes(indices: dict[str, float], test: ChiSquareTest) -> list[Note]:
    """A note if the robust fit indices look poor although the test does not reject."""
    rmsea, cfi = (indices.get(name, math.nan) for name in ("rmsea_robust", "cfi_robust"))
    is_noise = test.pvalue > LEVEL and (rmsea > _GOOD_RMSEA or cfi < _GOOD_CFI)
    return [Note(_NOISY_INDICES, "noisy_indices", rmsea=rmsea, cfi=cfi)] if is_noise else []


def misfit_notes(fit: Fitted, se: Tensor, test: ChiSquareTest) -> list[Note]:
    """A note if the test rejects the model and ML would give notably different estimates.

    Under a wrong model, each estimator converges to values of its own.
    """
    structure = fit.structure
    sample = fit.sample
    if not test.pvalue < LEVEL or fit.discrepancy.is_likelihood:
        return []
    if not sample.has_likelihood or structure.table.rotations or sample.is_singular:
        return []  # ML is not offered, or its estimates do not line up with these.
    ml_theta = efficient(fit).theta
    shifts = ((ml_theta * orient(structure, ml_theta, fit.theta) - fit.theta)[0] / se).abs()
    shifts, order = (
        torch.where(_is_of_interest(fit, se), shifts, 0).nan_to_num().sort(descending=True)
    )
    if not (count := int((shifts > _NOTABLE_SHIFT).sum())):
        return []
    names = structure.table.parameter_names
    moved = listing(
        (
            f"{names[index]} by {float(shift):.1f}"
            for index, shift in zip(order[:count].tolist(), shifts, strict=False)
        ),
        3,
    )
    message = (
        "The model misfits, so its estimates depend on the estimator. In standard errors, ML would "
        f"move {moved}."
    )
    parameters = [names[index] for index in sorted(order[:count].tolist())]
    return [
        Note(message, "estimator_dependence", parameters=parameters, largest_shift=float(shifts[0]))
    ]
