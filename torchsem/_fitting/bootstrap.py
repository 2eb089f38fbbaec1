"""Refits to rows drawn with replacement, within each group."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._fitting.options import FitOptions
from torchsem._fitting.pipeline import in_chunks, solve_usable
from torchsem._inference.errors.row_scores import row_effects
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._moments.design import Design
from torchsem._notes import Note
from torchsem._structure.bounds.admissibility import BOUNDARY, WELL_INSIDE, smallest_margin
from torchsem._structure.factor_scales import orient
from torchsem._structure.rotations import aligned
from torchsem.errors import ConvergenceWarning


def _drawn_places(counts: Sequence[int], seeds: Sequence[int]) -> Tensor:
    """(R, n): places among the rows sorted by group, each drawn within its own group.

    A seed for each resample makes it independent of the chunks.
    """
    generator, sizes, picks = torch.Generator(), torch.tensor(counts, device="cpu"), []
    for seed in seeds:
        generator.manual_seed(seed)
        picks += [torch.randint(n, (n,), generator=generator, device="cpu") for n in counts]
    firsts = (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
    return torch.cat(picks).view(len(seeds), -1).add_(firsts)


def _resampled(rows: Rows, places: Tensor) -> Rows:
    values = torch.cat(rows.by_group(), 1)[0]
    drawn = values.index_select(0, places.flatten()).view(*places.shape, -1)
    membership = None if rows.membership is None else rows.membership.sort().values
    return replace(rows, values=drawn, membership=membership)


def _predicted(fit: Fitted, effects: Tensor, places: Tensor) -> Tensor:
    """Each resample's estimates to first order, or the original ones if those leave the bounds."""
    ones = effects.new_ones(places.shape)
    counts = torch.zeros_like(ones).scatter_add_(1, places, ones)
    theta = torch.addmm(fit.theta, counts, effects[0])
    is_inside = smallest_margin(fit.structure, fit.structure.matrices(theta)) > WELL_INSIDE
    return torch.where((is_inside & theta.isfinite().all(1)).unsqueeze(1), theta, fit.theta)


def _resampled_units(rows: Rows, seed: int) -> Rows:
    """With weights or clusters: one resample of whole clusters, or of rows with their weights."""
    n, generator = rows.values.shape[1], torch.Generator().manual_seed(seed)
    units = torch.arange(n, device=rows.values.device) if rows.clusters is None else rows.clusters
    design = Design.of(rows)
    strata = [units] if design is None or design.spans_groups else rows.split(units)
    pools = [stratum.unique() for stratum in strata]
    drawn = torch.cat(
        [x[torch.randint(len(x), (len(x),), generator=generator, device="cpu")] for x in pools]
    )
    return rows.where(
        torch.repeat_interleave(drawn.bincount(minlength=int(units.max()) + 1)[units])
    )


def bootstrap(fit: Fitted, rows: Rows, options: FitOptions) -> tuple[Uncertainty, Note]:
    """From the resamples that converged, with a note that counts the others."""
    structure, count = fit.structure, options.resamples
    generator = torch.Generator().manual_seed(options.seed)
    seeds = torch.randint(2**62, (count,), generator=generator, device="cpu").tolist()
    options = replace(options, solver="batched", se=None, history=None)
    # The original estimates give the best starts, unless they lie on a bound.
    is_inside = smallest_margin(structure, fit.matrices) > WELL_INSIDE and fit.null is None
    original, effects = fit.theta[0] if is_inside else None, row_effects(fit, fit.bread)

    def refit(chunk: slice) -> Tensor:
        if fit.sample.design is not None:
            resamples = (_resampled_units(rows, seed) for seed in seeds[chunk])
            return torch.cat([refitted(replace(x, clusters=None), original) for x in resamples])
        places = _drawn_places(rows.counts, seeds[chunk]).to(structure.device)
        start = _predicted(fit, effects, places) if is_inside and effects is not None else original
        return refitted(_resampled(rows, places), start)

    def refitted(resamples: Rows, start: Tensor | None) -> Tensor:
        found = solve_usable(structure, resamples, options, start)
        if found is None or any(
            x.category is ConvergenceWarning for x in found[1].fit.sample.notes
        ):
            return fit.theta[:0]
        return found[1].fit.theta[found[1].converged]

    draws = torch.cat(in_chunks(refit, count, structure, rows, options))
    draws = aligned(structure, draws * orient(structure, draws, fit.theta), fit.theta[0])
    if fit.discrepancy.holds_predictors:
        known = structure.table.predictor_indices
        draws[:, known] = fit.theta[:, known]
    margins = smallest_margin(structure, structure.matrices(draws)) if len(draws) else draws[:, :0]
    message = (
        f"Bootstrap: {count - len(draws)} of {count} resamples failed and were left out; "
        f"{int((margins <= BOUNDARY).sum())} boundary or improper solutions were kept."
    )
    note = (
        Note(message)
        if len(draws) == count
        else Note(message, "bootstrap_failures", ConvergenceWarning)
    )
    centred = draws - draws.mean(0)
    matrix = centred.mT @ centred / (len(draws) - 1 if len(draws) > 1 else math.nan)
    return Uncertainty(fit.theta, matrix[None], fit.null, draws, effects), note
