"""Loadings and intercepts that vary with age, through a small network.

The data are `bfi` from William Revelle's R package psych: 25 personality items from 2,800 people,
with some answers missing.
"""

import sys

import torch
from torch import nn

from torchsem import SEMModule
from torchsem.datasets import bfi

STEPS = 5 if "--short" in sys.argv else 600
TRAITS = {"agreeable": "A", "conscientious": "C", "extraverted": "E", "neurotic": "N", "open": "O"}
TEXT = "\n".join(
    f"{trait} =~ " + " + ".join(f"{letter}{k}" for k in range(1, 6))
    for trait, letter in TRAITS.items()
)

torch.manual_seed(0)
people = bfi().sample(frac=1, random_state=0)
model = SEMModule(TEXT, means=True)
model.fit(people[:2000], estimator="ml", missing="fiml", se=None)
x = torch.tensor(people[model.observed].to_numpy(), dtype=torch.float32)
age = torch.tensor(people[["age"]].to_numpy(), dtype=torch.float32)
start = model.unconstrain(model.theta).detach()


class Moderation(nn.Module):
    """From age to θ. It starts at the fit, and moves only the parameters with these operators."""

    def __init__(self, operators: tuple[str, ...]) -> None:
        super().__init__()
        self.shift = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, len(start)))
        nn.init.zeros_(self.shift[-1].weight), nn.init.zeros_(self.shift[-1].bias)
        self.moves = torch.tensor([name.split()[1] in operators for name in model.parameter_names])

    def forward(self, age: torch.Tensor) -> torch.Tensor:
        return model.constrain(start + self.moves * self.shift((age / 26).log() / 0.35))


def report(name: str, theta: torch.Tensor | None) -> None:
    gain = (model.log_prob(x[2000:], theta) - model.log_prob(x[2000:])).detach()
    print(
        f"{name:<24} held-out log-likelihood {model.log_prob(x[2000:], theta).mean():.3f} a row, "
        f"gain {gain.mean():+.3f} (standard error {gain.std() / len(gain) ** 0.5:.3f})"
    )


report("nothing varies", None)
for name, operators in (("loadings", ("=~",)), ("loadings and intercepts", ("=~", "~"))):
    network = Moderation(operators)
    optimiser = torch.optim.Adam(network.parameters(), lr=0.003)
    for _ in range(STEPS):
        rows = torch.randperm(2000)[:500]
        optimiser.zero_grad()
        (-model.log_prob(x[rows], network(age[rows])).mean()).backward()
        optimiser.step()
    report(name, network(age[2000:]))

ages = torch.tensor([[18.0], [30.0], [55.0]])
loadings = network(ages)[:, model.parameter_names.index("neurotic =~ N1")]
print("neurotic =~ N1 at 18, 30 and 55:", *(f"{value:.2f}" for value in loadings.tolist()))
