"""Keeping linear algebra reproducible."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = list[None]()


@contextmanager
def serial_algebra() -> Iterator[None]:
    """Keep BLAS on one thread, since its rounding depends on how many it has.

    The limit is the whole process's, so it holds for as long as any thread is inside.
    """
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()


_controller = cache(ThreadpoolController)
