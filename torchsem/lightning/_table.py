"""`TableDataModule`: a table's rows as batches."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsem._data.columns import as_frame, read_columns
from torchsem._data.rows import dropped_note
from torchsem._linalg.matrices import centre
from torchsem._moments.checks import check_variances
from torchsem._notes import announce, check_count, warn
from torchsem._runtime import seeded
from torchsem._state.module import ModelParts
from torchsem.errors import DataError, DataWarning, OptionError
from torchsem.lightning._checkpoints import plain
from torchsem.lightning._module import SEMLightningModule
from torchsem.lightning._packages import LightningDataModule


class RowBatches:
    """Yields each row once an epoch, in batches of nearly equal size that the processes share.

    The order depends only on the seed and the epoch, so a resumed run sees the same batches.
    It is not a DataLoader, whose DistributedSampler would repeat rows to even the shares.
    """

    def __init__(self, data: "TableDataModule", rows: Tensor, shuffle: bool) -> None:
        self.data, self.rows, self.shuffle = data, rows, shuffle

    def __len__(self) -> int:
        return max(1, len(self.rows) // (self.data.batch_size or len(self.rows)))

    def __iter__(self) -> Iterator[Tensor]:
        trainer = self.data.trainer
        rows = self.rows
        rank, world_size = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        if self.shuffle:
            epoch = trainer.current_epoch if trainer else 0
            # The large multiplier keeps one seed's epochs apart from those of the next seed.
            rows = rows[_permutation(len(rows), self.data.seed * 1_000_003 + epoch + 1)]
        dtype = self.data.batch_dtype()
        for batch in rows.tensor_split(len(self)):
            yield batch[rank::world_size].to(dtype)


def _permutation(count: int, seed: int) -> Tensor:
    return torch.randperm(count, generator=seeded(seed), device="cpu")


class TableDataModule(LightningDataModule):
    """Batches of a table's rows. Incomplete rows are dropped, with a warning.

    Args:
        data: A DataFrame, a tensor, or the path of a file that `torchsem.io.read_table` reads.
        columns: The columns to use, in order. By default, the model's observed variables.
        batch_size: Rows in a batch over all processes; all of them by default. Batches grow
            a little, so that no row is left over or repeated.
        validation: The share of rows to hold out for validation.
        standardize: Use z-scores, by the training rows' means and deviations. Without an encoder
            the model keeps those, so its `scores` take raw rows. With one, see `transform`.
        test: The share of rows to hold out for `trainer.test`, which otherwise takes the
            validation rows.
        seed: Decides which rows are held out, and each epoch's order.
    """

    test = 0.0  # For the pickles of version 0.1.0, which lack it.
    standardised_by: tuple[Tensor, Tensor] | None = None  # the means and the deviations

    def __init__(
        self,
        data: Any,
        columns: list[str] | None = None,
        batch_size: int | None = None,
        validation: float = 0.0,
        standardize: bool = False,
        seed: int = 0,
        test: float = 0.0,
    ) -> None:
        super().__init__()
        if batch_size is not None:
            check_count("batch_size", batch_size, 2)
        for name, share in {"validation": validation, "test": test}.items():
            if not 0 <= share < 1:
                raise OptionError(f"{name} must be at least 0 and below 1, not {share!r}.")
        self.data = data
        self.columns = plain(columns)
        self.batch_size = plain(batch_size)
        self.validation = validation
        self.standardize = standardize
        self.seed = plain(seed)
        self.test = test

    def _read(self) -> tuple[Tensor, Sequence[str]]:
        """The table's chosen columns as a tensor, (rows, columns), and their names."""
        data = self.data
        names = self.columns
        if isinstance(data, str | os.PathLike):
            from torchsem.io import read_table

            data = read_table(data)
        module = self.trainer.lightning_module if self.trainer else None
        if (
            names is None
            and isinstance(module, SEMLightningModule)
            and isinstance(module.encoder, nn.Identity)
        ):
            ModelParts(module.model).coding.check_column_order(data)
            names = module.model.observed
        if names is None:
            frame = as_frame(data)
            names = [f"column {j}" for j in range(len(data[0]))] if frame is None else list(frame)
        return read_columns(data, names, torch.device("cpu")), names

    def setup(self, stage: str | None = None) -> None:
        rows, names = self._read()
        complete = rows[~rows.isnan().any(1)]
        if len(complete) < len(rows):
            announce([dropped_note(len(rows) - len(complete), len(rows), "missing values")])
        validation_count, test_count = (
            round(share * len(complete)) for share in (self.validation, self.test)
        )
        training_count = len(complete) - validation_count - test_count
        if training_count < 2:
            raise DataError(f"Training needs two rows, and there are {max(training_count, 0)}.")
        order = _permutation(len(complete), self.seed)
        parts = [
            part.sort().values
            for part in order.split([validation_count, test_count, training_count])
        ]
        if self.standardize:
            centred, mean = centre(complete[parts[-1]])
            check_variances(variances := centred.square().mean(0), names)
            self.standardised_by = mean, variances.sqrt()
        self._names = names
        complete = self._in_units(complete)
        self._validation, self._test, self._train = (complete[part] for part in parts)
        self._complete = complete

    def _in_units(self, rows: Tensor) -> Tensor:
        """The rows as z-scores if this module standardises, and otherwise unchanged."""
        if self.standardised_by is None:
            return rows
        mean, deviation = self.standardised_by
        return (rows - mean) / deviation

    def transform(self, rows: Any) -> Tensor:
        """New rows as a batch would hold them, to pass to a trained encoder."""
        if not hasattr(self, "_names"):
            raise OptionError("transform needs the training rows. Train, or call setup(), first.")
        values = read_columns(rows, self._names, torch.device("cpu"))
        return self._in_units(values).to(self.batch_dtype())

    def batch_dtype(self) -> torch.dtype:
        # Not known in `setup`, which Lightning calls before it applies `precision`.
        dtype = self.trainer.lightning_module.dtype if self.trainer else None
        return dtype if isinstance(dtype, torch.dtype) else torch.get_default_dtype()

    def _evaluated(self, *choices: Tensor) -> RowBatches:
        """Batches of the first held-out part that has rows, or else of the training rows."""
        rows = next((rows for rows in choices if len(rows)), None)
        if rows is None:
            warn(
                "No rows are held out for this, so the metrics are those of the training rows. "
                "Give TableDataModule a share in validation= or test=.",
                DataWarning,
                "no_held_out_rows",
            )
        return RowBatches(self, self._train if rows is None else rows, shuffle=False)

    def train_dataloader(self) -> Iterable[Tensor]:
        return RowBatches(self, self._train, shuffle=True)

    def val_dataloader(self) -> Iterable[Tensor]:
        is_asked_for = self.trainer is not None and self.trainer.state.fn == "validate"
        return self._evaluated(self._validation) if len(self._validation) or is_asked_for else []

    def test_dataloader(self) -> Iterable[Tensor]:
        return self._evaluated(self._test, self._validation)

    def predict_dataloader(self) -> Iterable[Tensor]:
        return RowBatches(self, self._complete, shuffle=False)
