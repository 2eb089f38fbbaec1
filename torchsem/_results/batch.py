"""`BatchResult`: independent fits of one model, with q free parameters, to B data sets."""

import operator
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from torch import Tensor

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._options import Scale
from torchsem._results import tables
from torchsem._results.origin import Origin
from torchsem._results.record import FitRecord
from torchsem._results.result import SEMResult
from torchsem._runtime import computing
from torchsem._structure.structure import Structure

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """What `SEMModule.fit_batch` returns. `batch[i]` is the full `SEMResult` of data set i.

    Attributes:
        theta: The estimates, (B, q), for B data sets and q free parameters. NaN for a data set
            that could not be used.
        loss, converged, iterations: One value for each data set, (B,), as in `SEMResult`.
        status: One for each data set, as in `SEMResult`, or "invalid_data".
    """

    theta: Tensor
    loss: Tensor
    converged: Tensor
    iterations: Tensor
    status: tuple[str, ...]
    _structure: Structure
    _uncertainty: Uncertainty
    _member: Callable[[int], FitRecord]  # builds the record of the data set with this index
    _origin: Origin

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of `theta`'s columns."""
        return self._structure.table.parameter_names

    @property
    def se(self) -> Tensor:
        """The standard errors of `theta`, (B, q); NaN where there are none."""
        return self._uncertainty.se

    @property
    def vcov(self) -> Tensor | None:
        """The covariance matrices of `theta`, (B, q, q), or None with `se=None`."""
        vcov = self._uncertainty.vcov
        return None if vcov is None else vcov.clone()

    def estimates(self, scale: Scale = "raw", *, level: float = 0.95) -> "DataFrame":
        """All the tables of estimates, stacked. The column `member` is the data set's index."""
        with computing(self._structure.p, self.theta.device):
            stacked = tables.estimates(self._structure, self._uncertainty, scale, level, "auto")
        stacked.insert(0, "member", stacked.index // (len(stacked) // len(self)))
        return stacked

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> SEMResult:
        index = range(len(self))[operator.index(index)]
        origin = self._origin._replace(entries=(*self._origin.entries, ("Member", str(index))))
        return SEMResult(replace(self._member(index), origin=origin))

    def __iter__(self) -> Iterator[SEMResult]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        counts = "; ".join(f"{n} {status}" for status, n in Counter(self.status).most_common())
        return f"<BatchResult of {len(self)} fits: {counts}>"
