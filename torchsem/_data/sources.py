"""The arguments that hold a fit's data, and the three kinds of source that they become.

A `Source` is rows in memory (`Rows`), covariance matrices and means (`GivenMoments`), or rows that
arrive in batches (`Loader`).
"""

from typing import Any, NamedTuple

from torchsem._data.loaders import Loader
from torchsem._data.matrices import GivenMoments
from torchsem._data.rows import Rows

Source = Rows | GivenMoments | Loader


class DataArguments(NamedTuple):
    """The data arguments of `fit` and `fit_batch`, as the user gave them and not yet checked."""

    data: Any
    cov: Any
    mean: Any
    n: Any
    group: Any
    weights: Any = None
    cluster: Any = None
    mask: Any = None
    auxiliary: Any = None

    @property
    def has_design(self) -> bool:
        """Whether sampling weights or clusters were given."""
        return self.weights is not None or self.cluster is not None
