"""Lightning on two processes. Each holds half the rows, and the loss is that of all of them."""

import pytorch_lightning as pl

from torchsem import SEMModule
from torchsem.datasets import PAPER_MODEL, holzinger_swineford
from torchsem.lightning import SEMLightningModule, TableDataModule

data = holzinger_swineford()
module = SEMLightningModule(PAPER_MODEL, optimizer="lbfgs")
trainer = pl.Trainer(
    accelerator="cpu",
    devices=2,
    strategy="ddp",
    precision="64-true",
    max_epochs=4,
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(module, datamodule=TableDataModule(data, standardize=True))
if trainer.is_global_zero:
    alone = SEMModule(PAPER_MODEL).fit(data, standardize=True)
    print(f"loss on two processes {trainer.callback_metrics['train_loss']:.6f}")
    print(f"loss of fit on one    {alone.loss:.6f}")
