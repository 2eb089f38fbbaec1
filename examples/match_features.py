"""Train a generator to match a real network's features, by four losses between small batches.

Each loss gets the best of several learning rates, judged on validation rows by the measure that is
reported. The table is for test rows. Two of its measures know nothing of the BW distance:

- the error of the covariance matrix, which is what CORAL minimises;
- the accuracy of a small network that tells generated rows from real ones. 0.5 is the best.

It needs `pip install scikit-learn transformers`, and takes a few minutes.
"""

import warnings

import torch
from pretrained import IS_SHORT, digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from torch import nn

from torchsem import bw_squared_rows

warnings.simplefilter("ignore", ConvergenceWarning)  # The classifier need not converge fully.

WIDTH, BATCH = (16, 8) if IS_SHORT else (128, 32)
STEPS, RATES, SEEDS = (150, [0.03], 1) if IS_SHORT else (1500, [0.003, 0.01, 0.03, 0.1], 3)


def coral(x, y):
    """The squared differences of the covariances and of the means (Sun and Saenko 2016)."""
    return (x.T.cov() - y.T.cov()).square().sum() + (x.mean(0) - y.mean(0)).square().sum()


def unbiased_coral(x, y):
    """Each square becomes a product of two independent halves, so chance adds nothing to it."""
    (x1, x2), (y1, y2) = x.chunk(2), y.chunk(2)
    of_covariances = ((x1.T.cov() - y1.T.cov()) * (x2.T.cov() - y2.T.cov())).sum()
    return of_covariances + (x1.mean(0) - y1.mean(0)).dot(x2.mean(0) - y2.mean(0))


LOSSES = {
    "BW": bw_squared_rows,
    "BW, debias": lambda x, y: bw_squared_rows(x, y, debias=True),
    "CORAL": coral,
    "CORAL, unbiased": unbiased_coral,
}


def generated_rows(loss, rate, seed, real):
    """Rows from a linear generator, after training on batches of `real`."""
    torch.manual_seed(seed)
    generator = nn.Linear(WIDTH, WIDTH)
    optimiser = torch.optim.Adam(generator.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        batch = real[torch.randint(len(real), (BATCH,))]
        loss(generator(torch.randn(BATCH, WIDTH)), batch).backward()
        optimiser.step()
        schedule.step()
    return generator(torch.randn(20_000, WIDTH)).detach()


def covariance_error(generated, real):
    return (generated.T.cov() - real.T.cov()).norm() / real.T.cov().norm()


def detection_accuracy(generated, real):
    rows = torch.stack([real, generated[: len(real)]], 1).flatten(0, 1).numpy()
    labels, half = [0, 1] * len(real), len(real) // 2 * 2
    classifier = MLPClassifier((16 if IS_SHORT else 256,), solver="lbfgs", random_state=0)
    return classifier.fit(rows[:half], labels[:half]).score(rows[half:], labels[half:])


MEASURES = {
    "distance": bw_squared_rows,
    "covariance error": covariance_error,
    "detected": detection_accuracy,
}

features = digits()[0]
features = features[:, features.std(0).argsort(descending=True)[:WIDTH]]
features = (features - features.mean(0)) / features.var(0).mean().sqrt()
order = torch.randperm(len(features), generator=torch.Generator().manual_seed(0))
train, validation, test = features[order].tensor_split([900, 1200])

print(f"{'':18}" + "".join(f"{name:>18}" for name in (*MEASURES, "share of variance")))
floor = [measure(train, test) for measure in MEASURES.values()]
floor.append(train.var(0).sum() / test.var(0).sum())
print(f"{'The training rows':18}" + "".join(f"{figure:18.2f}" for figure in floor))
for name, loss in LOSSES.items():
    figures = []
    for seed in range(SEEDS):
        runs = [generated_rows(loss, rate, seed, train) for rate in RATES]
        best = [min(runs, key=lambda rows, m=m: m(rows, validation)) for m in MEASURES.values()]
        scores = [m(rows, test) for m, rows in zip(MEASURES.values(), best, strict=True)]
        figures.append([*scores, best[0].var(0).sum() / test.var(0).sum()])
    print(f"{name:18}" + "".join(f"{figure:18.2f}" for figure in torch.tensor(figures).mean(0)))
