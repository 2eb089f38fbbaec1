"""Direct, indirect and total effects at chosen values of a moderator.

At each value, every path has a simple slope. An indirect effect is the sum, over the routes from
the predictor to the outcome, of the products of those slopes (Preacher, Rucker and Hayes 2007).

Shapes: B parameter vectors, G groups, and K values of the moderator.
"""

import torch
from torch import Tensor

from torchsem._inference.slopes import Moderation, Setting, equations_with
from torchsem._notes import listing, suggestion
from torchsem._observation.kinds import observation_of
from torchsem._structure.structure import Structure
from torchsem.errors import OptionError

KINDS = ("direct", "indirect", "total")


def _reached(start: str, links: set[tuple[str, str]]) -> set[str]:
    """The start, and all that chains of links (from, to) lead to from there."""
    reached = {start}
    while more := {to for origin, to in links if origin in reached} - reached:
        reached |= more
    return reached


class ConditionalEffects:
    """The effects of `predictor` on `outcome`."""

    def __init__(
        self, structure: Structure, predictor: str, outcome: str, setting: Setting
    ) -> None:
        for name in (predictor, outcome):
            if name not in structure.layout.names:
                hint = suggestion(name, structure.layout.names)
                raise OptionError(f"The model has no variable {name!r}.{hint}")
        terms = list(observation_of(structure.table).terms())
        links = {(part, term.outcome) for term in terms for part in term.parts}
        affected = _reached(predictor, links)
        on_route = affected & _reached(outcome, {(to, origin) for origin, to in links})
        if outcome == predictor or outcome not in affected:
            raise OptionError(f"No path leads from {predictor} to {outcome}.")
        products = [term.parts for term in terms if term.outcome in on_route and term.parts[1:]]
        changed = ([name for name in parts if name in affected] for parts in products)
        moderator = setting.moderator
        if moderator in affected or any(len(affected_parts) > 1 for affected_parts in changed):
            raise OptionError(
                f"{predictor} changes the moderator, or both parts of a product, so its effect on "
                f"{outcome} is not a product of slopes."
            )
        moderated = (parts for parts in products if affected.intersection(parts))
        moderators = {name for parts in moderated for name in parts} - affected
        if moderator not in moderators:
            raise OptionError(
                f"{moderator} moderates no path from {predictor} to {outcome}. Those that do: "
                f"{listing(sorted(moderators)) or 'none'}."
            )
        self._names = [predictor, *sorted(on_route - {predictor, outcome}), outcome]
        self._group_count = structure.table.group_count
        self._by_cause = []
        for cause in self._names:
            # Terms without the cause cancel from its slope.
            equations = [x for x in equations_with(structure, [cause]) if x.outcome in on_route]
            if equations:
                self._by_cause.append(Moderation(structure, cause, setting, equations))
        setting.check_held(sorted(moderators - {moderator}), "a variable on these paths")
        self._point_count = len(setting.points)

    def places(self, theta: Tensor) -> dict[str, Tensor]:
        """The moderator's values in standard deviations and in raw units, (B, G × K) each."""
        first = self._by_cause[0]
        in_groups = [first.equations[0]._replace(group=g) for g in range(self._group_count)]
        by_group = Moderation(first.structure, first.predictor, first.setting, in_groups)
        places = by_group.places(theta)
        return {name: places[name] for name in ("at", "value")}

    def effects(self, theta: Tensor, scale: str) -> Tensor:
        """The effects of each of the `KINDS`, (B, G × K × 3)."""
        count = len(self._names)
        identity = torch.eye(count, dtype=theta.dtype, device=theta.device)
        paths = theta.new_zeros(len(theta), self._group_count, self._point_count, count, count)
        for moderation in self._by_cause:
            slopes = moderation.slopes(theta, scale).split(self._point_count, 1)
            cause = identity[self._names.index(moderation.predictor)]
            for equation, slope in zip(moderation.equations, slopes, strict=True):
                cell = torch.outer(cause, identity[self._names.index(equation.outcome)])
                in_group = torch.arange(self._group_count, device=theta.device) == equation.group
                paths = paths + slope[:, None, :, None, None] * in_group.view(-1, 1, 1, 1) * cell
        direct, total = paths[..., 0, -1], torch.linalg.inv(identity - paths)[..., 0, -1]
        return torch.stack([direct, total - direct, total], -1).flatten(1)
