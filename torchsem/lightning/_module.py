"""`SEMLightningModule`: an SEM, an encoder and an optimiser."""

import inspect
import sys
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchsem._module.sem import SEMModule
from torchsem._notes import check_choice
from torchsem._runtime import has_peers
from torchsem._spec.model_spec import ModelSpec
from torchsem._training.loss import BWLoss
from torchsem.errors import OptionError
from torchsem.lightning._checkpoints import INSTANTIATOR, LoadFromEitherPackage, plain
from torchsem.lightning._criterion import AnyBatchLoss
from torchsem.lightning._metrics import EpochMetric
from torchsem.lightning._packages import PACKAGES, LightningModule
from torchsem.lightning._reporter import FitReporter


class SEMLightningModule(LightningModule):
    """Minimises the Bures-Wasserstein loss of each batch, or of an encoder's features of it.

    After each epoch it logs `train_loss`, `val_loss` or `test_loss`, and the indices `srmr`,
    `cfi`, `tli` and `rmsea` of all the epoch's features, with the same prefixes. They are NaN
    if any feature was not finite. Under DDP the training loss is that of the global batch.
    Override `training_step` to add a task loss; the epoch's metrics are still logged.

    Args:
        spec: lavaan model syntax, or a `ModelSpec`.
        encoder: Maps a batch to features (rows, p). `load_from_checkpoint` needs it again.
        optimizer: "adam", or "lbfgs", which suits one batch of all the rows.
        lr: By default 0.01 for Adam and 1 for L-BFGS.
        standardize, momentum, debias, refresh: As in `BWLoss`.
        observed, identification, bounds, means: As in `SEMModule`.
    """

    load_from_checkpoint = LoadFromEitherPackage()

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
        debias: bool = False,
        refresh: int = 1,
    ) -> None:
        super().__init__()
        if isinstance(spec, ModelSpec) and spec.order_given and observed is None:
            observed = list(spec.observed)  # The syntax alone would lose the given order.
        if isinstance(observed, Iterable) and not isinstance(observed, str):
            observed = list(observed)
        spec, observed, identification = plain((spec, observed, identification))
        optimizer, lr, momentum, refresh = plain((optimizer, lr, momentum, refresh))
        standardize, bounds, means, debias = plain((standardize, bounds, means, debias))
        check_choice("optimizer", optimizer, ("adam", "lbfgs"))
        if optimizer == "lbfgs" and (momentum is not None or debias):
            raise OptionError(
                "L-BFGS evaluates each batch many times, so it cannot use momentum or debias."
            )
        self.save_hyperparameters(ignore="encoder")
        model = SEMModule(spec, observed, identification, bounds, means=means)
        self.criterion: BWLoss = AnyBatchLoss(
            model, standardize, momentum, debias=debias, refresh=refresh
        )
        self.encoder = nn.Identity() if encoder is None else encoder

    @property
    def model(self) -> SEMModule:
        """The structural equation model."""
        return self.criterion.model  # type: ignore[return-value]

    def forward(self, x: Tensor) -> Tensor:
        """The features of a batch."""
        return self.encoder(x)

    def _features(self, batch: Any) -> Tensor:
        """Encode a batch, or the first item of one such as (inputs, labels)."""
        return self(batch[0] if isinstance(batch, list | tuple) else batch)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        features = self._features(batch)
        loss = self.criterion(features)
        if len(features) > 1 or has_peers():  # The zero of a lone row says nothing of the fit.
            self.log("loss", loss, prog_bar=True, batch_size=len(features))
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._features(batch)  # The `FitReporter` sees them.

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._features(batch)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._features(batch)

    @property
    def trainer(self) -> Any:
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: Any) -> None:
        # Each run sets this, so the `FitReporter` is added here. If `configure_callbacks` added it,
        # a subclass that overrides that method would lose it.
        inspect.getattr_static(LightningModule, "trainer").fset(self, trainer)
        if trainer is not None and trainer.lightning_module is self:
            others = [other for other in trainer.callbacks if not isinstance(other, FitReporter)]
            trainer.callbacks = [FitReporter(self), *others]

    @torch.compiler.disable  # Compiled, its `super()` would find this method again.
    def log(self, name: str, value: Any, *args: Any, **kwargs: Any) -> None:
        # A subclass that logs a `val_loss` of its own keeps the name.
        if self._trainer is not None and not isinstance(value, EpochMetric):
            for callback in self.trainer.callbacks:
                if isinstance(callback, FitReporter):
                    callback.leave_to_user(name)
        super().log(name, value, *args, **kwargs)

    def save_hyperparameters(self, *args: Any, frame: Any = None, **kwargs: Any) -> None:
        frame = frame or sys._getframe(1)
        for package in PACKAGES:  # Each CLI hands its configuration to its own package alone.
            package.LightningModule.save_hyperparameters(self, *args, frame=frame, **kwargs)
            if self.hparams.get(INSTANTIATOR, "").startswith(package.__name__):
                break
        # Lightning prefers the arguments of a subclass's constructor, as they were given.
        copies: tuple[Any, ...] = (self.hparams, self._hparams_initial)
        for saved in copies:
            for name in inspect.signature(SEMLightningModule).parameters.keys() & saved.keys():
                saved[name] = plain(saved[name])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (key := self.CHECKPOINT_HYPER_PARAMS_KEY) in checkpoint:
            checkpoint[key] = plain(checkpoint[key])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning loads weights before it applies `precision`, which would round float64 ones.
        if checkpoint["state_dict"]["criterion.model.raw_uniqueness"].dtype == torch.float64:
            self.double()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        lr = plain(self.hparams["lr"])
        if self.hparams["optimizer"] == "adam":
            return torch.optim.Adam(self.parameters(), 0.01 if lr is None else lr)
        return torch.optim.LBFGS(
            self.parameters(), 1 if lr is None else lr, line_search_fn="strong_wolfe"
        )
