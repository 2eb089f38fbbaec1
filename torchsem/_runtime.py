"""The process's resources: threads, gradient modes, memory, seeds, devices and their dtypes.

Sizes are counted in float64 numbers, of 8 bytes each.
"""

import contextlib
import functools
import operator
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor

from torchsem._progress import counter
from torchsem._torch_state import own_saved_tensors
from torchsem.errors import SizeError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Below this many variables a second thread gains nothing, and when another process
# holds a core the threads' waiting for each other slows a factorisation many times over.
_THREADED_FROM = 200
_WITHOUT_FLOAT64 = ("mps",)  # Apple GPUs.
_LARGEST_CHUNK = 1000  # Data sets. More would not be faster, and progress would show too seldom.
_LEAST_FOR_A_THREAD = 32  # Data sets. With fewer for each worker, chunks are not split further.
WORKING_NUMBERS = 2**25  # What all the workers hold at once, unless the user says otherwise.
CACHE_NUMBERS = 2**17  # So many float64 numbers stay in the processor's cache.
BLOCK_NUMBERS = 2**22  # The most to hold at once in a pass over the rows.


class _Caller(threading.local):
    """Each thread's own record of its thread setting and of whether it should stop."""

    threads: int | None = (
        None  # the caller's torch thread count, while a computation has changed it
    )
    stop: threading.Event | None = None  # set once a worker's answer is no longer wanted


_caller = _Caller()
_thread_setting = threading.Lock()


def _callers_count() -> int:
    """The number of torch threads that the caller set, even inside `single_thread`."""
    with _thread_setting:  # A thread's first call must not see another's change half made.
        return _caller.threads or torch.get_num_threads()


def _set_own_threads(count: int, usual: int) -> None:
    """Set torch's thread count for the current thread alone.

    torch also gives the latest setting to every thread that has yet to make its first call. So a
    throwaway thread sets that back to `usual`.
    """
    with _thread_setting:
        if torch.get_num_threads() == count:
            return
        torch.set_num_threads(count)
        if count != usual:
            helper = threading.Thread(target=torch.set_num_threads, args=(usual,))
            helper.start()
            helper.join()


@contextlib.contextmanager
def _with_threads(count: int) -> Iterator[None]:
    """Run torch on `count` threads within the block, remembering the caller's setting."""
    outer = _caller.threads
    usual = _callers_count()
    before = torch.get_num_threads()
    try:
        _caller.threads = usual
        _set_own_threads(count, usual)
        yield
    finally:
        _caller.threads = outer
        _set_own_threads(before, usual)


def single_thread() -> contextlib.AbstractContextManager[None]:
    """Run torch on one thread, then put the caller's setting back."""
    return _with_threads(1)


def callers_threads(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """Use the caller's thread count if `wanted`, for one long operation inside `single_thread`."""
    return _with_threads(_callers_count()) if wanted else contextlib.nullcontext()


@contextlib.contextmanager
def computing(variables: int, device: torch.device) -> Iterator[None]:
    """Shield a fit from the caller's inference mode, gradient mode, autocast and checkpointing.

    Gradients are off within it, and a model with few `variables` runs on one thread.
    """
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(own_saved_tensors())
        stack.enter_context(full_precision(device))
        if variables < _THREADED_FROM:
            stack.enter_context(single_thread())
        yield


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Switch autocast off on `device`."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def worker_count(device: torch.device) -> int:
    """How many independent chunks may run at once: the caller's own thread count."""
    if device.type != "cpu":
        return 1
    return _callers_count()


def check_interrupt() -> None:
    """Raise `KeyboardInterrupt` in a worker of `parallel_map` whose answer is no longer wanted.

    Long loops call this, since Ctrl-C itself reaches only the main thread.
    """
    if _caller.stop is not None and _caller.stop.is_set():
        raise KeyboardInterrupt


def parallel_map(
    function: Callable[[Item], Answer], items: Sequence[Item], workers: int
) -> list[Answer]:
    """Apply `function` to each item on up to `workers` threads, and return the answers in order.

    LAPACK works through a batch on a single core, so chunks of a batch gain from a thread each. A
    worker has one torch thread and no gradients. A call from within a worker runs serially.
    """
    if workers <= 1 or len(items) <= 1 or _caller.stop is not None:
        return [function(item) for item in items]
    stop = threading.Event()

    def task(item: Item) -> Answer:
        _caller.stop = stop
        with torch.no_grad():
            return function(item)

    pool = ThreadPoolExecutor(
        min(workers, len(items)), initializer=_set_own_threads, initargs=(1, _callers_count())
    )
    try:
        return list(pool.map(task, items))
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def map_chunks(
    function: Callable[[slice], Answer],
    count: int,
    at_once: int,
    workers: int,
    progress: bool | None,
) -> list[Answer]:
    """Call `function` on slices that split `count` data sets evenly, and list its answers.

    The slices run in parallel, and all the workers together hold at most `at_once` data sets.
    """
    workers = max(1, min(workers, at_once))
    # -(-a // b) is a / b rounded up.
    chunks = -(-count // max(1, min(at_once // workers, _LARGEST_CHUNK)))
    if count >= _LEAST_FOR_A_THREAD * workers:
        chunks = -(-chunks // workers) * workers
    size = -(-count // chunks)
    slices = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    with counter(count, "fit", progress) as advance:

        def counted(chunk: slice) -> Answer:
            answer = function(chunk)
            advance(chunk.stop - chunk.start)
            return answer

        return parallel_map(counted, slices, workers)


@functools.cache
def _host_memory() -> float:
    """The bytes that this process may use: the least of the RAM, cgroup and resource limits."""
    limit = float("inf")
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path, encoding="ascii") as file:
            limit = min(limit, int(file.read()))
    if sys.platform != "win32":
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limit = min([limit, *(cap for cap in caps if cap != resource.RLIM_INFINITY)])
    return limit


def has_memory(numbers: float) -> bool:
    """Whether so many float64 numbers are within the process's memory limit."""
    return 8 * numbers <= _host_memory()


def require_memory(numbers: float, job: str, advice: str) -> None:
    """Refuse a job that needs more float64 `numbers` than the machine has room for."""
    needed = 8 * numbers
    available = _host_memory()
    if needed > available:
        raise SizeError(
            f"{job} needs about {needed / 2**30:,.1f} GiB of memory, and this process may have "
            f"{available / 2**30:,.1f} GiB. {advice}"
        )


def seeded(seed: int) -> torch.Generator:
    """A new CPU random generator, seeded by a whole number of any type and size."""
    return torch.Generator().manual_seed(operator.index(seed) % 2**64)


def has_peers() -> bool:
    """Whether this process is one of several in a `torch.distributed` group."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def working_dtype(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that lacks it."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def keeps_float32(x: Tensor) -> bool:
    """Whether float32 matrix products on the device of `x` are sure not to use TF32 or bfloat16."""
    if torch.compiler.is_compiling():  # The compiler cannot trace a look at the setting.
        return False
    backend = torch.backends.cuda if x.is_cuda else torch.backends.mkldnn
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if precision is None:  # Before torch 2.9 there was one setting for every backend.
        is_lowered = x.is_cuda and torch.backends.cuda.matmul.allow_tf32
        return torch.get_float32_matmul_precision() == "highest" and not is_lowered
    return precision in ("none", "ieee")


def float64_device(device: torch.device) -> torch.device:
    """Where to do this device's work that needs float64."""
    return torch.device("cpu") if device.type in _WITHOUT_FLOAT64 else device


def in_float64(x: Tensor) -> Tensor:
    """`x` in float64, on the CPU if its own device lacks that. `moved` brings an answer back."""
    return x if x.is_meta else x.to(float64_device(x.device)).double()


def moved(x: Tensor, device: torch.device) -> Tensor:
    """`x` on `device` in its `working_dtype`. The cast is done on the side that has float64."""
    dtype = working_dtype(device)
    return x.to(device).to(dtype) if dtype == torch.float64 else x.to(dtype).to(device)


def constant(array: NDArray[Any], device: torch.device) -> Tensor:
    """A NumPy array as a tensor on `device`: floats in its `working_dtype`, integers as int64."""
    # Indices must be int64, and NumPy 1 on Windows makes int32.
    dtype = {"f": working_dtype(device), "i": torch.int64}.get(array.dtype.kind)
    return torch.as_tensor(array, dtype=dtype, device=device)
