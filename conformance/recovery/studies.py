"""Studies: each design recovers its true values, and power agrees with least squares in NumPy.

`python -m conformance.recovery.studies` prints each design's coverage and type I error rate.
"""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchsem.studies import Study, run_study

ROWS, REPLICATIONS = 200, 1000
_POWER_GAP = 0.1  # Over four standard errors of the difference between two such simulations.
_PREDICTORS = ("x", "z", "x:z")

_DESIGN_REPLICATIONS = 200
_COVERAGE = (0.92, 0.98)  # of all a design's intervals together
_LEAST_COVERAGE = 0.86  # of one parameter's: 0.93 less four standard errors
_MOST_REJECTIONS = 0.12  # 0.05 and four standard errors
# A bias, in standard deviations of the estimate. Four standard errors are 0.28, and the rest allows
# for the estimators' own bias in finite samples.
_MOST_BIAS = 0.6

_ITEMS = "f =~ 0.8*x1 + 0.7*x2 + -0.6*x3\ng =~ 0.8*x4 + 0.7*x5 + 0.6*x6\n"
_FACTORS = "f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6\n"
_THRESHOLDS = "x1 + x2 + x3 | -0.8*t1 + 0*t2 + 0.9*t3\nx4 + x5 | -0.3*t1 + 0.6*t2\nx6 | 0.2*t1\n"
_GROUPS = {"groups": {"a": 3, "b": 2}}
_GROUPS_DIFFER = "g ~ c(0.3, 0.5)*f; f ~~ c(1, 1.3)*f; f ~ c(0, 0.4)*1\n"
_MAR = {"missing": {"rate": 0.25, "variables": ["x2", "x4", "x5"], "depends_on": "x1"}}
_INCOMPLETE = [{"missing": "two_stage"}, {"estimator": "ml", "missing": "fiml"}]
_ROBUST_ML = {"estimator": "ml", "se": "sandwich"}
_LEVELS = {
    "population": "level: 1\nf =~ 0.8*x1 + 0.7*x2 + 0.6*x3 + 0.7*x4\nf ~ 0.3*v\n"
    "level: 2\nf =~ 0.5*x1 + 0.4*x2 + 0.5*x3 + 0.4*x4\nf ~ 0.5*w\nx1 ~ 2*1\n"
    "x1 ~~ 0.35*x1; x2 ~~ 0.3*x2; x3 ~~ 0.3*x3; x4 ~~ 0.3*x4",
    "model": "level: 1\nf =~ x1 + x2 + x3 + x4\nf ~ v\nlevel: 2\nf =~ x1 + x2 + x3 + x4\nf ~ w",
    "cluster_size": [5, 10, 15],
    "sample_sizes": [4000],
}
_INTERACTION = {"model": _FACTORS + "y ~ f + g + f:g", "procedures": ["bw", _ROBUST_ML]}
# Each design's keys, in place of those in `design_config`.
DESIGNS: dict[str, dict[str, Any]] = {
    "groups": {
        **_GROUPS,
        "population": _ITEMS + _GROUPS_DIFFER + "x2 ~ 3*1; x4 ~ c(1, 1.5)*1; x5 ~~ c(2, 1)*x5",
        "group_equal": ["loadings", "intercepts"],
        "group_partial": ["x4 ~ 1"],
    },
    "MCAR": {"missing": {"rate": 0.1}, "procedures": ["bw", *_INCOMPLETE]},
    "MAR": {**_MAR, "procedures": _INCOMPLETE},
    "MAR with an auxiliary variable": {
        "population": _ITEMS + "g ~ 0.4*f; u ~ 0.8*g; x4 ~ 1*1",
        "model": _FACTORS + "g ~ f; x4 ~ 1",
        "missing": {"rate": 0.3, "variables": ["x4", "x5"], "depends_on": "u"},
        "procedures": [{"missing": "two_stage", "auxiliary": "u"}],
    },
    "ordered items": {
        "population": _ITEMS + _THRESHOLDS + "g ~ 0.4*f",
        "procedures": ["bw", "dwls", {"debias": True}],
    },
    "ordered items with groups and MCAR": {
        **_GROUPS,
        "population": _ITEMS + _THRESHOLDS + _GROUPS_DIFFER,
        "group_equal": ["loadings", "thresholds"],
        "missing": {"rate": 0.1},
        "procedures": [{"missing": "pairwise"}],
        "sample_sizes": [2000],
    },
    "two levels": _LEVELS,
    "two levels with groups and MAR": {
        **_LEVELS,
        **_GROUPS,
        "population": _LEVELS["population"].replace("0.5*w", "c(0.4, 0.6)*w"),
        "missing": {"rate": 0.2, "variables": ["x2", "w"], "depends_on": "x1"},
        "procedures": _INCOMPLETE[1:],
    },
    "latent interaction": {
        **_INTERACTION,
        "population": _ITEMS + "f ~~ 0.4*g; y ~ 0.3*f + 0.2*g + 0.25*f:g",
        "scale": "all",
    },
    "latent interaction with groups": {
        **_INTERACTION,
        **_GROUPS,
        "population": _ITEMS + "f ~~ c(0.4, 0.1)*g; f ~ c(0, 0.5)*1; g ~ c(0, -0.4)*1\n"
        "y ~ 0.3*f + 0.2*g + c(0.25, 0.1)*f:g",
        "group_equal": ["loadings", "intercepts"],
        "procedures": ["bw"],
        "sample_sizes": [2000],
    },
    "random values": {
        "population": _ITEMS.replace("0.7", "uniform(0.5, 0.8)") + "g ~ normal(0.4, 0.1)*f"
    },
    "alternating solver": {"procedures": [{"solver": "alternating"}]},
}


def design_config(name: str) -> dict[str, Any]:
    return {
        "population": _ITEMS + "g ~ 0.4*f",
        "model": _FACTORS + "g ~ f",
        "sample_sizes": [1000],
        "replications": _DESIGN_REPLICATIONS,
        "procedures": ["bw", "ml"],
        "figures": [],
        **DESIGNS[name],
    }


def _run(config: dict[str, Any]) -> Study:
    with tempfile.TemporaryDirectory() as folder:
        return run_study(config, folder, progress=False)


def _recovery(design: str, seed: int) -> Iterator[tuple[str, bool]]:
    """For each of a design's procedures, its figures in words, and whether they are as expected."""
    study = _run(design_config(design) | {"seed": seed})
    for summary in study.summary.itertuples():
        rows = study.parameters[study.parameters.procedure == summary.procedure]
        coverage = rows.coverage.to_numpy()
        bias = (rows.bias.abs() / rows.variance**0.5).to_numpy().max()
        is_recovered = (
            _COVERAGE[0] < coverage.mean() < _COVERAGE[1]
            and coverage.min() > _LEAST_COVERAGE
            and bias < _MOST_BIAS
            and summary.rejection + summary.failed < _MOST_REJECTIONS
        )
        figures = (
            f"{design}, {summary.procedure}: coverage {coverage.mean():.3f} (least "
            f"{coverage.min():.3f}), largest bias {bias:.2f} SD, rejected {summary.rejection:.3f}, "
            f"failed {summary.failed:.3f}"
        )
        yield figures, is_recovered


def _power(
    rng: np.random.Generator, means: np.ndarray, cov: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    x, z = np.moveaxis(rng.multivariate_normal(means, cov, (REPLICATIONS, ROWS)), -1, 0)
    design = np.stack([x, z, x * z, np.ones_like(x)], -1)
    y = design[..., :3] @ slopes + rng.normal(size=x.shape)
    inverse = np.linalg.inv(design.swapaxes(1, 2) @ design)
    estimates = np.einsum("rij,rnj,rn->ri", inverse, design, y)
    variances = np.square(y - np.einsum("rni,ri->rn", design, estimates)).mean(1, keepdims=True)
    errors = np.sqrt(variances * inverse.diagonal(axis1=1, axis2=2))
    return (np.abs(estimates) > 1.96 * errors).mean(0)[:3]


def _faults_in_power(seed: int) -> list[str]:
    rng = np.random.default_rng(seed)
    means, variances = rng.uniform(-2, 2, 2).round(2), rng.uniform(2, 5, 2).round(2)
    slopes, covariance = rng.uniform(0.03, 0.07, 3).round(3), round(rng.uniform(-1, 1), 2)
    population = [
        *(f"y ~ {slope}*{name}" for slope, name in zip(slopes, _PREDICTORS, strict=True)),
        *(f"{x} ~ {m}*1; {x} ~~ {v}*{x}" for x, m, v in zip("xz", means, variances, strict=True)),
        f"x ~~ {covariance}*z; y ~~ 1*y",
    ]
    config = {
        "population": "\n".join(population),
        "model": "y ~ x + z + x:z",
        "sample_sizes": [ROWS],
        "replications": REPLICATIONS,
        "procedures": ["ml"],
        "scale": "raw",
        "figures": [],
    }
    found = _run(config).parameters.set_index("parameter").power
    wanted = _power(rng, means, np.diag(variances - covariance) + covariance, slopes)
    return [
        f"The power for y ~ {name} is {found[f'y ~ {name}']:.2f}, and by NumPy {power:.2f}"
        for name, power in zip(_PREDICTORS, wanted, strict=True)
        if not abs(found[f"y ~ {name}"] - power) < _POWER_GAP
    ]


def faults(seed: int) -> list[str]:
    outcomes = (outcome for design in DESIGNS for outcome in _recovery(design, seed))
    return _faults_in_power(seed) + [line for line, is_recovered in outcomes if not is_recovered]


if __name__ == "__main__":
    for name in DESIGNS:
        for line, is_recovered in _recovery(name, 0):
            print(line, "" if is_recovered else "CONTRADICTED", flush=True)
