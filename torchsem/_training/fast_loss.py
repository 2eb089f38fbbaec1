"""The loss of an ordinary eager step, with its gradients from the same pass.

It works in float32 where the inputs are no finer and the pass finds that accurate, and otherwise
in float64. Where that is in doubt too, it gives nothing, and `plain_loss` takes over.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsem._linalg.low_rank import LowRank, Rows, direct_pass
from torchsem._linalg.low_rank_float32 import float32_pass
from torchsem._runtime import working_dtype
from torchsem._torch_state import has_tangent, is_traced
from torchsem._training.batch_moments import batch_moments, standardised
from torchsem._training.factor_map import FactorMap
from torchsem._training.plain_loss import distance_to_low_rank

# Above this side of the eigenproblem, the direct pass is seldom accurate enough in float32.
_DIRECT_MAX_SIDE = 96
# A pass, with the dtypes of the rows and of the model.
_IN_FLOAT32 = (direct_pass, torch.float32, torch.float32)
_MIXED = (float32_pass, torch.float32, torch.float64)
_IN_FLOAT64 = (direct_pass, torch.float64, torch.float64)


def is_ordinary(x: Tensor, *others: Tensor) -> bool:
    """Whether x is one batch in eager mode, and all are differentiated only by a backward pass."""
    has_float64 = not x.is_meta and working_dtype(x.device) == torch.float64
    return not is_traced() and x.ndim == 2 and has_float64 and not has_tangent(x, *others)


class _Precomputed(torch.autograd.Function):
    """A value with the gradient in its first input, and half that in the others.

    `plain` computes the same value under autograd, for a second derivative.
    """

    @staticmethod
    def forward(ctx: Any, known: tuple[Any, ...], *inputs: Tensor) -> Tensor:
        value, ctx.gradients, ctx.plain, dtype = known
        ctx.inputs = inputs
        return value.to(dtype, copy=True)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        if torch.is_grad_enabled():
            # Views keep the inputs apart if one was computed from another.
            inputs = [x.view_as(x) for x in ctx.inputs]
            wanted = [x for x, need in zip(inputs, needed, strict=True) if need]
            value = ctx.plain(*inputs)
            found = iter(
                torch.autograd.grad(
                    value,
                    wanted,
                    upstream.to(value.dtype),
                    create_graph=True,
                    materialize_grads=True,
                )
            )
            return None, *(next(found) if need else None for need in needed)
        twice, (in_data, *halves) = upstream + upstream, ctx.gradients
        each = zip(halves, needed[1:], strict=True)
        in_parameters = [half * twice if need else None for half, need in each]
        return None, in_data * upstream if needed[0] else None, *in_parameters


def fast_loss(
    data: Tensor,
    is_rows: bool,
    standardize: bool,
    parameters: tuple[Tensor, ...],
    factor_map: FactorMap | None,
    dtype: torch.dtype,
    on_rows: Callable[[Rows], None] | None = None,
) -> Tensor | None:
    """d² of rows or of their covariance, in `dtype`.

    `parameters` are the raw ones of `factor_map`, or without it F and ψ. `on_rows` sees the rows'
    means and norms if the pass succeeds.
    """

    def plain(data: Tensor, *parameters: Tensor) -> Tensor:
        common, diagonal = (
            factor_map.forward(parameters, torch.float64).cov if factor_map else parameters
        )
        cov, rows = data.double(), None
        if is_rows:
            batch = batch_moments(cov, None, 1, dense=False)
            cov, rows = (standardised(batch)[0] if standardize else batch).of_group(0)  # type: ignore[assignment]
        return distance_to_low_rank(cov, rows, common, common, diagonal)

    with_data, attempts = data.requires_grad and torch.is_grad_enabled(), [_IN_FLOAT64]
    if dtype == torch.float32 and _is_full_precision(data):
        attempts.insert(0, _IN_FLOAT32 if min(data.shape) <= _DIRECT_MAX_SIDE else _MIXED)
    with torch.inference_mode():  # It makes each small operation a fifth cheaper.
        for one_pass, of_rows, of_model in attempts:
            at = factor_map and factor_map.forward(parameters, of_model)
            cov = at.cov if at else LowRank(*(x.to(of_model) for x in parameters))
            sample = Rows.of(data, standardize, of_rows) if is_rows else data.to(of_model)
            if found := one_pass(sample, cov, with_data):
                break
        else:
            return None
        if factor_map and at:
            gradients = factor_map.half_gradients(at, found)
        else:
            gradients = (found.times_common, found.in_diagonal / 2)
        if on_rows and isinstance(sample, Rows):
            on_rows(sample)
    known = (found.value, (found.in_data, *gradients), plain, dtype)
    return _Precomputed.apply(known, data, *parameters)


def _is_full_precision(x: Tensor) -> bool:
    """The error estimates do not hold if float32 products may use TF32 or bfloat16."""
    backend = torch.backends.cuda if x.is_cuda else torch.backends.mkldnn
    return getattr(getattr(backend, "matmul", None), "fp32_precision", "none") in ("none", "ieee")
