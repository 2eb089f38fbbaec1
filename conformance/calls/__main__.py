"""`python -m conformance.calls`: fail on any call whose answers differ."""

import json
import lzma
import sys
from collections import Counter

from conformance.__main__ import FAULTS_SHOWN, parsed
from conformance.calls.compare import SCRIPT, faults, generate, request
from conformance.case import digest
from conformance.lavaan_answers import Lavaan
from conformance.stored import CALLS_PATHS, CANDIDATES, SEED, SIZE, most_varied

DEFAULT_COUNT = 480
_CHANGED_IN_07 = (
    *("equal_thresholds", "estimator=ULS", "estimator=DWLS", "cluster=c", "composite", "lavaan"),
    "group_partial",
)


def _store(lavaan: Lavaan) -> None:
    cases = (generate(SEED, number) for number in range(CANDIDATES))
    solved = [case for case in cases if "skipped" not in lavaan.answer(case)]
    if lavaan.version == "0.7":  # Most calls have one answer in both, so fewer are enough.
        chosen = most_varied([case for case in solved if case.has(*_CHANGED_IN_07)], SIZE // 3)
    else:
        chosen = most_varied(solved, SIZE)
    sample = {
        case.number: {"fingerprint": digest(request(case)), **lavaan.answer(case)}
        for case in chosen
    }
    CALLS_PATHS[lavaan.version].write_bytes(lzma.compress(json.dumps(sample).encode()))


def main(arguments: list[str] | None = None) -> int:
    options, counts = parsed(arguments, DEFAULT_COUNT), Counter[str]()
    alone = options.case is not None
    with Lavaan(SCRIPT, request, options.rscript) as lavaan:
        if options.store:
            _store(lavaan)
            return 0
        for number in [options.case] if alone else range(options.count):
            case = generate(options.seed, number)
            if alone:
                print(case.text, case.lavaan, sep="\n")
            answer = lavaan.answer(case)
            if "skipped" in answer:
                counts[f"Skipped, as lavaan has no solution ({answer['skipped']})"] += 1
                continue
            found = faults(case, answer["outputs"], lavaan.version)
            counts["Disagreed" if found else "Agreed"] += 1
            if found:
                print(case, *found[: None if alone else FAULTS_SHOWN], sep="\n  ", flush=True)
    print(*(f"{name}: {count}" for name, count in sorted(counts.items())), sep="\n")
    return int(not counts["Agreed"] or counts["Disagreed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
