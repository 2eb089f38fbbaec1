"""Ordered items in the data's own codes, and the intervals that their categories stand for."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._torch_state import is_opaque
from torchsem.errors import DataError, OptionError


class Categories(NamedTuple):
    """Of the k ordered items. Each row is padded with ∞."""

    items: Tensor  # (k,): their places among the observed variables
    thresholds: Tensor  # (..., k, K − 1)
    codes: Tensor  # (k, K); without columns if they are not known

    def limits(self) -> Tensor:
        # Weight averaging turns the padding into NaN.
        pad, inner = torch.nn.functional.pad, self.thresholds.nan_to_num(torch.inf, torch.inf)
        return pad(pad(inner, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)

    def known_codes(self) -> Tensor:
        """Numbers from 0 stand in for codes that are not known."""
        count, like = self.thresholds.shape[-1] + 1, self.thresholds
        numbers = torch.arange(count, dtype=like.dtype, device=like.device)
        return self.codes.nan_to_num(0.0, 0.0) if self.codes.shape[1] else numbers

    def intervals(self, x: Tensor, names: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The limits of the normal variable behind each cell of the rows."""
        if not self.codes.shape[1]:
            raise OptionError("This state was saved without its items' categories. Fit it again.")
        values = x.index_select(-1, self.items)
        matches = (
            values.unsqueeze(-1).float() == self.codes.float()
        )  # They may have been stored so.
        is_known = matches.any(-1)
        if not is_opaque(x) and (strange := ~is_known & ~values.isnan()).any():
            place = strange.nonzero()[0]
            raise DataError(
                f"The ordered item {names[int(place[-1])]!r} has the value "
                f"{float(values[tuple(place)]):g}, which was not among its categories in the fit."
            )
        limits, found = self.limits(), []
        for side in (limits[..., :-1], limits[..., 1:]):
            own = torch.where(matches, side, 0).sum(-1).masked_fill(~is_known, torch.nan)
            found.append(x.index_copy(-1, self.items, own.to(x.dtype)))
        return found[0], found[1]
