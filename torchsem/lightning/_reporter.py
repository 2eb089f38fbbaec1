"""Logs the epoch's metrics from a callback, which no override in a subclass can switch off."""

from typing import Any

import torch
from torch import Tensor

from torchsem._fitting.monitor import MONITORED
from torchsem._state.module import ModelParts
from torchsem.lightning._features import FeatureWatch
from torchsem.lightning._metrics import EpochFit, EpochMetric
from torchsem.lightning._packages import Callback


class FitReporter(Callback):
    """Watches each batch of one `SEMLightningModule`, and logs the fit for each loader."""

    def __init__(self, module: Any) -> None:
        self.module = module
        self._fits: dict[str, dict[int, EpochFit]] = {"train": {}, "val": {}, "test": {}}
        self._watch: FeatureWatch | None = None
        self._taken: set[str] = set()

    def leave_to_user(self, name: str) -> None:
        """Stop logging a metric under this name, because the user's code logs its own."""
        self._taken.add(name)

    def _begin_batch(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        self._stop_watching()
        if pl_module is self.module:  # The Trainer may have gone on to another module.
            self._watch = FeatureWatch(pl_module)

    on_train_batch_start = on_validation_batch_start = on_test_batch_start = _begin_batch

    def _stop_watching(self) -> list[Tensor]:
        """Remove any hooks, and return the features that they saw."""
        watch, self._watch = self._watch, None
        return [] if watch is None else watch.close()

    def _end_batch(self, stage: str, loader: int) -> list[Tensor]:
        """Add the batch's features to the `EpochFit` of this stage and loader, and return them."""
        fits = self._fits[stage]
        seen = self._stop_watching()
        for features in seen:
            if loader not in fits:
                fits[loader] = EpochFit(self.module.criterion)
                self._log(stage, fits[loader])
            fits[loader].add(features)
        return seen

    def _log(self, stage: str, fit: EpochFit) -> None:
        """Log each of `fit`'s metrics, which Lightning will compute at the end of the epoch."""
        for name in MONITORED:
            if (key := f"{stage}_{name}") not in self._taken:
                # Without `metric_attribute`, Lightning looks for the metric among the submodules.
                metric = EpochMetric(fit, name)
                self.module.log(key, metric, on_step=False, on_epoch=True, metric_attribute=key)

    def on_before_backward(self, *_: Any) -> None:
        if self._watch is not None:
            self._watch.begin_backward()

    def on_after_backward(self, *_: Any) -> None:
        if self._watch is not None:
            self._watch.end_backward()

    def on_exception(self, *_: Any) -> None:
        self._stop_watching()

    def on_train_epoch_start(self, *_: Any) -> None:
        self._fits["train"].clear()

    def on_validation_epoch_start(self, *_: Any) -> None:
        self._fits["val"].clear()

    def on_test_epoch_start(self, *_: Any) -> None:
        self._fits["test"].clear()

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, *_: Any
    ) -> None:
        features = self._end_batch("train", 0)
        # A `TableDataModule` that standardises knows the units of the rows that it gives.
        units = getattr(trainer.datamodule, "standardised_by", None)
        if units is not None and len(features) == 1 and torch.equal(features[0], batch):
            ModelParts(self.module.model).coding.set_units(*units)

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._end_batch("test" if trainer.testing else "val", dataloader_idx)

    on_test_batch_end = on_validation_batch_end
