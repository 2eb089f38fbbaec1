"""`compare_solvers`: a check that two ways of fitting a model give the same estimates.

One minimises d²(S, Σ), the squared Bures-Wasserstein (BW) distance between the sample and the
implied covariance. The other, matrix decomposition SEM (MDSEM), minimises ‖X − ZΞᵀ‖² / n. X is the
n centred rows, Z their common and unique scores with ZᵀZ = nI, and Ξ the model's block matrix, for
which ΞΞᵀ = Σ. At the best Z the two losses are equal; see docs/method.md.
"""

import math
import time
from typing import TYPE_CHECKING, Any

from torchsem._fitting.decomposition import centred_rows, score_matrix
from torchsem._linalg.distance.bures import bw_squared
from torchsem._module.sem import SEMModule
from torchsem._notes import held_warnings
from torchsem._results.pictures.plots import convergence_plot
from torchsem._results.result import SEMResult, record_of
from torchsem._results.tables import frame
from torchsem._spec.model_spec import ModelSpec
from torchsem._structure.bounds.square_roots import block_matrix

if TYPE_CHECKING:
    from pandas import DataFrame


def _has_score_matrix(result: SEMResult) -> bool:
    """Whether Z exists, which takes more rows than variables and factors together."""
    structure = record_of(result).fitted.structure
    return result.n > structure.p + structure.r


def _equivalence_gap(result: SEMResult) -> float:
    """The absolute difference between ‖X − ZΞᵀ‖² / n at the best Z and d²(S, Σ)."""
    fit = record_of(result).of_moments()
    if not _has_score_matrix(result):
        return math.nan
    centred = centred_rows(fit.sample)
    scores = score_matrix(fit, seed=0)
    block = block_matrix(fit.structure, fit.matrices)[0, 0]
    decomposition = (centred - scores @ block.mT).square().sum() / result.n
    return float((decomposition - bw_squared(fit.sample.moments.cov, fit.implied.cov)).abs())


def compare_solvers(
    spec: str | ModelSpec,
    data: Any,
    *,
    standardize: bool = False,
    plot: Any = False,
    **options: Any,
) -> "DataFrame":
    """Fit by direct BW and by both forms of alternating MDSEM, and tabulate how they differ.

    Args:
        plot: True draws loss against iterations and time on a new pyplot figure. A pair of
            matplotlib Axes draws it there.
        options: Further arguments of `SEMModule`.

    Returns:
        A row for each solver: `loss`, `converged`, `iterations`, `seconds`,
        `max_parameter_difference` from L-BFGS, and `equivalence_gap`, the distance of
        min over Z of ‖X − ZΞᵀ‖² / n from d²(S, Σ) at that solver's estimates. Z needs more
        rows than variables and factors; with fewer, its route is left out and the gap is NaN.
    """
    model = SEMModule(spec, **options)
    with held_warnings():  # An untimed fit pays for imports. The timed one repeats its warnings.
        warm_up = model.fit(data, standardize=standardize, se=None)
    routes: dict[str, dict[str, Any]] = {
        "lbfgs": {},
        "alternating": {"solver": "alternating"},
        "alternating_scores": {"solver": "alternating", "scores": True},
    }
    if not _has_score_matrix(warm_up):
        del routes["alternating_scores"]
    results = {}
    seconds = []
    for name, route in routes.items():
        started = time.perf_counter()
        results[name] = model.fit(data, standardize=standardize, se=None, **route)
        seconds.append(time.perf_counter() - started)
    if plot is not False:
        histories = {name: result.history for name, result in results.items()}
        convergence_plot(histories, None if plot is True else plot)
    fits = list(results.values())
    direct_theta = results["lbfgs"].theta
    return frame(
        {
            "solver": list(results),
            **{
                name: [getattr(fit, name) for fit in fits]
                for name in ("loss", "converged", "iterations")
            },
            "seconds": seconds,
            "max_parameter_difference": [
                float((fit.theta - direct_theta).abs().max()) for fit in fits
            ],
            "equivalence_gap": [_equivalence_gap(fit) for fit in fits],
        }
    )
