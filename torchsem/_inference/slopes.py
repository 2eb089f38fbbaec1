"""Simple slopes: a predictor's effect at chosen values of the variable that moderates it.

An equation's terms are evaluated at chosen values of the predictor and the moderator. Any other
variable in a product with them is held at its mean, unless the user gives it a value. A product of
columns multiplies their values. A product with a factor multiplies distances from its origin.
With two levels, each level's equation has slopes of its own (Aiken and West 1991; Preacher, Curran
and Bauer 2006).
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._notes import listing
from torchsem._observation.kinds import observation_of
from torchsem._structure.origins import distances_from_origin
from torchsem._structure.reported.report import standardising_scales
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError


class Equation(NamedTuple):
    outcome: str
    group: int
    terms: tuple[tuple[int, tuple[str, ...]], ...]  # a row of the table, and what it multiplies


class Moderation:
    """`points` are the moderator's values: raw ones, or standard deviations from its mean.

    `sample_means` are the observed variables', (G, p), for a model that has none of its own.
    `hold` has the user's values for other variables.
    """

    def __init__(
        self,
        structure: Structure,
        predictor: str,
        moderator: str,
        points: Sequence[float],
        is_raw: bool,
        sample_means: Tensor,
        hold: Mapping[str, float],
    ) -> None:
        if not points or not all(isinstance(x, Real) and math.isfinite(x) for x in points):
            raise OptionError(f"The moderator's values must be finite numbers, not {points!r}.")
        self.structure, self.predictor, self.moderator = structure, predictor, moderator
        self.points, self._is_raw, self._sample_means = points, is_raw, sample_means
        self._observation = observation_of(structure.table)
        self.equations = list(self._equations())
        if not self.equations:
            known = dict.fromkeys(
                x.rhs for x in structure.table.rows if x.op == "~" and ":" in x.rhs
            )
            raise OptionError(
                f"No equation has the product {predictor}:{moderator}. "
                f"The model's products: {listing(known) or 'none'}."
            )
        names = (name for each in self.equations for _, parts in each.terms for name in parts)
        self.others = [name for name in dict.fromkeys(names) if name not in (predictor, moderator)]
        self._hold = hold
        if unknown := [name for name in hold if name not in self.others]:
            raise OptionError(
                f"hold= names {listing(unknown)}, which is in no product with {predictor} or "
                f"{moderator}. Those that are: {listing(self.others) or 'none'}."
            )
        if not all(isinstance(x, Real) and math.isfinite(x) for x in hold.values()):
            raise OptionError(f"The values in hold= must be finite numbers, not {dict(hold)!r}.")

    def _equations(self) -> Iterator[Equation]:
        pair = sorted((self.predictor, self.moderator))
        found: dict[tuple[str, int], list[tuple[int, tuple[str, ...]]]] = {}
        for place, row in enumerate(self.structure.table.rows):
            is_shown, parts = (
                self.structure.table.is_shown(*row[:3]),
                self._observation.parts_of(row.rhs),
            )
            if is_shown and row.op == "~" and set(parts) & set(pair):
                found.setdefault((row.lhs, row.group), []).append((place, parts))
        for (outcome, group), terms in found.items():
            if any(Counter(pair) <= Counter(parts) for _, parts in terms):
                yield Equation(outcome, group, tuple(terms))

    def _places(self, name: str, equation: Equation) -> list[int]:
        """Where the variables or factors are whose sum `name` stands for in this equation."""
        names = self.structure.layout.names
        behind = self._observation.variables_behind(name, equation.outcome)
        if not (places := [names.index(variable) for variable in behind if variable in names]):
            raise OptionError(f"Simple slopes need {name} itself in the model, as a main effect.")
        return places

    def _mean_and_deviation(
        self, m: Matrices, name: str, equation: Equation
    ) -> tuple[Tensor, Tensor]:
        """The model's mean and standard deviation of `name`, (B, 1) each."""
        structure, group, places = self.structure, equation.group, self._places(name, equation)
        deviation = structure.total_variances(m)[:, group, places].sum(-1, keepdim=True).sqrt()
        if structure.has_means:
            means = torch.cat([m.means, m.factor_means], -1)
        else:  # The factors' means are then 0.
            means = torch.nn.functional.pad(self._sample_means, (0, structure.r))
        return means[..., group, places].sum(-1, keepdim=True).expand_as(deviation), deviation

    def _distances(self, m: Matrices, equation: Equation) -> Tensor:
        """Of the points from the moderator's mean, (B, K)."""
        mean, deviation = self._mean_and_deviation(m, self.moderator, equation)
        points = deviation.new_tensor(self.points)
        return points - mean if self._is_raw else points * deviation

    def places(self, theta: Tensor) -> dict[str, Tensor]:
        """The points of all equations, in standard deviations and as values."""
        m, at, values = self.structure.matrices(theta), [], []
        for each in self.equations:
            mean, deviation = self._mean_and_deviation(m, self.moderator, each)
            at.append(self._distances(m, each) / deviation)
            values.append(mean + at[-1] * deviation)
        found = {"at": torch.cat(at, 1), "value": torch.cat(values, 1)}
        for name in self.others:
            held = [self._held(m, name, each) for each in self.equations]
            found[f"{name} held at"] = torch.cat(held, 1).repeat_interleave(len(self.points), 1)
        return found

    def _held(self, m: Matrices, name: str, equation: Equation) -> Tensor:
        """The value of a variable that is neither the predictor nor the moderator, (B, 1)."""
        mean = self._mean_and_deviation(m, name, equation)[0]
        return torch.full_like(mean, self._hold[name]) if name in self._hold else mean

    def _mean_from_origin(self, m: Matrices, product: str, name: str, equation: Equation) -> Tensor:
        """A variable's mean, measured as the term `product` measures that variable."""
        mean = self._mean_and_deviation(m, name, equation)[0]
        if product not in self.structure.table.factors or product == name:
            return mean
        for origin in self.structure.table.origins:
            if (origin.interaction.name, origin.group) == (product, equation.group):
                distances = distances_from_origin(self.structure, m, origin)
                return distances[origin.interaction.parts.index(name)].unsqueeze(1)
        return 0 * mean

    def _outcome(self, m: Matrices, equation: Equation, x: Tensor, z: Tensor) -> Tensor:
        """At the distances x and z from the two means, up to a constant."""
        values, total = self.structure.row_values(m), 0 * (x + z)
        # A variable that moderates itself moves on from each point.
        moved = {self.moderator: z} | {self.predictor: x + z * (self.predictor == self.moderator)}
        for name in self.others:
            moved[name] = (
                self._held(m, name, equation) - self._mean_and_deviation(m, name, equation)[0]
            )
        for place, parts in equation.terms:
            term = values[:, place, None]
            for name in parts:
                term = term * (
                    moved[name] + self._mean_from_origin(m, ":".join(parts), name, equation)
                )
            total = total + term
        return total

    def _scaling(self, m: Matrices, equation: Equation, scale: str) -> list[Tensor]:
        """What standardises the predictor, and the outcome."""
        structure = self.structure
        scaling, undefined = standardising_scales(structure, structure.total_variances(m), scale)
        places = (
            self._places(self.predictor, equation)[0],
            structure.layout.names.index(equation.outcome),
        )
        return [(scaling * undefined)[:, equation.group, place, None] for place in places]

    def slopes(self, theta: Tensor, scale: str) -> Tensor:
        """At the predictor's mean, (B, equations × K). A central difference is exact here."""
        m, found = self.structure.matrices(theta), []
        for each in self.equations:
            z = self._distances(m, each)
            step = self._mean_and_deviation(m, self.predictor, each)[1]
            rise = self._outcome(m, each, step, z) - self._outcome(m, each, -step, z)
            of_x, of_y = self._scaling(m, each, scale)
            found.append(rise / (2 * step) * of_y / of_x)
        return torch.cat(found, 1)

    def curves(self, theta: Tensor, equation: Equation, steps: Tensor, scale: str) -> Tensor:
        """The outcome at `steps` deviations of the predictor, less that at both means, (K, ·)."""
        m = self.structure.matrices(theta)
        x = steps * self._mean_and_deviation(m, self.predictor, equation)[1]
        z = self._distances(m, equation).mT
        z = z[:1] * 0 if self.predictor == self.moderator else z
        found = self._outcome(m, equation, x, z) - self._outcome(m, equation, 0 * x, 0 * z)
        return found * self._scaling(m, equation, scale)[1]
