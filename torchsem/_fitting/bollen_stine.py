"""The bootstrap test of fit of Bollen and Stine (1992).

Each group's centred rows X become X S^(−½) Σ^½, where S is their covariance and Σ the fitted
model's, so that the model holds exactly. The p-value is the share of resamples of those rows whose
test statistic exceeds the observed one.
"""

import math

import torch
from torch import Tensor

from torchsem._data.resamples import drawn_places, resampled, seeds_from
from torchsem._data.rows import Rows
from torchsem._fitting.options import FitOptions
from torchsem._fitting.pipeline import in_chunks, solve_usable
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._linalg.roots import psd_root
from torchsem._notes import warn
from torchsem._observation import capabilities
from torchsem._runtime import require_memory
from torchsem.errors import ConvergenceWarning, OptionError


def _symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric square root of a positive semidefinite matrix, as Bollen and Stine use.

    Any other root would also rotate the rows, and so change their higher moments.
    """
    vectors, singular_values, _ = torch.linalg.svd(psd_root(matrix)[0])
    return vectors * singular_values @ vectors.mT


def _under_the_model(fit: Fitted) -> list[Tensor]:
    """Each group's rows, transformed so that their moments are the implied ones."""
    sample = fit.sample
    cov, mean = fit.implied.select(0)
    groups = []
    fit.observation.require(capabilities.BOLLEN_STINE)
    if not sample.is_complete or sample.is_streamed or sample.design or sample.is_singular:
        raise OptionError(
            "The Bollen-Stine test needs complete, continuous rows in memory, without weights or "
            "clusters, whose covariance has an inverse."
        )
    for g, stage in enumerate(sample.stages):
        if stage.influence is None:
            raise OptionError("The Bollen-Stine test needs the rows of data.")
        rows = next(stage.influence.blocks(sample.n)).rows[0]
        transformed = rows @ torch.linalg.solve(
            _symmetric_root(sample.moments.cov[0, g]), _symmetric_root(cov[g])
        )
        groups.append(transformed if mean is None else transformed + mean[g])
    return groups


def bollen_stine(fit: Fitted, options: FitOptions, resamples: int, seed: int) -> ChiSquareTest:
    """The Bollen-Stine test of one fit. Resamples that fail are left out, with a warning."""
    groups = _under_the_model(fit)
    table = fit.structure.table
    device = fit.theta.device
    require_memory(8 * resamples, f"A bootstrap of {resamples:,} resamples", "Draw fewer.")
    sizes = torch.tensor(fit.sample.counts, device=device)
    membership = torch.repeat_interleave(sizes) if table.groups else None
    rows = Rows(table, torch.cat(groups)[None], membership)
    seeds = seeds_from(seed, resamples)
    options = FitOptions(options.estimator, options.bounds, standardize=options.standardize)

    def resampled_statistics(chunk: slice) -> Tensor:
        drawn = resampled(rows, drawn_places(rows, seeds[chunk]))
        if (outcome := solve_usable(fit.structure, drawn, options)) is None:
            return rows.values.new_zeros(0)
        _, solved = outcome
        return solved.fit.statistic[solved.converged]

    statistics = torch.cat(in_chunks(resampled_statistics, resamples, fit.structure, rows, options))
    observed = float(fit.statistic)
    if failed := resamples - len(statistics):
        warn(
            f"Bollen-Stine: {failed} of {resamples} resamples failed and were left out.",
            ConvergenceWarning,
            "bollen_stine_failures",
            count=failed,
            total=resamples,
        )
    pvalue = float((statistics > observed).double().mean()) if table.df > 0 else math.nan
    return ChiSquareTest(observed, table.df, pvalue, "bollen_stine", resamples=len(statistics))
