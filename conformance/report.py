"""What a run prints."""

from collections import Counter
from collections.abc import Iterable

import pandas as pd

from conformance.case import Case
from conformance.compare import Verdict
from conformance.torchsem_answers import OUTPUTS

KINDS = ("agreed", "deliberate", "disagreed")


def describe(case: Case) -> str:
    return (
        f"{case}\n{case.text}\n"
        f"SEMModule: {case.build}\nfit: {case.fit}\n"
        f"lavaan: {case.lavaan} {case.lavaan_lines} {case.lavaan_steps}\n"
    )


class Report:
    """Counts of cases, by output and verdict."""

    def __init__(self) -> None:
        self._verdicts: Counter[tuple[str, str]] = Counter()
        self._rules: Counter[str] = Counter()
        self._skipped: Counter[str] = Counter()
        self._failed: Counter[str] = Counter()
        self._compared = self._disagreed = 0

    def skip(self, reason: str) -> None:
        self._skipped[reason] += 1

    def add(self, verdicts: dict[str, Verdict], failed_sections: Iterable[str]) -> None:
        self._compared += 1
        self._disagreed += any(verdict.faults for verdict in verdicts.values())
        self._verdicts.update((output, verdict.kind) for output, verdict in verdicts.items())
        self._rules.update({rule for verdict in verdicts.values() for rule in verdict.rules})
        self._failed.update(list(failed_sections))

    @property
    def passed(self) -> bool:
        """A run in which lavaan answered nothing has shown nothing."""
        return self._compared > 0 and self._disagreed == 0

    def __str__(self) -> str:
        counts = {kind: [self._verdicts[output, kind] for output in OUTPUTS] for kind in KINDS}
        table = pd.DataFrame(counts, index=list(OUTPUTS))
        table.insert(0, "compared", table.sum(axis=1))
        table["skipped"] = self._skipped.total()
        lines = ["", table.to_string(), ""]
        for title, counter in (
            ("Deliberate", self._rules),
            ("Skipped, as lavaan has no solution", self._skipped),
            ("lavaan could not compute", self._failed),
        ):
            lines += [f"{title}: {name} ({count})" for name, count in counter.most_common()]
        lines.append(f"{self._disagreed} of {self._compared} compared cases disagree.")
        return "\n".join(lines)
