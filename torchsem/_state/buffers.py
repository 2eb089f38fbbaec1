"""A base for modules whose buffers hold running statistics."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn


class WithStatistics(nn.Module):
    """A module whose buffers stay in float32 after a cast to half precision.

    A running average in half precision would stall, since small updates round to nothing.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = getattr(self, name)
            if new.is_floating_point() and new.dtype.itemsize < 4:
                setattr(self, name, (new if old.is_meta else old).to(new.device, torch.float32))
        return self
