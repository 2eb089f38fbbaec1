"""A small encoder trained by the BW loss alone, at several batch sizes, rates and options.

Each figure is the loss on held-out images of scikit-learn's digits, as a mean over seeds.
"""

import itertools
import sys

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchsem import BWLoss, SEMModule

SEEDS, STEPS = (1, 20) if "--short" in sys.argv else (5, 600)
SPEC = """
f =~ 0.8*z1 + 0.8*z2 + 0.8*z3
g =~ 0.8*z4 + 0.8*z5 + 0.8*z6
f ~~ 1*f + 0.3*g
g ~~ 1*g
"""
VARIANTS = ({}, {"momentum": 0.1}, {"momentum": 0.01}, {"debias": True})
DIGITS = torch.tensor(load_digits().data, dtype=torch.float32) / 16


def held_out_loss(seed, batch_size, rate, options, steps=STEPS):
    torch.manual_seed(seed)
    images = DIGITS[torch.randperm(len(DIGITS))]
    train, held_out = images[:1200], images[1200:]
    encoder = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 6))
    criterion = BWLoss(SEMModule(SPEC), standardize=True, **options)
    optimiser = torch.optim.Adam([*encoder.parameters(), *criterion.parameters()], lr=rate)
    for _ in range(steps):
        optimiser.zero_grad()
        criterion(encoder(train[torch.randperm(1200)[:batch_size]])).backward()
        optimiser.step()
    with torch.no_grad():
        return BWLoss(criterion.model, standardize=True)(encoder(held_out)).item()


def mean_loss(*settings):
    return sum(held_out_loss(seed, *settings) for seed in range(SEEDS)) / SEEDS


print(f"untrained {mean_loss(1, 0, {}, 0):.3f}")
print("batch   rate         plain  momentum 0.1 momentum 0.01        debias")
for batch_size, rate in itertools.product((8, 128), (0.01, 0.001)):
    losses = (f"{mean_loss(batch_size, rate, variant):13.3f}" for variant in VARIANTS)
    print(f"{batch_size:5} {rate:6}", *losses)
