"""All that follows from a model's parameter table, on one device."""

from functools import cached_property

import torch

from torchsem._observation.kinds import observation_of
from torchsem._spec.table import ParameterTable
from torchsem._state.factor_map import FactorMap, has_factor_map
from torchsem._state.stored import NAMES, description
from torchsem._structure.constraints import is_restricted
from torchsem._structure.structure import Structure


class IndexMaps:
    """A module's constants. A pickle leaves them out, and a move to another device rebuilds them.

    Attributes:
        bounds: Whether the raw Parameters hold roots of the covariances, which keeps them valid.
        cells: For each element of θ, its place among the raw Parameters laid end to end.
        description: The masks and other constants that a state dict holds beside the Parameters.
        matrix_names: The matrices that this model has, such as "loadings" for `raw_loadings`.
        is_restricted: Whether the model has constraints that training would not keep.
    """

    def __init__(self, table: ParameterTable, bounds: bool, device: torch.device) -> None:
        self.bounds = bounds
        self.observation = observation_of(table)
        with torch.inference_mode(False):
            self.structure = self.observation.structure_class(table, device)
            _ = self.structure.reparameterisation  # It is built now, since a trace could not.
            layout = self.structure.layout
            self.cells = self.structure.tensor(layout.cell[layout.first_rows])
            self.description = description(self.structure, bounds)
            self.is_restricted = table.is_constrained and is_restricted(
                self.structure_on(torch.device("cpu"))
            )
        self.matrix_names = [name for name in NAMES if f"{name}_mask" in self.description]

    def structure_on(self, device: torch.device) -> Structure:
        if device == self.structure.device:
            return self.structure
        return self.observation.structure_class(self.structure.table, device)

    @cached_property
    def factor_map(self) -> FactorMap | None:
        """A training step's shortcut from the raw Parameters to Σ, for a simple enough model."""
        with torch.inference_mode(False), torch.no_grad():
            if not (self.bounds and has_factor_map(self.structure)):
                return None
            device = self.structure.device
            masks = {x: self.description[f"{x}_mask"].to(device) for x in self.matrix_names}
            return FactorMap(self.structure, masks)
