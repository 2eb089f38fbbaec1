"""A variational autoencoder of scikit-learn's digits, whose prior is a structural equation model.

The baseline is the same network with the usual prior, a standard normal.
"""

import sys

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.distributions import Binomial, Independent, Normal, kl_divergence

from torchsem import SEMModule

STEPS, SEEDS = (30, 1) if "--short" in sys.argv else (2000, 3)
LATENTS, LEVELS = 8, 16  # A pixel counts the inked dots in a block of 16.
PRIOR = """
    f =~ z1 + z2 + z3 + z4
    g =~ z5 + z6 + z7 + z8
    g ~ f
"""


class VAE(nn.Module):
    def __init__(self, sem: SEMModule | None) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2 * LATENTS))
        self.decoder = nn.Sequential(nn.Linear(LATENTS, 64), nn.SiLU(), nn.Linear(64, 64))
        self.sem = sem

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """The evidence lower bound, for each image."""
        mean, log_deviation = self.encoder(images / LEVELS).chunk(2, -1)
        posterior = Independent(Normal(mean, log_deviation.exp()), 1)
        standard = Independent(Normal(torch.zeros(LATENTS), 1.0), 1)
        prior = standard if self.sem is None else self.sem.distribution()
        pixels = Binomial(LEVELS, logits=self.decoder(posterior.rsample()))
        return pixels.log_prob(images).sum(-1) - kl_divergence(posterior, prior)


def held_out_bound(with_sem: bool, seed: int) -> float:
    torch.manual_seed(seed)
    images = torch.tensor(load_digits().data, dtype=torch.float32)[torch.randperm(1797)]
    train, held_out = images[:1200], images[1200:]
    vae = VAE(SEMModule(PRIOR) if with_sem else None)
    optimiser = torch.optim.Adam(vae.parameters(), lr=0.005)
    for _ in range(STEPS):
        optimiser.zero_grad()
        (-vae(train[torch.randperm(1200)[:128]]).mean()).backward()
        optimiser.step()
    with torch.no_grad():
        return float(vae(held_out.repeat(10, 1)).mean())


for name, with_sem in (("standard normal prior", False), ("SEM prior", True)):
    bounds = [held_out_bound(with_sem, seed) for seed in range(SEEDS)]
    each = ", ".join(f"{bound:.1f}" for bound in bounds)
    print(f"{name:<22} held-out lower bound {sum(bounds) / SEEDS:.1f} nats an image ({each})")
