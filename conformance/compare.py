"""Holding torchsem's answers to lavaan's."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

from conformance.case import Case
from conformance.deliberate import RULES, Difference
from conformance.expected import Expected
from conformance.tolerance import agree
from conformance.torchsem_answers import OUTPUTS, Fit, Values
from torchsem import SEMError, SEMWarning

# In these outputs torchsem may list nothing that lavaan does not.
SAME_KEYS = ("estimates", "standardized_estimates", "r_squared")


@dataclass
class Verdict:
    """On one output of one case: what no rule explains, and the rules that explain the rest."""

    faults: list[str] = field(default_factory=list)
    rules: set[str] = field(default_factory=set)

    @property
    def kind(self) -> str:
        return "disagreed" if self.faults else "deliberate" if self.rules else "agreed"


def _differences(
    output: str, ours: Values, theirs: dict[str, float | None]
) -> Iterator[Difference]:
    for key, value in theirs.items():
        if not agree(output, key, ours.get(key), value):
            yield Difference(output, key, ours.get(key), value)
    if output in SAME_KEYS:
        yield from (Difference(output, key, ours[key], None) for key in ours if key not in theirs)


def _judge(fit: Fit, output: str, expected: Expected) -> Verdict:
    try:
        ours = OUTPUTS[output](fit)
    except (SEMError, AttributeError) as error:
        return Verdict([f"torchsem raised {error!r}"])
    verdict = Verdict()
    for difference in _differences(output, ours, expected[output]):
        if rule := next((r for r in RULES if r(difference, fit, expected)), None):
            verdict.rules.add(rule.__name__)
        else:
            _, key, found, wanted = difference
            verdict.faults.append(f"{key}: torchsem {found}, lavaan {wanted}")
    return verdict


def compare(case: Case, expected: Expected) -> dict[str, Verdict]:
    """A verdict on each output that lavaan gave."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SEMWarning)  # The cases drop rows and tie needlessly.
        try:
            fit = Fit(case)
        except SEMError as error:
            return {"estimates": Verdict([f"torchsem raised {error!r}"])}
        return {output: _judge(fit, output, expected) for output in expected}
