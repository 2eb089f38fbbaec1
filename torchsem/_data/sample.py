"""Sample moments: all that solvers and inference know of the data."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchsem._data.influence import Influence
from torchsem._linalg.matrices import diagonal, unvech, vech
from torchsem._notes import Note

if TYPE_CHECKING:
    from torchsem._data.missing import Patterns


class Moments(NamedTuple):
    """Covariances (..., p, p) and, with a mean structure, means then thresholds (..., m)."""

    cov: Tensor
    mean: Tensor | None = None

    def flat(self, dual: bool = False) -> Tensor:
        """One vector. The product of a `dual` vector and a plain one is tr(AB) + aᵀb."""
        entries = vech(self.cov, dual)
        return entries if self.mean is None else torch.cat([entries, self.mean], -1)

    @staticmethod
    def from_flat(flat: Tensor, side: int, dual: bool = False) -> "Moments":
        count = side * (side + 1) // 2
        cov = unvech(flat[..., :count], side)
        if dual:
            cov = (cov + torch.diag_embed(cov.diagonal(dim1=-2, dim2=-1))) / 2
        return Moments(cov, flat[..., count:] if flat.shape[-1] > count else None)

    def minus(self, other: "Moments") -> "Moments":
        mean = None if self.mean is None or other.mean is None else self.mean - other.mean
        return Moments(self.cov - other.cov, mean)

    def select(self, *index: Tensor | slice | int | None) -> "Moments":
        return Moments(self.cov[index], None if self.mean is None else self.mean[index])

    def tensors(self) -> tuple[Tensor, ...]:
        return (self.cov,) if self.mean is None else (self.cov, self.mean)


@dataclass(frozen=True)
class Sample:
    """The moments of B independent problems with G groups each; `moments.cov` is (B, G, p, p).

    Attributes:
        counts: Rows in each group.
        ddof: Tests and errors use n − ddof, and plain covariances were divided by it.
        influence: For each group, each row's effect on the moments; None without raw data.
        normal_influence: The same under normal theory, where the usual formula does not hold.
        score_influence: For ordered items, the form of `influence` that WLSMV is defined with.
        patterns: For each group, the data by pattern of missing values.
        saturated: With `patterns`, the moments including means, even if the model has none.
        thresholds: How many thresholds each ordered item has.
        dependent: Names of columns that are linearly dependent, if any are.
        center, scale: How rows map to the fitted units: (x − center) / scale. (G, p) and (p,).
        z_means: If the data were standardised, each group's mean z-scores, (B, G, p).
    """

    names: tuple[str, ...]
    moments: Moments
    counts: tuple[int, ...]
    ddof: int = 0
    influence: tuple[Influence, ...] | None = None
    normal_influence: tuple[Influence, ...] | None = None
    score_influence: tuple[Influence, ...] | None = None
    patterns: "tuple[Patterns, ...] | None" = None
    saturated: Moments | None = None
    thresholds: dict[str, int] = field(default_factory=dict)
    dependent: tuple[str, ...] = ()
    center: Tensor | None = None
    scale: Tensor | None = None
    z_means: Tensor | None = None
    notes: tuple[Note, ...] = ()

    @property
    def n(self) -> int:
        return sum(self.counts)

    @property
    def effective_n(self) -> int:
        """What multiplies the loss to give a test statistic."""
        return self.n - self.ddof * len(self.counts)

    @property
    def shares(self) -> Tensor:
        """Each group's weight in the loss, (G,)."""
        return self.moments.cov.new_tensor(
            [(n - self.ddof) / self.effective_n for n in self.counts]
        )

    @property
    def is_plain(self) -> bool:
        """Whether the moments are the ordinary ones of complete, continuous data."""
        return self.patterns is None and not self.thresholds

    @property
    def rows_are_spent(self) -> bool:
        """Whether the rows came from a loader that is no longer held."""
        return self.influence is not None and getattr(self.influence[0], "is_spent", False)

    def location_deviations(self, cov: Tensor | None = None) -> Tensor:
        """The standard deviation behind each mean and threshold."""
        deviations = diagonal(self.moments.cov if cov is None else cov).sqrt()
        if not self.thresholds:
            return deviations
        continuous = [j for j, name in enumerate(self.names) if name not in self.thresholds]
        padding = (0, sum(self.thresholds.values()))
        return torch.nn.functional.pad(deviations[..., continuous], padding, value=1.0)

    def select(self, members: Tensor) -> "Sample":
        """Some of the problems' moments, without their rows."""
        z_means = None if self.z_means is None else self.z_means[members]
        return replace(self, moments=self.moments.select(members), influence=None, z_means=z_means)
