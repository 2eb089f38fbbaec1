"""What `refresh=` costs in quality, on real features.

python -m benchmarks.training.refresh [outputs ...]

A linear head is trained so that its outputs follow unrelated factors of eight items each, beside a
classifier that reads them. The error is that of the outputs' correlations on held-out rows. With
more outputs than the network's 384 features, the running covariance is always singular.
"""

import sys
import time

import torch
from torch import Tensor, nn

from benchmarks.features import image_features, text_features
from torchsem import BWLoss, SEMModule

OUTPUTS = (32, 128, 512, 1024)
SETTINGS = ((1, 1), (8, 1), (16, 1), (8, 4))  # refresh=, and how many times the usual steps
RATES = (0.002, 0.02)  # At the second the encoder moves fast.
BATCH, TRAINING_ROWS, ITEMS = 32, 2400, 8
_WIDE = 512  # From here on an exact run takes minutes, so there are fewer and shorter ones.


def _model(outputs: int) -> SEMModule:
    factors = range(outputs // ITEMS)
    lines = [f"f{j // ITEMS} =~ 0.8*z{j}; z{j} ~~ 0.36*z{j}" for j in range(outputs)]
    return SEMModule("\n".join([*lines, *(f"f{k} ~~ 1*f{k}" for k in factors)]), orthogonal=True)


def _run(
    x: Tensor, labels: Tensor, outputs: int, rate: float, setting: tuple[int, int], seed: int
) -> Tensor:
    """The error, the accuracy, and the seconds of a step."""
    period, length = setting
    torch.manual_seed(seed)
    head, classifier, model = (
        nn.Linear(x.shape[1], outputs),
        nn.Linear(outputs, 10),
        _model(outputs),
    )
    criterion = BWLoss(model, standardize=True, momentum=0.1, refresh=period)
    steps = length * (160 if outputs >= _WIDE else 400)
    optimiser = torch.optim.Adam([*head.parameters(), *classifier.parameters()], rate)
    schedule, started = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), time.time()
    for _ in range(steps):
        chosen = torch.randperm(TRAINING_ROWS)[:BATCH]
        features = head(x[chosen])
        loss = nn.functional.cross_entropy(classifier(features), labels[chosen])
        optimiser.zero_grad()
        (loss + 100 / outputs * criterion(features)).backward()
        optimiser.step()
        schedule.step()
    seconds = (time.time() - started) / steps
    with torch.no_grad():
        features = head(x[TRAINING_ROWS:])
        error = (features.T.corrcoef() - model()).square().mean().sqrt()
        accuracy = (classifier(features).argmax(1) == labels[TRAINING_ROWS:]).float().mean()
    return torch.tensor([error, accuracy, seconds])


def main(sizes: list[int]) -> None:
    print(
        f"network outputs  rate  for (refresh=, length) in {SETTINGS}: error (accuracy, ms a step)"
    )
    for outputs in sizes:
        for name, (x, labels) in {"images": image_features(), "text": text_features()}.items():
            if name == "text" and outputs >= _WIDE:
                continue
            x = (x - x.mean(0)) / x.var(0).mean().sqrt()
            for rate in RATES:
                seeds = range(1 if outputs >= _WIDE else 3)
                runs = [
                    [_run(x, labels, outputs, rate, k, seed) for seed in seeds] for k in SETTINGS
                ]
                means = (torch.stack(each).mean(0).tolist() for each in runs)
                cells = (f"{a:.3f} ({b:.2f}, {1000 * c:.0f})" for a, b, c in means)
                print(f"{name:8}{outputs:7}{rate:6}", *cells, sep="  ", flush=True)


if __name__ == "__main__":
    main([int(x) for x in sys.argv[1:]] or list(OUTPUTS))
