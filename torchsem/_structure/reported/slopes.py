"""Simple slopes: a predictor's effect at chosen values of the variable that moderates it.

With x and m measured from their means, an equation's part in them is

    b₁x + b₂m + b₃(x + c_x)(m + c_m) + b₄(x + c_x)² + b₅(m + c_m)²

where c is 0 for a product with a factor, which is centred, and the mean for a product of columns.
"""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._notes import listing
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
    """

    def __init__(
        self,
        structure: Structure,
        predictor: str,
        moderator: str,
        points: Sequence[float],
        is_raw: bool,
        sample_means: Tensor,
    ) -> None:
        if not points or not all(isinstance(x, Real) and math.isfinite(x) for x in points):
            raise OptionError(f"The moderator's values must be finite numbers, not {points!r}.")
        self.structure, self.predictor, self.moderator = structure, predictor, moderator
        self.points, self._is_raw, self._sample_means = points, is_raw, sample_means
        self.equations = list(self._equations())
        if not self.equations:
            known = dict.fromkeys(
                x.rhs for x in structure.table.rows if x.op == "~" and ":" in x.rhs
            )
            raise OptionError(
                f"No equation has the product {predictor}:{moderator}. "
                f"The model's products: {listing(known) or 'none'}."
            )

    def _equations(self) -> Iterator[Equation]:
        pair = sorted((self.predictor, self.moderator))
        found: dict[tuple[str, int], list[tuple[int, tuple[str, ...]]]] = {}
        for place, row in enumerate(self.structure.table.rows):
            if row.op == "~" and set(parts := tuple(row.rhs.split(":"))) <= set(pair):
                found.setdefault((row.lhs, row.group), []).append((place, parts))
        for (outcome, group), terms in found.items():
            if any(sorted(parts) == pair for _, parts in terms):
                yield Equation(outcome, group, tuple(terms))

    def _mean_and_deviation(self, m: Matrices, name: str, group: int) -> tuple[Tensor, Tensor]:
        structure, names = self.structure, self.structure.layout.names
        if name not in names:
            raise OptionError(f"Simple slopes need {name} itself in the model, as a main effect.")
        place = names.index(name)
        deviation = structure.total_variances(m)[:, group, place, None].sqrt()
        if place < structure.p:
            means = m.means if structure.has_means else self._sample_means
            return means[..., group, place, None].expand_as(deviation), deviation
        if not structure.has_means:
            return 0 * deviation, deviation
        return m.factor_means[:, group, place - structure.p, None], deviation

    def _distances(self, m: Matrices, group: int) -> Tensor:
        """Of the points from the moderator's mean, (B, K)."""
        mean, deviation = self._mean_and_deviation(m, self.moderator, group)
        points = deviation.new_tensor(self.points)
        return points - mean if self._is_raw else points * deviation

    def places(self, theta: Tensor) -> dict[str, Tensor]:
        """The points of all equations, in standard deviations and as values."""
        m, at, values = self.structure.matrices(theta), [], []
        for each in self.equations:
            mean, deviation = self._mean_and_deviation(m, self.moderator, each.group)
            at.append(self._distances(m, each.group) / deviation)
            values.append(mean + at[-1] * deviation)
        return {"at": torch.cat(at, 1), "value": torch.cat(values, 1)}

    def _outcome(self, m: Matrices, equation: Equation, x: Tensor, z: Tensor) -> Tensor:
        """At the distances x and z from the two means, up to a constant."""
        values, total = self.structure.row_values(m), 0 * (x + z)
        # A variable that moderates itself moves on from each point.
        moved = {self.moderator: z} | {self.predictor: x + z * (self.predictor == self.moderator)}
        for place, parts in equation.terms:
            is_centred = ":".join(parts) in self.structure.table.factors
            term = values[:, place, None]
            for name in parts:
                mean = self._mean_and_deviation(m, name, equation.group)[0]
                term = term * (moved[name] + (0 if is_centred else mean))
            total = total + term
        return total

    def _scaling(self, m: Matrices, equation: Equation, scale: str) -> list[Tensor]:
        """What standardises the predictor, and the outcome."""
        structure = self.structure
        scaling, undefined = standardising_scales(structure, structure.total_variances(m), scale)
        places = map(structure.layout.names.index, (self.predictor, equation.outcome))
        return [(scaling * undefined)[:, equation.group, place, None] for place in places]

    def slopes(self, theta: Tensor, scale: str) -> Tensor:
        """At the predictor's mean, (B, equations × K). A central difference is exact here."""
        m, found = self.structure.matrices(theta), []
        for each in self.equations:
            z = self._distances(m, each.group)
            step = self._mean_and_deviation(m, self.predictor, each.group)[1]
            rise = self._outcome(m, each, step, z) - self._outcome(m, each, -step, z)
            of_x, of_y = self._scaling(m, each, scale)
            found.append(rise / (2 * step) * of_y / of_x)
        return torch.cat(found, 1)

    def curves(self, theta: Tensor, equation: Equation, steps: Tensor, scale: str) -> Tensor:
        """The outcome at `steps` deviations of the predictor, less that at both means, (K, ·)."""
        m = self.structure.matrices(theta)
        x = steps * self._mean_and_deviation(m, self.predictor, equation.group)[1]
        z = self._distances(m, equation.group).mT
        z = z[:1] * 0 if self.predictor == self.moderator else z
        found = self._outcome(m, equation, x, z) - self._outcome(m, equation, 0 * x, 0 * z)
        return found * self._scaling(m, equation, scale)[1]
