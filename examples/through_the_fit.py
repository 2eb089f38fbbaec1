"""Training through `solve`: weight six tests so that their sum best predicts a factor.

The objective is a standardised path of a model that is fitted afresh at every step.
"""

import sys

import torch

from torchsem import SEMModule
from torchsem.datasets import holzinger_swineford

STEPS = 10 if "--short" in sys.argv else 100
x = torch.tensor(holzinger_swineford().filter(regex="^x").to_numpy())
x = (x - x.mean(0)) / x.std(0)
model = SEMModule("speed =~ x7 + x8 + x9; speed ~ score")
weights = torch.ones(6, dtype=torch.float64, requires_grad=True)


def path(rows):
    columns = torch.column_stack([rows[:, 6:], rows[:, :6] @ weights])
    return model.solve(torch.corrcoef(columns.T), select="speed ~ score", scale="all")


train, held_out = x[::2], x[1::2]
optimiser = torch.optim.Adam([weights], lr=0.1)
print(f"before: path {path(train):.3f} on the training rows, {path(held_out):.3f} on the others")
for _ in range(STEPS):
    optimiser.zero_grad()
    (-path(train)).backward()
    optimiser.step()
print(f"after:  path {path(train):.3f} on the training rows, {path(held_out):.3f} on the others")
