"""Refits to rows drawn with replacement, within each group."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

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

_LOST, _UNUSABLE = "lost a category or a group", "had data that the estimator cannot use"
_UNITS_AT_ONCE = 100  # Resamples. Solving more together gains little, and progress would stall.
_COPIES_OF_ROWS = 32  # At most so many are held by a first stage, as by that of ordered items.
_SIZE_DEVIATIONS = 2  # Few resamples are larger than the data by more standard deviations.
_ENOUGH_FOR_QUARTILES = 50  # Draws.
_NORMAL_MEDIAN_DEVIATION = 0.6745  # In standard deviations.
_FAR_SPREAD = 3.0  # Skewed estimates of one solution stay below about 2.


def _predicted(fit: Fitted, effects: Tensor, places: Tensor) -> Tensor:
    """Each resample's estimates to first order, or the original ones if those leave the bounds."""
    ones = effects.new_ones(places.shape)
    counts = torch.zeros_like(ones).scatter_add_(1, places, ones)
    theta = torch.addmm(fit.theta, counts, effects[0])
    is_inside = is_well_inside(fit.structure, theta)
    return torch.where((is_inside & theta.isfinite().all(1)).unsqueeze(1), theta, fit.theta)


def _converged(solved: Solved) -> Tensor:
    """The estimates, with NaN where the solver or a first stage did not converge."""
    failed = ~solved.converged | solved.fit.sample.flags.get("em_not_converged", False)
    return solved.fit.theta.masked_fill(failed.unsqueeze(1), torch.nan)


def _why_unusable(resamples: Rows) -> Counter[str]:
    lost = int(lacks_a_category_or_group(resamples).sum())
    return Counter({_LOST: lost, _UNUSABLE: len(resamples) - lost})


def _refitted_rows(
    fit: Fitted, resamples: Rows, options: FitOptions, start: Tensor | None
) -> tuple[Tensor, Counter[str]]:
    """The estimates of the usable resamples, and why the others were not."""
    draws, is_unusable = fit.theta[:0], torch.ones_like(resamples.values[:, 0, 0], dtype=torch.bool)
    if found := solve_usable(fit.structure, resamples, options, start):
        draws, is_unusable[found[0]] = _converged(found[1]), False
    return draws, _why_unusable(resamples.select(is_unusable))


def _refitted_units(
    fit: Fitted, rows: Rows, seeds: Sequence[int], options: FitOptions, start: Tensor | None
) -> tuple[Tensor, Counter[str]]:
    """The same for resamples of clusters or of weighted rows, which differ in size or weights."""
    samples, failures = [], Counter[str]()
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
        draws[places] = _converged(estimate(fit.structure, sample, options, start))
    return draws, failures


def _resampler(fit: Fitted, options: FitOptions) -> Resampler | None:
    """What fits resamples of whole clusters as one batch, if this fit allows that."""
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
    """`_refitted_units` as one batch. It leaves any resample in doubt to that function."""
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
        draws[usable] = _converged(solved)
        if is_doubtful is not None:
            draws[usable] = draws[usable].masked_fill(is_doubtful, torch.nan)
    found, failures = list(draws.split(1)), Counter[str]()
    for place in draws.isnan().any(1).nonzero()[:, 0].tolist():
        found[place], own = _refitted_units(fit, rows, [seeds[place]], options, start)
        failures += own
    return torch.cat(found), failures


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


def _numbers_per_resample(fit: Fitted, rows: Rows, options: FitOptions) -> int:
    """About how many a resample of clusters or weighted rows holds until its chunk is solved."""
    stage = fit.observation.first_stage(options.keep_incomplete)
    of_rows = _COPIES_OF_ROWS * rows.values.numel()
    of_rows += stage.working_numbers(rows, options.estimates_need_influence)
    # The size of a resample varies with how often it draws the large clusters.
    spread = 0.0 if rows.clusters is None else float(rows.clusters.bincount().double().norm())
    growth = 1 + _SIZE_DEVIATIONS * spread / rows.values.shape[1]
    return numbers_per_problem(fit.structure) + int(growth * of_rows)


def bootstrap(fit: Fitted, rows: Rows, options: FitOptions) -> tuple[Uncertainty, Note]:
    """From the resamples that converged, with a note that counts the others."""
    structure, count = fit.structure, options.resamples
    require_memory(
        count * (8 + 4 * structure.size), f"A bootstrap of {count:,} resamples", "Draw fewer."
    )
    # The original estimates give the best starts, unless they lie on a bound.
    is_inside = is_well_inside(structure, fit.theta) and fit.null is None
    original, effects = fit.theta[0] if is_inside else None, row_effects(fit, fit.bread)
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
        each = numbers_per_problem(structure) + resampler.numbers_per_resample
        workers = worker_count(structure.device)
        chunks = map_chunks(refit, count, WORKING_NUMBERS // each, workers, options.progress)
    elif rows.has_design:  # Each first stage holds the interpreter, so threads would gain nothing.
        at_once = min(_UNITS_AT_ONCE, WORKING_NUMBERS // _numbers_per_resample(fit, rows, options))
        chunks = map_chunks(refit, count, at_once, 1, options.progress)
    else:
        chunks = in_chunks(refit, count, structure, rows, options)
    draws = torch.cat([own for own, _ in chunks])
    converged = draws.isfinite().all(1)
    failures = sum((own for _, own in chunks), Counter[str]())
    failures += Counter({"did not converge": int((~converged).sum())})
    draws = draws[converged]
    draws = aligned(structure, draws * orient(structure, draws, fit.theta), fit.theta[0])
    if fit.discrepancy.holds_predictors:
        known = structure.table.predictor_indices
        draws[:, known] = fit.theta[:, known]
    note = _note(fit, draws, failures)
    centred = draws - draws.mean(0)
    matrix = centred.mT @ centred / (len(draws) - 1 if len(draws) > 1 else math.nan)
    return Uncertainty(fit.theta, matrix[None], fit.null, draws, effects), note
