"""A one-to-one map from all real vectors to the θ that lie strictly inside the bounds.

The solver's raw coordinates reach a bound at a finite point, and give a variance of 0 at 0. That
would not suit a network, whose output starts near 0. So softplus keeps each root positive, and
v / (1 + √(1 + s²)) keeps a direction of size s inside the ball whose edge is the bound.
"""

import torch
from torch import Tensor

from torchsem._structure.bounds.reparameterisation import Reparameterisation
from torchsem._torch_state import is_opaque
from torchsem.errors import OptionError

_LEAST_ROOT = 1e-8  # It stands for a root of 0, so that a variance is off by 1e-16.
_MAX_MISMATCH = 1e-4  # Of a θ that comes back from the coordinates; float32 leaves far less.


def from_reals(coordinates: Reparameterisation, reals: Tensor) -> Tensor:
    positive = torch.logaddexp(reals, torch.zeros_like(reals))
    raw = torch.where(coordinates.is_scale, positive, reals)
    inside = raw / (1 + (1 + coordinates.squared_sizes(raw)).sqrt())
    return coordinates.constrain(torch.where(coordinates.is_direction, inside, raw))


def to_reals(coordinates: Reparameterisation, theta: Tensor) -> Tensor:
    raw = coordinates.unconstrain(theta)
    if not is_opaque(theta):
        mismatch = (coordinates.constrain(raw) - theta).abs()
        if (
            outside := mismatch > _MAX_MISMATCH * theta.abs() + 1e-10 * theta.abs().amax(-1, True)
        ).any():
            name = coordinates.layout.table.parameter_names[int(outside.nonzero()[0, -1])]
            raise OptionError(f"In this theta {name} is out of bounds, which needs bounds=False.")
    room = (1 - coordinates.squared_sizes(raw)).clamp(min=_LEAST_ROOT)
    root = torch.where(coordinates.is_scale, raw, 1).clamp(min=_LEAST_ROOT)
    reals = torch.where(coordinates.is_direction, 2 * raw / room, raw)
    return torch.where(coordinates.is_scale, root + (-torch.expm1(-root)).log(), reals)
