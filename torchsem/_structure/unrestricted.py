"""Recognising the unrestricted (exploratory) factor model, for which there are faster solvers.

That model is Σ = FFᵀ + Ψ for p variables and r factors, with every cell of the (p, r) matrix F
free, and Ψ diagonal and free. Correlated factors add nothing to it, since F can absorb them.
"""

from typing import NamedTuple

from torchsem._spec.table import FIXED
from torchsem._structure.layout import COVARIANCE, INTERCEPT, LOADING, Array, Layout


class Unrestricted(NamedTuple):
    """The positions in θ of an unrestricted model's parameters.

    Any elements of θ that are not listed here are covariances between factors.
    """

    loadings: Array  # (p, r)
    uniquenesses: Array  # (p,): the diagonal of Ψ
    intercepts: Array  # (p,), or empty without means
    factor_variances: Array  # only the free ones; the others are fixed at 1


def unrestricted(layout: Layout) -> Unrestricted | None:
    """The positions of the parameters if the model is unrestricted, and otherwise None.

    It must have one group, continuous variables, no constraints, and 0 < r < p.
    """
    table = layout.table
    p, r = layout.p, layout.r
    is_free = layout.index >= 0
    is_observed = layout.first < p
    is_restricted = table.constraints or layout.has_ties
    if table.group_count > 1 or layout.is_derived.any() or is_restricted or not 0 < r < p:
        return None
    is_loading, is_intercept = (
        (layout.kind == kind) & is_observed & is_free for kind in (LOADING, INTERCEPT)
    )
    is_uniqueness = layout.is_variance & is_observed & is_free
    among_factors = (layout.kind == COVARIANCE) & ~is_observed & (layout.second >= p)
    is_unit = layout.is_variance & (layout.index == FIXED) & (layout.value == 1)
    is_allowed = among_factors & (is_free | is_unit) | layout.is_zero & ~layout.is_variance
    counts = (is_loading.sum(), is_uniqueness.sum(), is_intercept.sum())
    if counts != (p * r, p, p * table.means):
        return None
    if not (is_allowed | is_loading | is_uniqueness | is_intercept).all():
        return None

    def in_order(chosen: Array) -> Array:
        """The chosen rows' positions in θ, in the order of their cells in the model's matrices."""
        return layout.index[chosen][layout.slot[chosen].argsort()]

    loadings = in_order(is_loading).reshape(p, r)
    variances = layout.index[among_factors & layout.is_variance & is_free]
    return Unrestricted(loadings, in_order(is_uniqueness), in_order(is_intercept), variances)
