"""Read whole files with clear errors, and write them so that no partial file is left."""

import contextlib
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from torchsem.errors import DataError, SizeError


def read_bytes(path: str | os.PathLike[str], most: int | None = None) -> bytes:
    """A file's contents. `DataError` if it is unreadable, and `SizeError` if above `most` bytes."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(-1 if most is None else most + 1)
    except OSError as error:
        raise DataError(f"Cannot read {os.fspath(path)}: {error.strerror}.") from None
    if most is not None and len(content) > most:
        raise SizeError(f"{os.fspath(path)} is too large: the limit is {most:,} bytes.")
    return content


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` when the block succeeds.

    So a process that is killed leaves no half-written file at `path`.
    """
    target = Path(os.path.realpath(path))  # Replace a link's target, and keep the link.
    draft = target.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            # Write directly: a pipe cannot be replaced, and a read-only file should raise.
            yield target
            return
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:  # Name the user's path in the error, and not the draft.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(Path(path)) as draft:
        draft.write_text(text, encoding="utf-8")


@contextlib.contextmanager
def buffered(path: Path) -> Iterator[io.BytesIO]:
    """Yield a buffer in memory, whose contents replace the file at `path` when the block succeeds.

    The writers of PDF and Excel files use it, since they fail in their own ways on a full disk.
    """
    with replacing(path) as draft:
        yield (content := io.BytesIO())
        draft.write_bytes(content.getvalue())
