"""PyTorch Lightning: train an SEM alone or behind an encoder.

The classes work with the Trainer of `lightning` and with that of `pytorch_lightning`.
`python -m torchsem.lightning fit --config configs/lightning_adam.yaml` runs LightningCLI.
"""

from torchsem.lightning._cli import main
from torchsem.lightning._module import SEMLightningModule
from torchsem.lightning._table import RowBatches, TableDataModule

__all__ = ["SEMLightningModule", "TableDataModule", "main"]

_Loader = RowBatches  # The name that it has in the pickles of version 0.1.0.
