"""How well the module's present parameters fit some moments, for logging during training."""

import math

from torchsem._data.prepare import Recipe, inspected, sample_from_moments
from torchsem._data.streaming import RunningMoments
from torchsem._discrepancies.bures import BuresWasserstein
from torchsem._inference.fitted import Fitted
from torchsem._inference.indices import plain_indices
from torchsem._linalg.matrices import diagonal
from torchsem._module.parameters import ModelParameters
from torchsem._runtime import computing
from torchsem._solvers.objective import Objective

_INDICES = ("srmr", "cfi", "tli", "rmsea")


def monitored(
    model: ModelParameters, moments: RunningMoments, standardize: bool
) -> dict[str, float]:
    """The BW loss and the fit indices, which are NaN if a feature is constant."""
    structure, recipe = model._structure, Recipe(model._table, standardize)
    with computing(structure.p, structure.device):
        mean = moments.mean if structure.has_means else None
        sample = sample_from_moments(moments.cov(), mean, moments.n, recipe)
        found, theta = dict.fromkeys(_INDICES, math.nan), model._theta()[None]
        varies = bool((diagonal(sample.moments.cov) > 0).all() and theta.isfinite().all())
        objective = Objective(
            structure, BuresWasserstein(inspected(sample, recipe) if varies else sample)
        )
        if varies:
            indices = plain_indices(Fitted(objective, theta))
            found = {name: indices[name] for name in _INDICES}
        return {"loss": float(objective.loss(sample.moments, theta)), **found}
