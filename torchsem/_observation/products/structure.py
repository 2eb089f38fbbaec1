"""The structure of a model with latent interactions."""

import numpy as np
import torch
from torch import Tensor

from torchsem._structure.structure import Structure


class ProductStructure(Structure):
    """A product of standardised variables is not itself standardised (Wen, Marsh and Hau 2010)."""

    def standardising(self, multipliers: Tensor) -> Tensor:
        """A product's multiplier is the product of its two parts' multipliers."""
        places = np.arange(multipliers.shape[-1])
        first, second = places.copy(), places.copy()
        place_of = self.layout.names.index
        for name, parts, _ in self.table.interactions:
            first[place_of(name)], second[place_of(name)] = map(place_of, parts)
        is_product = self.tensor(first != places)
        of_second = torch.where(is_product, multipliers[..., self.tensor(second)], 1)
        return multipliers[..., self.tensor(first)] * of_second
