"""Sums over the processes of a distributed loss."""

import gc
import weakref
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel


class _Sum(torch.autograd.Function):
    """Its backward sums too, which cancels DDP's averaging of the parameters' gradients."""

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
    if torch.compiler.is_compiling():
        from torch.distributed._functional_collectives import all_reduce

        processes: Any = group or dist.group.WORLD
        return all_reduce(tensor.contiguous(), "sum", processes)
    return _Sum.apply(tensor, group)


class JoinWatch:
    """Tells whether a DDP module of this process runs under `join()`.

    A process that has joined answers DDP's collectives and no others, so one of ours would abort
    the run. torch gives no way to ask, and the loss may be called outside the DDP module, so the
    modules are looked up once.
    """

    def __init__(self) -> None:
        self._modules: weakref.WeakSet[Any] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return JoinWatch, ()

    def is_active(self) -> bool:
        if self._modules is None:
            found = (x for x in gc.get_objects() if issubclass(type(x), DistributedDataParallel))
            self._modules = weakref.WeakSet(found)
        if (running := DistributedDataParallel._get_active_ddp_module()) is not None:
            self._modules.add(running)
        return any(
            module._join_config.enable
            for module in self._modules
            if hasattr(module, "_join_config")
        )
