"""Bollen and Stine's test: the statistic in resamples of data that the model fits exactly."""

import math

import torch
from torch import Tensor

from torchsem._data.resamples import drawn_places, resampled, seeds_from
from torchsem._data.rows import Rows
from torchsem._inference.fitted import Fitted
from torchsem._inference.tests.of_fit import ChiSquareTest
from torchsem._linalg.roots import psd_root
from torchsem._moments.checks import is_usable
from torchsem._moments.summarise import summarise
from torchsem._notes import warn
from torchsem._runtime import (
    WORKING_NUMBERS,
    map_chunks,
    require_memory,
    worker_count,
)
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective, numbers_per_problem
from torchsem._solvers.solution import Settings
from torchsem._structure.start.values import start_values
from torchsem.errors import ConvergenceWarning, OptionError


def _symmetric_root(matrix: Tensor) -> Tensor:
    """Bollen and Stine's. Another root would turn the rows, and change their higher moments."""
    left, values, _ = torch.linalg.svd(psd_root(matrix)[0])
    return left * values @ left.mT


def _under_the_model(fit: Fitted) -> list[Tensor]:
    """Each group's rows, turned so that their moments are the implied ones."""
    sample, (cov, mean), groups = fit.sample, fit.implied.select(0), []
    fit.structure.table.refuse_if_derived("The Bollen-Stine test")
    if not sample.is_complete or sample.is_streamed or sample.design or sample.is_singular:
        raise OptionError(
            "The Bollen-Stine test needs complete, continuous rows in memory, without weights or "
            "clusters, whose covariance has an inverse."
        )
    for g, stage in enumerate(sample.stages):
        if stage.influence is None:
            raise OptionError("The Bollen-Stine test needs the rows of data.")
        rows = next(stage.influence.blocks(sample.n)).rows[0]
        turned = rows @ torch.linalg.solve(
            _symmetric_root(sample.moments.cov[0, g]), _symmetric_root(cov[g])
        )
        groups.append(turned if mean is None else turned + mean[g])
    return groups


def _statistics(fit: Fitted, rows: Rows) -> Tensor:
    """Of the resamples that can be fitted."""
    standardize, kind = fit.sample.units is not None, type(fit.discrepancy)
    sample = summarise(rows, standardize)
    if not (usable := is_usable(sample) & kind.accepts(sample)).any():
        return rows.values.new_zeros(0)
    sample = (sample if usable.all() else sample.select(usable)).with_ddof(kind.ddof)
    objective, settings = Objective(fit.structure, fit.discrepancy.on(sample)), Settings(fit.bounds)
    found = minimise(objective, start_values(fit.structure, sample), settings)
    return Fitted(objective, found.theta).statistic[found.step_size <= settings.tolerance]


def bollen_stine(fit: Fitted, resamples: int, seed: int) -> ChiSquareTest:
    groups, table, device = _under_the_model(fit), fit.structure.table, fit.theta.device
    require_memory(8 * resamples, f"A bootstrap of {resamples:,} resamples", "Draw fewer.")
    sizes = torch.tensor(fit.sample.counts, device=device)
    membership = torch.repeat_interleave(sizes) if table.groups else None
    rows, seeds = Rows(table, torch.cat(groups)[None], membership), seeds_from(seed, resamples)

    def of_chunk(chunk: slice) -> Tensor:
        return _statistics(fit, resampled(rows, drawn_places(rows, seeds[chunk])))

    at_once = WORKING_NUMBERS // (numbers_per_problem(fit.structure) + 3 * rows.values.numel())
    workers = worker_count(device) if fit.discrepancy.is_thread_safe else 1
    statistics = torch.cat(map_chunks(of_chunk, resamples, at_once, workers, None))
    observed = float(fit.statistic)
    if failed := resamples - len(statistics):
        warn(
            f"Bollen-Stine: {failed} of {resamples} resamples failed and were left out.",
            ConvergenceWarning,
        )
    pvalue = float((statistics > observed).double().mean()) if table.df > 0 else math.nan
    return ChiSquareTest(observed, table.df, pvalue, "bollen_stine")
