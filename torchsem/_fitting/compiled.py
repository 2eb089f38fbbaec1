"""`SEMModule.solve` as one custom operator, for `torch.compile` and `torch.export`.

The operator takes two JSON strings, so that an exported program needs no Python object. `model`
comes from `ModelDefinition.as_json`, and `call`, the other arguments of `solve`, from `call_text`.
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
    """The structure that a model's JSON describes, and whether the model has bounds."""
    syntax, options, bounds = json.loads(description)
    return structure_of(model_table(ModelSpec(syntax), **options), device), bounds


def _solved(
    cov: Tensor, mean: Tensor | None, start: Tensor | None, model: str, call: str
) -> Tensor:
    """Decode the operator's arguments and run `differentiable_fit`."""
    structure, bounds = _model(model, cov.device)
    estimator, max_iterations, n, select, scale = json.loads(call)
    options = checked_options(structure.table, bounds, estimator, max_iterations=max_iterations)
    return differentiable_fit(structure, cov, mean, n, options, start, select, scale)


def _with_autograd(function: Callable[[], Answer]) -> Answer:
    """Call `function` in a new thread, where autograd is on.

    An operator runs with autograd switched off for its thread, and the solver needs it.
    """
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@torch.library.custom_op("torchsem::solve", mutates_args=())
def solve_operator(
    cov: Tensor, mean: Tensor | None, start: Tensor | None, model: str, call: str, shape: list[int]
) -> Tensor:
    """The estimates for these moments. `shape` is the output's, which only the compiler reads."""
    moments = cov.detach(), None if mean is None else mean.detach()
    return _with_autograd(lambda: _solved(*moments, start, model, call).contiguous().clone())


@torch.library.custom_op("torchsem::solve_backward", mutates_args=())
def _gradients(
    upstream: Tensor, cov: Tensor, mean: Tensor | None, start: Tensor | None, model: str, call: str
) -> list[Tensor]:
    """The gradients with respect to `cov` and any `mean`, given the estimates' as `upstream`.

    Only tensors can be saved from the forward, so this solves the problems again.
    """

    def pulled_back() -> list[Tensor]:
        leaves = [x.detach().requires_grad_() for x in (cov, mean) if x is not None]
        estimates = _solved(leaves[0], None if mean is None else leaves[1], start, model, call)
        return [x.contiguous().clone() for x in torch.autograd.grad(estimates, leaves, upstream)]

    return _with_autograd(pulled_back)


# The fake implementations tell the compiler each output's shape and dtype.
@solve_operator.register_fake
def _(cov: Tensor, mean: Any, start: Any, model: str, call: str, shape: list[int]) -> Tensor:
    return cov.new_empty(shape, dtype=torch.float64)


@_gradients.register_fake
def _(upstream: Tensor, cov: Tensor, mean: Tensor | None, *rest: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in (cov, mean) if x is not None]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.descriptions = inputs[3:5]


def _backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
    cov_gradient, *mean_gradients = _gradients(upstream, *ctx.saved_tensors, *ctx.descriptions)
    return cov_gradient, mean_gradients[0] if mean_gradients else None, None, None, None, None


solve_operator.register_autograd(_backward, setup_context=_save)


def call_text(estimator: str, max_iterations: int, n: Any, select: Any, scale: str) -> str:
    """The arguments of `solve` as JSON, written out because `json.dumps` cannot be compiled."""

    def as_json(value: Any) -> str:
        if isinstance(value, str):
            return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        if isinstance(value, list | tuple):
            return "[" + ",".join([as_json(item) for item in value]) + "]"
        return "null" if value is None else str(value)

    return as_json((estimator, max_iterations, n, select, scale))
