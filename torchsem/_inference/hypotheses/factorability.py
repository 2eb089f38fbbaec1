"""Whether a correlation matrix R of p variables is worth factoring.

The Kaiser-Meyer-Olkin measure (KMO; Kaiser and Rice 1974) compares the squared correlations with
the squared partial correlations, each pair's given all the other variables. Bartlett's (1950) test
of sphericity asks whether R is the identity. With G groups, R is the mean of their matrices.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._inference.hypotheses.of_fit import ChiSquareTest, chi_square_test
from torchsem._linalg.matrices import SINGULAR, correlation, eigenvalues_exceed
from torchsem._moments.sample import Sample


class SphericityTest(ChiSquareTest):
    """Bartlett's test that all the variables are uncorrelated."""

    @property
    def title(self) -> str:
        return "Bartlett's test of sphericity"


def _pooled_correlations(cov: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean, (p, p), of the correlation matrices of `cov`, (G, p, p)."""
    return torch.tensordot(weights / weights.sum(), correlation(cov), 1)


def sampling_adequacy(sample: Sample) -> tuple[float, Tensor]:
    """The KMO of all the variables, and of each, (p,). They are NaN if R is singular."""
    correlations = _pooled_correlations(sample.joint_cov()[0], sample.shares)
    if not eigenvalues_exceed(correlations, SINGULAR):
        return math.nan, torch.full_like(correlations[0], torch.nan)
    plain, partial = (
        matrix.square().fill_diagonal_(0).sum(1)
        for matrix in (correlations, correlation(torch.linalg.inv(correlations)))
    )
    return float(plain.sum() / (plain + partial).sum()), plain / (plain + partial)


def sphericity_test(sample: Sample, rows: Rows | None) -> ChiSquareTest:
    """Bartlett's test, whose statistic is −(n − G − (2p + 5) / 6) log |R|.

    It is χ² only for the Pearson correlations of n independent rows. Polychoric correlations, and
    those from incomplete rows, vary more. So there the test goes back to the complete `rows`.
    """
    p = len(sample.names)

    def answer(statistic: float, note: str) -> ChiSquareTest:
        test = chi_square_test(statistic, p * (p - 1) // 2, "sphericity")
        return SphericityTest(**vars(replace(test, note=note)))

    if sample.design is not None:
        return answer(math.nan, "Bartlett's test does not hold with sampling weights or clusters.")
    cov = sample.joint_cov()[0]
    counts = list(sample.counts)
    note = ""
    if not sample.is_complete:
        if rows is None:
            return answer(math.nan, "Bartlett's test needs these data as a table, not a loader.")
        complete = [values[~values.isnan().any(1)] for (values,) in rows.by_group()]
        counts = [len(values) for values in complete]
        if min(counts) < 2:
            return answer(math.nan, "Bartlett's test needs complete rows, and there are too few.")
        cov = torch.stack([values.mT.cov() for values in complete])
        note = f"It is of the Pearson correlations of the {sum(counts):,} complete rows."
    correlations = _pooled_correlations(cov, cov.new_tensor(counts) - 1)
    multiplier = sum(counts) - len(counts) - (2 * p + 5) / 6
    if multiplier <= 0 or not eigenvalues_exceed(correlations, SINGULAR):
        return answer(math.nan, "Bartlett's test needs a correlation matrix that is not singular.")
    return answer(-multiplier * float(correlations.logdet()), note)
