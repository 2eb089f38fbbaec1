"""A smaller model's θ within the whole model's."""

from typing import NamedTuple

from torch import Tensor


class Embedding(NamedTuple):
    """For a fit without its constant variables, or without what a penalty set to zero."""

    names: tuple[str, ...]  # of the whole θ
    places: Tensor  # of the smaller θ's elements in it
    others: Tensor  # a whole θ, with the values of those that were left out
    filler: float  # what their errors and draws are reported as

    def theta(self, smaller: Tensor) -> Tensor:
        return self.others.index_copy(0, self.places, smaller)

    def by_parameter(self, values: Tensor) -> Tensor:
        """Along the last dimension."""
        whole = values.new_full((*values.shape[:-1], len(self.names)), self.filler)
        return whole.index_copy(-1, self.places, values)
