"""Normal draws with a model's implied covariance matrix Σ and means μ.

Shapes are for G groups, with n rows of p variables in each.
"""

import torch
from torch import Tensor

from torchsem._linalg.roots import psd_root
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError

_ROUNDING = 1e-7  # A negative eigenvalue within this share of the largest is rounding.


def normal_draws(cov: Tensor, n: int, generator: torch.Generator | None) -> Tensor:
    """Draw n rows with mean 0 for each group's covariance matrix: (G, n, p) from (G, p, p)."""
    root, negative = psd_root(cov)
    if not root.is_meta and (negative < -_ROUNDING).any():
        raise OptionError("The implied covariance is indefinite, so nothing can be drawn from it.")
    device = cov.device if generator is None else generator.device
    noise = torch.randn(
        len(root), n, cov.shape[-1], dtype=root.dtype, device=device, generator=generator
    )
    return noise.to(root.device) @ root.mT


def normal_rows(
    structure: Structure, m: Matrices, n: int, generator: torch.Generator | None
) -> Tensor:
    """Rows of the model's variables, (G, n, p), with covariance Σ and any means μ."""
    rows = normal_draws(structure.covariance(m), n, generator)
    return rows + m.means.unsqueeze(-2) if structure.has_means else rows
