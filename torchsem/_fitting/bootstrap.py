"""The nonparametric bootstrap: refits to data drawn with replacement within each group.

A draw is one resample's estimate of the q free parameters θ. Plain rows give resamples of one size,
which are fitted as a batch. Resampled "units", meaning whole clusters or rows with sampling
weights, differ in size or weights, so their moments are computed one resample at a time, unless the
kind of data has a `Resampler`.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsem._data.resamples import (
    drawn_counts,
    drawn_places,
    lacks_a_category_or_group,
    resampled,
    resampled_units,
    seeds_from,
)
from torchsem._data.rows import Rows
from torchsem._fitting.options import FitOptions
from torchsem._fitting.pipeline import (
    Solved,
    estimate,
    in_chunks,
    member_sample,
    solve_usable,
    solved_together,
)
from torchsem._inference.errors.row_scores import row_effects
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._moments.first_stage import LevelScales
from torchsem._moments.moments import Moments
from torchsem._moments.stacked import stacked
from torchsem._notes import Note, listing
from torchsem._observation.base import Resampler
from torchsem._runtime import WORKING_NUMBERS, map_chunks, require_memory, worker_count
from torchsem._solvers.objective import numbers_per_problem
from torchsem._structure.bounds.admissibility import BOUNDARY, is_well_inside, smallest_margin
from torchsem._structure.factor_scales import orient
from torchsem._structure.rotations import aligned
from torchsem.errors import ConvergenceWarning, DataError

# Why a resample failed, in the words of the note.
_LOST = "lost a category or a group"
_UNUSABLE = "had data that the estimator cannot use"
# Solving more resamples of units together gains little, and the progress bar would stall.
_MAX_RESAMPLES_AT_ONCE = 100
_COPIES_OF_ROWS = 32  # The most that computing the moments holds, as it does for ordered items.
_SIZE_DEVIATIONS = 2  # Few resamples exceed the data's size by more standard deviations than this.
_ENOUGH_FOR_QUARTILES = 50  # With fewer draws, their median absolute deviation is too noisy.
_NORMAL_MEDIAN_DEVIATION = 0.6745  # The median absolute deviation of a standard normal variable.
# A ratio of the draws' standard deviation to its robust estimate above this suggests a second
# solution. Skewed estimates of one solution stay below about 2.
_FAR_SPREAD = 3.0


def _predicted(fit: Fitted, effects: Tensor, places: Tensor) -> Tensor:
    """Start values for B resamples, (B, q): their estimates to first order.

    `effects`, (1, n, q), is each row's influence on the estimates, and `places`, (B, n), the rows
    that each resample drew. A prediction near or beyond a bound gives way to the original
    estimates.
    """
    ones = effects.new_ones(places.shape)
    counts = torch.zeros_like(ones).scatter_add_(1, places, ones)
    theta = torch.addmm(fit.theta, counts, effects[0])
    is_inside = is_well_inside(fit.structure, theta)
    return torch.where((is_inside & theta.isfinite().all(1)).unsqueeze(1), theta, fit.theta)


def _converged_estimates(solved: Solved) -> Tensor:
    """The estimates, with NaN where the solver or the EM for the moments did not converge."""
    failed = ~solved.converged | solved.fit.sample.flags.get("em_not_converged", False)
    return solved.fit.theta.masked_fill(failed.unsqueeze(1), torch.nan)


def _why_unusable(resamples: Rows) -> Counter[str]:
    """Count resamples that could not be fitted, by reason."""
    lost = int(lacks_a_category_or_group(resamples).sum())
    return Counter({_LOST: lost, _UNUSABLE: len(resamples) - lost})


def _refitted_rows(
    fit: Fitted, resamples: Rows, options: FitOptions, start: Tensor | None
) -> tuple[Tensor, Counter[str]]:
    """The draws of the usable resamples of plain rows, and the others counted by reason.

    A draw is NaN if its fit did not converge.
    """
    draws = fit.theta[:0]
    is_unusable = torch.ones_like(resamples.values[:, 0, 0], dtype=torch.bool)
    if outcome := solve_usable(fit.structure, resamples, options, start):
        usable_indices, solved = outcome
        draws = _converged_estimates(solved)
        is_unusable[usable_indices] = False
    return draws, _why_unusable(resamples.select(is_unusable))


def _refitted_units(
    fit: Fitted, rows: Rows, seeds: Sequence[int], options: FitOptions, start: Tensor | None
) -> tuple[Tensor, Counter[str]]:
    """Draw a resample of clusters or weighted rows for each seed, and refit it.

    The answer is as in `_refitted_rows`.
    """
    samples = []
    failures = Counter[str]()
    for seed in seeds:
        resample = resampled_units(rows, seed)
        # Unless clusters are the units, only standard errors need them, and there may be too few.
        if not fit.observation.needs_clusters:
            resample = replace(resample, clusters=None)
        if min(resample.counts) < 2:
            failures[_LOST] += 1
            continue
        try:
            samples.append(member_sample(resample, 0, options))
        except DataError:
            failures += _why_unusable(resample)
    draws = fit.theta.new_empty(len(samples), fit.structure.size)
    for places in solved_together(samples, options):
        sample = stacked([samples[k] for k in places])
        draws[places] = _converged_estimates(estimate(fit.structure, sample, options, start))
    return draws, failures


def _resampler(fit: Fitted, options: FitOptions) -> Resampler | None:
    """The object that summarises many resamples of clusters at once, or None if none applies."""
    if len(fit.sample.stages) > 1 or options.estimates_need_influence:
        return None
    return fit.observation.resampler(fit.sample.stages[0])


def _refitted_in_one_batch(
    fit: Fitted,
    resampler: Resampler,
    rows: Rows,
    seeds: Sequence[int],
    options: FitOptions,
    start: Tensor | None,
) -> tuple[Tensor, Counter[str]]:
    """Refit resamples of clusters as one batch, with the answer of `_refitted_units`.

    A resample that is unusable, unconverged or unidentified here is tried again by that function.
    """
    assert rows.clusters is not None
    counts = drawn_counts(rows, seeds)[:, rows.clusters.unique()].to(fit.theta)
    resamples = resampler.stage_for(counts, not fit.discrepancy.is_likelihood_of_rows)
    sample = replace(
        fit.sample,
        moments=Moments(*(x.unsqueeze(1) for x in resamples.moments.tensors())),
        level_scales=resamples.level_scales
        and LevelScales(*(x.unsqueeze(1) for x in resamples.level_scales)),
        flags=dict(resamples.flags),
        stages=(resamples,),
    )
    draws = fit.theta.new_full((len(seeds), fit.structure.size), torch.nan)
    if (usable := resamples.are_usable).any():
        solved = estimate(fit.structure, sample.select(usable), options, start)
        is_doubtful = solved.fit.null.involved.any(1, True) if solved.fit.null else None
        draws[usable] = _converged_estimates(solved)
        if is_doubtful is not None:
            draws[usable] = draws[usable].masked_fill(is_doubtful, torch.nan)
    draws_by_seed = list(draws.split(1))
    failures = Counter[str]()
    for place in draws.isnan().any(1).nonzero()[:, 0].tolist():
        draws_by_seed[place], retry_failures = _refitted_units(
            fit, rows, [seeds[place]], options, start
        )
        failures += retry_failures
    return torch.cat(draws_by_seed), failures


def _parameters_with_far_draws(fit: Fitted, draws: Tensor) -> list[str]:
    """The parameters whose draws spread much further than their middle half does, worst first."""
    if len(draws) < _ENOUGH_FOR_QUARTILES:
        return []
    robust_deviations = (draws - draws.median(0).values).abs().median(
        0
    ).values / _NORMAL_MEDIAN_DEVIATION
    ratios, order = (draws.std(0) / robust_deviations).nan_to_num(0.0, 0.0).sort(descending=True)
    return [fit.structure.table.parameter_names[k] for k in order[ratios > _FAR_SPREAD].tolist()]


def _summary_note(fit: Fitted, draws: Tensor, failures: Counter[str]) -> Note:
    """The note that counts failed resamples and boundary solutions. Failures make it a warning."""
    structure = fit.structure
    failed = failures.total()
    margins = smallest_margin(structure, structure.matrices(draws)) if len(draws) else draws[:, :0]
    reasons = f" ({listing(f'{count} {why}' for why, count in failures.items())})" if failed else ""
    total = failed + len(draws)
    on_boundary = int((margins <= BOUNDARY).sum())
    message = (
        f"Bootstrap: {failed} of {total} resamples failed and were left out"
        f"{reasons}; {on_boundary} boundary or improper solutions were kept."
    )
    values: dict[str, Any] = {"count": failed, "total": total, "boundary_count": on_boundary}
    if structure.table.rotations and (unstable := _parameters_with_far_draws(fit, draws)):
        message += (
            f" Some resamples rotate to another solution, which inflates the errors of "
            f"{listing(unstable, 4)}. Read the percentile intervals."
        )
        values["parameters"] = unstable
    if failed:
        return Note(message, "bootstrap_failures", ConvergenceWarning, **values)
    return Note(message, "bootstrap", **values)


def _numbers_per_resample(fit: Fitted, rows: Rows, options: FitOptions) -> int:
    """About how many numbers a resample of units holds in memory until its chunk is solved."""
    stage = fit.observation.first_stage(options.keep_incomplete)
    numbers_for_rows = _COPIES_OF_ROWS * rows.values.numel()
    numbers_for_rows += stage.working_numbers(rows, options.estimates_need_influence)
    # The size of a resample varies with how often it draws the large clusters.
    size_deviation = (
        0.0 if rows.clusters is None else float(rows.clusters.bincount().double().norm())
    )
    growth = 1 + _SIZE_DEVIATIONS * size_deviation / rows.values.shape[1]
    return numbers_per_problem(fit.structure) + int(growth * numbers_for_rows)


def bootstrap(fit: Fitted, rows: Rows, options: FitOptions) -> tuple[Uncertainty, Note]:
    """The bootstrap's draws and their covariance, with a note that counts the failed resamples.

    Only converged resamples are kept. Their factors' signs and order are matched to `fit`.
    """
    structure = fit.structure
    count = options.resamples
    require_memory(
        count * (8 + 4 * structure.size), f"A bootstrap of {count:,} resamples", "Draw fewer."
    )
    # The original estimates give the best starts, unless they lie on a bound.
    is_inside = is_well_inside(structure, fit.theta) and fit.null is None
    original = fit.theta[0] if is_inside else None
    effects = row_effects(fit, fit.bread)
    options = replace(options, solver="batched", se=None, history=None, keeps_rotation=False)
    seeds = seeds_from(options.seed, count)

    resampler = _resampler(fit, options)

    def refit(chunk: slice) -> tuple[Tensor, Counter[str]]:
        if resampler is not None:
            return _refitted_in_one_batch(fit, resampler, rows, seeds[chunk], options, original)
        if rows.has_design:
            return _refitted_units(fit, rows, seeds[chunk], options, original)
        places = drawn_places(rows, seeds[chunk])
        start = _predicted(fit, effects, places) if is_inside and effects is not None else original
        return _refitted_rows(fit, resampled(rows, places), options, start)

    if resampler is not None:
        numbers_per_resample = numbers_per_problem(structure) + resampler.numbers_per_resample
        workers = worker_count(structure.device)
        chunks = map_chunks(
            refit, count, WORKING_NUMBERS // numbers_per_resample, workers, options.progress
        )
    elif rows.has_design:  # Computing each resample's moments holds the GIL, so use one thread.
        at_once = WORKING_NUMBERS // _numbers_per_resample(fit, rows, options)
        at_once = min(_MAX_RESAMPLES_AT_ONCE, at_once)
        chunks = map_chunks(refit, count, at_once, 1, options.progress)
    else:
        chunks = in_chunks(refit, count, structure, rows, options)
    draws = torch.cat([chunk_draws for chunk_draws, _ in chunks])
    converged = draws.isfinite().all(1)
    failures = sum((chunk_failures for _, chunk_failures in chunks), Counter[str]())
    failures += Counter({"did not converge": int((~converged).sum())})
    draws = draws[converged]
    draws = aligned(structure, draws * orient(structure, draws, fit.theta), fit.theta[0])
    if fit.discrepancy.holds_predictors:
        fixed_indices = structure.table.predictor_indices
        draws[:, fixed_indices] = fit.theta[:, fixed_indices]
    note = _summary_note(fit, draws, failures)
    centred = draws - draws.mean(0)
    matrix = centred.mT @ centred / (len(draws) - 1 if len(draws) > 1 else math.nan)
    return Uncertainty(fit.theta, matrix[None], fit.null, draws, effects), note
