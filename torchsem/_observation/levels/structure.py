"""The implied moments of a two-level model."""

import numpy as np

from torchsem._spec.levels import BETWEEN
from torchsem._structure.layout import Array
from torchsem._structure.structure import Structure


class TwoLevelStructure(Structure):
    """The data show only the sum of a column's two means, and the sample holds it at level 2."""

    def _map_of_means(self) -> Array:
        matrix = np.eye(self.p)
        for name in self.table.split:
            within = self.table.observed.index(name)
            between = self.table.observed.index(name + BETWEEN)
            matrix[within, within] = 0
            matrix[between, within] = 1
        return matrix
