"""Models that the data do not determine."""

import numpy as np
import pytest
from cases import close, row

from torchsem import (
    IdentificationWarning,
    SEMModule,
)


@pytest.mark.parametrize(
    ("text", "involved", "clear"),
    [
        ("f =~ x1 + x2", "f =~ x2", None),
        ("f =~ x1 + x2 + x3; g =~ x4 + x5; f ~~ 0*g", "g =~ x5", "f =~ x2"),
        ("x1 ~ x2; x2 ~ x1; f =~ x4 + x5 + x6", "x1 ~ x2", "f =~ x5"),
    ],
)
def test_lack_of_identification(holzinger, text, involved, clear):
    with pytest.warns(IdentificationWarning, match=involved):
        result = SEMModule(text).fit(holzinger)
    assert result.status == "not_identified" and np.isnan(result.test().pvalue)
    assert np.isnan(row(result.estimates(), involved).se)
    assert clear is None or row(result.estimates(), clear).se > 0
    assert "not identified" in result.summary()


def test_what_is_identified_keeps_its_standard_error(holzinger):
    with pytest.warns(IdentificationWarning):
        loose = SEMModule("f =~ NA*x4 + x5 + x6; f ~~ NA*f").fit(holzinger)
    tight = SEMModule("f =~ x4 + x5 + x6").fit(holzinger)
    close(
        row(loose.estimates("all"), "f =~ x5").se, row(tight.estimates("all"), "f =~ x5").se, 1e-6
    )
