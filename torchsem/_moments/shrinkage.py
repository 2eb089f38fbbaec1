"""Shrinking each group's covariance toward a multiple of the identity, for fits with few rows.

    S* = (1 − a) S + a (tr S / p) I

S is the sample covariance of p variables, and a is the amount, between 0 and 1. The automatic
amount is Ledoit and Wolf's (2004): the sampling variance of S, summed over its cells, as a share
of its squared distance from the target (tr S / p) I.
"""

from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from torchsem._data.columns import named
from torchsem._linalg.matrices import diagonal, eye_like, vech
from torchsem._moments.complete import GivenStage
from torchsem._moments.influence import Influence, variances_of
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._notes import Note, listing
from torchsem._runtime import BLOCK_NUMBERS
from torchsem._wording import option
from torchsem.errors import DataError, DataWarning

# A variable is lost in the target if shrinking adds this many times its own variance to it.
_SWAMPED = 100


def shrunk(sample: Sample, shrinkage: float | str) -> Sample:
    """Shrink one data set's covariances by the amount `shrinkage`, which may be "auto".

    The new sample has no rows, since they would no longer match its moments.
    """
    cov, mean = sample.moments
    amounts = (
        _automatic_amounts(sample)
        if isinstance(shrinkage, str)
        else [float(shrinkage)] * cov.shape[1]
    )
    amount = cov.new_tensor(amounts)[:, None, None]
    added = amount * diagonal(cov).mean(-1)[..., None, None]
    shrunk_cov = (1 - amount) * cov + added * eye_like(cov)
    stages = []
    for group, stage in enumerate(sample.stages):
        stages.append(GivenStage(shrunk_cov[:, group], stage.center, stage.count))
        stages[-1].is_asymmetric = stage.is_asymmetric
    return replace(
        sample,
        moments=Moments(shrunk_cov, mean),
        stages=tuple(stages),
        design=None,
        shrinkage=tuple(amounts),
    ).with_notes(*_notes(sample, amounts, added[0, :, 0]))


def _automatic_amounts(sample: Sample) -> list[float]:
    """Ledoit and Wolf's amount for each group."""
    # Without weights or clusters, standardised rows count as data, as they do for scikit-learn.
    influences = sample.influence if sample.design else [stage.influence for stage in sample.stages]
    amounts = []
    for stage, influence in zip(sample.stages, influences or (), strict=True):
        if influence is None:
            raise DataError(
                f"{option('shrinkage', 'auto')} needs the rows of data. With {option('cov')}, "
                "give a number."
            )
        cov = stage.moments.cov
        if stage.is_complete and not sample.design:
            gamma_trace = _sum_of_fourth_powers(influence, cov) / stage.count - cov.square().sum()
        else:
            multiplicity = vech(torch.ones_like(cov), dual=True)
            gamma_trace = (
                variances_of(influence, cov, False)[:, : multiplicity.shape[1]] * multiplicity
            ).sum()
        distance = float((cov - diagonal(cov).mean() * eye_like(cov)).square().sum())
        noise = max(float(gamma_trace) / stage.count, 0.0)
        amounts.append(min(noise / distance, 1.0) if distance > 0 else 0.0)
    return amounts


def _sum_of_fourth_powers(influence: Influence, cov: Tensor) -> Tensor:
    """The sum of ‖x‖⁴ over the centred rows x. It avoids forming each row's p² products."""
    total = cov.new_zeros(())
    for block in influence.blocks(max(1, BLOCK_NUMBERS // cov.shape[-1])):
        total = total + block.rows.square().sum(-1).square().sum()
    return influence.total(total)


def _notes(sample: Sample, amounts: list[float], added: Tensor) -> list[Note]:
    """A note on the shrinkage, and a warning if it swamps a variable's own variance.

    `added` is what each group's variances gain, (G, 1).
    """
    notes = [
        Note(
            f"The covariance was shrunk toward equal variances and no correlation, by "
            f"{listing(f'{amount:.3g}' for amount in amounts)}. The estimates are biased on "
            "purpose, so there are no standard errors, tests or likelihood.",
            "shrunk_covariance",
            smallest_amount=min(amounts),
            largest_amount=max(amounts),
        )
    ]
    variances = diagonal(sample.moments.cov[0])
    if (is_swamped := ((variances > 0) & (added > _SWAMPED * variances)).any(0)).any():
        message = (
            f"Shrinkage adds over {_SWAMPED} times its own variance to "
            f"{named(sample.names, is_swamped)}. If the variables' units differ, pass "
            f"{option('standardize', True)}."
        )
        swamped = list(compress(sample.names, is_swamped.tolist()))
        notes.append(
            Note(message, "excessive_shrinkage", DataWarning, variables=swamped, ratio=_SWAMPED)
        )
    return notes
