"""`Embedding`: where a reduced model's free parameters θ lie among those of the whole model."""

from typing import NamedTuple

from torch import Tensor


class Embedding(NamedTuple):
    """The map from a reduced model's θ to the whole model's.

    The reduced model lacks the constant variables, or the parameters that a penalty set to zero.
    """

    names: tuple[str, ...]  # the names of the whole θ's elements
    places: Tensor  # the index in the whole θ of each element of the reduced θ
    others: Tensor  # a whole θ, with the values of the parameters that were left out
    filler: float  # the value reported for those parameters' standard errors and draws

    def theta(self, smaller: Tensor) -> Tensor:
        """The whole θ, from the reduced model's."""
        return self.others.index_copy(0, self.places, smaller)

    def by_parameter(self, values: Tensor) -> Tensor:
        """Expand the last dimension from the reduced θ to the whole θ, padding with `filler`."""
        whole = values.new_full((*values.shape[:-1], len(self.names)), self.filler)
        return whole.index_copy(-1, self.places, values)
