"""Differentiable sums and gathers over the processes of a distributed loss.

`group` is a `torch.distributed` process group, or None for all the processes.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsem._torch_state import compiled_sum


class _Sum(torch.autograd.Function):
    """An all-reduce sum with derivatives.

    Its backward sums too, which cancels DDP's averaging of the parameters' gradients.
    """

    @staticmethod
    def forward(tensor: Tensor, group: Any) -> Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Any], output: Tensor) -> None:
        ctx.group = inputs[1]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return _Sum.apply(upstream, ctx.group), None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> Tensor:
        return _Sum.apply(change, ctx.group)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], tensor: Tensor, group: Any) -> tuple[Tensor, int]:
        return _Sum.apply(tensor.movedim(in_dims[0], 0), group), 0


def sum_over(group: Any, tensor: Tensor) -> Tensor:
    """The sum of `tensor` over the processes. Every process must make the call."""
    if torch.compiler.is_compiling():
        total = compiled_sum(tensor, group or dist.group.WORLD)
        if total is not None:
            return total
    return _Sum.apply(tensor, group)


def gather_rows(group: Any, rows: Tensor) -> Tensor:
    """The rows (..., n, p) of every process, in order of rank. Each may have a different n."""
    counts = torch.zeros(dist.get_world_size(group), dtype=torch.int64, device=rows.device)
    rank = dist.get_rank(group)
    counts[rank] = rows.shape[-2]
    sizes = sum_over(group, counts).tolist()
    padded = torch.nn.functional.pad(rows, (0, 0, sum(sizes[:rank]), sum(sizes[rank + 1 :])))
    return sum_over(group, padded)
