"""The Bures-Wasserstein loss for a DataLoader, whose last batch may be too small."""

from typing import Any

from torch import Tensor

from torchsem._data.masks import MarkedRows
from torchsem._module.sem import SEMModule
from torchsem._notes import warn
from torchsem._torch_state import is_traced
from torchsem._training.debiased_loss import LEAST_ROWS
from torchsem._training.loss import BWLoss
from torchsem.errors import DataError, DataWarning


class AnyBatchLoss(BWLoss):
    """`BWLoss`, but a batch under two rows (four with `debias`) gives a warning and a loss of 0."""

    def forward(
        self, x: Tensor, group: Any = None, *, mask: Any = None, cluster: Any = None
    ) -> Tensor:
        if isinstance(x, Tensor) and mask is not None and cluster is None and not is_traced():
            marked = MarkedRows(x, mask, ())
            x, group, mask = marked.data, marked.select(group, "group"), None
        # The loss is asked first, since it alone counts the rows of the other processes.
        try:
            return super().forward(x, group, mask=mask, cluster=cluster)
        except DataError:
            assert isinstance(self.model, SEMModule)
            p = len(self.model.columns)
            least_rows = LEAST_ROWS if self.debias else 2
            if not (isinstance(x, Tensor) and x.shape[1:] == (p,) and len(x) < least_rows):
                raise
        warn(
            f"A batch of {'one row' if len(x) == 1 else f'{len(x)} rows'} is too small, so its BW "
            "loss is taken as zero. It still counts in the epoch's metrics. Another batch size "
            "avoids this.",
            DataWarning,
            "batch_too_small",
            count=len(x),
        )
        # DDP waits for a gradient of every parameter, and a NaN must stay visible.
        return sum(((0 * tensor).sum() for tensor in self.parameters()), (0 * x).sum())
