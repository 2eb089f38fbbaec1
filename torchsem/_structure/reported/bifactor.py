"""Indices of a bifactor model, as reviewed by Rodriguez, Reise and Haviland (2016).

A general factor loads on all the items of a scale, and uncorrelated specific factors on subsets of
them, the subscales. With λ a factor's standardised loadings on the scale's items,

    omega      the share of a sum score's variance that all those factors explain
    omega_h    the share that the sum's own factor explains: omega hierarchical for the whole scale
               (Zinbarg et al. 2005), and omega hierarchical subscale for a subscale (Reise 2012)
    ECV        the factor's share of the items' common variance (ten Berge and Sočan 2004)
    H          s / (1 + s), where s = sum(λᵢ² / (1 − λᵢ²)) (Hancock and Mueller 2001)
    PUC        the share of the pairs of items that have no specific factor in common

Specific factors may correlate with each other. There are G groups and p observed variables.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import correlation, diagonal
from torchsem._notes import check_choice, listing
from torchsem._spec.levels import plain_name
from torchsem._structure.reported.reliability import measurement_loadings, ratio, scoring_keys
from torchsem._structure.structure import Structure
from torchsem.errors import OptionError

# An oblique bifactor rotation leaves the general factor's correlations well below this.
_UNCORRELATED = 1e-4
_ROUNDING = 1e-6  # A squared standardised loading may exceed 1 by this much, as it does on a bound.


class Bifactor(NamedTuple):
    """Which factors make up each bifactor scale, in each group."""

    is_general: Tensor  # (G, factors)
    together: Tensor  # (G, factors, factors): 1 if two factors belong to one scale, or else 0
    scale_items: Tensor  # (G, p, factors): 1 for each item of the whole scale that has the factor
    keys: Tensor  # (G, p, factors): each factor's sum score, in the general factor's direction

    @property
    def uncontaminated_share(self) -> Tensor:
        """PUC, (G, factors), which is NaN for a specific factor."""
        is_item = self.keys.abs()
        shares = torch.full_like(is_item[:, 0], torch.nan)
        for group, general in self.is_general.nonzero().tolist():
            is_specific = (self.together[group, general] > 0) & ~self.is_general[group]
            subscales = is_item[group][is_item[group, :, general] > 0][:, is_specific]
            have_none = (subscales @ subscales.mT == 0).triu(1)
            shares[group, general] = int(have_none.sum()) / sum(range(len(subscales)))
        return shares


def _general_factors(structure: Structure, name: str | None) -> list[str]:
    """The named factor at each level, or else those that a rotation or the loadings mark."""
    table = structure.table
    if name is not None:
        check_choice("general", name, list(dict.fromkeys(map(plain_name, table.factors))))
        return [factor for factor in table.factors if plain_name(factor) == name]
    is_item = structure.layout.indicators[:, : structure.p].any(0).astype(int)
    counts = is_item.sum(0)
    # Element [j, l] says whether factor j has all of factor l's items, and more.
    includes = (is_item.T @ is_item == counts) & (counts > 1) & (counts[:, None] > counts)
    rotated = {factor for block in table.exploratory_blocks for factor in block}
    is_widest = includes.any(1) & ~includes.any(0)
    marked = {table.factors[j] for j in np.flatnonzero(is_widest)} - rotated
    if any(rotation.is_bifactor for rotation in table.rotations):
        marked |= {block[0] for block in table.exploratory_blocks}
    return [factor for factor in table.factors if factor in marked]


def _require_uncorrelated(structure: Structure, theta: Tensor, model: Bifactor) -> None:
    factors = structure.table.factors
    factor_cov = structure.matrices(theta).factor_cov[:, : len(factors), : len(factors)]
    is_correlated = (correlation(factor_cov).abs() > _UNCORRELATED) & (model.together > 0)
    is_correlated &= model.is_general.unsqueeze(-1) & ~model.is_general.unsqueeze(-2)
    if is_correlated.any():
        general, specific = (
            plain_name(factors[j]) for j in is_correlated.nonzero()[0, 1:].tolist()
        )
        raise OptionError(
            "Bifactor indices need a general factor that is uncorrelated with the specific ones "
            f"in every group, and {general} correlates with {specific}. Fix that covariance at 0, "
            "as orthogonal=True does."
        )


def _require_separate(are_together: Tensor, generals: Collection[str]) -> None:
    if (are_together.sum(-2) > 1).any():
        raise OptionError(
            f"The scales of {listing(map(plain_name, generals))} share items or specific factors. "
            "Name one general factor with general=."
        )


def find_bifactor(structure: Structure, theta: Tensor, general: str | None) -> Bifactor:
    """The bifactor scales of a model at θ, (q,). `general` may name the general factor.

    A specific factor is any other that loads directly on one of the general factor's items.
    """
    generals = _general_factors(structure, general)
    is_named = structure.tensor(np.isin(structure.table.factors, generals))
    loads = structure.tensor(structure.layout.indicators[:, : structure.p].astype(float))
    members = ((loads.mT @ loads > 0) & is_named.unsqueeze(-1)).to(loads)  # (G, general, factor)
    is_general = members.sum(-1) > 1
    if not is_general.any():
        raise OptionError(
            "Bifactor indices need a general factor that loads directly on the items of specific "
            'factors, or rotation="bifactor". After another rotation, name it with general=. For '
            "a second-order factor, reliability() gives omega hierarchical."
        )
    members = members * is_general.unsqueeze(-1)
    _require_separate(members, generals)
    keys = scoring_keys(structure, theta, generals)
    general_keys = (keys * loads) @ members
    model = Bifactor(
        is_general, members.mT @ members, general_keys.abs(), general_keys * keys.abs()
    )
    _require_uncorrelated(structure, theta, model)
    return model


def bifactor_indices(
    structure: Structure, theta: Tensor, model: Bifactor, standardized: bool
) -> dict[str, Tensor]:
    """The indices by name, each (..., G, factors). Only the omegas depend on `standardized`."""
    m = structure.matrices(theta)
    count = len(structure.table.factors)
    inverse_deviations = m.variances.rsqrt().unsqueeze(-1)
    weights = model.keys * inverse_deviations if standardized else model.keys
    loadings = measurement_loadings(structure, m) * model.scale_items
    factor_cov = m.factor_cov[..., :count, :count] * model.together
    sum_loadings = loadings.mT @ weights  # [j, l] is the loading of factor l's sum on factor j.
    sum_variances = (structure.covariance(m) @ weights * weights).sum(-2)
    standardised = loadings * inverse_deviations
    common_variances = (standardised @ factor_cov * standardised).sum(-2, keepdim=True)
    squares = standardised.square() * diagonal(factor_cov).unsqueeze(-2)
    signal_to_noise = ratio(squares, 1 - squares).sum(-2)
    replicability = signal_to_noise / (1 + signal_to_noise)
    return {
        "omega": ratio((factor_cov @ sum_loadings * sum_loadings).sum(-2), sum_variances),
        "omega_h": ratio(diagonal(sum_loadings).square() * diagonal(factor_cov), sum_variances),
        "ecv": ratio(common_variances, common_variances @ model.together).squeeze(-2),
        # An item that is nothing but the factor gives H = 1, and an improper loading gives no H.
        "h": replicability.masked_fill((squares >= 1).any(-2), 1.0).masked_fill(
            (squares > 1 + _ROUNDING).any(-2), torch.nan
        ),
    }
