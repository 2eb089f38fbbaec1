"""`python -m conformance`: compare, print the table, and fail on any unexplained difference."""

import argparse
import sys

from conformance import stored
from conformance.compare import compare
from conformance.expected import expected_values
from conformance.generator import generate
from conformance.lavaan_answers import Lavaan
from conformance.report import Report, describe

DEFAULT_COUNT = 1000
FAULTS_SHOWN = 2  # for each output of a case; `--case` shows all


def parsed(arguments: list[str] | None, count: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser("conformance", description="Compare torchsem with lavaan.")
    parser.add_argument("--count", type=int, default=count, help="how many cases")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", type=int, help="run this case alone, and show it in full")
    parser.add_argument("--store", action="store_true", help="rewrite the tests' stored sample")
    parser.add_argument("--rscript", default="Rscript", help="of an R with lavaan 0.6 or 0.7")
    options = parser.parse_args(arguments)
    if options.count < 1 or options.seed < 0 or (options.case or 0) < 0:
        parser.error("--count must be positive, and --seed and --case not negative")
    return options


def main(arguments: list[str] | None = None) -> int:
    options = parsed(arguments, DEFAULT_COUNT)
    alone, report = options.case is not None, Report()
    with Lavaan(rscript=options.rscript) as lavaan:
        if lavaan.version != "0.6":
            print("These cases call on lavaan 0.6's internal functions, so they are left out.")
            return 0
        if options.store:
            stored.write(lavaan)
            return 0
        for number in [options.case] if alone else range(options.count):
            case = generate(options.seed, number)
            if alone:
                print(describe(case))
            answer = lavaan.answer(case)
            if "skipped" in answer:
                report.skip(answer["skipped"])
                continue
            verdicts = compare(case, expected_values(case, answer))
            report.add(verdicts, failed_sections=answer["failed"])
            faults = [
                f"  {output}: {fault}"
                for output, verdict in verdicts.items()
                for fault in verdict.faults[: None if alone else FAULTS_SHOWN]
            ]
            if faults:
                print(case, *faults, sep="\n", flush=True)
    print(report)
    return 0 if report.passed else 1


if __name__ == "__main__":
    sys.exit(main())
