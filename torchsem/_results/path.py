"""`PathResult`: penalised fits at K strengths of the penalty, and the one that was chosen."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchsem._results.pictures.plots import path_plot
from torchsem._results.result import SEMResult

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class PathResult:
    """What `SEMModule.fit_path` returns.

    Attributes:
        strengths: The penalty's K strengths, from the largest down.
        theta: The penalised estimates, (K, q), ordered as `parameter_names`.
        table: For each strength: the `loss` without the penalty, how many penalised parameters
            are `nonzero`, `df`, `bic` and `converged`. With `cv` also the held-out `cv_loss`, and
            `cv_se`, the standard error of its difference from the least `cv_loss`.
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
    _penalised: Tensor  # (q,), True for the parameters that the penalty applies to
    _standardised: Tensor  # (K, q), the standardised estimates

    def plot(self, axes: Any = None) -> Any:
        """The standardised estimates and the criterion against the strength.

        `axes` is a pair of matplotlib Axes to draw on. Returns the Figure.
        """
        indices = self._penalised.nonzero().flatten().tolist()
        curves = {self.parameter_names[k]: self._standardised[:, k].cpu().numpy() for k in indices}
        return path_plot(self.table, curves, self.best_index, axes)

    def __repr__(self) -> str:
        best = self.table.iloc[self.best_index]
        kept = f"{best.nonzero} of {int(self._penalised.sum())} parameters"
        return f"<PathResult of {len(self.table)} strengths: {best.strength:.3g} keeps {kept}>"
