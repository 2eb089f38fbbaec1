"""The ACE model of twins, whose shared environment has no effect on these data.

The data are the 862 complete pairs.
"""

import numpy as np
import pandas as pd
import pytest
from cases import close, read_data

from torchsem import compare, lavaan

pytestmark = pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
COMMON = """
A1 + A2 ~~ 0*C; bmi1 ~~ c(e, e)*bmi1; bmi2 ~~ c(e, e)*bmi2; bmi1 + bmi2 ~ c(m, m)*1
"""
PATHS = """
A1 =~ NA*bmi1 + c(a, a)*bmi1; A2 =~ NA*bmi2 + c(a, a)*bmi2
C =~ NA*bmi1 + c(c, c)*bmi1 + c(c, c)*bmi2
A1 ~~ 1*A1; A2 ~~ 1*A2; C ~~ 1*C; A1 ~~ c(1, 0.5)*A2; h2 := a^2 / (a^2 + c^2 + e)
"""
COMPONENTS = """
A1 =~ 1*bmi1; A2 =~ 1*bmi2; C =~ 1*bmi1 + 1*bmi2; hv == va / 2
A1 ~~ c(va, va)*A1; A2 ~~ c(va, va)*A2; C ~~ c(vc, vc)*C; A1 ~~ c(va, hv)*A2
"""
TWINS = read_data("twins.csv")


def fit(text, data=TWINS, **options):
    return lavaan.cfa(text + COMMON, data, group="zyg", **options)


def by_label(result):
    return result.estimates().drop_duplicates("label").set_index("label")


@pytest.mark.parametrize("estimator", ["ML", "BW"])
def test_a_path_of_zero_is_a_solution_that_equals_the_model_without_it(estimator):
    ace, ae = (fit(PATHS + extra, estimator=estimator) for extra in ("", "c == 0"))
    assert ace.converged and ace.is_regular and by_label(ace).est["c"] == 0
    columns = ["est", "se"]
    close(*(by_label(x).loc[["a", "e", "h2"], columns].to_numpy() for x in (ace, ae)), 1e-4)
    assert compare(ace, ae).statistic == 0


def test_the_heritability():
    found = by_label(fit(PATHS)).loc[["a", "h2"], ["est", "se"]].abs().to_numpy()
    close(found, [[0.786, 0.021], [0.781, 0.016]], 0.002)


@pytest.mark.parametrize("options", [{"bounds": True}, {"estimator": "BW"}])
def test_variance_components_end_on_their_bound(options):
    components, paths = (by_label(fit(text, **options)).est for text in (COMPONENTS, PATHS))
    close([components["vc"], components["va"]], [0, paths["a"] ** 2], 1e-4)


def test_simulated_twins_without_a_shared_environment_always_converge():
    rng = np.random.default_rng(0)
    for _ in range(8):
        pairs = [rng.multivariate_normal([0, 0], [[1, r], [r, 1]], 300) for r in (0.6, 0.3)]
        data = pd.DataFrame(np.vstack(pairs), columns=["bmi1", "bmi2"])
        assert fit(PATHS, data.assign(zyg=data.index // 300)).is_regular
