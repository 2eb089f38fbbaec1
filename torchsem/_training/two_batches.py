"""`bw_squared_rows`: the squared Bures-Wasserstein distance between two batches of rows.

This file checks, masks and pools the rows. `rows_distance` computes the distance, and
`split_halves_loss` its debiased form. A name `in_x` means the gradient with respect to x.
"""

from typing import Any

import torch
from torch import Tensor

from torchsem._data.masks import check_marked_count, read_mask
from torchsem._linalg.distance.between_rows import rows_distance, undefined_beyond
from torchsem._linalg.distance.bures import answer_dtype, batch_first
from torchsem._notes import check_choice
from torchsem._runtime import float64_device, full_precision, has_peers
from torchsem._torch_state import is_readable, own_saved_tensors
from torchsem._training.debiased_loss import LEAST_ROWS
from torchsem._training.pooling import gather_rows
from torchsem._training.split_halves import split_halves_loss
from torchsem.errors import DataError


def bw_squared_rows(
    x: Tensor,
    y: Tensor,
    *,
    means: bool = True,
    x_mask: Any = None,
    y_mask: Any = None,
    debias: bool = False,
    distributed: bool = False,
    process_group: Any = None,
) -> Tensor:
    """The squared distance between two batches of rows, each taken as a normal distribution.

        bw_squared(cov(x), cov(y)) + ‖mean(x) − mean(y)‖²

    The covariances have divisor n, and are never formed. This is the squared 2-Wasserstein or
    Fréchet distance, as in FID. It is twice differentiable in both batches, and works under
    `torch.func`, `torch.compile`, `torch.export` and autocast.

    Args:
        x, y: Rows, (..., n, p) and (..., m, p). Leading dimensions are separate batches, and
            broadcast.
        means: Whether the difference of the means counts.
        x_mask, y_mask: Booleans, or 0 and 1, with the batch's shape without its last dimension.
            All the marked rows form one sample. The others may hold anything, NaN included, and
            get a zero gradient.
        debias: Give a training loss whose expectation is least, and 0, when the two distributions
            are equal, however small the batches. It can be negative, and its size depends on the
            batch size. It needs four rows in each batch, in random order.
        distributed: Use the rows of all processes together, once `torch.distributed` is
            initialised. Every process must make the call. As with `BWLoss`, DDP then gives the
            gradient of the pooled distance.
        process_group: The processes to pool. Giving one implies `distributed`.

    Returns:
        The distances, (...), in the promoted dtype and float32 at least. A pair of batches with a
        non-finite value gives NaN.

    Raises:
        DataError: A shape is wrong, or a batch or mask has too few rows. Under `vmap` and in a
            compiled or exported graph, a mask with too few rows gives NaN.

    Examples:
        >>> x = torch.tensor([[1.0, 0.0], [-1.0, 0.0]])
        >>> bw_squared_rows(x, 3 * x + 1)  # (3 − 1)² from the spread, and 1² + 1² from the means
        tensor(6.)
    """
    check_choice("means", means, (True, False))
    check_choice("debias", debias, (True, False))
    check_choice("distributed", distributed, (True, False))
    x, y = _as_rows(x, "x"), _as_rows(y, "y")
    if x_mask is not None:
        x_mask = read_mask(x_mask, x.shape[:-1], x.device, "x_mask").flatten()
        x = x.flatten(0, -2)
    if y_mask is not None:
        y_mask = read_mask(y_mask, y.shape[:-1], y.device, "y_mask").flatten()
        y = y.flatten(0, -2)
    _check_pair(x, y)
    is_pooled = (distributed or process_group is not None) and has_peers()
    if not is_pooled and any(
        mask is not None and not is_readable(mask) for mask in (x_mask, y_mask)
    ):
        return _with_hidden_masks(x, y, x_mask, y_mask, means, debias)

    x, y = _marked(x, x_mask), _marked(y, y_mask)
    if is_pooled:
        x, y = gather_rows(process_group, x), gather_rows(process_group, y)
    _check_row_count(x, "x", x_mask is not None, debias)
    _check_row_count(y, "y", y_mask is not None, debias)
    return _distance(x, y, means, debias)


def _distance(x: Tensor, y: Tensor, means: bool, debias: bool) -> Tensor:
    """The distance between checked rows, computed on a device that has float64."""
    if (device := float64_device(x.device)) != x.device and not x.is_meta:
        return _distance(x.to(device), y.to(device), means, debias).to(x.device)
    with full_precision(x.device):
        if debias:
            return split_halves_loss(x, y, means)
        return rows_distance(*_with_same_leading_shape(x, y), means)


def _marked(rows: Tensor, mask: Tensor | None) -> Tensor:
    return rows if mask is None else rows[mask]


def _with_same_leading_shape(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    if x.shape[:-2] == y.shape[:-2]:
        return x, y
    leading = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    return x.expand(*leading, -1, -1), y.expand(*leading, -1, -1)


# The checks.


def _as_rows(rows: Any, argument: str) -> Tensor:
    if not isinstance(rows, Tensor) or rows.is_complex():
        kind = rows.dtype if isinstance(rows, Tensor) else type(rows).__name__
        raise DataError(f"{argument} must be a real tensor, not {kind}.")
    if rows.ndim < 2 or rows.shape[-1] == 0:
        raise DataError(f"{argument} must have shape (..., rows, p), not {tuple(rows.shape)}.")
    return rows if rows.is_floating_point() else rows.to(answer_dtype(rows))


def _check_pair(x: Tensor, y: Tensor) -> None:
    if x.shape[-1] != y.shape[-1]:
        raise DataError(f"x has {x.shape[-1]} features and y has {y.shape[-1]}; they must agree.")
    if x.device != y.device:
        raise DataError(f"x is on {x.device} and y is on {y.device}.")
    sizes = zip(x.shape[:-2][::-1], y.shape[:-2][::-1], strict=False)
    if any(x_size != y_size and x_size != 1 and y_size != 1 for x_size, y_size in sizes):
        raise DataError(
            f"The leading dimensions of x, {tuple(x.shape[:-2])}, and of y, "
            f"{tuple(y.shape[:-2])}, do not broadcast."
        )


def _least_rows(debias: bool) -> int:
    return LEAST_ROWS if debias else 2


def _check_row_count(rows: Tensor, argument: str, is_masked: bool, debias: bool) -> None:
    count, least = rows.shape[-2], _least_rows(debias)
    if is_masked:
        check_marked_count(count, least, f"{argument}_mask")
    if count < least:
        subject = "debias=True" if debias else "A covariance"
        raise DataError(f"{subject} needs {least} rows, and {argument} has {count}.")


# Masks whose values a trace or `vmap` hides. The number of rows then cannot shape any tensor, so
# one operator selects the rows and gives the value with its gradients.


def _with_hidden_masks(
    x: Tensor, y: Tensor, x_mask: Tensor | None, y_mask: Tensor | None, means: bool, debias: bool
) -> Tensor:
    """The distance under masks whose values cannot be read.

    The result is a first-order Taylor expansion about the detached rows, so the value and the
    gradient are exact. A second derivative is NaN.
    """
    x_mask = x.new_ones(x.shape[-2], dtype=torch.bool) if x_mask is None else x_mask
    y_mask = y.new_ones(y.shape[-2], dtype=torch.bool) if y_mask is None else y_mask
    x, y = x.where(x_mask.unsqueeze(-1), 0), y.where(y_mask.unsqueeze(-1), 0)
    x, y = _with_same_leading_shape(x, y)
    value, in_x, in_y = _masked_pass(x.detach(), y.detach(), x_mask, y_mask, means, debias)
    change = (in_x * (x - x.detach())).sum((-2, -1)) + (in_y * (y - y.detach())).sum((-2, -1))
    return value + change + undefined_beyond(1, change)


@torch.library.custom_op("torchsem::masked_rows_distance", mutates_args=())
def _masked_pass(
    x: Tensor, y: Tensor, x_mask: Tensor, y_mask: Tensor, means: bool, debias: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The distance between the marked rows, and its gradients in `x` and `y`."""
    value, in_x, in_y = _blank_pass(x, y)
    if min(int(x_mask.sum()), int(y_mask.sum())) < _least_rows(debias):
        return value.fill_(torch.nan), in_x.fill_(torch.nan), in_y.fill_(torch.nan)
    # Autograd is off inside an operator, and leaving inference mode turns it on again.
    with torch.inference_mode(False), torch.enable_grad(), own_saved_tensors():
        x_rows, y_rows = x[..., x_mask, :].requires_grad_(), y[..., y_mask, :].requires_grad_()
        distances = _distance(x_rows, y_rows, means, debias)
        in_x_rows, in_y_rows = torch.autograd.grad(distances.sum(), (x_rows, y_rows))
    in_x.zero_()[..., x_mask, :] = in_x_rows
    in_y.zero_()[..., y_mask, :] = in_y_rows
    return value.copy_(distances.detach()), in_x, in_y


@_masked_pass.register_fake
def _blank_pass(x: Tensor, y: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    """Uninitialised tensors with the shapes and dtypes of `_masked_pass`'s results."""
    value = x.new_empty(x.shape[:-2], dtype=answer_dtype(x, y))
    return value, x.new_empty(x.shape), y.new_empty(y.shape)


@_masked_pass.register_vmap
def _(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> Any:
    """The `vmap` rule of `_masked_pass`: one call for each batch element."""
    tensors = batch_first(info, in_dims, *arguments[:4])
    options = arguments[4:]
    passes = [_masked_pass(*element, *options) for element in zip(*tensors, strict=True)]
    return tuple(torch.stack(parts) for parts in zip(*passes, strict=True)), (0, 0, 0)
