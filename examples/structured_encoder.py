"""An encoder of scikit-learn's digits whose 12 features are trained to follow 4 factors.

The same network is trained with and without the BW loss, from the same seeds, and judged on
images that it has not seen. The loadings are fixed, since free ones could fall to zero.
"""

import sys
import warnings

import pandas as pd
import torch
from sklearn.datasets import load_digits
from torch import nn

from torchsem import BWLoss, SEMModule, SEMWarning

SEEDS, EPOCHS = (1, 3) if "--short" in sys.argv else (5, 40)


def spec(loading):
    return "\n".join(
        f"f{k} =~ " + " + ".join(f"{loading}z{3 * k + j}" for j in range(3)) for k in range(4)
    )


# Unit variances, loadings of 0.8 and uncorrelated factors. Only the uniquenesses are free.
TARGET = spec("0.8*") + "\nf0 ~~ 1*f0 + 0*f1 + 0*f2 + 0*f3; f1 ~~ 1*f1 + 0*f2 + 0*f3"
TARGET += "\nf2 ~~ 1*f2 + 0*f3; f3 ~~ 1*f3"

images, labels = (torch.tensor(x) for x in load_digits(return_X_y=True))
order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
images, train, held_out = images.float() / 16, order[:1200], order[1200:]


def run(weight, seed):
    torch.manual_seed(seed)
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 12))
    head, criterion = nn.Linear(12, 10), BWLoss(SEMModule(TARGET), standardize=True)
    optimiser = torch.optim.Adam(nn.ModuleList([encoder, head, criterion]).parameters(), 3e-3)
    for _ in range(EPOCHS):
        for batch in train[torch.randperm(len(train))].split(100):
            features = encoder(images[batch])
            loss = nn.functional.cross_entropy(head(features), labels[batch])
            optimiser.zero_grad()
            (loss + weight * criterion(features)).backward()
            optimiser.step()
    features = encoder(images[held_out]).detach()
    with warnings.catch_warnings(action="ignore", category=SEMWarning):
        result = SEMModule(spec("")).fit(features, standardize=True)
    return {
        "accuracy": (head(features).argmax(1) == labels[held_out]).float().mean().item(),
        "cfi": result.fit_indices()["cfi"],
        "srmr": result.fit_indices()["srmr"],
        "loading": result.estimates("all").query("op == '=~'").est.abs().mean(),
        "proper": float(result.status == "converged"),
    }


rows = [{"weight": w, **run(w, seed)} for w in (0, 0.3, 3) for seed in range(SEEDS)]
print(pd.DataFrame(rows).groupby("weight").agg(["mean", "std"]).round(3).to_string())
