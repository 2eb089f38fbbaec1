"""Which options to train with: python -m benchmarks.training.choices [images | text]

The task of examples/measurement_head.py, on the features of `benchmarks.features`.
"""

import sys
from pathlib import Path

import torch

from benchmarks.features import image_features, text_features

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from measurement_head import PENALTIES, SEEDS, bw, compare, measure, split, train

DATA = {"images": image_features, "text": text_features}
LARGE_BATCH, WEIGHT = 128, 0.1


def in_own_units(x: torch.Tensor, labels: torch.Tensor) -> None:
    """Without `standardize`, where the variances should be 1 too."""
    print("covariances         accuracy   error  variance")
    for name, options, weight in (
        ("BW", {}, WEIGHT),
        ("BW, debias", {"debias": True}, WEIGHT),
        ("BW, momentum", {"momentum": 0.1}, 10 * WEIGHT),
    ):
        figures = []
        for seed in range(SEEDS):
            rows, _, test = split(x, labels, seed)
            figures.append(measure(*train(rows, seed, bw(**options), weight), test))
        accuracy, error, variance = torch.stack(figures).mean(0)
        print(f"{name:18}{accuracy:10.3f}{error:8.3f}{variance:10.2f}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or DATA:
        x, labels = DATA[name]()
        torch.set_num_threads(1)
        print(name)
        in_own_units(x, labels)
        compare(x, labels, PENALTIES)
        print(f"{name}, batch {LARGE_BATCH}")
        compare(x, labels, PENALTIES, LARGE_BATCH)
