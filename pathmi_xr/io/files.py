"""Opening a user's file, and telling its encoding."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import ModelError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: In UTF-16, every digit and sign has a zero byte. Fewer than this share are damage (empirical).
_ZEROS = 0.05


class UnreadableFileError(ModelError, FileNotFoundError):
    """A file that cannot be opened: both a bad argument and a missing file."""


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A user's file, for reading."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise UnreadableFileError(
            f"Cannot read {path}: {error.strerror}. Check the path."
        ) from None
    with file:
        yield file


def read_bytes(path: str | os.PathLike[str], most: int) -> bytes:
    """A file's content, or if it is longer than `most`, enough of it to show that."""
    with opened(path) as file:
        return file.read(most + 1)


def encodings(head: bytes, encoding: str | None) -> list[str]:
    """The encodings to try in turn, for a file that begins with these bytes."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", head)
    if encoding or marked:
        return [encoding or marked or ""]
    if head.count(0) > _ZEROS * len(head):
        return ["utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"]
    return ["utf-8", declared[1].decode() if declared else "cp1252"]


def require_text(text: str) -> str:
    """Raise `UnicodeError` if there are control characters, which no text has."""
    if any(chr(code) in text for code in range(9)):
        raise UnicodeError
    return text


def not_text(candidates: list[str]) -> ModelError:
    """The error for a file that none of some encodings fits."""
    return ModelError(
        f"This is not text in {' or '.join(candidates)}. Unpack it if it is an archive, "
        "save it as UTF-8, or pass encoding=..."
    )


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding that gave it."""
    for candidate in (candidates := encodings(data, encoding)):
        with suppress(UnicodeError, LookupError):
            return require_text(data.decode(candidate)).rstrip("\x1a"), candidate
    raise not_text(candidates)
