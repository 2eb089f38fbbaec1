"""Standard errors that are computed when they are first read.

They need q × q matrices, for q free parameters. A wide model (`Structure.is_wide`) has so many
parameters that it is fitted without such matrices, so its result puts that work off.
"""

from collections.abc import Callable

from torch import Tensor

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._notes import Note, announce
from torchsem._progress import status_line
from torchsem.errors import OptionWarning, SizeError

Inference = tuple[Uncertainty, tuple[Note, ...]]


class Deferred:
    """A fit's standard errors, with the notes from them and from the identification check.

    Args:
        inference: The uncertainty and its notes, or a function that computes them.
        until_then: A note to show for as long as that function has not been called.
    """

    def __init__(
        self, inference: Inference | Callable[[], Inference], until_then: Note | None = None
    ) -> None:
        self._inference = inference
        self._until_then = until_then

    @property
    def is_pending(self) -> bool:
        """Whether the standard errors have yet to be computed."""
        return callable(self._inference)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes known so far. Reading them computes nothing."""
        if callable(self._inference):
            return () if self._until_then is None else (self._until_then,)
        return self._inference[1]

    def uncertainty(self) -> Uncertainty:
        """The estimates' uncertainty. If it is pending, compute it and give its warnings."""
        if callable(self._inference):
            with status_line(lambda: "Computing standard errors", None):
                self._inference = self._inference()
            announce(self._inference[1])
        return self._inference[0]


def too_large(theta: Tensor, error: SizeError) -> Inference:
    """No standard errors for the estimates `theta`, with a note that they need too much memory."""
    message = f"There are no standard errors and no check of identification. {error}"
    return Uncertainty(theta, None), (Note(message, "inference_too_large", OptionWarning),)
