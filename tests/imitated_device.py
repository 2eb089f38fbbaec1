"""A stand-in for a CUDA device that computes on the CPU and enforces CUDA's rules.

It refuses tensors on two devices, `.numpy()`, a CPU generator, integer matrix products and a very
large batch of `eigh`. It counts each operation that would make the host wait. Registering a device
changes the process for good, so the tests run this file as a script, which prints what it found.
"""

import functools
import json
import sys
import traceback

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME, ATEN = "imitated", torch.ops.aten
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKE_A_CPU_SCALAR = {
    "where",
    "masked_fill",
    "masked_fill_",
    "fill",
    "fill_",
    "index_fill",
    "index_fill_",
}
CROSS_DEVICES = {"copy_", "_to_copy", "_has_compatible_shallow_copy_type"}
# Their answers decide a shape or an error, or are numbers on the host.
WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2"),
    *("repeat_interleave", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"),
}
LARGEST_EIGH_BATCH = 32_000


class Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def _lazy_init(self):
        pass


backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device(NAME, 0)


class Rules:
    has_float64 = True
    waits = 0


class OnDevice(torch.Tensor):
    """It holds the CPU tensor that does the work."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64 and not Rules.has_float64:
            raise TypeError("This device has no float64.")
        layout = held.shape, held.stride(), held.storage_offset()
        with torch._C._InferenceMode(held.is_inference()):
            own = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        own.held = held
        return own

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, *args, **kwargs or {})

    def __repr__(self):
        return f"OnDevice({self.held!r})"

    def __format__(self, spec):
        return format(self.item(), spec)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on the device cannot be viewed by NumPy.")
        return self.detach().cpu().numpy()


def _check(name, operation, args, kwargs, lands_on_device):
    operands = (
        (args[0], args[2:])
        if name in INDEXING and isinstance(args[0], OnDevice)
        else (args, kwargs)
    )
    tensors = [x for x in tree_leaves(operands) if isinstance(x, torch.Tensor)]
    on_host = [x for x in tensors if not isinstance(x, OnDevice)]
    if on_host and len(on_host) < len(tensors) and name not in CROSS_DEVICES:
        takes_scalars = (
            torch.Tag.pointwise in operation.tags or name in TAKE_A_CPU_SCALAR | INDEXING
        )
        if any(x.ndim for x in on_host) or not takes_scalars:
            raise RuntimeError(f"{operation} has tensors on two devices.")
    if kwargs.get("generator") is not None and lands_on_device:
        raise RuntimeError(f"{operation} has a generator of the CPU.")
    if name in ("mm", "bmm", "mv", "dot", "addmm") and not args[-1].is_floating_point():
        raise RuntimeError(f"{operation} takes no integers.")
    if name in ("_linalg_eigh", "linalg_pinv") and args[0].shape[:-2].numel() > LARGEST_EIGH_BATCH:
        raise RuntimeError(f"{operation} has too many matrices.")


def _waits(name, args, lands_on_device):
    """Copies in either direction wait too, and so does an index that is a mask or on the host."""
    if name == "_to_copy":
        return isinstance(args[0], OnDevice) != lands_on_device
    if name == "copy_":
        return isinstance(args[0], OnDevice) != isinstance(args[1], OnDevice)
    if name in INDEXING:
        indices = [x for x in args[1] if x is not None]
        return any(x.dtype == torch.bool or not isinstance(x, OnDevice) for x in indices)
    return name in WAITING


@functools.cache
def _is_composite(operation):
    return operation._can_decompose() and operation is not ATEN._to_copy.default


def run(operation, *args, **kwargs):
    if (
        _is_composite(operation)
        and (found := operation.decompose(*args, **kwargs)) is not NotImplemented
    ):
        return found
    name, target = operation.overloadpacket.__name__, kwargs.get("device")
    lands_on_device = target is None or torch.device(target).type == NAME
    _check(name, operation, args, kwargs, lands_on_device)
    Rules.waits += _waits(name, args, lands_on_device)
    given = {}

    def unwrapped(x):
        inner = x.held if isinstance(x, OnDevice) else x
        given[id(inner)] = x
        return inner

    def wrapped(x):
        if not isinstance(x, torch.Tensor):
            return x
        if not (operation._schema.is_mutable and id(x) in given):
            return OnDevice(x) if lands_on_device else x
        changed = given[id(x)]
        if isinstance(changed, OnDevice) and changed.shape != x.shape:  # It was resized in place.
            with (
                torch.utils._mode_utils.no_dispatch(),
                torch._C._AutoDispatchBelowADInplaceOrView(),
            ):
                changed.data = OnDevice(x)
        return changed

    args, kwargs = tree_map(unwrapped, (args, kwargs | ({"device": "cpu"} if target else {})))
    views = torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, True)
    with torch._C.DisableTorchFunction(), views:
        found = operation(*args, **kwargs)
    return tree_map(wrapped, found)


# Operations that make a tensor from nothing have no argument to dispatch on.
LIBRARIES = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
LIBRARIES[0].fallback(run, "PrivateUse1")
LIBRARIES[1].impl(
    "copy_", lambda a, b, non_blocking=False: run(ATEN.copy_.default, a, b), "PrivateUse1"
)
FACTORIES = "arange eye full linspace ones rand randint randn randperm scalar_tensor zeros"
for packet in (getattr(ATEN, name) for name in FACTORIES.split()):
    for overload in packet.overloads():
        factory = getattr(packet, overload)
        if not (any(x in overload for x in ("out", "names", "Tensor")) or factory._can_decompose()):
            LIBRARIES[1].impl(factory, functools.partial(run, factory), "PrivateUse1")


def _gaps(names):
    from conformance.devices import SCENARIOS, largest_gap

    found = {}
    for name in names:
        try:
            found[name] = largest_gap(SCENARIOS[name], DEVICE)
        except Exception:
            found[name] = traceback.format_exc()
    return found


def _waits_of_steps(settings):
    from conformance.devices import training_steps

    steps, counts = training_steps(DEVICE, **settings), []
    for _ in range(8):
        step, Rules.waits = next(steps), 0
        step()
        counts.append(Rules.waits)
    return counts[4:]  # The first steps also set things up.


def _bartlett_scores_of_many_rows():
    from conformance.devices import TEXT, features
    from torchsem import SEMModule

    x = features(40_000).masked_fill(features(40_000, seed=1) > 4, torch.nan)
    return len(SEMModule(TEXT).to(DEVICE).scores(x.to(DEVICE), "bartlett"))


def main():
    import torchsem._runtime
    from conformance.devices import SCENARIOS, STEPS

    found = {
        "like CUDA": _gaps(SCENARIOS),
        "waits": {name: _waits_of_steps(x) for name, x in STEPS.items() if "wide" not in name},
        "many rows": _bartlett_scores_of_many_rows(),
    }
    Rules.has_float64, torchsem._runtime._WITHOUT_FLOAT64 = False, (NAME,)
    found["without float64"] = _gaps(x for x in SCENARIOS if "a fit" not in x or "BW" in x)
    json.dump(found, sys.stdout)


if __name__ == "__main__":
    main()
