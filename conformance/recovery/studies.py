"""A study's power and true values, against a simulation with least squares in plain NumPy."""

import tempfile

import numpy as np

from torchsem.studies import run_study

ROWS, REPLICATIONS = 200, 1000
_POWER_GAP = 0.1  # Over four standard errors of the difference between two such simulations.
_PREDICTORS = ("x", "z", "x:z")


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


def faults(seed: int) -> list[str]:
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
    with tempfile.TemporaryDirectory() as folder:
        found = run_study(config, folder, progress=False).parameters.set_index("parameter").power
    wanted = _power(rng, means, np.diag(variances - covariance) + covariance, slopes)
    return [
        f"The power for y ~ {name} is {found[f'y ~ {name}']:.2f}, and by NumPy {power:.2f}"
        for name, power in zip(_PREDICTORS, wanted, strict=True)
        if not abs(found[f"y ~ {name}"] - power) < _POWER_GAP
    ]
