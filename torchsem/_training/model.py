"""What a training step needs of a model. `SEMModule` provides it."""

import torch
from torch import Tensor, nn

from torchsem._structure.structure import Matrices, Structure
from torchsem._training.factor_map import FactorMap


class Trainable(nn.Module):
    structure: Structure
    factor_map: FactorMap | None  # if the model is simple enough to have one
    raw_uniqueness: nn.Parameter  # Its dtype and device are the model's.

    def raw_parameters(self) -> tuple[Tensor, ...]:
        # In the order that `factor_map` takes them.
        raise NotImplementedError

    def hooked_matrices(self) -> tuple[Matrices, Tensor | None]:
        # The matrices as a call of the module gives them, and Σ if its hooks may have changed it.
        raise NotImplementedError

    def refuse_constraints(self, what: str) -> None:
        # Raise if the model has constraints that training would not keep.
        raise NotImplementedError

    def follow_units(
        self,
        center: Tensor,
        variances: Tensor | None,
        after_fit: bool,
        present: Tensor | None = None,
    ) -> None:
        # Move the units towards a batch's. `present` marks the groups that it has, (G, 1).
        raise NotImplementedError


def keep_precision(module: nn.Module, before: dict[str, Tensor]) -> None:
    """After a cast to half precision, put statistics back in float32, where they do not stall."""
    for name, old in before.items():
        new = getattr(module, name)
        if new.is_floating_point() and new.dtype.itemsize < 4:
            setattr(module, name, (new if old.is_meta else old).to(new.device, torch.float32))
