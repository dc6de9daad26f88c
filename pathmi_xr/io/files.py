"""Opening a user's file, and turning its bytes into text."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..errors import ModelError

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be"]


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


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding that gave it."""
    if encoding:
        try:
            return data.decode(encoding).lstrip("\ufeff"), encoding
        except (UnicodeError, LookupError) as error:
            raise ModelError(f"This is not text in {encoding} ({error}). Check encoding.") from None
    from charset_normalizer import from_bytes

    # Numbers and formulas are no prose, so the library's scores for that only tell byte orders
    # apart. Left to them, it reads about one short UTF-8 table in fifteen as Windows-1252.
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=float("inf"))
    for match in sorted(matches, key=lambda x: (x.encoding != "utf_8", x.encoding != "cp1252")):
        text = str(match)
        if "\0" not in text and (len(text) < 3 or re.search("[\t-~]{3}", text)):
            return text.lstrip("\ufeff").rstrip("\x1a"), match.encoding
    raise ModelError(
        "This is not text in UTF-8, UTF-16 or Windows-1252. Unpack it if it is an archive, save it "
        "as UTF-8, or pass encoding=..."
    )
