"""Factor scores for rows in the data's units."""

from typing import Any

import torch
from torch import Tensor

from torchsem._data.columns import as_frame
from torchsem._distributions.scores import factor_scores
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.matrices import centre
from torchsem._linalg.procrustes import optimal_scores
from torchsem._linalg.roots import triangular_root
from torchsem._module.probabilistic import ProbabilisticModel
from torchsem._notes import check_choice, listing, warn, warn_unused
from torchsem._runtime import full_precision, working_dtype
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
    block, generator = block_matrix(structure, m)[group], torch.Generator().manual_seed(seed)
    whitened = optimal_scores(centre(rows)[0], block, generator)[:, : structure.r]
    scores = whitened @ triangular_root(m.disturbance_cov[group]).mT
    scores = scores if m.effects is None else scores @ m.effects[group]
    return (scores + m.factor_means[group] if structure.has_means else scores)[
        :, : len(structure.table.factors)
    ]


def score_rows(model: ProbabilisticModel, data: Any, method: str, group: Any, seed: int) -> Any:
    check_choice("method", method, SCORE_METHODS)
    table, structure = model.structure.table, model.structure
    if not table.factors:
        raise OptionError("The model has no factors to score.")
    if table.ordered and method != "regression":
        raise OptionError(f'Ordered items have no {method} scores; use method="regression".')
    if seed and method != "mdsem":
        warn_unused(f"seed={seed}", 'only method="mdsem" draws random numbers')
    if table.ordered:
        coded = model.in_fitted_codes(data)
        return _as_given(
            model, data, features(structure, coded), model.ordinal_scores(coded, group)
        )
    x = features(structure, data)
    traced = is_opaque(x)
    rows = x.flatten(0, -2).to(working_dtype(x.device))
    membership = membership_of(data, group, table.groups, len(rows), x.device)
    m = model.hooked_matrices()[0]

    def of_group(g: int, part: Tensor) -> Tensor:
        center, scale = model.units(g)
        part = (part - center) / scale
        if method == "mdsem":
            return _decomposition_scores(structure, m, g, part, seed)
        return factor_scores(structure, m, g, part, method)

    with full_precision(x.device):
        if membership is None:
            found = of_group(0, rows)
        else:
            found = rows.new_full((len(rows), len(table.factors)), torch.nan)
            for g in range(table.group_count):
                if traced:
                    found = torch.where((membership == g).unsqueeze(1), of_group(g, rows), found)
                elif (chosen := membership == g).any():
                    found[chosen] = of_group(g, rows[chosen])
    if method == "bartlett" and not traced and len(found) and (blank := found.isnan().all(0)).any():
        names = listing(
            name for name, flag in zip(table.factors, blank.tolist(), strict=True) if flag
        )
        warn(
            f"{names} has no indicators of its own here, so its Bartlett scores are NaN.",
            DataWarning,
        )
    return _as_given(model, data, x, found)


def _as_given(model: ProbabilisticModel, data: Any, x: Tensor, scores: Tensor) -> Any:
    """A table for a table. It cannot carry a gradient, so columns that need one get a tensor."""
    if is_opaque(x) or x.requires_grad or (frame := as_frame(data)) is None:
        scores = scores.view(*x.shape[:-1], len(model.factors))
        return scores.to(answer_dtype(x, model.raw_uniqueness))
    import pandas as pd

    return pd.DataFrame(scores.detach().cpu().numpy(), frame.index, model.factors)
