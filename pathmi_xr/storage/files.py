"""Replacing a file safely: one writer at a time, never half a file, and no reader left behind."""

import errno
import gc
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from xarray.backends.file_manager import FILE_CACHE, CachingFileManager

from ..errors import PathmiWarning, warn_at_call

#: How file systems refuse `flock`, as Lustre and NFS may.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524)


@contextmanager
def sole_writer(target: Path) -> Iterator[None]:
    """Hold `<target>.lock`, which the operating system frees however this process ends."""
    from filelock import FileLock, Timeout

    path = target.with_name(target.name + ".lock")
    lock = FileLock(path, blocking=False)
    try:
        _try_flock(target.parent)
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"Another save is writing {target} now. Wait for it to end, stop it, or save under "
            "another name."
        ) from None
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        message = (
            f"The file system of {target.parent} has no locks, so nothing stops a second save "
            f"from writing {target.name} at the same time. Run only one."
        )
        warn_at_call(PathmiWarning(message))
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


def _try_flock(folder: Path) -> None:
    """Raise if a folder has no locks. filelock would make one that outlives a killed process."""
    if sys.platform != "win32":
        import fcntl

        with scratch_file(folder) as path, path.open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def write_atomically(
    path: Path, write: Callable[[Path], object], folder: Path | None = None
) -> None:
    """Have `write` fill a scratch file, in `folder` or beside `path`, which then takes its name."""
    with scratch_file(folder or path.parent) as scratch:
        write(scratch)
        scratch.replace(path)


def detach_readers(target: Path) -> None:
    """Leave the open Datasets of a file with the old one, so that the next to open it gets the new.

    xarray reopens a file by its name whenever its handle has been closed or evicted, or the reader
    is sent to a worker. An old Dataset would then show the new values under its old labels, so it
    raises instead. From 2026.12 on, xarray also hands every reader of a path the handle that is
    already open, so that handle is made the old readers' alone. Neither has a public interface.
    """

    def is_target(arguments: tuple[object, ...]) -> bool:
        path = arguments[0] if arguments else None
        return isinstance(path, str | Path) and os.path.realpath(path) == str(target)

    if not target.exists():
        return
    managers = (x for x in gc.get_objects() if type(x) is CachingFileManager)
    name = uuid.uuid4().hex
    for reader in [x for x in managers if is_target(getattr(x, "_args", ()))]:
        if reader._manager_id == "shared":
            handle = FILE_CACHE.pop(reader._key, None)
            reader._leave()  # type: ignore[attr-defined]
            reader._manager_id = name
            reader._key = reader._make_key()
            reader._join()  # type: ignore[attr-defined]
            if handle is not None:
                FILE_CACHE[reader._key] = handle
        reader._opener = _refuse_to_reopen


def _refuse_to_reopen(path: str, *_: object, **__: object) -> NoReturn:
    raise OSError(
        f"{path} has been replaced since this Dataset was opened, and the old values are no longer "
        "at hand. Open it again, or use xarray.load_dataset, which reads all values at once."
    )
