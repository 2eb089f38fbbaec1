"""What `shrinkage=` gains: classify real features by one factor model for each class.

python -m benchmarks.training.few_rows
"""

import warnings

import torch
from torch import Tensor

from benchmarks.features import image_features, text_features
from torchsem import ModelSpec, SEMModule

FACTORS, TEST_ROWS, DRAWS = 3, 1200, 3


def accuracy(rows: Tensor, labels: Tensor, count: int, draw: int, shrinkage: str | None) -> float:
    """Each new row goes to the class under whose model it is most likely."""
    densities = []
    for label in labels.unique():
        own = rows[TEST_ROWS:][labels[TEST_ROWS:] == label]
        own = own[torch.randperm(len(own), generator=torch.Generator().manual_seed(draw))[:count]]
        model = SEMModule(ModelSpec.exploratory(rows.shape[1], FACTORS)).eval()
        model.fit(own, estimator="ml", shrinkage=shrinkage)
        densities.append(model.log_prob(rows[:TEST_ROWS]))
    return float((torch.stack(densities).argmax(0) == labels[:TEST_ROWS]).float().mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("features  rows a class  plain  shrunk")
    for kind, (rows, labels) in (("images", image_features()), ("text", text_features())):
        for count in (8, 32):
            means = [
                sum(accuracy(rows, labels, count, draw, shrinkage) for draw in range(DRAWS)) / DRAWS
                for shrinkage in (None, "auto")
            ]
            print(f"{kind:<10}{count:>12}{means[0]:>7.2f}{means[1]:>8.2f}")
