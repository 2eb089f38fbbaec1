"""Factor scores for rows in the data's units, by regression, Bartlett's method or MDSEM.

This file reads the rows, sorts them into groups and converts their units. The observation model
computes the first two kinds of score. Those of matrix decomposition SEM (MDSEM) are computed here.
The scores' standard errors take the same route.
"""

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
from torchsem._module.probabilistic import row_context
from torchsem._notes import check_choice, listing, warn, warn_unused
from torchsem._observation import capabilities
from torchsem._observation.capabilities import Trait
from torchsem._options import LinearScoreMethod, ScoreMethod, choices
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
    structure: Structure, matrices: Matrices, group: int, rows: Tensor, seed: int
) -> Tensor:
    """The MDSEM factor scores F = F̃T(I − B)⁻¹ of one group's complete rows, (n, factors).

    F̃ is the first r columns, one for each factor, of the orthonormal score matrix that fits these
    rows best. TᵀT is the disturbances' covariance, and B holds the paths. Any factor means are
    added.
    """
    check_decomposable(structure, matrices)
    if rows.isnan().any():
        raise DataError(
            'Matrix-decomposition scores need complete rows; "regression" scores do not.'
        )
    block = block_matrix(structure, matrices)[group]
    generator = seeded(seed)
    whitened = optimal_scores(centre(rows)[0], block, generator)[:, : structure.r]
    scores = (
        whitened @ triangular_root(matrices.disturbance_cov[group]).mT @ matrices.effects[group]
    )
    if structure.has_means:
        scores = scores + matrices.factor_means[group]
    return scores[:, : len(structure.table.factors)]


def score_rows(
    model: ModelParts,
    data: Any,
    method: str,
    group: Any,
    cluster: Any,
    seed: int,
    gives_errors: bool = False,
) -> Any:
    """The work of `SEMModule.scores`: a tensor (..., factors), or a DataFrame for a table.

    With `gives_errors` it holds the scores' standard errors instead, for `SEMModule.score_se`.
    """
    structure = model.structure
    table = model.structure.table
    observation = model.observation
    check_choice("method", method, choices(LinearScoreMethod if gives_errors else ScoreMethod))
    if not table.factors:
        raise OptionError("The model has no factors to score.")
    observation.require(_OPERATIONS[method])
    if seed and method != "mdsem":
        warn_unused(f"seed={seed}", 'only method="mdsem" draws random numbers')
    columns = features(model, model.coding.in_fitted_codes(data))
    flat = columns.flatten(0, -2).to(working_dtype(columns.device))
    rows = observation.variables_to_score(flat)
    model.coding.check_centring(rows)
    clusters = read_clusters(data, cluster, rows.shape[0], rows.device)
    clusters = checked_clusters(observation, clusters, "scores")
    membership = _group_of_each_row(table, data, group, columns)
    matrices = model.hooked_matrices()[0]

    def scores_in_group(g: int, selection: Tensor | slice) -> Tensor:
        center, scale = model.coding.units(g)
        standardised = (rows[selection] - center) / scale
        if method == "mdsem":
            return _decomposition_scores(structure, matrices, g, standardised, seed)
        context = row_context(model, g)._replace(
            clusters=None if clusters is None else clusters[selection],
            covariates=observation.covariates(flat[selection]),
        )
        if observation.offers(Trait.OBSERVED_GROUPS):
            context = context._replace(units=None)
        else:  # Each class has units of its own.
            standardised = rows[selection]
        compute = observation.score_errors if gives_errors else observation.factor_scores
        return compute(structure, matrices, g, standardised, method, context)

    with full_precision(columns.device):
        if isinstance(membership, int):
            scores = scores_in_group(membership, slice(None))
        else:
            scores = rows.new_full((rows.shape[0], len(table.factors)), torch.nan)
            for g in range(table.group_count):
                selection = membership == g
                if is_opaque(columns):  # A trace cannot select rows, so each group scores them all.
                    scores = torch.where(
                        selection.unsqueeze(1), scores_in_group(g, slice(None)), scores
                    )
                elif selection.any():
                    scores[selection] = scores_in_group(g, selection)
    if observation.scored_factors != table.factors:
        scores = scores[:, [table.factors.index(name) for name in observation.scored_factors]]
    if method == "bartlett" and not is_opaque(columns) and len(scores):
        _warn_of_unmeasured(observation.scored_factors, scores)
    return _in_form_of_data(model, data, columns, scores)


def _group_of_each_row(table: ParameterTable, data: Any, group: Any, x: Tensor) -> int | Tensor:
    """The group index that all rows share, or each row's once `x` is flattened to (rows, p).

    A missing label gives −1. If `x` has leading batch dimensions, `group` may also be one vector of
    labels that all the batches share.
    """
    if table.data_groups and (isinstance(group, str) or not _is_vector(group)):
        names = getattr(data, "columns", data if isinstance(data, Mapping) else ())
        if group is not None and not (isinstance(group, str) and group in names):
            return chosen_groups(data, group, table.data_groups, None, x.device)
    is_shared = x.ndim > 2 and _is_vector(group) and len(group) == x.shape[-2]
    count = x.shape[-2] if is_shared else math.prod(x.shape[:-1])
    membership = membership_of(data, group, table.data_groups, count, x.device)
    if membership is None:
        return 0
    return membership.repeat(math.prod(x.shape[:-2])) if is_shared else membership


def _is_vector(labels: Any) -> bool:
    has_length = isinstance(labels, Sized) and not isinstance(labels, str)
    return has_length and getattr(labels, "ndim", 1) > 0


def _warn_of_unmeasured(factors: Sequence[str], bartlett_scores: Tensor) -> None:
    """Warn of factors whose Bartlett scores are NaN in every row."""
    is_blank = bartlett_scores.isnan().all(0).tolist()
    if names := [name for name, blank in zip(factors, is_blank, strict=True) if blank]:
        warn(
            f"{listing(names)} has no indicators of its own here, so its Bartlett scores are NaN.",
            DataWarning,
            "no_bartlett_scores",
            factors=names,
        )


def _in_form_of_data(model: ModelParts, data: Any, x: Tensor, scores: Tensor) -> Any:
    """The scores as a DataFrame if `data` is a table, and otherwise as a tensor.

    `x` is `data` as a tensor. A DataFrame cannot carry a gradient, so a table whose columns need
    one gets a tensor too.
    """
    names = list(model.observation.scored_factors)
    if is_opaque(x) or x.requires_grad or x.ndim > 2 or (frame := as_frame(data)) is None:
        scores = scores.view(*x.shape[:-1], len(names))
        return scores.to(answer_dtype(x, model.module.raw_uniqueness))
    import pandas as pd

    return pd.DataFrame(scores.detach().cpu().numpy(), frame.index, names)
