"""Replacing a file safely: one writer at a time, never half a file, and no reader left behind."""

import gc
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xarray.backends.file_manager import FILE_CACHE, CachingFileManager


@contextmanager
def sole_writer(target: Path) -> Iterator[None]:
    """Hold `<target>.lock`, which the operating system frees however this process ends."""
    from filelock import FileLock, Timeout

    path = target.with_name(target.name + ".lock")
    lock = FileLock(path, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"Another save is writing {target} now. Wait for it to end, stop it, or save under "
            "another name."
        ) from None
    try:
        yield
    finally:
        # Removing it while it is held is safe, since filelock never takes a file with no name.
        with suppress(OSError):
            path.unlink()
        lock.release()


@contextmanager
def scratch_file(folder: Path) -> Iterator[Path]:
    """A new name in a folder. Whatever has that name afterwards is removed."""
    path = folder / f".{uuid.uuid4().hex}.tmp"
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)


def write_atomically(
    path: Path, write: Callable[[Path], object], folder: Path | None = None
) -> None:
    """Have `write` fill a scratch file, in `folder` or beside `path`, which then takes its name."""
    with scratch_file(folder or path.parent) as scratch:
        write(scratch)
        scratch.replace(path)


def detach_readers(target: Path) -> None:
    """Leave the open Datasets of a file with the old one, so that the next to open it gets the new.

    From 2026.12 on, xarray hands every reader of a path the handle that is already open. Closing
    that handle would have the old Datasets show the new values under their old labels, so it is
    made theirs alone, as it is in earlier releases. xarray has no public way to do so.
    """

    def is_shared(key: object) -> bool:
        match key:
            case (_, (str() as path, *_), *_, "shared"):
                return os.path.realpath(path) == str(target)
        return False

    for key in list(filter(is_shared, list(FILE_CACHE))):
        name = uuid.uuid4().hex
        readers = [x for x in gc.get_objects() if type(x) is CachingFileManager and x._key == key]
        try:
            for reader in readers:
                reader._leave()  # type: ignore[attr-defined]
                reader._manager_id = name
                reader._key = reader._make_key()
                reader._join()  # type: ignore[attr-defined]
        except AttributeError:
            raise ValueError(
                f"{target} is open in this process, and xarray would go on showing its old "
                "values. Close every Dataset that was opened from it, and save again."
            ) from None
        handle = FILE_CACHE.pop(key, None)
        if readers and handle is not None:
            FILE_CACHE[readers[0]._key] = handle
