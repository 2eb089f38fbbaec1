"""A loss between two batches whose expectation is least when their distributions are equal.

Let d² be the squared Bures-Wasserstein distance between two batches' covariances. Between small
batches, it is smallest if one of them has too little variance, since two samples of one
distribution still differ. So cut the batches X and Y into halves, and subtract what chance gives:

    ½ [d²(X₁, Y₂) + d²(X₂, Y₁) − d²(X₁, X₂) − d²(Y₁, Y₂)]

This is an energy distance between batches (Salimans, Zhang, Radford and Metaxas 2018). It never
compares X₁ with Y₁, so it holds too when row i of both batches comes from the same input.
"""

import torch
from torch import Tensor

from torchsem._linalg.distance.between_rows import rows_distance
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._runtime import working_dtype


def split_halves_loss(x: Tensor, y: Tensor, means: bool) -> Tensor:
    """The loss of batches (..., n, p) and (..., m, p), each of at least four rows.

    Chance cancels only if all four halves have the same size. If the batches' sizes are odd or
    differ, the loss is the mean over windows of one even size, which together cover every row.
    With `means`, an unbiased estimate of the squared difference of the means is added.
    """
    dtype = answer_dtype(x, y)
    window_size = 2 * (torch.sym_min(x.shape[-2], y.shape[-2]) // 2)
    window_count = (torch.sym_max(x.shape[-2], y.shape[-2]) + window_size - 1) // window_size
    x, y = torch.broadcast_tensors(
        _windows(x, window_size, window_count), _windows(y, window_size, window_count)
    )
    x_first, x_second = x.unflatten(-2, (2, -1)).unbind(-3)
    y_first, y_second = y.unflatten(-2, (2, -1)).unbind(-3)
    distances = rows_distance(
        torch.stack([x_first, x_second, x_first, y_first]),
        torch.stack([y_second, y_first, x_second, y_second]),
        means=False,
    )
    loss = (distances[0] + distances[1] - distances[2] - distances[3]) / 2
    if means:
        loss = loss + _unbiased_squared_shift(x, y)
    return loss.mean(-1).to(dtype)


def _windows(rows: Tensor, size: int, count: int) -> Tensor:
    """Cut (..., n, p) into `count` evenly spaced runs of `size` rows, (..., count, size, p).

    The runs may overlap, and reach from the first row to the last.
    """
    steps = torch.arange(count, device=rows.device)
    starts = steps * (rows.shape[-2] - size) // torch.sym_max(count - 1, 1)
    indices = starts.unsqueeze(1) + torch.arange(size, device=rows.device)
    return rows[..., indices, :]


def _unbiased_squared_shift(x: Tensor, y: Tensor) -> Tensor:
    """Estimate ‖E x − E y‖² without bias: the squared mean of x − y, less that mean's variance."""
    dtype = working_dtype(x.device)
    differences = x.to(dtype) - y.to(dtype)
    shift = differences.mean(-2)
    size = differences.shape[-2]
    scatter = (differences - shift.unsqueeze(-2)).square().sum((-2, -1))
    return shift.square().sum(-1) - scatter / (size * (size - 1))
