"""A sample of `python -m conformance.jackknife`: the first quick case of some families."""

import itertools

import pytest

from conformance import jackknife


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize("family", ["cfa", "mimic", "feedback", "ties", "constrained"])
def test_huber_white_errors_are_the_estimates_derivatives(family):
    cases = (jackknife.generate(1, number) for number in itertools.count())
    quick = (x for x in cases if x.has(family) and not x.has("two_stage", "fiml", "groups"))
    errors = map(jackknife.largest_error, filter(jackknife.is_exact, quick))
    assert next(x for x in errors if x is not None) < jackknife.TOLERANCE


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_also_for_fiml_on_z_scores_that_the_model_misfits():
    case = jackknife.generate(0, 371)
    assert {"fiml", "standardize", "fixed_values"} <= case.tags
    assert jackknife.largest_error(case) < jackknife.TOLERANCE
