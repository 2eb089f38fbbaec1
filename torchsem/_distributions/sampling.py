"""New rows from the model."""

import torch
from torch import Tensor

from torchsem._linalg.roots import psd_root
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError

_ROUNDING = 1e-7  # A negative eigenvalue within this share of the largest is rounding.


def draw_rows(
    structure: Structure, m: Matrices, thresholds: Tensor, n: int, generator: torch.Generator | None
) -> Tensor:
    """(G, n, p). `thresholds` has a row for each ordered item in each group, padded with ∞."""
    if structure.has_ordered and not thresholds.shape[1]:
        raise OptionError(
            "Ordered items have no thresholds to draw from until the model is fitted."
        )
    root, negative = psd_root(structure.covariance(m))
    if not root.is_meta and (negative < -_ROUNDING).any():
        raise OptionError("The implied covariance is indefinite, so nothing can be drawn from it.")
    where = structure.device if generator is None else generator.device
    noise = torch.randn(
        len(root), n, structure.p, dtype=root.dtype, device=where, generator=generator
    )
    rows = noise.to(root.device) @ root.mT
    if structure.has_means:
        rows += m.means.unsqueeze(-2)
    if structure.has_ordered:
        items = structure.tensor(structure.layout.ordered)
        cuts = thresholds.unflatten(0, (len(root), 1, -1))
        rows[..., items] = (rows[..., items, None] > cuts).sum(-1).to(rows.dtype)
    return rows
