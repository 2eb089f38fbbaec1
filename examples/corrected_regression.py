"""A regression on a quantity that a network predicts, corrected by a few gold labels.

The images and the networks' errors are real. The quantity is each image's digit, in z-scores. The
outcome is simulated from it, so the true slope is known. Each seed draws new training images for
the networks' linear probes, new gold rows and a new outcome.

The correction assumes that the gold rows are chosen at random, and that a prediction's error says
nothing about the outcome once the true value is known.
"""

import warnings

import pandas as pd
import torch
from pretrained import IS_SHORT, digits
from sklearn.linear_model import RidgeCV

from torchsem import BoundaryWarning, SEMModule

SEEDS, ROWS, GOLD, SLOPE = 3 if IS_SHORT else 300, 1500, 60, 0.5
NETWORKS = {"dino": "facebook/dinov2-small", "resnet": "microsoft/resnet-50", "pixels": None}


def slope(text, data, **options):
    """The estimate of `y ~ truth`, and its standard error."""
    result = SEMModule(text).fit(data, estimator="ml", se="sandwich", **options)
    return result.estimates().query("lhs == 'y' and op == '~'")[["est", "se"]].iloc[0].tolist()


def prediction_powered(data):
    """PPI++ (Angelopoulos, Duchi and Zrnic 2023), with the weight that minimises its variance."""

    def fit(rows, column):
        x, y = (rows[name] - rows[name].mean() for name in (column, "y"))
        estimate = x @ y / (x @ x)
        return estimate, x * (y - estimate * x) / (x @ x)  # and each row's influence

    is_gold = data.truth.notna()
    (gold, of_gold), (few, of_few) = (fit(data[is_gold], name) for name in ("truth", "dino"))
    many, of_many = fit(data[~is_gold], "dino")
    weight = of_gold @ of_few / (of_few @ of_few + of_many @ of_many)
    variance = ((of_gold - weight * of_few) ** 2).sum() + weight**2 * (of_many @ of_many)
    return gold + weight * (many - few), variance**0.5


METHODS = {
    "Predictions as the truth": lambda data: slope("y ~ dino", data),
    "Gold labels alone": lambda data: slope("y ~ truth", data.dropna()),
    "PPI++": prediction_powered,
    "FIML": lambda data: slope("y ~ truth; dino ~ truth; y ~~ 0*dino", data, missing="fiml"),
    "Three networks, no gold": lambda data: slope(
        "f =~ NA*dino + resnet + pixels; f ~~ 1*f; y ~ f", data
    ),
}


def draw(features, truth, seed):
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(len(truth), generator=generator)
    rows, training, columns = order[:ROWS], order[ROWS:], {}
    for name, x in features.items():
        own = training if not IS_SHORT else training[len(columns) :: 3]
        probe = RidgeCV([0.1, 1, 10, 100, 1000]).fit(x[own].double(), truth[own])
        columns[name] = probe.predict(x[rows].double())
    noise = torch.randn(ROWS, generator=generator, dtype=torch.float64)
    data = pd.DataFrame({**columns, "truth": truth[rows], "y": SLOPE * truth[rows] + noise})
    data.loc[GOLD:, "truth"] = None
    return data


features = {name: digits(network)[0] for name, network in NETWORKS.items()}
truth = digits(None)[1].double()
truth = (truth - truth.mean()) / truth.std()
with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
    samples = (draw(features, truth, seed) for seed in range(SEEDS))
    found = torch.tensor([[method(data) for method in METHODS.values()] for data in samples])
print("method                       bias    RMSE  95% intervals cover")
for name, (estimate, se) in zip(METHODS, found.permute(1, 2, 0), strict=True):
    error = estimate - SLOPE
    covers = (error.abs() < 1.96 * se).double().mean()
    print(f"{name:26}{error.mean():7.3f}{error.square().mean().sqrt():8.3f}{covers:8.0%}")
