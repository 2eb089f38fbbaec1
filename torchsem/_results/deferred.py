"""The part of a result that needs matrices in θ, which for a wide model waits to be asked for."""

from collections.abc import Callable

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._notes import Note, announce
from torchsem._progress import status_line

Inference = tuple[Uncertainty, tuple[Note, ...]]


class Deferred:
    """Standard errors, with the notes from them and from the checks that go with them."""

    def __init__(
        self, inference: Inference | Callable[[], Inference], until_then: Note | None = None
    ) -> None:
        self._inference, self._until_then = inference, until_then

    @property
    def is_pending(self) -> bool:
        return callable(self._inference)

    @property
    def notes(self) -> tuple[Note, ...]:
        """Those known so far."""
        if callable(self._inference):
            return () if self._until_then is None else (self._until_then,)
        return self._inference[1]

    def uncertainty(self) -> Uncertainty:
        if callable(self._inference):
            with status_line(lambda: "Computing standard errors", None):
                self._inference = self._inference()
            announce(self._inference[1])
        return self._inference[0]
