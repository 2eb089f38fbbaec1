"""Ordered items' category codes, and the intervals that their categories stand for.

An ordered item is a latent normal variable cut at thresholds. Shapes are for k ordered items among
p observed variables, with at most K categories each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._torch_state import is_opaque
from torchsem.errors import DataError, OptionError


class Categories(NamedTuple):
    """The thresholds and codes of the ordered items. Items with fewer are padded with ∞."""

    items: Tensor  # (k,): their places among the observed variables
    thresholds: Tensor  # (..., k, K − 1)
    codes: Tensor  # (k, K); without columns if they are not known

    @staticmethod
    def of_rows(rows: Rows, items: Tensor, *batch: int) -> "Categories | None":
        """The categories of the rows' items, if they have any. The thresholds are placeholders."""
        if not rows.categories:
            return None
        codes = torch.nn.utils.rnn.pad_sequence([*rows.categories.values()], True, torch.inf)
        return Categories(items, codes[:, 1:].expand(*batch, -1, -1), codes)

    def limits(self) -> Tensor:
        """The thresholds with −∞ before them and ∞ after them, (..., k, K + 1)."""
        pad = torch.nn.functional.pad
        # Averaging a module's weights turns the padding into NaN.
        inner = self.thresholds.nan_to_num(torch.inf, torch.inf)
        return pad(pad(inner, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)

    def known_codes(self) -> Tensor:
        """The codes with their padding set to 0, (k, K); or 0 to K − 1 if they are not known."""
        like = self.thresholds
        count = like.shape[-1] + 1
        numbers = torch.arange(count, dtype=like.dtype, device=like.device)
        return self.codes.nan_to_num(0.0, 0.0) if self.codes.shape[1] else numbers

    def intervals_of_items(self, x: Tensor, names: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The lower and upper limits of the variable behind each answer in `x`, (..., k).

        A missing answer lies between −∞ and ∞, and so does any answer to an item that had only one
        category in the fit. `names` are the items', for the error about a code that the fit did not
        see. If the values cannot be read, such a code gives NaN.
        """
        if not self.codes.shape[1]:
            raise OptionError("This state was saved without its items' categories. Fit it again.")
        values = x.index_select(-1, self.items)
        # The comparison is in float32, since the codes or the rows may have been stored in it.
        matches = values.unsqueeze(-1).float() == self.codes.float()
        says_nothing = values.isnan() | (self.codes.isfinite().sum(-1) < 2)
        is_unknown_code = ~matches.any(-1) & ~says_nothing
        if not is_opaque(x) and is_unknown_code.any():
            place = is_unknown_code.nonzero()[0]
            raise DataError(
                f"The ordered item {names[int(place[-1])]!r} has the value "
                f"{float(values[tuple(place)]):g}, which was not among its categories in the fit."
            )
        limits = self.limits()
        lower, upper = (
            torch.where(says_nothing, end, torch.where(matches, side, 0).sum(-1))
            for side, end in ((limits[..., :-1], -torch.inf), (limits[..., 1:], torch.inf))
        )
        return lower.masked_fill(is_unknown_code, torch.nan), upper

    def intervals(self, x: Tensor, names: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The limits of every cell of `x`, (..., p), with NaN where a cell says nothing.

        A continuous variable has its value as both limits.
        """
        lower, upper = self.intervals_of_items(x, names)
        says_nothing = lower.isnan() | (lower.isinf() & upper.isinf())
        lower, upper = (
            x.index_copy(-1, self.items, side.masked_fill(says_nothing, torch.nan).to(x.dtype))
            for side in (lower, upper)
        )
        return lower, upper
