"""Refits to rows drawn with replacement, within each group."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data import checks
from torchsem._data.prepare import Recipe, sample_from_rows
from torchsem._data.sample import Sample
from torchsem._discrepancies.estimators import Estimator
from torchsem._inference.fitted import Fitted
from torchsem._notes import Note
from torchsem._runtime import chunk_slices, parallel_map
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective, numbers_per_problem
from torchsem._solvers.solution import Settings
from torchsem._structure.admissibility import BOUNDARY, smallest_margin
from torchsem._structure.factor_scales import orient
from torchsem._structure.start import start_values
from torchsem.errors import ConvergenceWarning, DataError

_BUDGET = 2**25  # Numbers held at once by all workers.


def _resampled(parts: Sequence[Tensor], seeds: Sequence[int]) -> list[Tensor]:
    """(R, n, p) for each group. A seed for each resample makes it independent of the chunks."""
    generator, picks = torch.Generator(), []
    for seed in seeds:
        generator.manual_seed(seed)
        picks.append(
            [torch.randint(len(x), (len(x),), generator=generator, device="cpu") for x in parts]
        )
    by_group = (torch.stack(each) for each in zip(*picks, strict=True))
    return [
        x.index_select(0, index.flatten().to(x.device)).view(len(seeds), *x.shape)
        for x, index in zip(parts, by_group, strict=True)
    ]


def bootstrap(
    fit: Fitted,
    parts: Sequence[Tensor],
    recipe: Recipe,
    estimator: Estimator,
    settings: Settings,
    count: int,
    seed: int,
) -> tuple[Tensor, Note]:
    """The estimates from the resamples that converged, and a note that counts the others."""
    structure, original = fit.structure, fit.sample
    settings = replace(settings, history=None)
    recipe = replace(recipe, keep_rows=estimator.kind.needs_rows)
    generator = torch.Generator().manual_seed(seed)
    seeds = torch.randint(2**62, (count,), generator=generator, device="cpu").tolist()
    # Near the original estimates is the best start, unless they lie on a bound.
    inside = bool(smallest_margin(structure, fit.matrices) > 1e-3) and fit.null is None

    def usable(rows: list[Tensor]) -> Sample | None:
        if original.is_plain:
            sample = sample_from_rows(rows, recipe, checked=False)
            level = checks.SINGULAR if estimator.kind.normal_theory else checks.INDEFINITE
            valid = checks.eigenvalues_exceed(sample.moments.cov, level).all(1)
            if valid.all() or not valid.any():
                return sample if valid.all() else None
            return sample_from_rows([x[valid] for x in rows], recipe, checked=False)
        sample = estimator.suited(sample_from_rows([x[0] for x in rows], recipe))
        failed = any(note.category is ConvergenceWarning for note in sample.notes)
        return None if failed or sample.thresholds != original.thresholds else sample

    def refit(chunk: slice) -> Tensor:
        try:
            sample = usable(_resampled(parts, seeds[chunk]))
            objective = None if sample is None else Objective(structure, estimator(sample))
        except DataError:
            objective = None
        if objective is None:
            return fit.theta[:0]
        start = fit.theta.repeat(len(objective.sample.moments.cov), 1)
        start = start if inside else start_values(structure, objective.sample)
        found = minimise(objective, start, settings)
        return found.theta[found.step_size <= settings.tolerance]

    workers = estimator.workers(fit.theta.device) if original.is_plain else 1
    cost = numbers_per_problem(structure) + original.n * estimator.row_cost(structure.p)
    chunks = chunk_slices(count, _BUDGET // cost if original.is_plain else 1, workers)
    draws = torch.cat(parallel_map(refit, chunks, workers))
    draws = draws * orient(structure, draws, fit.theta)
    edge = (
        int((smallest_margin(structure, structure.matrices(draws)) <= BOUNDARY).sum())
        if len(draws)
        else 0
    )
    message = (
        f"Bootstrap: {count - len(draws)} of {count} resamples failed and were left out; "
        f"{edge} boundary or improper solutions were kept."
    )
    if len(draws) == count:
        return draws, Note(message)
    return draws, Note(message, "bootstrap_failures", ConvergenceWarning)
