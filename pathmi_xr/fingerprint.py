"""A name for all that a job holds, which is the same in every process."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass

import numpy as np

from .version import __version__


def _contents(value: object) -> object:
    """All that a value holds, as plain data whose `repr` is the same in every process."""
    if is_dataclass(value):
        parts = [(x.name, _contents(getattr(value, x.name))) for x in fields(value) if x.compare]
        return type(value).__name__, parts
    if isinstance(value, Mapping):
        return sorted((key, _contents(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return list(map(_contents, value))
    if isinstance(value, np.ndarray):
        assert value.dtype != object  # their bytes would be addresses
        return value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).hexdigest()
    return value


def digest(value: object) -> str:
    """A name that changes with any field of a value, and with the package's version."""
    return hashlib.sha256(repr((__version__, _contents(value))).encode()).hexdigest()[:32]
