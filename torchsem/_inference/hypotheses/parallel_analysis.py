"""Parallel analysis: the correlations' eigenvalues, beside those of independent variables.

The independent data are the real ones with each column shuffled (Buja and Eyuboglu 1992). So they
keep the margins, the categories and the gaps, and go through the same first stage.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._linalg.matrices import correlation
from torchsem._moments.sample import Sample
from torchsem._observation.summarise import summarise
from torchsem._runtime import seeded

_QUANTILE = 0.95  # Glorfeld's (1995). The mean would keep a factor too many in half of all samples.


def eigenvalues(cov: Tensor, shares: Tensor) -> Tensor:
    """Of the correlations within the groups, from (G, p, p). The largest comes first."""
    return torch.linalg.eigvalsh((correlation(cov) * shares[:, None, None]).sum(0)).flip(0)


def _shuffled(rows: Rows, generator: torch.Generator) -> Rows:
    """Each column's values change rows within their group. The gaps stay where they are."""
    values = rows.values[0].clone()
    for places in rows.split(torch.arange(len(values), device=values.device)):
        own = values[places]
        keys = torch.rand(own.shape, generator=generator, dtype=own.dtype, device="cpu").to(
            own.device
        )
        # Both orders put a column's gaps last.
        sources = (keys + own.isnan()).argsort(0)
        targets = own.isnan().byte().argsort(dim=0, stable=True)
        values[places] = own.scatter(0, targets, own.gather(0, sources))
    return replace(rows, values=values[None])


def _normal_scatter(count: int, p: int, generator: torch.Generator) -> Tensor:
    """Of so many centred, independent normal rows, by Bartlett's decomposition."""
    from scipy.special import chdtri

    rank = min(count - 1, p)
    root = torch.randn(p, rank, generator=generator, dtype=torch.float64, device="cpu").tril(-1)
    chances = torch.rand(rank, generator=generator, dtype=torch.float64, device="cpu")
    root.diagonal().copy_(
        torch.from_numpy(chdtri(range(count - 1, count - 1 - rank, -1), chances.numpy())).sqrt()
    )
    return root @ root.mT


def eigenvalues_by_chance(
    sample: Sample,
    rows: Rows | None,
    keep_incomplete: bool,
    draws: int,
    seed: int,
    tick: Callable[[], object],
) -> Tensor:
    """(p,). Without the `rows`, the independent variables are normal."""
    generator, found = seeded(seed), []
    for _ in range(draws):
        if rows is None:
            scatters = [_normal_scatter(n, len(sample.names), generator) for n in sample.counts]
            cov = torch.stack(scatters).to(sample.shares.device)
        else:
            cov = summarise(_shuffled(rows, generator), False, keep_incomplete).joint_cov()[0]
        found.append(eigenvalues(cov, sample.shares))
        tick()
    return torch.stack(found).quantile(_QUANTILE, dim=0)
