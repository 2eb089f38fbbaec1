"""The loss and the fit indices of all the features that one loader gave in one epoch."""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric

from torchsem._fitting.monitor import MONITORED, monitored
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._moments.running import RunningMoments
from torchsem._notes import warn
from torchsem._observation import capabilities
from torchsem._runtime import has_peers, moved
from torchsem._state.module import ModelParts
from torchsem.errors import DataError, DataWarning


class EpochFit:
    """Collects features, then says how well the criterion's model fits those of all processes."""

    def __init__(self, criterion: Any) -> None:
        self._criterion = criterion
        model = ModelParts(criterion.model)
        model.observation.require(capabilities.LIGHTNING_METRICS)
        structure = model.structure
        self._moments = RunningMoments(structure.p, structure.device)
        self._has_diverged = False
        self._values: dict[str, float] | None = None

    def add(self, features: Tensor) -> None:
        """Add features, (rows, p), to the moments. A non-finite value makes every metric NaN."""
        self._values = None
        try:
            self._moments.update(features)
        except DataError:  # The shape is right, so a value is not finite.
            self._has_diverged = True

    def value(self, name: str) -> Tensor:
        """The metric of this name in `MONITORED`. Every process must ask, to pool its moments."""
        if self._values is None:
            self._values = self._evaluate()
        like = self._criterion.model.raw_uniqueness
        return torch.tensor(self._values[name], dtype=answer_dtype(like), device=like.device)

    def _evaluate(self) -> dict[str, float]:
        moments = self._moments.all_reduce()
        diverged = moments.mean.new_tensor([self._has_diverged])
        if has_peers():
            dist.all_reduce(diverged)
        if diverged:
            return dict.fromkeys(MONITORED, math.nan)
        if moments.n < 2:
            warn(
                f"The epoch's metrics are NaN: they need two rows, not {moments.n}.",
                DataWarning,
                "too_few_rows",
                count=int(moments.n),
            )
            return dict.fromkeys(MONITORED, math.nan)
        model = ModelParts(self._criterion.model)
        structure = model.maps.structure_on(moments.mean.device)
        with torch.no_grad():
            theta = moved(model.store.theta(), structure.device)
        return monitored(structure, theta, moments, self._criterion.standardize)


class EpochMetric(Metric):
    """One value of an `EpochFit`. Lightning computes a logged `Metric` when its loader ends."""

    def __init__(self, fit: EpochFit, name: str) -> None:
        super().__init__(sync_on_compute=False, compute_with_cache=False)
        self.fit = fit
        self.name = name
        self.update()  # Without an update, torchmetrics warns that there is nothing to compute.

    def update(self) -> None:
        """Do nothing: the features go to the `EpochFit`, which several metrics share."""

    def compute(self) -> Tensor:
        return self.fit.value(self.name)
