"""Ordered items' category codes, and the intervals that their categories stand for.

An ordered item is a latent normal variable cut at thresholds. Shapes are for k ordered items among
p observed variables, with at most K categories each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._torch_state import is_opaque
from torchsem.errors import DataError, OptionError


class Categories(NamedTuple):
    """The thresholds and codes of the ordered items. Items with fewer are padded with ∞."""

    items: Tensor  # (k,): their places among the observed variables
    thresholds: Tensor  # (..., k, K − 1)
    codes: Tensor  # (k, K); without columns if they are not known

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

    def intervals(self, x: Tensor, names: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The lower and upper limits of the normal variable behind each cell of `x`, (..., p).

        A continuous variable has its value as both limits, and a missing value has NaN. `names` are
        the ordered items' names, for the error about a code that the fit did not see.
        """
        if not self.codes.shape[1]:
            raise OptionError("This state was saved without its items' categories. Fit it again.")
        values = x.index_select(-1, self.items)
        # The comparison is in float32, since the codes or the rows may have been stored in it.
        matches = values.unsqueeze(-1).float() == self.codes.float()
        is_known = matches.any(-1)
        if not is_opaque(x) and (is_unknown_code := ~is_known & ~values.isnan()).any():
            place = is_unknown_code.nonzero()[0]
            raise DataError(
                f"The ordered item {names[int(place[-1])]!r} has the value "
                f"{float(values[tuple(place)]):g}, which was not among its categories in the fit."
            )
        limits = self.limits()
        bounds = []
        for side in (limits[..., :-1], limits[..., 1:]):
            item_limits = torch.where(matches, side, 0).sum(-1).masked_fill(~is_known, torch.nan)
            bounds.append(x.index_copy(-1, self.items, item_limits.to(x.dtype)))
        return bounds[0], bounds[1]
