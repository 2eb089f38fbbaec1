"""What is unreliable in a regular fit, judged by the harm on its own data. Summaries ask for it."""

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

LEVEL = 0.05
# The prediction leaves out the smaller biases, and that a variance's error shrinks with it. So
# in the map of calibration this means about 92.5%.
_LEAST_COVERAGE = 0.9435
_MOST_REJECTIONS = 0.08
_GOOD_RMSEA, _GOOD_CFI = 0.06, 0.95  # The usual limits (Hu and Bentler 1999).
_NOTABLE_SHIFT = 1.0  # In standard errors.
_NOISY_INDICES = (
    "The robust indices look poor, but the test finds no more misfit than chance would give. "
    "These data are too few for the indices; report the test."
)


def _is_of_interest(fit: Fitted, se: Tensor) -> Tensor:
    """Not the predictors' own moments, nor what has no standard error."""
    return (se > 0) & ~fit.is_of_predictor


def _df_of_errors(fit: Fitted, units: float) -> Any:
    """How well the standard errors are known. A cluster's sum is more nearly normal than a row."""
    if not fit.sample.is_clustered:
        return usual_df(units)
    effects = SmallSample(row_effects(fit, fit.bread), usual_df(units), z_scores=False)
    return effects.df(torch.ones_like(fit.theta).diag_embed())[0].cpu().numpy()


def _predicted_coverage(fit: Fitted, se: Tensor, test: ChiSquareTest, units: float) -> float:
    """Of the worst kind of parameter's 95% intervals, by one step towards the debiased fit."""
    from scipy import special

    layout, pull = fit.structure.layout, fit.pull(fit.sample.moments.minus(fit.implied))
    share = noise_share(se.new_tensor(test.df), se.new_tensor(test.statistic), test.df)
    # BW's own step is not zero on a bound, and that part is no bias.
    bias = (share * times(fit.bread, pull + fit.gradient / 2)[0] / se).cpu().numpy()
    half_width, df = special.ndtri(1 - LEVEL / 2), _df_of_errors(fit, units)
    covers = special.stdtr(df, half_width - bias) - special.stdtr(df, -half_width - bias)
    kinds = (2 * layout.kind + layout.is_variance)[layout.first_rows]
    counts = _is_of_interest(fit, se).cpu().numpy() & np.isfinite(covers)
    return min((covers[counts & (kinds == k)].mean() for k in set(kinds[counts])), default=1.0)


def small_sample_notes(fit: Fitted, se: Tensor, test: ChiSquareTest) -> list[Note]:
    if not fit.discrepancy.can_be_debiased or fit.noise_share is not None:
        return []
    if not fit.observation.allows(capabilities.DEBIAS):
        return []
    units, kind = min(fit.sample.effective_counts), "rows"
    if fit.sample.design is not None:
        kind = "clusters" if fit.sample.is_clustered else "effective rows"
    if not _predicted_coverage(fit, se, test, units) < _LEAST_COVERAGE:
        return []
    message = (
        f"With {units:.0f} {kind} for {fit.structure.p} variables, BW underestimates variances and "
        "its intervals are too short. debias=True corrects both."
    )
    return [Note(message)]


def chi_square_notes(fit: Fitted, test: ChiSquareTest) -> list[Note]:
    """By Bartlett's correction of the likelihood ratio, for the rows that each pair has."""
    from scipy import special

    if not fit.discrepancy.is_likelihood or test.method not in ("chisq", "scaled"):
        return []
    p = fit.observation.variables_in_test
    rows = min(stage.rows_for_a_pair for stage in fit.sample.stages)
    shrinkage = max(1 - (2 * p + 11) / 6 / rows, 0)
    if not special.chdtrc(test.df, shrinkage * special.chdtri(test.df, LEVEL)) > _MOST_REJECTIONS:
        return []
    message = (
        f"With so few values for {p} variables, this test rejects true models too often, and the "
        'fit indices look worse than they are. test="residual" holds its level.'
    )
    return [Note(message)]


def index_notes(indices: dict[str, float], test: ChiSquareTest) -> list[Note]:
    rmsea, cfi = (indices.get(name, math.nan) for name in ("rmsea_robust", "cfi_robust"))
    is_noise = test.pvalue > LEVEL and (rmsea > _GOOD_RMSEA or cfi < _GOOD_CFI)
    return [Note(_NOISY_INDICES, "noisy_indices", rmsea=rmsea, cfi=cfi)] if is_noise else []


def misfit_notes(fit: Fitted, se: Tensor, test: ChiSquareTest) -> list[Note]:
    """Under a wrong model each estimator has a limit of its own."""
    structure, sample = fit.structure, fit.sample
    if not test.pvalue < LEVEL or fit.discrepancy.is_likelihood:
        return []
    if not sample.has_likelihood or structure.table.rotations or sample.is_singular:
        return []  # ML is not offered, or its estimates do not line up with these.
    other = efficient(fit).theta
    shifts = ((other * orient(structure, other, fit.theta) - fit.theta)[0] / se).abs()
    shifts, order = (
        torch.where(_is_of_interest(fit, se), shifts, 0).nan_to_num().sort(descending=True)
    )
    if not (count := int((shifts > _NOTABLE_SHIFT).sum())):
        return []
    names = structure.table.parameter_names
    moved = listing(
        (
            f"{names[k]} by {float(x):.1f}"
            for k, x in zip(order[:count].tolist(), shifts, strict=False)
        ),
        3,
    )
    message = (
        "The model misfits, so its estimates depend on the estimator. In standard errors, ML would "
        f"move {moved}."
    )
    return [Note(message)]
