"""What torch is doing around a call: transforming, tracing, checkpointing, or running hooks.

Every use of torch's private interface is in this file. Each has a fallback for a release that
lacks it, which takes the slower or more cautious path.
"""

import contextlib
import gc
import sys
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks
from torch.nn.parallel import DistributedDataParallel
from torch.utils.module_tracker import ModuleTracker

_TRACKER = ModuleTracker()  # It is never entered, so it registers no hooks.


def is_transforming() -> bool:
    """Whether the caller runs under a `torch.func` transform, such as `grad` or `vmap`."""
    try:
        return torch._C._are_functorch_transforms_active()
    except AttributeError:
        return True


def is_recording() -> bool:
    """Whether a graph is being recorded, which would hold any value read here as a constant."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    make_fx = sys.modules.get("torch.fx.experimental.proxy_tensor")  # Too heavy to import for this.
    return make_fx is not None and make_fx.get_proxy_mode() is not None


def is_traced() -> bool:
    """Whether code here must not branch on a tensor's values."""
    return is_recording() or is_transforming()


def is_opaque(x: Tensor) -> bool:
    """Whether code must not branch on the values of `x`: it is traced, or on the meta device."""
    return is_traced() or x.is_meta


def is_readable(x: Tensor) -> bool:
    """Whether `x` has one set of values that may be read.

    Unlike `not is_opaque(x)`, this holds under `torch.func.grad`, and under a `vmap` that does not
    map over `x`.
    """
    if is_recording() or x.is_meta:
        return False
    return not is_transforming() or torch.func.debug_unwrap(x).ndim == x.ndim


def has_tangent(*tensors: Tensor) -> bool:
    """Whether any of the tensors is being differentiated in forward mode."""
    return any(forward_ad.unpack_dual(x).tangent is not None for x in tensors)


@contextlib.contextmanager
def forward_mode() -> Iterator[None]:
    """Switch forward mode back on inside an autograd Function, as leaving inference mode does."""
    grad_mode = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad_mode):
        yield


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module runs any forward or backward hooks, its own or global ones.

    Pruning, weight normalisation and FSDP all act through hooks, which bypassing the call skips.
    """
    try:
        module_hooks = module._forward_pre_hooks or module._forward_hooks
        module_hooks = module_hooks or module._backward_pre_hooks or module._backward_hooks
        registry = nn.modules.module
        global_hooks = registry._global_forward_pre_hooks or registry._global_forward_hooks
        global_hooks = global_hooks or registry._global_backward_pre_hooks
        return bool(module_hooks or global_hooks or registry._global_backward_hooks)
    except AttributeError:
        return True


def is_recomputing() -> bool:
    """Whether activation checkpointing is running a forward again, inside the backward."""
    return not torch.compiler.is_compiling() and _TRACKER.is_bw


def may_be_recomputed() -> bool:
    """Whether this forward may be under activation checkpointing, reentrant or not."""
    if torch.compiler.is_compiling() or torch.is_inference_mode_enabled():
        return False
    if not torch.is_grad_enabled():
        try:  # The reentrant kind runs it inside an autograd Function, where forward mode is off.
            return not torch._C._is_fwd_grad_enabled()
        except AttributeError:
            return True
    return _has_saved_tensor_hooks()  # The non-reentrant kind hooks the saved tensors.


def _has_saved_tensor_hooks() -> bool:
    try:  # torch refuses to disable hooks that are in use.
        with disable_saved_tensors_hooks("in use"):
            return False
    except RuntimeError:
        return True


@contextlib.contextmanager
def own_saved_tensors() -> Iterator[None]:
    """Suspend the caller's saved-tensor hooks, for a graph that is built and used up in the block.

    Checkpointing would take that graph's backward for the caller's, and run the caller's forward
    again.
    """
    innermost_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    with contextlib.ExitStack() as stack:
        while innermost_hooks is not None and (hooks := innermost_hooks(True)) is not None:
            suspended = saved_tensors_hooks(*hooks)
            suspended.__exit__()
            stack.callback(suspended.__enter__)
        if innermost_hooks is None and _has_saved_tensor_hooks():
            stack.enter_context(saved_tensors_hooks(Tensor.detach, lambda x: x))
        yield


def outside_transforms() -> contextlib.AbstractContextManager[object]:
    """A context whose tensors do not belong to the `torch.func` transform around the call."""
    return getattr(torch._C, "_DisableFuncTorch", contextlib.nullcontext)()


def updating(*tensors: Tensor) -> contextlib.AbstractContextManager[list[Tensor] | None]:
    """A context for updating buffers in place, which yields the tensors' detached values.

    It yields None, and the update must be skipped, if `vmap` maps over any of the tensors or a
    `torch.func` transform is being compiled.
    """
    if not is_transforming():
        return contextlib.nullcontext([x.detach() for x in tensors])
    if torch.compiler.is_compiling():
        return contextlib.nullcontext(None)
    return _values_outside_transforms(tensors)


@contextlib.contextmanager
def _values_outside_transforms(tensors: tuple[Tensor, ...]) -> Iterator[list[Tensor] | None]:
    values = [torch.func.debug_unwrap(x) for x in tensors]
    is_mapped = any(value.ndim > x.ndim for value, x in zip(values, tensors, strict=True))
    with outside_transforms():
        yield None if is_mapped else [x.detach() for x in values]


def compiled_sum(tensor: Tensor, processes: Any) -> Tensor | None:
    """A differentiable sum over the processes that the compiler can trace, if torch has one."""
    try:
        from torch.distributed._functional_collectives import all_reduce
    except ImportError:
        return None
    return all_reduce(tensor.contiguous(), "sum", processes)


class HostCount:
    """A Python copy of a counter tensor, which saves waiting for the device to read it.

    The tensor is read again if anything but `add_one` changes it. A pickled copy starts empty.
    """

    def __init__(self) -> None:
        self._known: tuple[Any, ...] = (None, None, 0)  # the tensor, its version and its count

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return HostCount, ()

    def of(self, counter: Tensor) -> int:
        """The counter's present value."""
        tensor, version, count = self._known
        if tensor is not counter or version != _version(counter):
            return int(counter)
        return count

    def add_one(self, counter: Tensor) -> None:
        count = self.of(counter) + 1
        counter.add_(1)
        self._known = counter, _version(counter), count


def _version(x: Tensor) -> object:
    """A token that differs after any in-place change of `x`, and always if torch counts none."""
    try:
        return x._version
    except (AttributeError, RuntimeError):
        return object()


class JoinWatch:
    """Tells whether a DistributedDataParallel (DDP) module of this process runs under `join()`.

    A process that has joined answers DDP's collectives and no others, so one of ours would abort
    the run. `join` marks only the DDP module itself, torch keeps no list of those, and the loss may
    be called outside the module's forward. So they are found once, among the garbage collector's
    objects. A global forward hook would find them too, but would slow every module's call.
    """

    def __init__(self) -> None:
        self._modules: weakref.WeakSet[Any] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return JoinWatch, ()

    def is_active(self) -> bool:
        if self._modules is None:
            ddp_modules = (
                item for item in gc.get_objects() if issubclass(type(item), DistributedDataParallel)
            )
            self._modules = weakref.WeakSet(ddp_modules)
        with contextlib.suppress(AttributeError):
            if (running := DistributedDataParallel._get_active_ddp_module()) is not None:
                self._modules.add(running)
        configs = (getattr(module, "_join_config", None) for module in self._modules)
        return any(getattr(config, "enable", False) for config in configs)
