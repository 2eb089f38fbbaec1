"""What torch is doing around a call, which decides whether and how buffers are updated."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchsem._runtime import is_transforming

_functorch = torch._C._functorch


def has_hooks(module: nn.Module) -> bool:
    """Pruning, weight normalisation and FSDP all act through the module's call."""
    own = module._forward_pre_hooks or module._forward_hooks
    own = own or module._backward_pre_hooks or module._backward_hooks
    return bool(own or nn.modules.module._has_any_global_hook())


def is_recomputing() -> bool:
    """Whether activation checkpointing is running a forward again, inside the backward."""
    return not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1


def may_be_recomputed() -> bool:
    """Whether this forward runs under either kind of activation checkpointing."""
    if torch.compiler.is_compiling() or torch.is_inference_mode_enabled() or is_transforming():
        return False
    # The reentrant kind runs it inside an autograd Function, where forward mode is off.
    has_saving_hooks = torch._C._autograd._top_saved_tensors_default_hooks(False) is not None
    return has_saving_hooks or not torch._C._is_fwd_grad_enabled()


@contextlib.contextmanager
def updating(*tensors: Tensor) -> Iterator[list[Tensor] | None]:
    """The tensors' values, for changing buffers in place. None under `vmap`, which has many."""
    if not is_transforming():
        with torch.no_grad():
            yield [x.detach() for x in tensors]
    elif torch.compiler.is_compiling():
        yield None
    else:
        values = []
        for tensor in tensors:
            while _functorch.is_gradtrackingtensor(tensor):
                tensor = _functorch.get_unwrapped(tensor)
            values.append(tensor)
        with torch._C._DisableFuncTorch(), torch.no_grad():
            yield (
                None
                if any(map(_functorch.is_batchedtensor, values))
                else [x.detach() for x in values]
            )
