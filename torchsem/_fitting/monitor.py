"""How well given parameters fit some moments, for logging during training."""

import math

from torch import Tensor

from torchsem._data.matrices import given_moments
from torchsem._discrepancies.bures import BuresWasserstein
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.indices import plain_indices
from torchsem._moments.checks import is_usable
from torchsem._moments.running import RunningMoments
from torchsem._observation.summarise import summarise
from torchsem._runtime import computing
from torchsem._solvers.objective import Objective
from torchsem._structure.structure import Structure

_INDICES = ("srmr", "cfi", "tli", "rmsea")
MONITORED = ("loss", *_INDICES)


def monitored(
    structure: Structure, theta: Tensor, moments: RunningMoments, standardize: bool
) -> dict[str, float]:
    """The Bures-Wasserstein loss and the fit indices at θ, (q,), under the keys `MONITORED`.

    Nothing is fitted. All values are NaN if a parameter or a moment is not finite. The indices
    alone are NaN if the moments cannot be used, as when a feature is constant.
    """
    if not all(tensor.isfinite().all() for tensor in (theta, moments.mean, moments.scatter)):
        return dict.fromkeys(MONITORED, math.nan)
    with computing(structure.p, structure.device):
        mean = moments.mean if structure.has_means else None
        theta = theta.detach()[None]
        given = given_moments(moments.cov(), mean, moments.n, structure.table, batched=False)
        sample = summarise(given, standardize)
        indices = dict.fromkeys(_INDICES, math.nan)
        objective = Objective(structure, BuresWasserstein(sample))
        if is_usable(sample):
            indices = plain_indices(Fitted(objective, theta))
        loss = float(objective.loss(sample.moments, theta))
        return {"loss": loss, **{name: indices[name] for name in _INDICES}}
