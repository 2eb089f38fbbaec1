"""Files that are read or written whole."""

import contextlib
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from torchsem.errors import DataError, SizeError


def read_bytes(path: str | os.PathLike[str], most: int | None = None) -> bytes:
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
    """A draft to write, which then takes the file's place, so that a kill leaves no half file."""
    target = Path(os.path.realpath(path))  # A link stays a link.
    draft = target.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            yield target  # A pipe takes the bytes, and a protected file refuses them.
            return
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:  # It would name the draft.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(Path(path)) as draft:
        draft.write_text(text, encoding="utf-8")


@contextlib.contextmanager
def buffered(path: Path) -> Iterator[io.BytesIO]:
    """For the writers of PDF and Excel files, which fail in their own ways on a full disk."""
    with replacing(path) as draft:
        yield (content := io.BytesIO())
        draft.write_bytes(content.getvalue())
