"""Parallel analysis (Horn 1965): the correlations' eigenvalues, and those that chance would give.

The independent data are the real ones with each column shuffled (Buja and Eyuboglu 1992). So they
keep the marginal distributions, the categories and the missing values, and their correlations are
estimated in the same way. There are G groups and p variables.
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
    """The eigenvalues of the pooled within-group correlation matrix, (p,), largest first.

    `cov` is (G, p, p), and `shares`, (G,), are the groups' weights.
    """
    return torch.linalg.eigvalsh((correlation(cov) * shares[:, None, None]).sum(0)).flip(0)


def _shuffled(rows: Rows, generator: torch.Generator) -> Rows:
    """Permute each column within each group, leaving the missing values where they are."""
    values = rows.values[0].clone()
    for positions in rows.split(torch.arange(len(values), device=values.device)):
        group_values = values[positions]
        keys = torch.rand(
            group_values.shape, generator=generator, dtype=group_values.dtype, device="cpu"
        ).to(group_values.device)
        # Both orders put a column's missing values last.
        sources = (keys + group_values.isnan()).argsort(0)
        targets = group_values.isnan().byte().argsort(dim=0, stable=True)
        values[positions] = group_values.scatter(0, targets, group_values.gather(0, sources))
    return replace(rows, values=values[None])


def _normal_scatter(count: int, p: int, generator: torch.Generator) -> Tensor:
    """Draw the (p, p) scatter matrix of `count` centred rows of independent normal variables.

    Bartlett's decomposition of the Wishart distribution gives it without drawing the rows.
    """
    from scipy.special import chdtri

    rank = min(count - 1, p)
    root = torch.randn(p, rank, generator=generator, dtype=torch.float64, device="cpu").tril(-1)
    uniforms = torch.rand(rank, generator=generator, dtype=torch.float64, device="cpu")
    root.diagonal().copy_(
        torch.from_numpy(chdtri(range(count - 1, count - 1 - rank, -1), uniforms.numpy())).sqrt()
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
    """The 95th percentile of each eigenvalue over `draws` sets of independent variables, (p,).

    The draws shuffle `rows`, or are normal if there are none. `keep_incomplete` keeps rows with
    missing values, and `tick` is called after each draw to report progress.
    """
    generator = seeded(seed)
    by_draw = []
    for _ in range(draws):
        if rows is None:
            scatters = [_normal_scatter(n, len(sample.names), generator) for n in sample.counts]
            cov = torch.stack(scatters).to(sample.shares.device)
        else:
            cov = summarise(_shuffled(rows, generator), False, keep_incomplete).joint_cov()[0]
        by_draw.append(eigenvalues(cov, sample.shares))
        tick()
    return torch.stack(by_draw).quantile(_QUANTILE, dim=0)
