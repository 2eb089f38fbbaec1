"""`RunningMoments`: the mean and covariance of rows that are never all in memory at once.

For n rows of p variables it holds the mean and the scatter, which is n times the covariance. Two
sets of rows with counts a and b, whose means differ by d, have the sum of their scatters plus ddᵀ
ab / (a + b) (Chan, Golub and LeVeque, 1979).
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsem._data.columns import as_tensor
from torchsem._linalg.matrices import centre, outer
from torchsem._runtime import float64_device, has_peers
from torchsem.errors import DataError


class RunningMoments:
    """The mean and covariance of rows that arrive in batches, in memory of size p².

    Each batch is centred on its own mean before it is merged, so a large offset costs no
    accuracy. Everything is held in float64, on the CPU if the device lacks that.

    Examples:
        >>> import torch
        >>> moments = RunningMoments(2)
        >>> for batch in torch.tensor([[0.0, 1], [2, 1], [4, 7], [6, 7]]).split(3):
        ...     _ = moments.update(batch)
        >>> moments.n, moments.cov().tolist()
        (4, [[5.0, 6.0], [6.0, 9.0]])
    """

    def __init__(self, variables: int, device: torch.device | str | None = None) -> None:
        self.n = 0
        device = float64_device(torch.empty(0, device=device).device)
        self.mean = torch.zeros(variables, dtype=torch.float64, device=device)
        self.scatter = self.mean.new_zeros(variables, variables)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles have an underscore before some of the names.
        self.__dict__.update({name.lstrip("_"): value for name, value in state.items()})

    def update(self, rows: Any) -> "RunningMoments":
        """Add a batch of b complete rows, (b, p), and return this accumulator."""
        rows = as_tensor(rows, self.mean.device, "rows")
        if rows.ndim != 2 or rows.shape[1] != len(self.mean):
            raise DataError(f"rows must have shape (b, {len(self.mean)}), not {tuple(rows.shape)}.")
        if len(rows):
            centred, mean = centre(rows)
            if not mean.isfinite().all():
                raise DataError("rows has a missing or infinite value.")
            self._absorb(len(rows), mean, centred.mT @ centred)
        return self

    def merge(self, other: "RunningMoments") -> "RunningMoments":
        """Add the rows that another accumulator has seen."""
        if other.mean.shape != self.mean.shape:
            raise DataError(f"Cannot merge {len(other.mean)} variables into {len(self.mean)}.")
        self._absorb(other.n, other.mean.to(self.mean), other.scatter.to(self.mean))
        return self

    def _absorb(self, n: int, mean: Tensor, scatter: Tensor) -> None:
        """Add n rows, given by their mean and their scatter about it."""
        if n:
            difference = mean - self.mean
            share = n / (self.n + n)
            self.scatter = self.scatter + scatter + outer(difference * self.n * share, difference)
            self.mean = self.mean + difference * share
            self.n += n

    def all_reduce(self) -> "RunningMoments":
        """A new accumulator with the rows of every process; identical on all of them."""
        p = len(self.mean)
        received = [torch.cat([self.mean.new_tensor([self.n]), self.mean, self.scatter.flatten()])]
        if has_peers():
            sent = received[0]
            received = [sent.clone() for _ in range(dist.get_world_size())]
            dist.all_gather(received, sent)
        whole = RunningMoments(p, self.mean.device)
        for message in received:
            whole._absorb(int(message[0]), message[1 : p + 1], message[p + 1 :].view(p, p))
        return whole

    def cov(self, ddof: int = 0) -> Tensor:
        """The covariance matrix, divided by n − ddof."""
        if self.n < 2:
            raise DataError(f"A covariance needs two rows, and there are {self.n}.")
        return (self.scatter + self.scatter.mT) / (2 * (self.n - ddof))
