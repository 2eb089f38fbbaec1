"""Factor scores for rows in the data's units."""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import torch
from torch import Tensor

from torchsem._data.columns import as_frame
from torchsem._data.design import read_clusters
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.matrices import centre
from torchsem._linalg.procrustes import optimal_scores
from torchsem._linalg.roots import triangular_root
from torchsem._notes import check_choice, listing, warn, warn_unused
from torchsem._observation import capabilities
from torchsem._observation.base import RowContext
from torchsem._options import ScoreMethod, choices
from torchsem._runtime import full_precision, seeded, working_dtype
from torchsem._spec.table import ParameterTable
from torchsem._state.module import ModelParts
from torchsem._structure.bounds.square_roots import block_matrix, check_decomposable
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import is_opaque
from torchsem._training.features import checked_clusters, chosen_groups, features, membership_of
from torchsem.errors import DataError, DataWarning, OptionError

_OPERATIONS = {
    "regression": capabilities.REGRESSION_SCORES,
    "bartlett": capabilities.BARTLETT_SCORES,
    "mdsem": capabilities.DECOMPOSITION_SCORES,
}


@torch.no_grad()
def _decomposition_scores(
    structure: Structure, m: Matrices, group: int, rows: Tensor, seed: int
) -> Tensor:
    """F = F̃T(I − B)⁻¹, from the best score matrix Z = [F̃, U] of these rows."""
    check_decomposable(structure, m)
    if rows.isnan().any():
        raise DataError(
            'Matrix-decomposition scores need complete rows; "regression" scores do not.'
        )
    block, generator = block_matrix(structure, m)[group], seeded(seed)
    whitened = optimal_scores(centre(rows)[0], block, generator)[:, : structure.r]
    scores = whitened @ triangular_root(m.disturbance_cov[group]).mT @ m.effects[group]
    if structure.has_means:
        scores = scores + m.factor_means[group]
    return scores[:, : len(structure.table.factors)]


def score_rows(
    model: ModelParts, data: Any, method: str, group: Any, cluster: Any, seed: int
) -> Any:
    """`SEMModule.scores`: a tensor (..., factors) for a tensor, and a table for a table."""
    structure, table, observation = model.structure, model.structure.table, model.observation
    check_choice("method", method, choices(ScoreMethod))
    if not table.factors:
        raise OptionError("The model has no factors to score.")
    observation.require(_OPERATIONS[method])
    if seed and method != "mdsem":
        warn_unused(f"seed={seed}", 'only method="mdsem" draws random numbers')
    x = features(model, model.coding.in_fitted_codes(data))
    rows = observation.variables_to_score(x.flatten(0, -2).to(working_dtype(x.device)))
    model.coding.check_centring(rows)
    clusters = read_clusters(data, cluster, rows.shape[0], rows.device)
    clusters = checked_clusters(observation, clusters, "scores")
    membership = _group_of_each_row(table, data, group, x)
    m = model.hooked_matrices()[0]

    def in_group(g: int, chosen: Tensor | slice) -> Tensor:
        center, scale = model.coding.units(g)
        standardised = (rows[chosen] - center) / scale
        if method == "mdsem":
            return _decomposition_scores(structure, m, g, standardised, seed)
        context = RowContext(
            None if clusters is None else clusters[chosen], model.coding.categories(g)
        )
        return observation.factor_scores(structure, m, g, standardised, method, context)

    with full_precision(x.device):
        if isinstance(membership, int):
            scores = in_group(membership, slice(None))
        else:
            scores = rows.new_full((rows.shape[0], len(table.factors)), torch.nan)
            for g in range(table.group_count):
                chosen = membership == g
                if is_opaque(x):  # A trace cannot select rows, so each group scores them all.
                    scores = torch.where(chosen.unsqueeze(1), in_group(g, slice(None)), scores)
                elif chosen.any():
                    scores[chosen] = in_group(g, chosen)
    if observation.scored_factors != table.factors:
        scores = scores[:, [table.factors.index(name) for name in observation.scored_factors]]
    if method == "bartlett" and not is_opaque(x) and len(scores):
        _warn_of_unmeasured(observation.scored_factors, scores)
    return _as_given(model, data, x, scores)


def _group_of_each_row(table: ParameterTable, data: Any, group: Any, x: Tensor) -> int | Tensor:
    """One group for all rows, or each row's after `x` is flattened, with −1 for a missing label.

    With leading dimensions, a vector may also give the labels that all the batches share.
    """
    if table.groups and (isinstance(group, str) or not _is_vector(group)):
        names = getattr(data, "columns", data if isinstance(data, Mapping) else ())
        if group is not None and not (isinstance(group, str) and group in names):
            return chosen_groups(data, group, table.groups, None, x.device)
    is_shared = x.ndim > 2 and _is_vector(group) and len(group) == x.shape[-2]
    count = x.shape[-2] if is_shared else math.prod(x.shape[:-1])
    membership = membership_of(data, group, table.groups, count, x.device)
    if membership is None:
        return 0
    return membership.repeat(math.prod(x.shape[:-2])) if is_shared else membership


def _is_vector(labels: Any) -> bool:
    has_length = isinstance(labels, Sized) and not isinstance(labels, str)
    return has_length and getattr(labels, "ndim", 1) > 0


def _warn_of_unmeasured(factors: Sequence[str], bartlett_scores: Tensor) -> None:
    is_blank = bartlett_scores.isnan().all(0).tolist()
    if names := [name for name, blank in zip(factors, is_blank, strict=True) if blank]:
        warn(
            f"{listing(names)} has no indicators of its own here, so its Bartlett scores are NaN.",
            DataWarning,
        )


def _as_given(model: ModelParts, data: Any, x: Tensor, scores: Tensor) -> Any:
    """A table for a table. It cannot carry a gradient, so columns that need one get a tensor."""
    names = list(model.observation.scored_factors)
    if is_opaque(x) or x.requires_grad or x.ndim > 2 or (frame := as_frame(data)) is None:
        scores = scores.view(*x.shape[:-1], len(names))
        return scores.to(answer_dtype(x, model.module.raw_uniqueness))
    import pandas as pd

    return pd.DataFrame(scores.detach().cpu().numpy(), frame.index, names)
