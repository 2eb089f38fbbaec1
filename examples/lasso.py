"""A lasso on every cross-loading of the Holzinger-Swineford model, by proximal gradient steps."""

import sys

import torch

from torchsem import ModelSpec, SEMModule
from torchsem.datasets import holzinger_swineford

STEPS = 150 if "--short" in sys.argv else 1500
x = torch.tensor(holzinger_swineford().filter(regex="^x").to_numpy())
x = (x - x.mean(0)) / x.std(0, correction=0)

main = torch.block_diag(*[torch.ones(3, 1)] * 3).bool()
simple = SEMModule(ModelSpec.from_masks(main), dtype=torch.float64)
simple.fit(x)

for penalty in (0.1, 0.04, 0.01):
    model = SEMModule(ModelSpec.from_masks(torch.ones(9, 3)), dtype=torch.float64)
    known = dict(zip(simple.parameter_names, simple.theta.tolist(), strict=True))
    model.set_theta([known.get(name, 0.0) for name in model.parameter_names])
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(STEPS):
        optimiser.zero_grad()
        model.loss(x).backward()
        optimiser.step()
        with torch.no_grad():  # Soft thresholding gives exact zeros, which a gradient does not.
            raw = model.raw_loadings[0]
            raw[~main] = torch.nn.functional.softshrink(raw[~main], 0.1 * penalty)
    kept = [
        f"{model.factors[j]} =~ {model.observed[i]} {model.loadings[i, j]:.2f}"
        for i, j in ((model.loadings != 0) & ~main).nonzero()
    ]
    print(f"penalty {penalty}: loss {model.loss(x):.4f}; kept: {', '.join(kept) or 'none'}")
