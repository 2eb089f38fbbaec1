"""Factor scores for rows in the data's units."""

from typing import Any

import torch
from torch import Tensor

from torchsem._data.columns import as_frame
from torchsem._data.design import read_clusters
from torchsem._data.rows import as_observed
from torchsem._distributions.level_scores import level_scores
from torchsem._distributions.scores import factor_scores
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.matrices import centre
from torchsem._linalg.procrustes import optimal_scores
from torchsem._linalg.roots import triangular_root
from torchsem._module.probabilistic import ProbabilisticModel
from torchsem._notes import check_choice, listing, warn, warn_unused
from torchsem._runtime import full_precision, seeded, working_dtype
from torchsem._spec.table import ParameterTable
from torchsem._structure.bounds.square_roots import block_matrix, check_decomposable
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import is_opaque
from torchsem._training.features import features, membership_of
from torchsem.errors import DataError, DataWarning, OptionError

SCORE_METHODS = ("regression", "bartlett", "mdsem")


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


def _clusters_of(table: ParameterTable, data: Any, cluster: Any, rows: Tensor) -> Tensor | None:
    if bool(table.between) != (cluster is not None):
        raise DataError("Scores need cluster= if the model has two levels, and only then.")
    found = read_clusters(data, cluster, rows.shape[0], rows.device)
    if found is not None and (found < 0).any():
        raise DataError("cluster= has missing labels.")
    return found


def _as_modelled(rows: Tensor, table: ParameterTable) -> Tensor:
    """Products count as unseen, since the items that they are made of say the same."""
    if table.interactions:
        is_product = rows.new_tensor([name in table.products for name in table.observed]).bool()
        return as_observed(rows, table).masked_fill(is_product, torch.nan)
    return as_observed(rows, table)


def score_rows(
    model: ProbabilisticModel, data: Any, method: str, group: Any, cluster: Any, seed: int
) -> Any:
    check_choice("method", method, SCORE_METHODS)
    table, structure = model.structure.table, model.structure
    if not table.factors:
        raise OptionError("The model has no factors to score.")
    if table.ordered and method != "regression":
        raise OptionError(f'Ordered items have no {method} scores; use method="regression".')
    if method == "mdsem" or (table.between and method == "bartlett"):
        table.refuse_if_derived(f"method={method!r}")
    if seed and method != "mdsem":
        warn_unused(f"seed={seed}", 'only method="mdsem" draws random numbers')
    if table.ordered:
        _clusters_of(table, data, cluster, model.raw_uniqueness)
        coded = model.in_fitted_codes(data)
        return _as_given(
            model, data, features(structure, coded), model.ordinal_scores(coded, group)
        )
    x = features(structure, data)
    traced = is_opaque(x)
    rows = _as_modelled(x.flatten(0, -2).to(working_dtype(x.device)), table)
    model.check_centring(rows)
    clusters = _clusters_of(table, data, cluster, rows)
    membership = membership_of(data, group, table.groups, rows.shape[0], x.device)
    m = model.hooked_matrices()[0]

    def of_group(g: int, chosen: Tensor | slice) -> Tensor:
        center, scale = model.units(g)
        part = (rows[chosen] - center) / scale
        if clusters is not None:
            return level_scores(structure, m, g, part, clusters[chosen])
        if method == "mdsem":
            return _decomposition_scores(structure, m, g, part, seed)
        return factor_scores(structure, m, g, part, method)

    with full_precision(x.device):
        if membership is None:
            found = of_group(0, slice(None))
        else:
            found = rows.new_full((rows.shape[0], len(table.factors)), torch.nan)
            for g in range(table.group_count):
                if traced:
                    found = torch.where(
                        (membership == g).unsqueeze(1), of_group(g, slice(None)), found
                    )
                elif (chosen := membership == g).any():
                    found[chosen] = of_group(g, chosen)
    if table.interactions:
        found = found[:, [table.factors.index(name) for name in table.named_factors]]
    if method == "bartlett" and not traced and len(found) and (blank := found.isnan().all(0)).any():
        names = listing(
            name for name, flag in zip(table.named_factors, blank.tolist(), strict=True) if flag
        )
        warn(
            f"{names} has no indicators of its own here, so its Bartlett scores are NaN.",
            DataWarning,
        )
    return _as_given(model, data, x, found)


def _as_given(model: ProbabilisticModel, data: Any, x: Tensor, scores: Tensor) -> Any:
    """A table for a table. It cannot carry a gradient, so columns that need one get a tensor."""
    names = list(model.structure.table.named_factors)
    if is_opaque(x) or x.requires_grad or x.ndim > 2 or (frame := as_frame(data)) is None:
        scores = scores.view(*x.shape[:-1], len(names))
        return scores.to(answer_dtype(x, model.raw_uniqueness))
    import pandas as pd

    return pd.DataFrame(scores.detach().cpu().numpy(), frame.index, names)
