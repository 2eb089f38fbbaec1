"""`PathResult`: penalised fits, and the one that was chosen."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsem._notes import Note
from torchsem._results.pictures.plots import path_plot
from torchsem._results.result import SEMResult
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class SelectedResult(SEMResult):
    """The fit of a smaller model, whose θ is laid out as the whole model's, with zeros."""

    _all_names: tuple[str, ...] = ()
    _kept: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.bool))

    @staticmethod
    def of(
        result: SEMResult, note: Note, has_theory: bool, names: tuple[str, ...], kept: Tensor
    ) -> "SelectedResult":
        own = {each.name: getattr(result, each.name) for each in fields(result)}
        own |= {"remarks": (note, *result.remarks), "has_theory": has_theory}
        return SelectedResult(**own, _all_names=names, _kept=kept)

    def _spread(self, values: Tensor) -> Tensor:
        whole = values.new_zeros(*values.shape[:-1], len(self._kept))
        whole[..., self._kept] = values
        return whole

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._all_names

    @property
    def theta(self) -> Tensor:
        return self._spread(super().theta)

    def _by_parameter(self, tensor: Tensor) -> Tensor:
        return self._spread(super()._by_parameter(tensor))

    def _require_theory(self, what: str) -> None:
        if not self.has_theory:
            raise OptionError(f"Shrunk estimates have no {what}.")


@dataclass(frozen=True, eq=False, repr=False)
class PathResult:
    """What `SEMModule.fit_path` returns.

    Attributes:
        strengths: (K,), from the largest down.
        theta: The penalised estimates, (K, q), ordered as `parameter_names`.
        table: For each strength: the `loss` without the penalty, how many penalised parameters
            are `nonzero`, `df`, `bic` and `converged`. With `cv` also the held-out `cv_loss`, and
            `cv_se`, the standard error of its difference from the least.
        best: The chosen model as an `SEMResult`. Its `theta` has the same order, and exact zeros.
            **Its standard errors and tests are not valid**, since the same data chose the model.
        best_index: The chosen row of `theta` and of `table`.
    """

    strengths: Tensor
    theta: Tensor
    parameter_names: tuple[str, ...]
    table: "DataFrame"
    best: SEMResult
    best_index: int
    _penalised: Tensor
    _standardised: Tensor

    def plot(self, axes: Any = None) -> Any:
        """The standardised estimates and the criterion against the strength.

        `axes` is a pair of matplotlib Axes to draw on. Returns the Figure.
        """
        places = self._penalised.nonzero().flatten().tolist()
        curves = {self.parameter_names[k]: self._standardised[:, k].cpu().numpy() for k in places}
        return path_plot(self.table, curves, self.best_index, axes)

    def __repr__(self) -> str:
        best = self.table.iloc[self.best_index]
        kept = f"{best.nonzero} of {int(self._penalised.sum())} parameters"
        return f"<PathResult of {len(self.table)} strengths: {best.strength:.3g} keeps {kept}>"
