"""Gradients and Jacobians by automatic differentiation, whatever the caller's gradient mode.

The Jacobians are of functions on a batch of B points with q coordinates each. Each batch element's
output must depend on its own input only, so that one pass differentiates them all.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_NUMBERS_PER_CHUNK = 2**21  # About how many numbers `vmap` may hold at once, to bound its memory.


@torch.inference_mode(False)
@torch.no_grad()
def autodiff_jacobian(function: Callable[[Tensor], Tensor], x: Tensor, cost: int = 1) -> Tensor:
    """The Jacobian at `x`, (B, K, q), of a function from (B, q) to (B, K).

    Reverse mode is used, so the time grows with K. `cost` is about how many numbers the evaluation
    of one batch element holds; it sets how many of the K rows are computed at once.
    """
    value, pull_back = torch.func.vjp(function, x.clone())[:2]
    if not value.shape[1]:
        return x.new_zeros(len(x), 0, x.shape[1])
    return _along_axes(pull_back, value, cost)


def _along_axes(linear: Callable[[Tensor], tuple[Tensor, ...]], like: Tensor, cost: int) -> Tensor:
    """Apply a linear map of (B, K) vectors to each of the K unit vectors, giving (B, K, ...).

    `like` is any input of the map, and supplies the shape, dtype and device.
    """
    axes = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    axes = axes.unsqueeze(1).expand(-1, len(like), -1)
    chunk = max(1, _NUMBERS_PER_CHUNK // (len(like) * cost))
    # With out_dims=1, vmap fails on the derivative of a constant.
    return torch.func.vmap(linear, chunk_size=chunk)(axes)[0].movedim(0, 1)


def autodiff_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient at `x` of a scalar function, even under `no_grad` or `inference_mode`."""
    return gradient_of(function, x)[1]


@torch.inference_mode(False)
@torch.no_grad()
def forward_jacobian(function: Callable[[Tensor], Tensor], x: Tensor, cost: int) -> Tensor:
    """The derivatives in each coordinate, (B, q, ...), of a function from (B, q) to (B, ...).

    The number of passes is q however many outputs there are, as in forward mode. `cost` is as in
    `autodiff_jacobian`.
    """
    value, pull_back = torch.func.vjp(function, x.clone())[:2]
    # The pullback is linear, and its own pullback is the Jacobian-vector product.
    push_forward = torch.func.vjp(lambda upstream: pull_back(upstream)[0], torch.zeros_like(value))[
        1
    ]
    return _along_axes(push_forward, x, cost)


def gradient_of(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A scalar function's value at `x` and its gradient, whatever the gradient mode."""
    with torch.inference_mode(False), torch.enable_grad():
        tracked = x.detach().clone().requires_grad_()
        value = function(tracked)
        return value.detach(), torch.autograd.grad(value, tracked)[0]


def rows_of_jacobian(outputs: Tensor, inputs: Tensor, cost: int) -> Tensor:
    """The Jacobian, (K, ...), of K `outputs` that autograd has traced from `inputs`, (...).

    Unlike `autodiff_jacobian`, this lets the function branch on its values. `cost` is as there.
    """
    if not (len(outputs) and outputs.requires_grad):
        return inputs.new_zeros(len(outputs), *inputs.shape)

    def pull_back(upstream: Tensor) -> Tensor:
        (gradient,) = torch.autograd.grad(outputs, inputs, upstream, True, allow_unused=True)
        return torch.zeros_like(inputs) if gradient is None else gradient

    axes = torch.ones_like(outputs).diag()
    return torch.func.vmap(pull_back, chunk_size=max(1, _NUMBERS_PER_CHUNK // cost))(axes)


def columns_of_jacobian(outputs: Tensor, inputs: Tensor, wanted: Tensor, cost: int) -> Tensor:
    """The derivatives of many traced `outputs`, (...), in the `wanted` inputs: (wanted, ...).

    It takes one pass for each of those inputs. Gradients must be enabled.
    """
    # The gradient of Σ uᵢyᵢ is linear in u, and its derivative in uᵢ is the gradient of yᵢ.
    multipliers = torch.ones_like(outputs, requires_grad=True)
    (gradient,) = torch.autograd.grad(outputs, inputs, multipliers, create_graph=True)
    return rows_of_jacobian(gradient[wanted], multipliers, cost)


def jacobian_of(function: Callable[[Tensor], Tensor], x: Tensor, cost: int) -> Tensor:
    """`rows_of_jacobian` for a function of `x` that gives K values.

    It does without `torch.func.vjp`, whose first call takes two seconds to import the compiler.
    """
    with torch.inference_mode(False), torch.enable_grad():
        tracked = x.detach().clone().requires_grad_()
        return rows_of_jacobian(function(tracked), tracked, cost)


def hessian_of(function: Callable[[Tensor], Tensor], x: Tensor, cost: int = 1) -> Tensor:
    """A scalar function's Hessian at `x`, (q, q). `cost` is as in `autodiff_jacobian`."""
    with torch.inference_mode(False), torch.enable_grad():
        tracked = x.detach().clone().requires_grad_()
        (gradient,) = torch.autograd.grad(function(tracked), tracked, create_graph=True)
        return rows_of_jacobian(gradient, tracked, max(cost, len(x)))
