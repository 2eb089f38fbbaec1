"""`solve` as one operator, for `torch.compile` and `torch.export`.

The operator takes the model and the options as text, so an exported program is complete.
"""

import functools
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsem._fitting.differentiable import differentiable_fit
from torchsem._fitting.options import checked_options
from torchsem._observation.kinds import model_table, structure_of
from torchsem._spec.model_spec import ModelSpec
from torchsem._structure.structure import Structure

Answer = TypeVar("Answer")


@functools.lru_cache(16)
def _model(description: str, device: torch.device) -> tuple[Structure, bool]:
    text, options, bounds = json.loads(description)
    return structure_of(model_table(ModelSpec(text), **options), device), bounds


def _solved(
    cov: Tensor, mean: Tensor | None, start: Tensor | None, model: str, call: str
) -> Tensor:
    structure, bounds = _model(model, cov.device)
    estimator, max_iterations, n, select, scale = json.loads(call)
    options = checked_options(structure.table, bounds, estimator, max_iterations=max_iterations)
    return differentiable_fit(structure, cov, mean, n, options, start, select, scale)


def _with_autograd(function: Callable[[], Answer]) -> Answer:
    """An operator runs with autograd switched off for its thread, and the solver needs it."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@torch.library.custom_op("torchsem::solve", mutates_args=())
def solve_operator(
    cov: Tensor, mean: Tensor | None, start: Tensor | None, model: str, call: str, shape: list[int]
) -> Tensor:
    """`shape` is the answer's."""
    given = cov.detach(), None if mean is None else mean.detach()
    return _with_autograd(lambda: _solved(*given, start, model, call).contiguous().clone())


@torch.library.custom_op("torchsem::solve_backward", mutates_args=())
def _gradients(
    upstream: Tensor, cov: Tensor, mean: Tensor | None, start: Tensor | None, model: str, call: str
) -> list[Tensor]:
    """Nothing but tensors can pass from the forward, so this solves again."""

    def pulled_back() -> list[Tensor]:
        leaves = [x.detach().requires_grad_() for x in (cov, mean) if x is not None]
        found = _solved(leaves[0], None if mean is None else leaves[1], start, model, call)
        return [x.contiguous().clone() for x in torch.autograd.grad(found, leaves, upstream)]

    return _with_autograd(pulled_back)


@solve_operator.register_fake
def _(cov: Tensor, mean: Any, start: Any, model: str, call: str, shape: list[int]) -> Tensor:
    return cov.new_empty(shape, dtype=torch.float64)


@_gradients.register_fake
def _(upstream: Tensor, cov: Tensor, mean: Tensor | None, *rest: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in (cov, mean) if x is not None]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.texts = inputs[3:5]


def _backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
    in_cov, *in_mean = _gradients(upstream, *ctx.saved_tensors, *ctx.texts)
    return in_cov, in_mean[0] if in_mean else None, None, None, None, None


solve_operator.register_autograd(_backward, setup_context=_save)


def call_text(estimator: str, max_iterations: int, n: Any, select: Any, scale: str) -> str:
    """JSON, written by hand because the compiler cannot trace `json.dumps`."""

    def text(value: Any) -> str:
        if isinstance(value, str):
            return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        if isinstance(value, list | tuple):
            return "[" + ",".join([text(item) for item in value]) + "]"
        return "null" if value is None else str(value)

    return text((estimator, max_iterations, n, select, scale))
