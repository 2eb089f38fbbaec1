"""The edges of a mixture's parameters: classes that collapse, and categories that a class lacks.

θ is (..., q), and there are K classes.
"""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import diagonal, safe_eigh
from torchsem._observation.ordered.marginal.links import FAR, Link
from torchsem._structure.layout import THRESHOLD
from torchsem._structure.structure import Structure

# The likelihood is infinite where a class's covariance is singular (Day 1969), and has spurious
# maxima near there. A class has collapsed if, in some direction, its variance is below the first
# share of the classes' average, or below the second if it has only a few rows for each variable.
_COLLAPSED, _NARROW = 1e-4, 1e-2
_FEW_ROWS_PER_VARIABLE = 3
# The least ratio of the variance within classes to that between them, as when they sit on ties.
_ALL_COLLAPSED = 1e-8
_EMPTY = 0.5  # A class with fewer expected rows than this has vanished.
# Each class counts as having so many further answers in every category. That keeps its thresholds
# finite and in order, and moves the other estimates by far less than their standard errors.
_ADDED_ANSWERS = 1e-4
_NEVER_CHOSEN = 0.05  # A category with fewer expected answers than this is held up by those alone.


def has_collapsed(structure: Structure, theta: Tensor, counts: Tensor) -> Tensor:
    """Whether each of B solutions has a collapsed class. `counts`, (B, K), are their rows."""
    table = structure.table
    places = [k for k, name in enumerate(table.observed) if name not in table.ordered]
    is_empty = (counts < _EMPTY).any(1)
    if not places:
        return is_empty
    m = structure.matrices(theta)
    cov, means = structure.covariance(m)[..., places, :][..., places], m.means[..., places]
    shares = (counts / counts.sum(1, keepdim=True)).unsqueeze(2)
    average = (cov * shares.unsqueeze(3)).sum(1, keepdim=True)
    basis = whitener(average)
    least = safe_eigh(basis.mT @ cov @ basis)[0][..., 0]
    limit = torch.where(counts < _FEW_ROWS_PER_VARIABLE * (len(places) + 1), _NARROW, _COLLAPSED)
    between = ((means - (means * shares).sum(1, keepdim=True)).square() * shares).sum(1)
    have_all_collapsed = (diagonal(average)[:, 0] < _ALL_COLLAPSED * between).any(1)
    return is_empty | ~(least > limit).all(1) | have_all_collapsed


def _log_chances(structure: Structure, theta: Tensor) -> tuple[Tensor, Tensor]:
    """The log chance of the category below each threshold, and of that above it, (..., K, T).

    Under the logit link they are approximate, which is enough for their use here.
    """
    items = structure.layout.cut_items
    m = structure.matrices(theta)
    cuts = (m.thresholds - m.means[..., items]) * m.variances[..., items].rsqrt()
    follows = structure.tensor(items == np.append(-1, items[:-1]))
    lower = torch.where(follows, cuts.roll(1, -1), -FAR)
    upper = torch.where(follows.roll(-1), cuts.roll(-1, -1), FAR)
    return Link().log_chance(lower, cuts), Link().log_chance(cuts, upper)


def penalty(structure: Structure, theta: Tensor) -> Tensor:
    """Minus the log-likelihood of the added answers, (...)."""
    return -_ADDED_ANSWERS * torch.add(*_log_chances(structure, theta)).sum((-2, -1))


def beside_empty_categories(structure: Structure, theta: Tensor, counts: Tensor) -> Tensor:
    """A mask, (q,), of the thresholds that border a category that their class never chooses."""
    layout = structure.layout
    least = torch.minimum(*_log_chances(structure, theta)).exp() * counts.unsqueeze(1)
    rows = np.flatnonzero((layout.kind == THRESHOLD) & (layout.index >= 0))
    by_class = (least < _NEVER_CHOSEN).cpu().numpy()
    is_beside = by_class[layout.group[rows], layout.slot[rows] - layout.threshold_start]
    indices = np.setdiff1d(layout.index[rows[is_beside]], layout.index[rows[~is_beside]])
    return structure.tensor(np.isin(np.arange(structure.size), indices))
