"""One comparison: a model, its data, and the arguments that each program gets."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from conformance.population import Population

DECIMALS = 4  # coarse enough that another machine's rounding gives the same data


@dataclass
class Case:
    """The options fill this in, one after another.

    Attributes:
        build, fit: The arguments of `SEMModule` and of its `fit`.
        lavaan: The arguments of lavaan's `sem`.
        lavaan_lines: Model text that only lavaan gets.
        lavaan_steps: Settings of answers.R that are not arguments of `sem`.
        tests: The tests to compare, by torchsem's names, each with lavaan's name.
        tags: The family and the options that were drawn.
    """

    number: int
    model: Population
    data: pd.DataFrame = field(default_factory=pd.DataFrame)
    build: dict[str, Any] = field(default_factory=lambda: {"bounds": False})
    fit: dict[str, Any] = field(default_factory=dict)
    lavaan: dict[str, Any] = field(default_factory=lambda: {"fixed.x": False})
    lavaan_lines: list[str] = field(default_factory=list)
    lavaan_steps: dict[str, str] = field(default_factory=lambda: {"information": "expected"})
    tests: dict[str, str] = field(default_factory=dict)
    tags: set[str] = field(default_factory=set)

    @property
    def text(self) -> str:
        return "\n".join(self.model.lines)

    @property
    def groups(self) -> list[str]:
        return self.build.get("groups", [])

    @property
    def csv(self) -> str:
        return self.data.to_csv(index=False, float_format=f"%.{DECIMALS}f", lineterminator="\n")

    def has(self, *tags: str) -> bool:
        """Whether it has any of these tags."""
        return not self.tags.isdisjoint(tags)

    def __str__(self) -> str:
        return f"case {self.number} ({', '.join(sorted(self.tags))})"


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:20]
