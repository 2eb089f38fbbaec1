"""The order of a mixture's classes: by size, unless the model tells them apart.

θ has q elements, and there are K classes.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsem._likelihood.maximum import maximum
from torchsem._moments.sample import Sample
from torchsem._observation.classes.starts import spaced_rows, start_rows, starts_from
from torchsem._solvers.solution import Settings
from torchsem._structure.constraints import are_met

if TYPE_CHECKING:
    from torchsem._observation.classes.likelihood import Mixture

SAME_MAXIMUM = 0.02  # Two searches whose log-likelihoods end this near have found the same.
_SAME_MATRICES = 1e-9


def in_order_of_size(mixture: "Mixture", sample: Sample, theta: Tensor) -> Tensor:
    """An equivalent θ with the largest class first, or θ itself if there is no other."""
    structure = mixture.structure
    order = mixture.shares(theta).argsort(descending=True, stable=True)
    if (order.diff() == 1).all():
        return theta
    m = structure.matrices(theta)
    flat = m.flat[order]
    flat[:, structure.layout.coefficient_start :] -= m.coefficients[order[0]]
    permuted = structure.theta_of(m._replace(flat=flat))
    if not torch.allclose(structure.matrices(permuted).flat, flat, _SAME_MATRICES, _SAME_MATRICES):
        return _searched_in_order(mixture, sample, theta, order)
    breaks_constraints = structure.table.constraints and not are_met(structure, permuted)
    return theta if breaks_constraints else permuted


def _searched_in_order(mixture: "Mixture", sample: Sample, theta: Tensor, order: Tensor) -> Tensor:
    """The same maximum with the classes in this order, (K,), if a new search finds it.

    That is needed where the first class is a reference, such as one with a factor mean of 0.
    """
    rows = mixture.rows
    assert rows.covariates is not None
    given = mixture.given_rows(theta, start_rows(rows), rows.covariates[0, spaced_rows(rows)])
    weights = given.class_probabilities().mT[None, order]
    start = starts_from(mixture.structure, rows, sample, weights)[0]
    start = torch.where(mixture.is_held, theta, start)
    found = maximum(mixture, start, Settings()).solution.theta[0]
    is_same = found.isfinite().all() and mixture.total(found) >= mixture.total(theta) - SAME_MAXIMUM
    return found if is_same else theta
