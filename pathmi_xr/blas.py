"""Keeping linear algebra reproducible."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_algebra = threading.RLock()


@contextmanager
def serial_algebra() -> Iterator[None]:
    """Keep BLAS on one thread, since its rounding depends on how many it has."""
    with _algebra, _controller().limit(limits=1, user_api="blas"):
        yield


_controller = cache(ThreadpoolController)
