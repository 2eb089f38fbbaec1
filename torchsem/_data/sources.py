"""The arguments that hold a fit's data, and the three kinds of source that they become."""

from typing import Any, NamedTuple

from torchsem._data.loaders import Loader
from torchsem._data.matrices import GivenMoments
from torchsem._data.rows import Rows

Source = Rows | GivenMoments | Loader


class DataArguments(NamedTuple):
    """As `fit` and `fit_batch` take them."""

    data: Any
    cov: Any
    mean: Any
    n: Any
    group: Any
    weights: Any = None
    cluster: Any = None
    mask: Any = None

    @property
    def has_design(self) -> bool:
        return self.weights is not None or self.cluster is not None
