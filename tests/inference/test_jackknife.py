"""A sample of `python -m conformance.jackknife`: the first quick case of some families."""

import itertools

import pytest

from conformance import jackknife


@pytest.mark.slow_but_one_in(2)
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize(
    "tags",
    [
        *({name, "one_group"} for name in ("mimic", "feedback", "ties", "constrained")),
        {"all_ordered", "misspecified", "bw", "pairwise"},
        {"all_ordered", "misspecified", "dwls"},
        {"one_group", "misspecified", "dwls", "standardize"},
    ],
    ids=lambda tags: "-".join(sorted(tags)),
)
def test_huber_white_errors_are_the_estimates_derivatives(tags):
    cases = (jackknife.generate(1, number) for number in itertools.count())
    quick = (x for x in cases if tags <= x.tags and not x.has("two_stage", "fiml"))
    errors = map(jackknife.largest_error, quick)
    assert next(x for x in errors if x is not None) < jackknife.TOLERANCE


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_also_for_fiml_on_z_scores_that_the_model_misfits():
    case = jackknife.generate(0, 371)
    assert {"fiml", "standardize", "fixed_values"} <= case.tags
    assert jackknife.largest_error(case) < jackknife.TOLERANCE


def test_also_for_variances_that_z_scores_nearly_fix():
    """DWLS divides the covariances by n − 1, and the rows' influence by n."""
    case = jackknife.generate(11, 404)
    assert {"dwls", "standardize", "direct_effect"} <= case.tags
    assert jackknife.largest_error(case) < jackknife.TOLERANCE


@pytest.mark.parametrize("number", [6, 15])
def test_also_for_tied_groups_with_unequal_clusters_within_or_across_them(number):
    case = jackknife.generate(11, number)
    assert {"ml", "clusters", "equal_intercepts"} <= case.tags
    assert jackknife.largest_error(case) < jackknife.TOLERANCE


@pytest.mark.slow
def test_also_for_bw_given_predictors_in_uneven_units():
    case = jackknife.generate(0, 264)
    assert {"bw", "conditional_x", "unequal_units", "misspecified"} <= case.tags
    case.data = case.data.head(60)
    assert jackknife.largest_error(case) < jackknife.TOLERANCE


@pytest.mark.slow_but_one_in(3)
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize("tags", [{"ml", "groups"}, {"bw", "all_ordered"}, {"bw", "standardize"}])
def test_default_errors_agree_with_them_when_the_model_is_true(tags):
    cases = (jackknife.generate(1, number, true_model=True) for number in itertools.count())
    errors = map(jackknife.largest_default_error, (x for x in cases if tags <= x.tags))
    assert next(x for x in errors if x is not None) < jackknife.DEFAULTS_TOLERANCE
