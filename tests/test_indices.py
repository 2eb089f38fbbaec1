"""Fit indices, plain and robust."""

from cases import close

from torchsem import SEMModule


def test_the_baseline_lets_only_unmodelled_predictors_covary(holzinger):
    text = "x5 ~ x4 + x1; x6 ~ x5"
    for extra, expected in (("", [0.901, 0.751]), ("; x4 ~~ x1", [0.909, 0.726])):
        found = SEMModule(text + extra).fit(holzinger, estimator="ml").fit_indices()
        close([found["cfi"], found["tli"]], expected, 1e-3)
