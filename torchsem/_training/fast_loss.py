"""The loss of an ordinary eager step, with its gradients from the same pass and without autograd.

The loss is the squared Bures-Wasserstein distance between the covariance of one group's rows and
Σ = FFᵀ + diag(ψ). A "pass" is a function such as `direct_pass`, which returns the value and the
gradients, or None if it doubts their accuracy. `fast_loss` tries float32 if the inputs are no
finer, and then float64. If both are in doubt it returns None, and the caller uses `plain_loss`.
With `debias` there is only one attempt, in the data's dtype.

A name `in_x` means the gradient with respect to x.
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

# If the matrix to eigendecompose has more rows, `direct_pass` is seldom accurate in float32.
_DIRECT_MAX_SIDE = 96
# A pass, with the dtypes of the rows and of the model.
_IN_FLOAT32 = (direct_pass, torch.float32, torch.float32)
_MIXED = (float32_pass, torch.float32, torch.float64)
_IN_FLOAT64 = (direct_pass, torch.float64, torch.float64)


def is_ordinary(x: Tensor, *others: Tensor) -> bool:
    """Whether x is one batch in eager mode, and all are differentiated only by a backward pass.

    x must also be on a device that has float64, and not on the meta device.
    """
    has_float64 = not x.is_meta and working_dtype(x.device) == torch.float64
    return not is_traced() and x.ndim == 2 and has_float64 and not has_tangent(x, *others)


class _Precomputed(torch.autograd.Function):
    """Attaches precomputed gradients to a value.

    `known` holds the value, its gradient in each input, and a function `plain` that recomputes the
    value under autograd. That function runs only when higher derivatives are asked for.

    Copies of the inputs are kept for it, so the caller may change the inputs in place. The copies
    are outputs too, which is how torch connects a saved tensor to the graph.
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
        needed = ctx.needs_input_grad[1:]
        saved = ctx.saved_tensors
        copies, gradients = saved[: len(needed)], saved[len(needed) :]
        if torch.is_grad_enabled():
            value = ctx.plain(*(copies := [x.view_as(x) for x in copies]))
            gradients = torch.autograd.grad(
                value, copies, create_graph=True, materialize_grads=True
            )
        in_inputs: list[Tensor | None] = [None]
        for is_needed, gradient, through_copy in zip(needed, gradients, in_copies, strict=True):
            through_value = gradient * upstream if is_needed else None
            in_inputs.append(
                through_value
                if through_value is None or through_copy is None
                else through_value + through_copy
            )
        return tuple(in_inputs)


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
    """The loss in `dtype`, or None if no pass was accurate enough.

    Args:
        data: The rows, (n, p), if `is_rows`, and otherwise their covariance, (p, p).
        parameters: The raw Parameters that `factor_map` takes, or without one, F and ψ.
        standardize, debias: As in `BWLoss`. These and the next two apply only to rows.
        on_rows: Called with the scaled rows if a pass succeeds, to read their means and norms.
        momentum: The running moments to blend with, which are updated if a pass succeeds.
    """

    def plain(data: Tensor, *parameters: Tensor) -> Tensor:
        """The same loss by autograd in float64, for higher derivatives."""
        cov = factor_map.forward(parameters, torch.float64).cov if factor_map else parameters
        model = FactorCov(cov[0], eye_like(cov[0].mT), cov[1])
        if not is_rows:
            return distance(data.double(), model.dense())
        batch = batch_moments(data.double(), None, 1, dense=past is not None)
        batch = standardised(batch)[0] if standardize else batch
        if past is not None and batch.cov is not None:
            # `past.weight` is the new batch's weight in the blend.
            mean_shift = (batch.mean - past.mean) * (1 - past.weight) ** 0.5 * (not standardize)
            batch_cov = batch.cov[0] + mean_shift.mT * mean_shift
            return distance(
                past.cov.double() * (1 - past.weight) + batch_cov * past.weight, model.dense()
            )
        if debias:
            return debiased_loss(batch, model, standardize)
        if batch.cov is not None:
            return distance(batch.cov[0], model.dense())
        assert batch.rows is not None
        rows = batch.rows[0]
        image = rows @ model.loadings @ model.loadings.mT + rows * model.diagonal
        return distance_from_rows(rows, image, model.variances().sum())

    with_data = data.requires_grad and torch.is_grad_enabled()
    attempts = [_IN_FLOAT64]
    if debias:
        attempts = [(debiased_pass, data.dtype, data.dtype)]
    elif dtype == torch.float32 and keeps_float32(data):
        matrix_size = data.shape[1] if momentum else min(data.shape)
        attempts.insert(0, _IN_FLOAT32 if matrix_size <= _DIRECT_MAX_SIDE else _MIXED)
    with torch.inference_mode():  # It makes each small operation a fifth cheaper.
        past = momentum.past() if momentum else None
        for one_pass, rows_dtype, model_dtype in attempts:
            intermediates = factor_map and factor_map.forward(parameters, model_dtype)
            cov = (
                intermediates.cov
                if intermediates
                else LowRank(*(x.to(model_dtype) for x in parameters))
            )
            sample = (
                ScaledRows.of(data, standardize, rows_dtype, past)
                if is_rows
                else data.to(model_dtype)
            )
            if result := one_pass(sample, cov, with_data):
                break
        else:
            return None
        # A pass gives half the gradient in F. Doubling the halves at the end also makes the copies
        # that autograd needs.
        if factor_map and intermediates:
            half_gradients = factor_map.half_gradients(
                intermediates, result.times_common, result.in_diagonal
            )
        else:
            half_gradients = (result.times_common, result.in_diagonal / 2)
        if on_rows and isinstance(sample, ScaledRows):
            on_rows(sample)
        if momentum and isinstance(sample, ScaledRows):
            momentum.keep(sample)
    # These are new tensors, since autograd cannot save one from inference mode.
    in_data = None if result.in_data is None else result.in_data.clone()
    known = (result.value.to(dtype), (in_data, *(half + half for half in half_gradients)), plain)
    return _Precomputed.apply(known, data, *parameters)[0]
