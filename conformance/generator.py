"""Case k of a seed."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

from numpy.random import Generator, default_rng

from conformance.case import DECIMALS, Case
from conformance.families import FAMILIES
from conformance.matching import MATCHES
from conformance.options import OPTIONS
from conformance.population import Population


def generate(seed: int, number: int) -> Case:
    return drawn(seed, number, FAMILIES, OPTIONS, MATCHES)


def drawn(
    seed: int,
    number: int,
    families: Sequence[Callable[[Population], None]],
    options: Sequence[Callable[[Case, Generator], None]],
    matches: Sequence[Callable[[Case], None]],
    **fields: Any,
) -> Case:
    def stream(name: str) -> Generator:
        """Each option has its own, so a new one leaves the others' draws as they were."""
        return default_rng([seed, number, zlib.crc32(name.encode())])

    family = families[number % len(families)]
    case = Case(number, Population(stream("population")), tags={family.__name__}, **fields)
    family(case.model)
    for option in options:
        option(case, stream(option.__name__))
    for match in matches:
        match(case)
    case.data = case.data.round(DECIMALS)
    return case
