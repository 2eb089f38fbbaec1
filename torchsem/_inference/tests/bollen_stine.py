"""Bollen and Stine's test: the statistic in resamples of data that the model fits exactly."""

import math

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._inference.fitted import Fitted
from torchsem._inference.tests.of_fit import ChiSquareTest
from torchsem._moments.checks import is_usable
from torchsem._moments.summarise import summarise
from torchsem._notes import warn
from torchsem._runtime import BLOCK_NUMBERS
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective, numbers_per_problem
from torchsem._solvers.solution import Settings
from torchsem._structure.start.values import start_values
from torchsem.errors import ConvergenceWarning, OptionError


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=0) ** exponent @ vectors.mT


def _under_the_model(fit: Fitted) -> list[Tensor]:
    """Each group's rows, turned so that their moments are the implied ones."""
    sample, (cov, mean), groups = fit.sample, fit.implied.select(0), []
    if not sample.is_complete or sample.is_streamed or sample.design or sample.is_singular:
        raise OptionError(
            "The Bollen-Stine test needs complete, continuous rows in memory, without weights or "
            "clusters, whose covariance has an inverse."
        )
    for g, stage in enumerate(sample.stages):
        if stage.influence is None:
            raise OptionError("The Bollen-Stine test needs the rows of data.")
        rows = next(stage.influence.blocks(sample.n)).rows[0]
        turned = rows @ _power(sample.moments.cov[0, g], -0.5) @ _power(cov[g], 0.5)
        groups.append(turned if mean is None else turned + mean[g])
    return groups


def _statistics(fit: Fitted, rows: Rows) -> Tensor:
    """Of the resamples that can be fitted."""
    standardize, kind = fit.sample.units is not None, type(fit.discrepancy)
    sample = summarise(rows, standardize)
    if not (usable := is_usable(sample) & kind.accepts(sample)).any():
        return rows.values.new_zeros(0)
    sample = (sample if usable.all() else summarise(rows.select(usable), standardize)).with_ddof(
        kind.ddof
    )
    objective, settings = Objective(fit.structure, fit.discrepancy.on(sample)), Settings(fit.bounds)
    found = minimise(objective, start_values(fit.structure, sample), settings)
    return Fitted(objective, found.theta).statistic[found.step_size <= settings.tolerance]


def bollen_stine(fit: Fitted, resamples: int, seed: int) -> ChiSquareTest:
    groups, table, found = _under_the_model(fit), fit.structure.table, []
    generator, device = torch.Generator().manual_seed(seed), fit.theta.device
    sizes = torch.tensor([len(rows) for rows in groups], device=device)
    membership = torch.repeat_interleave(sizes) if table.groups else None
    at_once = max(
        1,
        4
        * BLOCK_NUMBERS
        // (numbers_per_problem(fit.structure) + 3 * fit.sample.n * fit.structure.p),
    )
    for done in range(0, resamples, at_once):
        count = min(at_once, resamples - done)
        picks = (
            torch.randint(len(x), (count, len(x)), generator=generator, device="cpu")
            for x in groups
        )
        values = torch.cat([x[own.to(device)] for x, own in zip(groups, picks, strict=True)], 1)
        found.append(_statistics(fit, Rows(table, values, membership)))
    statistics, observed = torch.cat(found), float(fit.statistic)
    if failed := resamples - len(statistics):
        warn(
            f"Bollen-Stine: {failed} of {resamples} resamples failed and were left out.",
            ConvergenceWarning,
        )
    pvalue = float((statistics > observed).double().mean()) if table.df > 0 else math.nan
    return ChiSquareTest(observed, table.df, pvalue, "bollen_stine")
