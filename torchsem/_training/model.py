"""What a training step needs of a model, and the running units that it keeps up to date."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsem._structure.structure import Matrices, Structure
from torchsem._training.factor_map import FactorMap

# In training the units are a running average. A batch's weight in it falls from 1 at this rate
# to this floor, so it forgets an encoder's early features and then settles.
_UNITS_WEIGHT_DECAY, _LEAST_UNITS_WEIGHT = 0.02, 0.01


class WithStatistics(nn.Module):
    """Its buffers stay in float32 after a cast to half precision, in which they would stall."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = getattr(self, name)
            if new.is_floating_point() and new.dtype.itemsize < 4:
                setattr(self, name, (new if old.is_meta else old).to(new.device, torch.float32))
        return self


class Trainable(WithStatistics):
    structure: Structure
    factor_map: FactorMap | None  # if the model is simple enough to have one
    raw_uniqueness: nn.Parameter  # Its dtype and device are the model's.
    # Rows enter as (x − center) / scale. The centre is the sum of two numbers, so that float32
    # can hold a large offset.
    _center: Tensor  # (2, G, p)
    _scale: Tensor  # (p,), or (G, p) if each group was standardised by itself
    _units_weight: Tensor  # of the next batch in those; negative while they are a fit's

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
        own: Any = self._buffers  # Faster than the module's own lookup.
        weight, scale, stored = own["_units_weight"], own["_scale"], own["_center"]
        step = weight.abs_() if after_fit else weight.clamp(min=0)
        if present is not None:
            step, center = step * present.any(), torch.where(present, center, stored.sum(0))
        if variances is None:
            scale.lerp_(torch.ones_like(scale), step)
        else:  # The variance of the mixture, which also counts how the batches' means differ.
            between = (center - stored.sum(0)).square().mean(0).to(scale.dtype)
            mixed = torch.addcmul(scale.square(), between, step)
            mixed = mixed.lerp(variances.to(scale.dtype), step)
            scale.copy_(torch.where((mixed > 0) & (step > 0), mixed.sqrt(), scale))
        target = torch.zeros_like(stored)
        target[0] = center
        stored.lerp_(target, step)
        least = _LEAST_UNITS_WEIGHT
        settled = torch.full_like(weight, least) if after_fit else weight.clamp(max=least)
        weight.lerp_(settled, _UNITS_WEIGHT_DECAY)
