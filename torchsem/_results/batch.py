"""`BatchResult`: many independent fits."""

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
    """What `SEMModule.fit_batch` returns. `batch[i]` is member i as a full `SEMResult`.

    Attributes:
        theta: (B, q). NaN for a member whose data could not be used.
        loss, converged, iterations: (B,).
        status: One for each member, as in `SEMResult`, or "invalid_data".
    """

    theta: Tensor
    loss: Tensor
    converged: Tensor
    iterations: Tensor
    status: tuple[str, ...]
    _structure: Structure
    _uncertainty: Uncertainty
    _member: Callable[[int], FitRecord]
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
        """(B, q, q), or None with `se=None`."""
        vcov = self._uncertainty.vcov
        return None if vcov is None else vcov.clone()

    def estimates(self, scale: Scale = "raw", *, level: float = 0.95) -> "DataFrame":
        """Every member's table of estimates, stacked, with a `member` column."""
        with computing(self._structure.p, self.theta.device):
            found = tables.estimates(self._structure, self._uncertainty, scale, level, "auto")
        found.insert(0, "member", found.index // (len(found) // len(self)))
        return found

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
