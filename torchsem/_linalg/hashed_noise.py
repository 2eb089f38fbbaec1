"""Normal noise as a pure function of whole numbers, so that it needs no generator.

It is the same under any transform, compiler or device, and a counter is all its state.
"""

import math

import torch
from torch import Tensor

_LOW_BITS = 2**32 - 1
_MULTIPLIER = 0x45D9F3B  # Odd and well mixing, and so small that no product overflows 64 bits.
_UNIFORM_BITS = 23  # As many as float32 holds beside the half that keeps them off 0 and 1.


def _mixed(x: Tensor) -> Tensor:
    x = x & _LOW_BITS
    for _ in range(2):
        x = ((x ^ (x >> 16)) * _MULTIPLIER) & _LOW_BITS
    return x ^ (x >> 16)


def hashed_normal(
    counter: Tensor, keys: tuple[int, ...], shape: tuple[int, ...], dtype: torch.dtype
) -> Tensor:
    """Other values of `counter`, or of any key, give independent noise."""
    stream = counter
    for key in keys:
        stream = _mixed(_mixed(stream) + (key & _LOW_BITS))
    places = torch.arange(math.prod(shape), device=counter.device).view(shape)
    bits = _mixed(_mixed(places + stream) ^ stream) >> (32 - _UNIFORM_BITS)
    return math.sqrt(2) * torch.erfinv((bits.to(dtype) + 0.5) * 2.0 ** (1 - _UNIFORM_BITS) - 1)
