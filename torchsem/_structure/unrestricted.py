"""Recognising the unrestricted factor model, Σ = FFᵀ + Ψ with every cell of F and ψ free."""

from typing import NamedTuple

from torchsem._spec.table import FIXED
from torchsem._structure.layout import COVARIANCE, INTERCEPT, LOADING, Array, Layout


class Unrestricted(NamedTuple):
    """Where its parameters are in θ. Any others are the factors' covariances."""

    loadings: Array  # (p, r)
    uniquenesses: Array  # (p,)
    intercepts: Array  # (p,), or empty without means
    factor_variances: Array  # those that are free


def unrestricted(layout: Layout) -> Unrestricted | None:
    """None unless the model is one, in one group and with continuous variables."""
    table, p, r = layout.table, layout.p, layout.r
    is_free, is_observed = layout.index >= 0, layout.first < p
    is_restricted = table.constraints or layout.has_ties
    if table.group_count > 1 or table.ordered or is_restricted or not 0 < r < p:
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
        return layout.index[chosen][layout.slot[chosen].argsort()]

    loadings = in_order(is_loading).reshape(p, r)
    variances = layout.index[among_factors & layout.is_variance & is_free]
    return Unrestricted(loadings, in_order(is_uniqueness), in_order(is_intercept), variances)
