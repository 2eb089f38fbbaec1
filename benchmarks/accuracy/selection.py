"""How often `fit_path` recovers sparse cross-loadings: python -m benchmarks.accuracy.selection

Three factors have four items each, and 3 of the 24 cross-loadings are 0.3 in the population.
"""

import multiprocessing
import sys
import warnings

import torch

from torchsem import SEMModule

ITEMS = [f"x{j + 1}" for j in range(12)]
MAIN = [f"f{k + 1} =~ " + " + ".join(ITEMS[4 * k : 4 * k + 4]) for k in range(3)]
CROSS = [f"f{k + 1} =~ {x}" for k in range(3) for j, x in enumerate(ITEMS) if j // 4 != k]
TRUE = {"f1 =~ x6": (5, 0), "f2 =~ x11": (10, 1), "f3 =~ x1": (0, 2)}
PROCEDURES = {
    "BW, lasso, BIC": {},
    "BW, MCP, BIC": {"penalty": "mcp"},
    "ML, lasso, BIC": {"estimator": "ml"},
    "ML, MCP, BIC": {"estimator": "ml", "penalty": "mcp"},
    "BW, lasso, BIC, refit=False": {"refit": False},
    "BW, lasso, cv=5": {"cv": 5},
}


def population() -> torch.Tensor:
    loadings = torch.block_diag(*[torch.linspace(0.5, 0.8, 4, dtype=torch.float64)[:, None]] * 3)
    for cell in TRUE.values():
        loadings[cell] = 0.3
    correlations = torch.full((3, 3), 0.3, dtype=torch.float64).fill_diagonal_(1)
    return (loadings @ correlations @ loadings.T).fill_diagonal_(1)


def replicate(name: str, n: int, seed: int) -> tuple[bool, int, int]:
    """Whether it found exactly the true ones; how many of those; and how many false ones."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    noise = torch.randn(n, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    x, model = noise @ torch.linalg.cholesky(population()).T, SEMModule("\n".join(MAIN + CROSS))
    best = model.fit_path(x, CROSS, se=None, progress=False, **PROCEDURES[name]).best
    values = dict(zip(best.parameter_names, best.theta.tolist(), strict=True))
    found = {each for each in CROSS if values[each]}
    return found == TRUE.keys(), len(found & TRUE.keys()), len(found - TRUE.keys())


def main(samples: int) -> None:
    print(f"{'procedure':<30}{'n':>5}{'exact':>8}{'true of 3':>11}{'false of 21':>13}")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, options in PROCEDURES.items():
            for n in (200, 1000):
                seeds = range(samples // 2 if "cv" in options else samples)
                rows = pool.starmap(replicate, [(name, n, seed) for seed in seeds])
                exact, true, false = torch.tensor(rows, dtype=torch.float64).mean(0).tolist()
                print(f"{name:<30}{n:>5}{exact:>8.0%}{true:>11.2f}{false:>13.2f}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
