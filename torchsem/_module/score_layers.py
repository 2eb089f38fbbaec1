"""Factor scores as layers: one that follows the model, and a plain copy that needs no torchsem."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsem._module.scores import score_rows
from torchsem._notes import check_choice, listing, warn
from torchsem._observation import capabilities
from torchsem._options import LinearScoreMethod, choices
from torchsem._runtime import computing, working_dtype
from torchsem._state.module import ModelParts, ModelState
from torchsem._training.features import chosen_groups
from torchsem.errors import DataWarning, OptionError

# A rounding error above this many standard deviations of the factor deserves a warning.
_NOTABLE_ROUNDING = 1e-3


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

    def __init__(self, model: ModelState, method: LinearScoreMethod = "regression") -> None:
        super().__init__()
        if not isinstance(model, ModelState):
            raise OptionError(f"model must be an SEMModule, not {type(model).__name__}.")
        check_choice("method", method, choices(LinearScoreMethod))
        self.model = model
        self.method = method

    def forward(self, x: Any, group: Any = None, *, cluster: Any = None) -> Any:
        """The scores (..., r) of rows (..., p). A NaN cell counts as missing."""
        is_one_row = isinstance(x, Tensor) and x.ndim == 1
        model = ModelParts(self.model)
        model.coding.check_column_order(x)
        scores = score_rows(model, x[None] if is_one_row else x, self.method, group, cluster, 0)
        return scores[0] if is_one_row else scores

    def extra_repr(self) -> str:
        return f"method={self.method!r}"


def linear_encoder(model: ModelParts, method: str, group: Any) -> nn.Linear:
    """An `nn.Linear` that gives one group's factor scores for complete rows.

    Those scores are affine in the row. So the bias is the value of `score_rows` at zero, and the
    weight is its gradient.
    """
    table = model.structure.table
    device = model.structure.device
    check_choice("method", method, choices(LinearScoreMethod))
    model.observation.require(capabilities.ENCODER)
    group_index = chosen_groups(None, group, table.groups, None, device)
    if not isinstance(group_index, int):
        raise OptionError("An encoder serves one group, so group= must be one label.")
    factor_count = len(model.observation.scored_factors)
    column_count = len(table.columns)
    with computing(column_count, device), torch.enable_grad():
        # Each factor gets a row of its own, so that one backward pass gives all their weights.
        rows = torch.zeros(factor_count, column_count, dtype=working_dtype(device), device=device)
        labels = [table.groups[group_index]] * factor_count if table.groups else None
        model.coding.check_column_order(rows)
        bias = score_rows(model, rows.requires_grad_(), method, labels, None, 0).diagonal()
        (weight,) = torch.autograd.grad(bias.sum(), rows)
    if unscored := [
        name
        for name, score in zip(model.observation.scored_factors, bias, strict=True)
        if score.isnan()
    ]:
        raise OptionError(f"{listing(unscored)} has no {method} scores, so there is no encoder.")
    dtype = model.store.answer_dtype
    with computing(column_count, device):
        layer = nn.utils.skip_init(
            nn.Linear, column_count, factor_count, device=device, dtype=dtype
        )
        layer.weight.copy_(weight)
        layer.bias.copy_(bias)
        _warn_of_rounding(model, group_index, weight, dtype)
    return layer


def _warn_of_rounding(model: ModelParts, group: int, weight: Tensor, dtype: torch.dtype) -> None:
    """Warn if a linear layer with this `weight` would lose notable accuracy in `dtype`.

    The layer subtracts the means after its product, so large means cost digits.
    """
    table = model.structure.table
    matrices = model.store.matrices()
    center, scale = model.coding.units(group)
    means = center + scale * matrices.means[group] if table.means else center
    columns = [table.observed.index(name) for name in table.columns]
    factors = [table.factors.index(name) for name in model.observation.scored_factors]
    rounding = torch.finfo(dtype).eps * (weight.abs() @ means[columns].abs())
    if (rounding > _NOTABLE_ROUNDING * matrices.factor_cov[group].diagonal()[factors].sqrt()).any():
        warn(
            f"The data lie so far from 0 that a linear layer in {dtype} rounds the scores by about "
            f"{float(rounding.max()):.1g}. Centre the data before the fit.",
            DataWarning,
            "encoder_rounding",
            dtype=str(dtype),
            rounding_error=float(rounding.max()),
        )
