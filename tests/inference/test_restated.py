"""A sample of `python -m conformance.restated`: the first case of some kinds."""

import itertools

import pytest
from numpy.random import default_rng

from conformance import restated


@pytest.mark.slow_but_one_in(3)
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize(
    "tags",
    [{"all_ordered", "bw"}, {"fiml", "groups", "standardize"}, {"means", "clusters", "bw"}],
    ids=lambda tags: "-".join(sorted(tags)),
)
def test_the_same_input_said_another_way_gives_the_same_answers(tags):
    cases = (restated.generate(1, number) for number in itertools.count())
    checked = (list(restated.checks(x, default_rng(0))) for x in cases if tags <= x.tags)
    found = next(filter(None, checked))
    assert len(found) > 6
    assert [name for name, agrees in found if not agrees] == []
