"""Case k of a seed."""

import zlib

from numpy.random import Generator, default_rng

from conformance.case import DECIMALS, Case
from conformance.families import FAMILIES
from conformance.matching import MATCHES
from conformance.options import OPTIONS
from conformance.population import Population


def generate(seed: int, number: int) -> Case:
    def stream(name: str) -> Generator:
        """Each option has its own, so a new one leaves the others' draws as they were."""
        return default_rng([seed, number, zlib.crc32(name.encode())])

    family = FAMILIES[number % len(FAMILIES)]
    case = Case(number, Population(stream("population")), tags={family.__name__})
    family(case.model)
    for option in OPTIONS:
        option(case, stream(option.__name__))
    for match in MATCHES:
        match(case)
    case.data = case.data.round(DECIMALS)
    return case
