"""The head of measurement_head.py in Lightning, with the settings that that script chooses."""

import logging

import pytorch_lightning as pl
import torch
from measurement_head import BATCH, RATE, SEEDS, SPEC, STEPS, measure, new_layers, split
from pretrained import digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchsem.lightning import SEMLightningModule


class Classifier(SEMLightningModule):
    def __init__(self, head, classifier, weight):
        super().__init__(SPEC, head, standardize=True, momentum=0.1)
        self.classifier, self.weight = classifier, weight

    def training_step(self, batch, batch_idx):
        x, labels = batch
        features = self(x)
        task_loss = nn.functional.cross_entropy(self.classifier(features), labels)
        return task_loss + self.weight * self.criterion(features)

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


def run(x, labels, seed, weight):
    """Accuracy and the correlations' error on the test images, and the SRMR that is logged."""
    rows, _, test = split(x, labels, seed)
    module = Classifier(*new_layers(x, seed), weight)
    trainer = pl.Trainer(
        accelerator="cpu",
        max_steps=STEPS,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, DataLoader(TensorDataset(*rows), BATCH, shuffle=True, drop_last=True))
    (logged,) = trainer.test(module, DataLoader(TensorDataset(*test), 256), verbose=False)
    return [*measure(module.encoder, module.classifier, test)[:2], logged["test_srmr"]]


logging.disable(logging.INFO)
features, labels = digits()
print("weight  accuracy   error    SRMR")
for weight in (0, 1):
    figures = torch.tensor([run(features, labels, seed, weight) for seed in range(SEEDS)])
    accuracy, error, srmr = figures.mean(0)
    print(f"{weight:6}{accuracy:10.3f}{error:8.3f}{srmr:8.3f}")
