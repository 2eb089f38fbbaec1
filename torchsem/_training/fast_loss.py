"""The loss of an ordinary eager step, with its gradients from the same pass.

It works in float32 where the inputs are no finer and the pass finds that accurate, and otherwise
in float64. Where that is in doubt too, it gives nothing, and `plain_loss` takes over.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsem._linalg.distance.bures import distance
from torchsem._linalg.distance.low_rank import LowRank, ScaledRows, direct_pass
from torchsem._linalg.distance.low_rank_float32 import float32_pass
from torchsem._linalg.matrices import eye_like
from torchsem._linalg.structured.factor_cov import FactorCov
from torchsem._runtime import keeps_float32, working_dtype
from torchsem._state.factor_map import FactorMap
from torchsem._torch_state import has_tangent, is_traced
from torchsem._training.batch_moments import batch_moments, standardised
from torchsem._training.debiased_loss import debiased_loss
from torchsem._training.debiased_pass import debiased_pass
from torchsem._training.momentum import OneGroup
from torchsem._training.plain_loss import distance_from_rows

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
    """A value whose gradients are known. `plain` computes it under autograd, to go further.

    It keeps copies of the inputs for that, so the caller may change the inputs in place. They are
    outputs too, which is how torch connects a saved tensor to the graph.
    """

    @staticmethod
    def forward(ctx: Any, known: tuple[Any, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        value, gradients, ctx.plain = known
        copies = [x.clone() for x in inputs]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*copies, *gradients)
        return value.clone(), *copies

    @staticmethod
    def backward(
        ctx: Any, upstream: Tensor | None, *in_copies: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        if upstream is None:
            return None, *in_copies
        needed, saved = ctx.needs_input_grad[1:], ctx.saved_tensors
        copies, gradients = saved[: len(needed)], saved[len(needed) :]
        if torch.is_grad_enabled():
            value = ctx.plain(*(copies := [x.view_as(x) for x in copies]))
            gradients = torch.autograd.grad(
                value, copies, create_graph=True, materialize_grads=True
            )
        found: list[Tensor | None] = [None]
        for need, gradient, further in zip(needed, gradients, in_copies, strict=True):
            own = gradient * upstream if need else None
            found.append(own if own is None or further is None else own + further)
        return tuple(found)


def fast_loss(
    data: Tensor,
    is_rows: bool,
    parameters: tuple[Tensor, ...],
    factor_map: FactorMap | None,
    dtype: torch.dtype,
    standardize: bool = False,
    debias: bool = False,
    on_rows: Callable[[ScaledRows], None] | None = None,
    momentum: OneGroup | None = None,
) -> Tensor | None:
    """The loss of rows or of their covariance, in `dtype`. The last four arguments are for rows.

    `parameters` are the raw ones of `factor_map`, or without it F and ψ. `on_rows` sees the rows'
    means and norms if the pass succeeds.
    """

    def plain(data: Tensor, *parameters: Tensor) -> Tensor:
        cov = factor_map.forward(parameters, torch.float64).cov if factor_map else parameters
        model = FactorCov(cov[0], eye_like(cov[0].mT), cov[1])
        if not is_rows:
            return distance(data.double(), model.dense())
        batch = batch_moments(data.double(), None, 1, dense=past is not None)
        batch = standardised(batch)[0] if standardize else batch
        if past is not None and batch.cov is not None:
            change = (batch.mean - past.mean) * (1 - past.weight) ** 0.5 * (not standardize)
            own = batch.cov[0] + change.mT * change
            return distance(
                past.cov.double() * (1 - past.weight) + own * past.weight, model.dense()
            )
        if debias:
            return debiased_loss(batch, model, standardize)
        if batch.cov is not None:
            return distance(batch.cov[0], model.dense())
        assert batch.rows is not None
        rows = batch.rows[0]
        image = rows @ model.loadings @ model.loadings.mT + rows * model.diagonal
        return distance_from_rows(rows, image, model.variances().sum())

    with_data, attempts = data.requires_grad and torch.is_grad_enabled(), [_IN_FLOAT64]
    if debias:
        attempts = [(debiased_pass, data.dtype, data.dtype)]
    elif dtype == torch.float32 and keeps_float32(data):
        side = data.shape[1] if momentum else min(data.shape)
        attempts.insert(0, _IN_FLOAT32 if side <= _DIRECT_MAX_SIDE else _MIXED)
    with torch.inference_mode():  # It makes each small operation a fifth cheaper.
        past = momentum.past() if momentum else None
        for one_pass, of_rows, of_model in attempts:
            at = factor_map and factor_map.forward(parameters, of_model)
            cov = at.cov if at else LowRank(*(x.to(of_model) for x in parameters))
            sample = (
                ScaledRows.of(data, standardize, of_rows, past) if is_rows else data.to(of_model)
            )
            if found := one_pass(sample, cov, with_data):
                break
        else:
            return None
        if factor_map and at:  # Half of each parameter's gradient.
            halves = factor_map.half_gradients(at, found.times_common, found.in_diagonal)
        else:
            halves = (found.times_common, found.in_diagonal / 2)
        if on_rows and isinstance(sample, ScaledRows):
            on_rows(sample)
        if momentum and isinstance(sample, ScaledRows):
            momentum.keep(sample)
    # These are new tensors, since autograd cannot save one from inference mode.
    in_data = None if found.in_data is None else found.in_data.clone()
    known = (found.value.to(dtype), (in_data, *(half + half for half in halves)), plain)
    return _Precomputed.apply(known, data, *parameters)[0]
