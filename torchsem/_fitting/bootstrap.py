"""Refits to rows drawn with replacement, within each group."""

import itertools
import math
from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.resamples import (
    drawn_places,
    lacks_a_category_or_group,
    resampled,
    resampled_units,
    seeds_from,
)
from torchsem._data.rows import Rows
from torchsem._fitting.options import FitOptions
from torchsem._fitting.pipeline import in_chunks, solve_usable
from torchsem._inference.errors.row_scores import row_effects
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._notes import Note, listing
from torchsem._runtime import map_chunks, require_memory
from torchsem._structure.bounds.admissibility import (
    BOUNDARY,
    WELL_INSIDE,
    smallest_margin,
)
from torchsem._structure.factor_scales import orient
from torchsem._structure.rotations import aligned
from torchsem.errors import ConvergenceWarning

_ENOUGH_FOR_QUARTILES = 50  # Draws.
_NORMAL_MEDIAN_DEVIATION = 0.6745  # In standard deviations.
_FAR_SPREAD = 3.0  # Skewed estimates of one solution stay below about 2.


def _predicted(fit: Fitted, effects: Tensor, places: Tensor) -> Tensor:
    """Each resample's estimates to first order, or the original ones if those leave the bounds."""
    ones = effects.new_ones(places.shape)
    counts = torch.zeros_like(ones).scatter_add_(1, places, ones)
    theta = torch.addmm(fit.theta, counts, effects[0])
    is_inside = smallest_margin(fit.structure, fit.structure.matrices(theta)) > WELL_INSIDE
    return torch.where((is_inside & theta.isfinite().all(1)).unsqueeze(1), theta, fit.theta)


def _of_units(rows: Rows, seed: int) -> Rows:
    """With one level, only the errors need the clusters, and a resample may have too few."""
    found = resampled_units(rows, seed)
    return found if rows.table.between else replace(found, clusters=None)


def _refitted(
    fit: Fitted, resamples: Rows, options: FitOptions, start: Tensor | None
) -> tuple[Tensor, Counter[str]]:
    """The estimates of those that converged, and why the others failed."""
    found = None
    if min(resamples.counts) > 1:
        found = solve_usable(fit.structure, resamples, options, start)
    draws, is_unusable = fit.theta[:0], torch.ones_like(resamples.values[:, 0, 0], dtype=torch.bool)
    if found is not None:
        members, solved = found
        converged, is_unusable[members] = solved.converged, False
        for stage in solved.fit.sample.stages:
            converged = converged & ~stage.flags.get(
                "em_not_converged", torch.zeros_like(converged)
            )
        draws = solved.fit.theta[converged]
    unusable = int(is_unusable.sum())
    lost = int(lacks_a_category_or_group(resamples.select(is_unusable)).sum()) if unusable else 0
    reasons = {
        "lost a category or a group": lost,
        "had data that the estimator cannot use": unusable - lost,
        "did not converge": len(resamples) - unusable - len(draws),
    }
    return draws, +Counter(reasons)


def _with_far_draws(fit: Fitted, draws: Tensor) -> list[str]:
    """Those whose draws spread much further than their middle half suggests, worst first."""
    if len(draws) < _ENOUGH_FOR_QUARTILES:
        return []
    middle = (draws - draws.median(0).values).abs().median(0).values / _NORMAL_MEDIAN_DEVIATION
    ratios, order = (draws.std(0) / middle).nan_to_num(0.0, 0.0).sort(descending=True)
    return [fit.structure.table.parameter_names[k] for k in order[ratios > _FAR_SPREAD].tolist()]


def _note(fit: Fitted, draws: Tensor, failures: Counter[str]) -> Note:
    structure, failed = fit.structure, failures.total()
    margins = smallest_margin(structure, structure.matrices(draws)) if len(draws) else draws[:, :0]
    reasons = f" ({listing(f'{count} {why}' for why, count in failures.items())})" if failed else ""
    message = (
        f"Bootstrap: {failed} of {failed + len(draws)} resamples failed and were left out"
        f"{reasons}; {int((margins <= BOUNDARY).sum())} boundary or improper solutions were kept."
    )
    if structure.table.rotations and (jumping := _with_far_draws(fit, draws)):
        message += (
            f" Some resamples rotate to another solution, which inflates the errors of "
            f"{listing(jumping, 4)}. Read the percentile intervals."
        )
    return Note(message, "bootstrap_failures", ConvergenceWarning) if failed else Note(message)


def bootstrap(fit: Fitted, rows: Rows, options: FitOptions) -> tuple[Uncertainty, Note]:
    """From the resamples that converged, with a note that counts the others."""
    structure, count = fit.structure, options.resamples
    require_memory(
        count * (8 + 4 * structure.size), f"A bootstrap of {count:,} resamples", "Draw fewer."
    )
    # The original estimates give the best starts, unless they lie on a bound.
    is_inside = smallest_margin(structure, fit.matrices) > WELL_INSIDE and fit.null is None
    original, effects = fit.theta[0] if is_inside else None, row_effects(fit, fit.bread)
    options = replace(options, solver="batched", se=None, history=None, keeps_rotation=False)
    seeds = seeds_from(options.seed, count)

    def refit(chunk: slice) -> list[tuple[Tensor, Counter[str]]]:
        if rows.has_design:  # These resamples differ in their sizes or weights.
            resamples = (_of_units(rows, seed) for seed in seeds[chunk])
            return [_refitted(fit, each, options, original) for each in resamples]
        places = drawn_places(rows, seeds[chunk])
        start = _predicted(fit, effects, places) if is_inside and effects is not None else original
        return [_refitted(fit, resampled(rows, places), options, start)]

    if rows.has_design:
        chunks = map_chunks(refit, count, 1, 1, options.progress)
    else:
        chunks = in_chunks(refit, count, structure, rows, options)
    parts, failures = zip(*itertools.chain.from_iterable(chunks), strict=True)
    draws = torch.cat(parts)
    draws = aligned(structure, draws * orient(structure, draws, fit.theta), fit.theta[0])
    if fit.discrepancy.holds_predictors:
        known = structure.table.predictor_indices
        draws[:, known] = fit.theta[:, known]
    note = _note(fit, draws, sum(failures, Counter()))
    centred = draws - draws.mean(0)
    matrix = centred.mT @ centred / (len(draws) - 1 if len(draws) > 1 else math.nan)
    return Uncertainty(fit.theta, matrix[None], fit.null, draws, effects), note
