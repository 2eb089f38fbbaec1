"""Factor scores as layers: one that follows the model, and a plain copy that needs no torchsem."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsem._linalg.distance.bures import answer_dtype
from torchsem._module.probabilistic import ProbabilisticModel
from torchsem._module.scores import score_rows
from torchsem._notes import check_choice, listing, warn
from torchsem._runtime import computing, working_dtype
from torchsem._training.features import chosen_groups
from torchsem.errors import DataWarning, OptionError

_LINEAR_METHODS = ("regression", "bartlett")
_NOTABLE_ROUNDING = 1e-3  # In standard deviations of the factor.


class FactorScores(nn.Module):
    """A layer whose output is `model.scores(x)`, with gradients to x and to the model.

    Args:
        model: An `SEMModule`. The layer holds it, so its parameters include θ.
        method: "regression" or "bartlett".

    Examples:
        >>> from torchsem import SEMModule
        >>> network = nn.Sequential(nn.Linear(8, 3), FactorScores(SEMModule("f =~ x1 + x2 + x3")))
        >>> network(torch.ones(5, 8)).shape
        torch.Size([5, 1])
    """

    def __init__(self, model: ProbabilisticModel, method: str = "regression") -> None:
        super().__init__()
        if not isinstance(model, ProbabilisticModel):
            raise OptionError(f"model must be an SEMModule, not {type(model).__name__}.")
        check_choice("method", method, _LINEAR_METHODS)
        self.model, self.method = model, method

    def forward(self, x: Any, group: Any = None, *, cluster: Any = None) -> Any:
        """The scores (..., r) of rows (..., p). A NaN cell counts as missing."""
        is_one_row = isinstance(x, Tensor) and x.ndim == 1
        self.model.check_column_order(x)
        scores = score_rows(
            self.model, x[None] if is_one_row else x, self.method, group, cluster, 0
        )
        return scores[0] if is_one_row else scores

    def extra_repr(self) -> str:
        return f"method={self.method!r}"


def linear_encoder(model: ProbabilisticModel, method: str, group: Any) -> nn.Linear:
    """The scores of complete rows are an affine function, which this reads off `score_rows`."""
    table, device = model.structure.table, model.structure.device
    check_choice("method", method, _LINEAR_METHODS)
    if table.ordered or table.between:
        what = "ordered items" if table.ordered else "two levels"
        raise OptionError(
            f"With {what}, a row's scores are not a linear function of it. Use FactorScores."
        )
    place = chosen_groups(None, group, table.groups, None, device)
    if not isinstance(place, int):
        raise OptionError("An encoder serves one group, so group= must be one label.")
    count, width = len(table.named_factors), len(table.columns)
    with computing(width, device), torch.enable_grad():
        # Each factor gets a row of its own, so that one backward pass gives all their weights.
        rows = torch.zeros(count, width, dtype=working_dtype(device), device=device)
        labels = [table.groups[place]] * count if table.groups else None
        model.check_column_order(rows)
        bias = score_rows(model, rows.requires_grad_(), method, labels, None, 0).diagonal()
        (weight,) = torch.autograd.grad(bias.sum(), rows)
    if blank := [name for name, x in zip(table.named_factors, bias, strict=True) if x.isnan()]:
        raise OptionError(f"{listing(blank)} has no {method} scores, so there is no encoder.")
    dtype = answer_dtype(model.raw_uniqueness)
    with computing(width, device):
        layer = nn.utils.skip_init(nn.Linear, width, count, device=device, dtype=dtype)
        layer.weight.copy_(weight)
        layer.bias.copy_(bias)
        _warn_of_rounding(model, place, weight, dtype)
    return layer


def _warn_of_rounding(
    model: ProbabilisticModel, group: int, weight: Tensor, dtype: torch.dtype
) -> None:
    """A linear layer subtracts the means after its product, so large means cost digits."""
    table, m = model.structure.table, model.matrices()
    center, scale = model.units(group)
    means = center + scale * m.means[group] if table.means else center
    columns = [table.observed.index(name) for name in table.columns]
    factors = [table.factors.index(name) for name in table.named_factors]
    rounding = torch.finfo(dtype).eps * (weight.abs() @ means[columns].abs())
    if (rounding > _NOTABLE_ROUNDING * m.factor_cov[group].diagonal()[factors].sqrt()).any():
        warn(
            f"The data lie so far from 0 that a linear layer in {dtype} rounds the scores by about "
            f"{float(rounding.max()):.1g}. Centre the data before the fit.",
            DataWarning,
        )
