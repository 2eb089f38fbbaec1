"""A head on DINOv2 whose 32 outputs follow a measurement model, trained at a batch of 16.

A classifier reads the outputs. Each penalty's settings are chosen on validation images: those
with the least error in the correlations, among those that cost under a point of accuracy. The
figures are from other images again, as means over the seeds.
"""

import itertools
from functools import partial

import torch
from pretrained import IS_SHORT, digits
from torch import nn

from torchsem import BWLoss, SEMModule

SEEDS, STEPS, BATCH, RATE = (1, 30, 16, 0.005) if IS_SHORT else (5, 400, 16, 0.005)
WEIGHTS = (1,) if IS_SHORT else (0.01, 0.03, 0.1, 0.3, 1, 3, 10)
ACCURACY_TO_SPARE = 0.01
# Four unrelated factors. Each has eight items, with loadings of 0.8 and variances of 1.
SPEC = "\n".join(
    [f"f{j // 8 + 1} =~ 0.8*z{j + 1}; z{j + 1} ~~ 0.36*z{j + 1}" for j in range(32)]
    + [f"f{a} ~~ {int(a == b)}*f{b}" for a in range(1, 5) for b in range(a, 5)]
)
TARGET = SEMModule(SPEC)().detach()


class ByHand(nn.Module):
    """A usual penalty on the batch's correlations, with a running average of them if wanted."""

    def __init__(self, distance, momentum):
        super().__init__()
        self.distance, self.momentum, self.running, self.batches = distance, momentum, TARGET, 0

    def forward(self, features):
        self.batches += 1
        blend = self.running.lerp(features.T.corrcoef(), max(self.momentum, 1 / self.batches))
        self.running = blend.detach()
        return self.distance(blend)


def frobenius(correlations):
    return (correlations - TARGET).square().sum() / 4  # Near the identity, this is BW's size.


def kullback_leibler(correlations, ridge=0.01):
    """Between normal distributions. Without the ridge, a small batch would make it infinite."""
    own, target = (x + ridge * torch.eye(32) for x in (correlations, TARGET))
    ratio = torch.linalg.solve(target, own)
    return (ratio.trace() - ratio.slogdet()[1] - 32) / 2


def bw(**options):
    return BWLoss(SEMModule(SPEC), **options)


MOMENTA = (0.1,) if IS_SHORT else (0.03, 0.1, 1.0)
# For each penalty, the variants to choose from.
PENALTIES = {
    "Frobenius": [partial(ByHand, frobenius, m) for m in MOMENTA],
    "Kullback-Leibler": [partial(ByHand, kullback_leibler, m) for m in MOMENTA],
    "BW": [partial(bw, standardize=True)],
    "BW, debias": [partial(bw, standardize=True, debias=True)],
    "BW, momentum": [partial(bw, standardize=True, momentum=m) for m in MOMENTA if m < 1],
}


def split(x, labels, seed):
    """Training, validation and test rows, in the training rows' z-scores."""
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    parts = order.tensor_split([len(x) // 2, len(x) * 3 // 4])
    x = (x - x[parts[0]].mean(0)) / x[parts[0]].var(0).mean().sqrt()
    return [(x[part], labels[part]) for part in parts]


def new_layers(x, seed):
    torch.manual_seed(seed)
    return nn.Linear(x.shape[1], 32), nn.Linear(32, 10)


def train(rows, seed, criterion=None, weight=0, batch=BATCH):
    x, labels = rows
    head, classifier = new_layers(x, seed)
    optimiser = torch.optim.Adam([*head.parameters(), *classifier.parameters()], RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        chosen = torch.randperm(len(x))[:batch]
        features = head(x[chosen])
        loss = nn.functional.cross_entropy(classifier(features), labels[chosen])
        if criterion is not None:
            loss = loss + weight * criterion(features)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return head, classifier


@torch.no_grad()
def measure(head, classifier, rows):
    """Accuracy, the root mean square error of the correlations, and the mean variance."""
    features, off_diagonal = head(rows[0]), ~torch.eye(32, dtype=torch.bool)
    accuracy = (classifier(features).argmax(1) == rows[1]).float().mean()
    error = (features.T.corrcoef() - TARGET)[off_diagonal].square().mean().sqrt()
    return torch.stack([accuracy, error, features.var(0).mean()])


def compare(x, labels, penalties, batch=BATCH):
    splits = [split(x, labels, seed) for seed in range(SEEDS)]

    def run(make, weight):
        """Validation and test figures, (2, seeds, 3)."""
        figures = []
        for seed, (rows, *held_out) in enumerate(splits):
            layers = train(rows, seed, make and make(), weight, batch)
            figures.append(torch.stack([measure(*layers, part) for part in held_out]))
        return torch.stack(figures, 1)

    def report(name, weight, momentum, test):
        accuracy, error, _ = test.mean(0)
        spread = f"{test[:, 1].min():.3f} to {test[:, 1].max():.3f}"
        print(
            f"{name:18}{weight:7}{momentum or '':10}{accuracy:10.3f}{error:8.3f}  {spread}",
            flush=True,
        )

    def merit(candidate):
        accuracy, error, _ = candidate[1][0].mean(0).tolist()
        return max(least_accuracy - accuracy, 0), error

    print("penalty            weight  momentum  accuracy   error  over the seeds")
    validation, test = run(None, 0)
    least_accuracy = validation[:, 0].mean().item() - ACCURACY_TO_SPARE
    report("None", 0, None, test)
    for name, variants in penalties.items():
        settings = itertools.product(variants, WEIGHTS)
        tried = (((make, weight), run(make, weight)) for make, weight in settings)
        (make, weight), (_, test) = min(tried, key=merit)
        report(name, weight, make().momentum, test)


if __name__ == "__main__":
    features, labels = digits()
    torch.set_num_threads(1)  # The steps are too small to share.
    compare(features, labels, PENALTIES)
