"""Random values in a population's syntax, such as `uniform(0.5, 0.8)*x1` or `normal(0, 0.1)*x4`.

Each replication then has a population of its own, so that a study's findings do not rest on one
choice of values.
"""

import math
import re
import zlib
from typing import Any

import numpy as np

from torchsem._notes import held_warnings
from torchsem.errors import SpecError
from torchsem.studies._population import Population

# A comment is matched too, so that what it mentions is left alone.
_RANDOM_VALUE = re.compile(r"[#!].*|(?<![\w.])(?P<name>uniform|normal)\((?P<numbers>[^()]*)\)")
_ATTEMPTS = 100  # If so many draws in a row are impossible, the ranges are at fault.
_STREAM = zlib.crc32(b"population")  # Keeps these random numbers apart from those of the data.


def has_random_values(text: str) -> bool:
    return any(match["name"] for match in _RANDOM_VALUE.finditer(text))


def _with_numbers(text: str, rng: np.random.Generator | None) -> str:
    """The syntax with a draw in place of each random value, or without `rng` with its mean."""

    def number(match: re.Match[str]) -> str:
        if not match["name"]:
            return match[0]
        try:
            first, second = map(float, match["numbers"].split(","))
        except ValueError:
            first = second = math.nan
        is_uniform = match["name"] == "uniform"
        if not (math.isfinite(first + second) and second >= (first if is_uniform else 0)):
            raise SpecError(
                f"In the population, {match[0]} must be uniform(lowest, highest) or "
                "normal(mean, standard deviation), with two numbers."
            )
        if rng is None:
            return repr((first + second) / 2 if is_uniform else first)
        return repr(rng.uniform(first, second) if is_uniform else rng.normal(first, second))

    return _RANDOM_VALUE.sub(number, text)


def central_population(text: str, **options: Any) -> Population:
    """The population with any random values at their means."""
    return Population(_with_numbers(text, None), **options)


def random_population(text: str, seed: int, replication: int, **options: Any) -> Population:
    """One replication's population. Values that no population could have are drawn again."""
    rng = np.random.default_rng([seed, _STREAM, replication])
    for _ in range(_ATTEMPTS):
        try:
            with held_warnings():  # The central population has given them.
                return Population(_with_numbers(text, rng), **options)
        except SpecError as error:
            reason = str(error)
    raise SpecError(
        f"{_ATTEMPTS} random populations in a row were impossible, so narrow the ranges. {reason}"
    )
