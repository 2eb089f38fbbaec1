"""What the module does with single rows: score them, and draw new ones."""

from typing import Any

import torch
from torch import Tensor

from torchsem._data.columns import as_frame, read_groups
from torchsem._data.prepare import centre
from torchsem._inference.scores import factor_scores
from torchsem._linalg.bures import answer_dtype, working_dtype
from torchsem._linalg.matrices import psd_root
from torchsem._linalg.procrustes import optimal_scores
from torchsem._module.loss import features
from torchsem._module.parameters import ModelParameters
from torchsem._notes import check_choice, check_count, listing, warn, warn_unused
from torchsem._runtime import computing, full_precision
from torchsem._structure.admissibility import BOUNDARY, smallest_margin
from torchsem._structure.radial_map import semidefinite_cholesky
from torchsem._structure.square_roots import block_matrix
from torchsem._structure.structure import Matrices
from torchsem.errors import DataError, DataWarning, OptionError

SCORE_METHODS = ("regression", "bartlett", "mdsem")


def admissible_matrices(model: ModelParameters) -> Matrices:
    m = model._matrices()
    if not smallest_margin(model._structure, m) >= -BOUNDARY:
        raise OptionError("The model has a negative variance, so it has no matrix decomposition.")
    return m


@torch.no_grad()
def _decomposition_scores(model: ModelParameters, group: int, rows: Tensor, seed: int) -> Tensor:
    """F = F̃T(I − B)⁻¹, from the best score matrix Z = [F̃, U] of these rows."""
    structure, m = model._structure, admissible_matrices(model)
    if rows.isnan().any():
        raise DataError(
            'Matrix-decomposition scores need complete rows; "regression" scores do not.'
        )
    block, generator = block_matrix(structure, m)[group], torch.Generator().manual_seed(seed)
    whitened = optimal_scores(centre(rows)[0], block, generator)[:, : structure.r]
    scores = whitened @ semidefinite_cholesky(m.disturbance_cov[group]).mT
    scores = scores if m.effects is None else scores @ m.effects[group]
    return (scores + m.factor_means[group] if structure.has_means else scores)[
        :, : len(model.factors)
    ]


def scores(model: ModelParameters, data: Any, method: str, group: Any, seed: int) -> Any:
    check_choice("method", method, SCORE_METHODS)
    table, structure = model._table, model._structure
    if not table.factors:
        raise OptionError("The model has no factors to score.")
    if table.ordered:
        raise OptionError("Factor scores are not supported for ordered items.")
    if seed and method != "mdsem":
        warn_unused(f"seed={seed}", 'only method="mdsem" draws random numbers')
    x = features(model, data)
    rows = x.flatten(0, -2).to(working_dtype(x.device))
    membership = read_groups(data, group, table.groups, len(rows), x.device)
    center, scale = model._center.to(rows.dtype).sum(0), model._scale.to(rows.dtype)

    def of_group(g: int, part: Tensor) -> Tensor:
        part = (part - center[g]) / scale
        if method == "mdsem":
            return _decomposition_scores(model, g, part, seed)
        return factor_scores(structure, model._matrices(), g, part, method)

    with full_precision(x.device):
        if membership is None:
            found = of_group(0, rows)
        else:
            found = rows.new_full((len(rows), len(table.factors)), torch.nan)
            for g in membership[membership >= 0].unique().tolist():
                found[membership == g] = of_group(g, rows[membership == g])
    if (
        method == "bartlett"
        and len(found)
        and not found.is_meta
        and (blank := found.isnan().all(0)).any()
    ):
        names = listing(
            name for name, flag in zip(table.factors, blank.tolist(), strict=True) if flag
        )
        warn(
            f"{names} has no indicators of its own here, so its Bartlett scores are NaN.",
            DataWarning,
        )
    if (frame := as_frame(data)) is None:
        return found.view(*x.shape[:-1], len(table.factors)).to(
            answer_dtype(x, model.raw_uniqueness)
        )
    import pandas as pd

    return pd.DataFrame(found.detach().cpu().numpy(), frame.index, model.factors)


def sample(model: ModelParameters, n: int, generator: torch.Generator | None) -> Tensor:
    check_count("n", n, 0)
    structure, table = model._structure, model._table
    if table.ordered and not model._thresholds.shape[1]:
        raise OptionError(
            "Ordered items have no thresholds to draw from until the model is fitted."
        )
    with computing(structure.p, structure.device):
        m = model._matrices()
        root, negative = psd_root(structure.moments(m).cov)
        if not root.is_meta and (negative < -1e-7).any():
            raise OptionError(
                "The implied covariance is indefinite, so nothing can be drawn from it."
            )
        where = structure.device if generator is None else generator.device
        noise = torch.randn(
            len(root), n, structure.p, dtype=root.dtype, device=where, generator=generator
        )
        rows = noise.to(root.device) @ root.mT
        if table.means:
            rows += m.means.unsqueeze(-2)
        for item, cuts in zip(structure.layout.ordered, model._thresholds, strict=True):
            rows[..., item] = (rows[..., item, None] > cuts).sum(-1)
        return model._shown(rows)
