"""Agreement with lavaan's stored answers to a sample of the generated cases. It needs no R."""

import copy
import re
from pathlib import Path

import pytest

from conformance import stored
from conformance.compare import Verdict, compare
from conformance.deliberate import RULES
from conformance.generator import generate
from conformance.matching import MATCHES
from conformance.report import Report
from conformance.torchsem_answers import OUTPUTS

SAMPLE = stored.read()
STALE = "The generator has changed. Run: make conformance ARGS=--store"


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("number", SAMPLE)
def test_stored_case(number):
    case, (fingerprint, expected) = generate(stored.SEED, number), SAMPLE[number]
    assert stored.fingerprint(case) == fingerprint, STALE
    verdicts = compare(case, expected)
    faults = {output: verdict.faults[:3] for output, verdict in verdicts.items() if verdict.faults}
    assert not faults, str(case)
    assert verdicts.keys() == expected.keys()


def test_the_sample_covers_every_family_option_and_output():
    def tags(numbers):
        return set().union(*(generate(stored.SEED, number).tags for number in numbers))

    assert tags(SAMPLE) == tags(range(stored.CANDIDATES)), STALE
    assert {output for _, expected in SAMPLE.values() for output in expected} == set(OUTPUTS)


def test_a_case_depends_only_on_the_seed_and_its_number():
    first, other_seed, again = (stored.fingerprint(generate(seed, 5)) for seed in (1, 2, 1))
    assert first == again != other_seed


@pytest.mark.parametrize("estimator", ["ml", "gls"])
def test_an_error_of_one_percent_is_found_in_every_output(estimator):
    cases = (generate(stored.SEED, number) for number in SAMPLE)
    case = next(c for c in cases if {estimator, "se_normal", "equal_intercepts"} <= c.tags)
    spoiled = copy.deepcopy(SAMPLE[case.number][1])
    for values in spoiled.values():
        key = max(values, key=lambda key: abs(values[key] or 0))
        values[key] = 1.01 * (values[key] or 1)
    assert {verdict.kind for verdict in compare(case, spoiled).values()} == {"disagreed"}


def test_a_candidate_that_torchsem_lacks_is_a_disagreement():
    verdict = compare(generate(stored.SEED, 2), {"mi": {"y1~absent@1": 1.0}})["mi"]
    assert verdict.faults == ["y1~absent@1: torchsem None, lavaan 1.0"]


def test_a_run_passes_only_with_a_comparison_and_no_fault():
    report = Report()
    report.skip("not converged")
    assert not report.passed
    report.add({"df": Verdict(), "mi": Verdict(rules={"group_shares"})}, [])
    assert report.passed
    report.add({"df": Verdict(["df: torchsem 1, lavaan 2"])}, [])
    assert not report.passed
    assert re.search(r"df +2 +1 +0 +1 +1\n", str(report))


def test_the_manual_lists_exactly_the_deliberate_differences():
    page = (Path(__file__).parent.parent / "docs" / "conformance.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(\w+)` \|", page.split("## Deliberate differences")[1], re.MULTILINE)
    assert sorted(listed) == sorted(each.__name__ for each in (*RULES, *MATCHES))
