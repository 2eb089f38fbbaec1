"""Items in the terms of item response theory: discriminations, difficulties, curves, information.

With discrimination a and difficulties bₜ, the chance of an answer above threshold t is F(a(η − bₜ))
for the factor η (Samejima 1969). An item of several factors has a discrimination for each, and its
difficulty is the distance from the origin at which that chance is a half (Reckase 1985).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, matvec
from torchsem._observation.ordered.marginal.equations import ItemEquations
from torchsem._observation.ordered.marginal.links import FAR
from torchsem._structure.structure import Structure

_PLOTTED_DEVIATIONS = 4.0
_PLOTTED_POINTS = 161


class Curves(NamedTuple):
    """Some items along one factor, at N of its values."""

    values: Tensor  # (N,)
    chances: dict[str, Tensor]  # for each item, (N, its categories)
    information: dict[str, Tensor]  # for each item, its Fisher information about the factor, (N,)


class ItemCurves:
    """The items of one model. Any variables with direct effects on an item count as 0.

    Attributes:
        keys: For each value of `parameters`, its item, kind, factor or threshold, and group from 1.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._equations = equations = ItemEquations(structure)
        table, layout = structure.table, structure.layout
        self._factors = equations.parents[: equations.latent_count]
        self._item_of_threshold = np.searchsorted(layout.ordered, layout.cut_items)
        depends = np.zeros((len(layout.names), structure.r), bool)
        depends[layout.first[layout.is_path], layout.inner[layout.second[layout.is_path]]] = True
        self._depends = depends[layout.ordered][:, self._factors]  # (items, factors)
        in_group = []
        self._places: list[int] = []
        for item, name in enumerate(table.ordered):
            for factor in np.flatnonzero(self._depends[item]):
                in_group.append((name, "discrimination", table.factors[self._factors[factor]]))
                self._places.append(item * len(self._factors) + int(factor))
            thresholds = np.flatnonzero(self._item_of_threshold == item)
            for number, place in enumerate(thresholds if self._depends[item].any() else (), 1):
                in_group.append((name, "difficulty", f"t{number}"))
                self._places.append(self._depends.size + int(place))
        self.keys = [(*key, group + 1) for group in range(table.group_count) for key in in_group]

    def _terms(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The scaled thresholds and slopes, and the factors' means and standard deviations."""
        m = self._structure.matrices(theta)
        intercepts, scales, slopes = self._equations.scaled(m)
        items = self._item_of_threshold
        cuts = (m.thresholds - intercepts[..., items]) / scales[..., items]
        deviations = diagonal(m.factor_cov)[..., self._factors].sqrt()
        slopes = slopes[..., : len(self._factors)]
        return cuts, slopes, m.factor_means[..., self._factors], deviations

    def _nan_if_varying(self, theta: Tensor) -> Tensor:
        """NaN for each item that depends on a coefficient from `data()`, else 0, (G, items)."""
        return self._structure.nan_if_varying(theta)[:, self._structure.ordered_items]

    def parameters(self, theta: Tensor, is_standardised: bool) -> Tensor:
        """The values of `keys`, (B, ·). `is_standardised` puts each group's factors in z-scores."""
        cuts, slopes, means, deviations = self._terms(theta)
        if is_standardised:
            cuts = cuts - matvec(slopes, means)[..., self._item_of_threshold]
            slopes = slopes * deviations.unsqueeze(-2)
        squares = slopes.square().sum(-1)
        lengths = torch.where(squares > 0, squares, 1).sqrt()
        has_one_factor = self._structure.tensor(self._depends.sum(1) == 1)
        divisors = torch.where(has_one_factor & (squares > 0), slopes.sum(-1), lengths)
        nan_if_flat = torch.zeros_like(squares).masked_fill(squares == 0, torch.nan)
        items, nan_if_varying = self._item_of_threshold, self._nan_if_varying(theta)
        difficulties = cuts / divisors[..., items] + (nan_if_flat + nan_if_varying)[..., items]
        slopes = slopes + nan_if_varying.unsqueeze(-1)
        return torch.cat([slopes.flatten(-2), difficulties], -1)[..., self._places].flatten(1)

    @property
    def factors(self) -> list[str]:
        """The factors that have ordered items."""
        return [self._structure.table.factors[number] for number in self._factors]

    def along(self, theta: Tensor, factor: str, group: int) -> Curves:
        """The curves of a factor's items, at θ, (q,), with any other factors at their means."""
        cuts, slopes, means, deviations = (x[group] for x in self._terms(theta))
        place = self.factors.index(factor)
        reach = _PLOTTED_DEVIATIONS * deviations[place]
        steps = reach * torch.linspace(-1, 1, _PLOTTED_POINTS).to(theta)
        far = cuts.new_tensor([FAR])
        nan_if_varying = self._nan_if_varying(theta)[group]
        chances, information = {}, {}
        for item in np.flatnonzero(self._depends[:, place]):
            limits = torch.cat([-far, cuts[self._item_of_threshold == item], far])
            limits = limits - (slopes[item] @ means + slopes[item, place] * steps).unsqueeze(1)
            at = self._equations.link.slopes(limits[:, :-1], limits[:, 1:])
            name = self._structure.table.ordered[item]
            chances[name] = at.log_chance.exp() + nan_if_varying[item]
            squared_scores = ((at.in_lower + at.in_upper) * slopes[item, place]).square()
            information[name] = (chances[name] * squared_scores).nansum(1) + nan_if_varying[item]
        return Curves(means[place] + steps, chances, information)
