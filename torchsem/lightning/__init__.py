"""PyTorch Lightning: train an SEM alone or behind an encoder.

`python -m torchsem.lightning fit --config configs/lightning_adam.yaml` runs LightningCLI.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsem._data.columns import as_frame, read_columns
from torchsem._data.rows import dropped_note
from torchsem._fitting.monitor import monitored
from torchsem._linalg.matrices import centre
from torchsem._module.loss import BWLoss
from torchsem._module.sem import SEMModule
from torchsem._moments.checks import check_variances
from torchsem._moments.running import RunningMoments
from torchsem._notes import check_choice, check_count, optional, warn
from torchsem._runtime import has_peers
from torchsem._spec.model_spec import ModelSpec
from torchsem.errors import DataError, DataWarning, OptionError

optional("pytorch_lightning", "lightning")

import pytorch_lightning as pl  # noqa: E402

__all__ = ["SEMLightningModule", "TableDataModule", "main"]


class SEMLightningModule(pl.LightningModule):
    """Minimises the BW loss of each batch, or of an encoder's features of it.

    After each epoch it logs `train_loss` and `val_loss`, and the indices `srmr`, `cfi`, `tli`
    and `rmsea` of all the epoch's features, with the same prefixes. Under DDP the training
    loss is that of the global batch. Override `training_step` to add a task loss.

    Args:
        spec: lavaan model text.
        encoder: Maps a batch to features (rows, p). `load_from_checkpoint` needs it again.
        optimizer: "adam", or "lbfgs", which suits one batch of all the rows.
        lr: By default 0.01 for Adam and 1 for L-BFGS.
        standardize, momentum: As in `BWLoss`.
        observed, identification, bounds, means: As in `SEMModule`.
    """

    def __init__(
        self,
        spec: str,
        encoder: nn.Module | None = None,
        optimizer: str = "adam",
        lr: float | None = None,
        standardize: bool = False,
        momentum: float | None = None,
        observed: list[str] | None = None,
        identification: str = "auto",
        bounds: bool = True,
        means: bool | None = None,
    ) -> None:
        super().__init__()
        check_choice("optimizer", optimizer, ("adam", "lbfgs"))
        if optimizer == "lbfgs" and momentum is not None:
            raise OptionError("L-BFGS evaluates each batch many times, so it cannot use momentum.")
        spec = str(spec) if isinstance(spec, ModelSpec) else spec
        self.save_hyperparameters(ignore="encoder")
        model = SEMModule(spec, observed, identification, bounds, means=means)
        self.criterion = BWLoss(model, standardize, momentum)
        self.encoder = nn.Identity() if encoder is None else encoder
        self._seen: dict[str, RunningMoments] = {}
        self._latest: Tensor | None = None

    @property
    def model(self) -> SEMModule:
        """The structural equation model."""
        return self.criterion.model  # type: ignore[return-value]

    def forward(self, x: Tensor) -> Tensor:
        """The features of a batch."""
        return self.encoder(x)

    def _features(self, batch: Any) -> Tensor:
        return self(batch[0] if isinstance(batch, list | tuple) else batch)

    def _accumulate(self, stage: str, features: Tensor) -> None:
        moments = self._seen.setdefault(stage, RunningMoments(features.shape[-1], self.device))
        if features.isfinite().all():
            moments.update(features)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        features = self._features(batch)
        self._latest, loss = features.detach(), self.criterion(features)
        self.log("loss", loss, prog_bar=True, batch_size=len(features))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        if self._latest is not None:  # Once a batch, however often L-BFGS evaluated it.
            self._accumulate("train", self._latest)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._accumulate("val", self._features(batch))

    def _report(self, stage: str) -> None:
        empty = RunningMoments(len(self.model.observed), self.device)
        moments = self._seen.pop(stage, empty).all_reduce()
        if moments.n > 1:
            found = monitored(
                self.model.structure,
                self.model.working_theta(),
                moments,
                self.criterion.standardize,
            )
            self.log_dict(
                {f"{stage}_{name}": x for name, x in found.items()}, sync_dist=has_peers()
            )

    def on_train_epoch_end(self) -> None:
        self._report("train")

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning loads weights before it applies `precision`, which would round float64 ones.
        if checkpoint["state_dict"]["criterion.model.raw_uniqueness"].dtype == torch.float64:
            self.double()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        lr = self.hparams["lr"]
        if self.hparams["optimizer"] == "adam":
            return torch.optim.Adam(self.parameters(), 0.01 if lr is None else lr)
        return torch.optim.LBFGS(
            self.parameters(), 1 if lr is None else lr, line_search_fn="strong_wolfe"
        )


class _Loader:
    """Each row once an epoch, in batches of nearly equal size that the processes share.

    The order depends only on the seed and the epoch, so a resumed run sees the same batches.
    It is not a DataLoader, whose DistributedSampler would repeat rows to even the shares.
    """

    def __init__(self, data: "TableDataModule", rows: Tensor, shuffle: bool) -> None:
        self.data, self.rows, self.shuffle = data, rows, shuffle

    def __len__(self) -> int:
        return max(1, len(self.rows) // (self.data.batch_size or len(self.rows)))

    def __iter__(self) -> Iterator[Tensor]:
        trainer, rows = self.data.trainer, self.rows
        rank, size = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        if self.shuffle:
            epoch = trainer.current_epoch if trainer else 0
            rows = rows[_permutation(len(rows), self.data.seed * 1_000_003 + epoch + 1)]
        for batch in rows.tensor_split(len(self)):
            yield batch[rank::size]


def _permutation(count: int, seed: int) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed), device="cpu")


class TableDataModule(pl.LightningDataModule):
    """Batches of a table's rows. Incomplete rows are dropped, with a warning.

    Args:
        data: A DataFrame, a tensor, or the path of a file that `torchsem.io.read_table` reads.
        columns: The columns to use, in order. By default, the model's observed variables.
        batch_size: Rows in a batch over all processes; all of them by default. Batches grow
            a little, so that no row is left over or repeated.
        validation: The share of rows to hold out.
        standardize: Use z-scores, by the training rows' means and deviations.
    """

    def __init__(
        self,
        data: Any,
        columns: list[str] | None = None,
        batch_size: int | None = None,
        validation: float = 0.0,
        standardize: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if batch_size is not None:
            check_count("batch_size", batch_size, 2)
        if not 0 <= validation < 1:
            raise OptionError(f"validation must be at least 0 and below 1, not {validation!r}.")
        self.data, self.columns, self.batch_size = data, columns, batch_size
        self.validation, self.standardize, self.seed = validation, standardize, seed

    def _read(self) -> tuple[Tensor, Sequence[str]]:
        data, names = self.data, self.columns
        if isinstance(data, str | os.PathLike):
            from torchsem.io import read_table

            data = read_table(data)
        module = self.trainer.lightning_module if self.trainer else None
        if (
            names is None
            and isinstance(module, SEMLightningModule)
            and isinstance(module.encoder, nn.Identity)
        ):
            module.model.check_column_order(data)
            names = module.model.observed
        if names is None:
            frame = as_frame(data)
            names = [f"column {j}" for j in range(len(data[0]))] if frame is None else list(frame)
        return read_columns(data, names, torch.device("cpu")), names

    def setup(self, stage: str | None = None) -> None:
        rows, names = self._read()
        complete = rows[~rows.isnan().any(1)]
        if len(complete) < len(rows):
            warn(
                dropped_note(len(rows) - len(complete), len(rows), "missing values").message,
                DataWarning,
            )
        held = round(self.validation * len(complete))
        if len(complete) - held < 2:
            raise DataError(f"Training needs two rows, and there are {len(complete) - held}.")
        order = _permutation(len(complete), self.seed)
        parts = [complete[index.sort().values] for index in (order[held:], order[:held])]
        if self.standardize:
            centred, mean = centre(parts[0])
            check_variances(variances := centred.square().mean(0), names)
            parts = [(part - mean) / variances.sqrt() for part in parts]
        dtype = self.trainer.lightning_module.dtype if self.trainer else torch.get_default_dtype()
        self._train, self._validation = (part.to(dtype) for part in parts)

    def train_dataloader(self) -> Iterable[Tensor]:
        return _Loader(self, self._train, shuffle=True)

    def val_dataloader(self) -> Iterable[Tensor]:
        return _Loader(self, self._validation, shuffle=False) if len(self._validation) else []


def main(args: list[str] | None = None) -> None:
    """LightningCLI for `SEMLightningModule` and `TableDataModule`."""
    from pytorch_lightning.cli import LightningCLI

    LightningCLI(SEMLightningModule, TableDataModule, args=args, auto_configure_optimizers=False)
