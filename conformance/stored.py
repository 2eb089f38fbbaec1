"""The sample of lavaan's answers that the tests use, so that they need no R."""

import json
import lzma
from pathlib import Path
from typing import Any

from conformance.case import Case, digest
from conformance.expected import Expected, expected_values
from conformance.generator import generate
from conformance.lavaan_answers import Lavaan, request

PATH = Path(__file__).parent.parent / "tests" / "reference" / "conformance.json.xz"
CALLS_PATHS = {"0.6": PATH.with_name("calls.json.xz"), "0.7": PATH.with_name("calls_0.7.json.xz")}
SEED = 0
SIZE = 60
CANDIDATES = 320  # the sample is chosen among this many first cases


def fingerprint(case: Case) -> str:
    """It changes with the model, the data, or anything else that lavaan is told."""
    return digest(request(case))


def _pairs(case: Case) -> set[tuple[str, str]]:
    return {(a, b) for a in case.tags for b in case.tags if a <= b}


def most_varied(cases: list[Case], size: int = SIZE) -> list[Case]:
    """Each next case is the one that adds most pairs of tags not seen together yet."""
    left, chosen, seen = list(cases), [], set()
    while len(chosen) < size:
        # Cases with groups have more tags, and would otherwise crowd out the rest.
        gains = [len(_pairs(case) - seen) / len(_pairs(case)) for case in left]
        chosen.append(left.pop(gains.index(max(gains))))
        seen |= _pairs(chosen[-1])
    return sorted(chosen, key=lambda case: case.number)


def write(lavaan: Lavaan) -> None:
    cases = (generate(SEED, number) for number in range(CANDIDATES))
    solved = [case for case in cases if "skipped" not in lavaan.answer(case)]
    sample = {
        case.number: {
            "fingerprint": fingerprint(case),
            "expected": expected_values(case, lavaan.answer(case)),
        }
        for case in most_varied(solved)
    }
    PATH.write_bytes(lzma.compress(json.dumps(sample).encode()))


def read() -> dict[int, tuple[str, Expected]]:
    """Each stored case's fingerprint and answers, by its number."""
    sample: dict[str, Any] = json.loads(lzma.decompress(PATH.read_bytes()))
    return {int(k): (each["fingerprint"], each["expected"]) for k, each in sample.items()}
