"""A quick slice of `python -m conformance.recovery`, and of its jackknife."""

import pytest

from conformance.jackknife import TOLERANCE
from conformance.recovery import checks, jackknife
from conformance.recovery.populations import draw


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize(
    ("pair", "estimator"),
    [
        (("equal regressions", "interaction"), "bw"),
        (("equal intercepts", "two levels"), "ml"),
        (("equal intercepts", "ordered items"), "bw"),
        (("missing values", "weights"), "ml"),
        (("clusters", "nonlinear constraint"), "bw"),
        (("exploratory", "imputations"), "ml"),
    ],
    ids=str,
)
def test_the_truth_is_recovered(pair, estimator):
    assert checks.faults(draw(pair, 0), estimator) == []


def test_a_wrong_truth_is_noticed():
    population = draw(("means", "weights"), 0)
    population.groups[0].slopes[0] += 0.15
    assert [x.split(" is ")[0] for x in checks.faults(population, "ml")] == ["y ~ f [0]"]


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_errors_of_a_weighted_interaction_are_the_estimates_derivatives():
    assert jackknife.largest_error(draw(("weights", "interaction"), 0), "ml", 30) < TOLERANCE
