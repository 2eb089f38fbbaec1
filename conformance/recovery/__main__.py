"""`python -m conformance.recovery`: every allowed pair of features, under BW and ML."""

import argparse
import sys
from collections import Counter
from functools import partial

from conformance.recovery import layers, likelihoods, studies, varying
from conformance.recovery.checks import faults, is_meaningful
from conformance.recovery.populations import PAIRS, draw


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m conformance.recovery")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the pairs with a feature of this name")
    parser.add_argument("--check", default="", help="run one check, such as mml, impute or varying")
    options, counts = parser.parse_known_args(arguments)[0], Counter[str]()
    for pair in (pair for pair in PAIRS if options.only in ("", *pair)):
        if not is_meaningful(population := draw(pair, options.seed)):
            continue
        checks = {name: partial(faults, population, name) for name in ("bw", "ml")}
        if population.has("two levels", "interaction"):
            checks |= layers.checks(population)
        checks |= likelihoods.checks(population)
        checks = {name: check for name, check in checks.items() if name.startswith(options.check)}
        for name, check in checks.items():
            found = check()
            counts["Contradicted" if found else "Recovered"] += 1
            if found:
                print(f"{' with '.join(pair)}, {name}", *found, sep="\n  ", flush=True)
    for family, features in varying.CASES if options.check in ("", "varying") else ():
        if options.only in ("", family, *features):
            found = varying.faults(varying.draw(family, features, options.seed))
            counts["Contradicted" if found else "Recovered"] += 1
            if found:
                print(" with ".join((family, *features)), *found, sep="\n  ", flush=True)
    if options.only in ("", "studies") and not options.check:
        counts["Contradicted" if (found := studies.faults(options.seed)) else "Recovered"] += 1
        print(*(f"studies\n  {fault}\n" for fault in found), end="", sep="")
    print(*(f"{name}: {count}" for name, count in sorted(counts.items())), sep="\n")
    return int(not counts["Recovered"] or counts["Contradicted"] > 0)


if __name__ == "__main__":
    sys.exit(main())
