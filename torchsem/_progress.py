"""Progress bars and status lines for long work.

`show` is True, False or None. None shows them only in a terminal or notebook, after a second.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_DELAY = 1.0  # Seconds before a bar appears, so that quick work shows none.
_REFRESH = 0.2  # Seconds between updates of a status line.


def _is_shown(show: bool | None) -> bool:
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return is_watched if show is None else show


def progress_bar(total: int | None, unit: str, show: bool | None, **options: Any) -> Any:
    """A tqdm bar, for work in a known number of parts."""
    from tqdm import tqdm

    hidden = not _is_shown(show)
    delay = 0 if show else _DELAY
    return tqdm(total=total, unit=unit, disable=hidden, delay=delay, leave=False, **options)


@contextlib.contextmanager
def counter(total: int, unit: str, show: bool | None) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a progress bar by a count. A hidden bar costs nothing."""
    if not _is_shown(show):
        yield lambda _: None
        return
    with progress_bar(total, unit, show) as bar:
        yield bar.update


@contextlib.contextmanager
def status_line(describe: Callable[[], str], show: bool | None) -> Iterator[None]:
    """Show the text from `describe` and the elapsed time while the block runs.

    A thread renews the line, so it also moves during one long step.
    """
    if not _is_shown(show):
        yield
        return
    finished = threading.Event()

    def renew() -> None:
        layout = {"bar_format": "{desc} [{elapsed}]", "desc": describe(), "mininterval": 0}
        with progress_bar(None, "step", show, **layout) as line:
            while not finished.wait(_REFRESH):
                line.set_description_str(describe(), refresh=False)
                line.update()

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
