"""The package's version, and the version of its result format."""

__version__ = "0.3.0"
FORMAT_VERSION = 1
