"""Simple slopes: a predictor's effect at chosen values of the variable that moderates it.

An equation's terms are evaluated at chosen values of the predictor and the moderator. Any other
variable in a product with them is held at its mean, unless the user gives it a value. A product of
columns multiplies their values. A product with a factor multiplies distances from its origin, the
point about which the model centres that product. With two levels, each level's equation has slopes
of its own (Aiken and West 1991; Preacher, Curran and Bauer 2006).

Shapes: B parameter vectors, G groups, p observed variables, and K values of the moderator. `m`
holds the model's matrices at the parameters `theta`.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsem._inference.fitted import AnyFit
from torchsem._notes import listing
from torchsem._observation.base import Term
from torchsem._observation.kinds import observation_of
from torchsem._structure.origins import distances_from_origin
from torchsem._structure.reported.report import standardising_scales
from torchsem._structure.structure import Matrices, Structure
from torchsem._wording import option
from torchsem.errors import OptionError

_USUAL_POINTS = (-1, 0, 1)  # Slopes are taken so many deviations from the moderator's mean.


class Equation(NamedTuple):
    """One outcome's regression in one group: the terms with the predictor or the moderator."""

    outcome: str
    group: int
    terms: tuple[Term, ...]


class Setting(NamedTuple):
    """Where slopes are taken.

    Attributes:
        points: The moderator's values: raw ones if `is_raw`, or else standard deviations from its
            mean.
        hold: The user's values for other variables.
        sample_means: (G, p). They stand in for the observed variables' means if the model has none.
        covariates: The mean and standard deviation of each of the table's covariates.
    """

    moderator: str
    points: Sequence[float]
    is_raw: bool
    hold: Mapping[str, float]
    sample_means: Tensor
    covariates: Mapping[str, tuple[float, float]]

    @staticmethod
    def of(fits: Sequence[AnyFit], moderator: str, at: Any, values: Any, hold: Any) -> "Setting":
        """Check the arguments of `simple_slopes` with these names."""
        if at is not None and values is not None:
            raise OptionError("Give at= in standard deviations or values= in raw units, not both.")
        if not isinstance(hold, Mapping | None):
            raise OptionError('hold= takes a dict of names and values, such as {"w": 0}.')
        if fits[0].sample.units is not None:
            standardize = option("standardize", True)
            raise OptionError(f"Simple slopes cannot be combined with {standardize}.")
        points = next(given for given in (values, at, _USUAL_POINTS) if given is not None)
        points = tuple(points) if isinstance(points, Iterable) else (points,)
        if not (points and _are_finite(points)):
            raise OptionError(f"The moderator's values must be finite numbers, not {points!r}.")
        if not _are_finite((hold := dict(hold or {})).values()):
            raise OptionError(f"The values in hold= must be finite numbers, not {hold!r}.")
        means = torch.cat([fit.sample.centers for fit in fits]).mean(0)
        by_fit = [fit.covariate_moments() for fit in fits]
        covariates = {
            name: (fmean(one[name][0] for one in by_fit), fmean(one[name][1] for one in by_fit))
            for name in by_fit[0]
        }
        return Setting(moderator, points, values is not None, hold, means, covariates)

    def check_held(self, others: Sequence[str], partners: str) -> None:
        """Refuse to hold any variable but the `others`, which multiply the `partners`."""
        if unknown := [name for name in self.hold if name not in others]:
            raise OptionError(
                f"hold= names {listing(unknown)}, which is in no product with {partners}. "
                f"Those that are: {listing(others) or 'none'}."
            )


def _are_finite(values: Iterable[Any]) -> bool:
    return all(isinstance(value, Real) and math.isfinite(value) for value in values)


def equations_with(structure: Structure, names: Sequence[str]) -> list[Equation]:
    """The terms that have any of these variables, gathered by outcome and group."""
    by_equation: dict[tuple[str, int], list[Term]] = {}
    for term in observation_of(structure.table).terms():
        if not set(term.parts).isdisjoint(names):
            by_equation.setdefault((term.outcome, term.group), []).append(term)
    return [Equation(*key, tuple(terms)) for key, terms in by_equation.items()]


class Moderation:
    """The simple slopes of `predictor` in some equations.

    `others` are the further variables that multiply the predictor or the moderator there.
    """

    def __init__(
        self, structure: Structure, predictor: str, setting: Setting, equations: list[Equation]
    ) -> None:
        self.structure = structure
        self.predictor = predictor
        self.moderator = setting.moderator
        self.setting = setting
        self.equations = equations
        self._observation = observation_of(structure.table)
        names = (name for equation in equations for term in equation.terms for name in term.parts)
        self.others = [x for x in dict.fromkeys(names) if x not in (predictor, self.moderator)]

    @staticmethod
    def of_product(structure: Structure, predictor: str, setting: Setting) -> "Moderation":
        """The slopes in every equation in which the predictor multiplies the moderator."""
        pair = (predictor, setting.moderator)
        equations = [
            equation
            for equation in equations_with(structure, pair)
            if any(Counter(pair) <= Counter(term.parts) for term in equation.terms)
        ]
        if not equations:
            terms = observation_of(structure.table).terms()
            products = dict.fromkeys(":".join(term.parts) for term in terms if term.parts[1:])
            raise OptionError(
                f"No equation has the product {':'.join(pair)}. "
                f"The model's products: {listing(products) or 'none'}."
            )
        moderation = Moderation(structure, predictor, setting, equations)
        setting.check_held(moderation.others, " or ".join(pair))
        return moderation

    def at(self, points: Sequence[float], is_raw: bool, equation: Equation) -> "Moderation":
        """One equation's slopes at other values of the moderator."""
        setting = self.setting._replace(points=points, is_raw=is_raw)
        return Moderation(self.structure, self.predictor, setting, [equation])

    def _positions(self, name: str, equation: Equation) -> list[int]:
        """The positions of the variables or factors whose sum `name` stands for in an equation."""
        names = self.structure.layout.names
        behind = self._observation.variables_behind(name, equation.outcome)
        if not (positions := [names.index(variable) for variable in behind if variable in names]):
            raise OptionError(f"Simple slopes need {name} itself in the model, as a main effect.")
        return positions

    def _mean_and_deviation(
        self, m: Matrices, name: str, equation: Equation
    ) -> tuple[Tensor, Tensor]:
        """The model's mean and standard deviation of `name`, (B, 1) each."""
        structure = self.structure
        group = equation.group
        if name in self.setting.covariates and name not in structure.layout.names:
            mean, deviation = (
                m.flat.new_full((len(m.flat), 1), x) for x in self.setting.covariates[name]
            )
            return mean, deviation
        positions = self._positions(name, equation)
        deviation = structure.total_variances(m)[:, group, positions].sum(-1, keepdim=True).sqrt()
        if structure.has_means:
            means = torch.cat([m.means, m.factor_means], -1)
        else:  # The factors' means are then 0.
            means = torch.nn.functional.pad(self.setting.sample_means, (0, structure.r))
        return means[..., group, positions].sum(-1, keepdim=True).expand_as(deviation), deviation

    def _distances(self, m: Matrices, equation: Equation) -> Tensor:
        """The points' distances from the moderator's mean, in its own units, (B, K)."""
        mean, deviation = self._mean_and_deviation(m, self.moderator, equation)
        points = deviation.new_tensor(self.setting.points)
        return points - mean if self.setting.is_raw else points * deviation

    def places(self, theta: Tensor) -> dict[str, Tensor]:
        """The table columns that say where each slope is taken, each (B, equations × K).

        "at" is the moderator in standard deviations from its mean, and "value" its raw value. Any
        further columns hold the values of the other variables.
        """
        m = self.structure.matrices(theta)
        z_scores = []
        values = []
        for equation in self.equations:
            mean, deviation = self._mean_and_deviation(m, self.moderator, equation)
            z_scores.append(self._distances(m, equation) / deviation)
            values.append(mean + z_scores[-1] * deviation)
        columns = {"at": torch.cat(z_scores, 1), "value": torch.cat(values, 1)}
        for name in self.others:
            held = [self._held(m, name, equation) for equation in self.equations]
            by_point = torch.cat(held, 1).repeat_interleave(len(self.setting.points), 1)
            columns[f"{name} held at"] = by_point
        return columns

    def _held(self, m: Matrices, name: str, equation: Equation) -> Tensor:
        """The value of a variable that is neither the predictor nor the moderator, (B, 1)."""
        mean = self._mean_and_deviation(m, name, equation)[0]
        held = self.setting.hold.get(name)
        return mean if held is None else torch.full_like(mean, held)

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
        """The predicted outcome, up to a constant.

        `x` is the predictor's distance from its mean, and `z` the moderator's. They broadcast.
        """
        coefficients = self.structure.row_values(m)
        total = 0 * (x + z)
        # A variable that moderates itself moves on from each point.
        is_square = self.predictor == self.moderator
        from_mean = {self.moderator: z, self.predictor: x + z * is_square}
        for name in self.others:
            mean = self._mean_and_deviation(m, name, equation)[0]
            from_mean[name] = self._held(m, name, equation) - mean
        for _, _, position, parts in equation.terms:
            term = coefficients[:, position, None]
            for name in parts:
                mean = self._mean_from_origin(m, ":".join(parts), name, equation)
                term = term * (from_mean[name] + mean)
            total = total + term
        return total

    def _scaling(self, m: Matrices, equation: Equation, scale: str) -> list[Tensor]:
        """The multipliers that put the predictor and the outcome on `scale`, (B, 1) each."""
        structure = self.structure
        scaling, undefined = standardising_scales(structure, structure.total_variances(m), scale)
        positions = (
            self._positions(self.predictor, equation)[0],
            structure.layout.names.index(equation.outcome),
        )
        return [(scaling * undefined)[:, equation.group, position, None] for position in positions]

    def slopes(self, theta: Tensor, scale: str) -> Tensor:
        """The simple slopes at the predictor's mean, (B, equations × K).

        They are central differences, which are exact up to a square of the predictor.
        """
        m = self.structure.matrices(theta)
        by_equation = []
        for equation in self.equations:
            distances = self._distances(m, equation)
            step = self._mean_and_deviation(m, self.predictor, equation)[1]
            above, below = (self._outcome(m, equation, x, distances) for x in (step, -step))
            predictor_scaling, outcome_scaling = self._scaling(m, equation, scale)
            by_equation.append((above - below) / (2 * step) * outcome_scaling / predictor_scaling)
        return torch.cat(by_equation, 1)

    def curves(self, theta: Tensor, equation: Equation, steps: Tensor, scale: str) -> Tensor:
        """The predicted outcome for a plot, (K, steps), less its value at both variables' means.

        `steps` are the predictor's standard deviations from its mean, and B must be 1. A variable
        that moderates itself has only one curve.
        """
        m = self.structure.matrices(theta)
        predictor_distances = steps * self._mean_and_deviation(m, self.predictor, equation)[1]
        moderator_distances = self._distances(m, equation).mT
        if self.predictor == self.moderator:
            moderator_distances = 0 * moderator_distances[:1]
        at_means = self._outcome(m, equation, 0 * predictor_distances, 0 * moderator_distances)
        outcome = self._outcome(m, equation, predictor_distances, moderator_distances) - at_means
        return outcome * self._scaling(m, equation, scale)[1]
