"""A linear population together with the model text that describes it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.random import Generator

T_DEGREES = 7  # heavy tails, yet fourth moments exist, which the sandwich needs
GROUP_SHIFT = 0.25  # the spread of later groups' means, in disturbance deviations


@dataclass
class Population:
    """v = Bv + ζ. A family adds each path to the population and to the text at once.

    Attributes:
        items: The indicators, which may be cut into categories.
        predictors: Observed variables that nothing acts on.
        outcomes: Observed variables that are regressed on others and indicate no factor.
        has_own_units: The text fixes or ties values, so that it holds only in these units.
        has_own_means: The text has intercepts.
        needs_continuous_items: The text says something of the items' means or variances.
    """

    rng: Generator
    lines: list[str] = field(default_factory=list)
    factors: dict[str, list[str]] = field(default_factory=dict)
    items: list[str] = field(default_factory=list)
    predictors: list[str] = field(default_factory=list)
    outcomes: list[str] = field(default_factory=list)
    binary: list[str] = field(default_factory=list)
    paths: dict[tuple[str, str], float] = field(default_factory=dict)
    correlations: dict[tuple[str, str], float] = field(default_factory=dict)
    deviations: dict[str, float] = field(default_factory=dict)
    intercepts: dict[str, float] = field(default_factory=dict)
    has_own_units: bool = False
    has_own_means: bool = False
    needs_continuous_items: bool = False

    @property
    def observed(self) -> list[str]:
        return self.items + self.outcomes + self.predictors

    def add_variable(self, name: str, deviation: float, intercept: float = 0.0) -> str:
        self.deviations[name], self.intercepts[name] = deviation, intercept
        return name

    def add_items(self, count: int) -> list[str]:
        names = [f"y{len(self.items) + k + 1}" for k in range(count)]
        for name in names:
            self.add_variable(name, self.rng.uniform(0.55, 0.85), self.rng.uniform(-1, 2))
        self.items += names
        return names

    def add_factor(self, indicators: list[str], modifiers: list[str] | None = None) -> str:
        name = self.add_variable(f"f{len(self.factors) + 1}", self.rng.uniform(0.7, 0.95))
        self.factors[name] = indicators
        for indicator in indicators:
            self.paths[indicator, name] = self.rng.uniform(0.75, 1.1)
        terms = zip(modifiers or [""] * len(indicators), indicators, strict=True)
        self.lines.append(f"{name} =~ " + " + ".join(a + b for a, b in terms))
        return name

    def add_predictor(self, binary: bool = False) -> str:
        name = self.add_variable(f"x{len(self.predictors) + 1}", 1.0, self.rng.uniform(-1, 1))
        if self.predictors:
            self.correlations[self.predictors[-1], name] = self.rng.uniform(0.1, 0.35)
        self.predictors.append(name)
        if binary:
            self.binary.append(name)
        return name

    def add_outcome(self) -> str:
        self.outcomes.append(f"z{len(self.outcomes) + 1}")
        return self.add_variable(self.outcomes[-1], 0.85, self.rng.uniform(-1, 1))

    def regress(self, outcome: str, cause: str, modifier: str = "", size: float = 0.35) -> None:
        self.paths[outcome, cause] = size * self.rng.uniform(0.7, 1.3)
        self.lines.append(f"{outcome} ~ {modifier}{cause}")

    def covary(self, a: str, b: str, modifier: str = "") -> None:
        self.correlations[a, b] = self.rng.uniform(0.2, 0.35)
        self.lines.append(f"{a} ~~ {modifier}{b}")

    def draw(self, n: int, heavy_tails: bool, shifted: bool) -> pd.DataFrame:
        """n rows. `shifted` moves the factors' and predictors' means, as in a later group."""
        names = list(self.deviations)
        at = {name: k for k, name in enumerate(names)}
        effects, correlation = np.zeros((len(names), len(names))), np.eye(len(names))
        for (outcome, cause), value in self.paths.items():
            effects[at[outcome], at[cause]] = value
        for (a, b), value in self.correlations.items():
            correlation[at[a], at[b]] = correlation[at[b], at[a]] = value
        shocks = self.rng.standard_normal((n, len(names))) @ np.linalg.cholesky(correlation).T
        if heavy_tails:
            shocks *= np.sqrt((T_DEGREES - 2) / self.rng.chisquare(T_DEGREES, (n, 1)))
        if shifted:
            for name in (*self.factors, *self.predictors):
                shocks[:, at[name]] += self.rng.normal(0, GROUP_SHIFT)
        shocks = shocks * list(self.deviations.values()) + list(self.intercepts.values())
        for name in self.binary:
            shocks[:, at[name]] = shocks[:, at[name]] > self.intercepts[name] + 0.3
        values = np.linalg.solve(np.eye(len(names)) - effects, shocks.T).T
        return pd.DataFrame(values, columns=names)[self.observed]
