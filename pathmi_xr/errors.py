"""The errors and warnings that the package raises, and the wording they share."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable


class ModelError(ValueError):
    """A network that cannot be read, or cannot be simulated as written."""


class PathmiWarning(UserWarning):
    """The base of every warning from this package."""


class FailedSampleWarning(PathmiWarning):
    """Some samples failed: they are NaN, and their `status` gives the cause."""


class ClosureWarning(PathmiWarning):
    """The moment closure cannot be trusted for this network or these values."""


class ParticleWarning(PathmiWarning):
    """The particle filter's bias may be large for this network or these values."""


class ConvergenceWarning(PathmiWarning):
    """A rate has not reached its precision, or something puts it in doubt."""


class TheoryWarning(PathmiWarning):
    """A linearised theory is local, needs larger counts or does not exist, at some point."""


class ConversionWarning(PathmiWarning):
    """Reading a model changed it: a reaction was split, a law converted or a count rounded."""


class SharedJumpWarning(PathmiWarning):
    """A reaction changes both source and target, so their mutual information is infinite."""


class StartWarning(PathmiWarning):
    """The distribution at time 0 was sampled and not solved for, or nothing happens in it."""


class RecordWarning(PathmiWarning):
    """Reading a table left something out or changed it, or a record does not suit its network."""


class FitWarning(PathmiWarning):
    """A fitted parameter lies on a bound, or the data cannot fix it."""


class OptimumWarning(PathmiWarning):
    """An optimum lies on a bound, on a flat maximum, or where the search had not settled."""


def warn_at_call(warning: Warning) -> None:
    """Raise a warning at the line that called this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] == __package__:
        frame = frame.f_back
        level = level + 1
    warnings.warn(warning, stacklevel=level)


def shorten(text: str, width: int = 80) -> str:
    """Cut text that is quoted in a message."""
    return text if len(text) <= width else text[: width - 3] + "..."


def near_miss(name: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_case = [other for other in known if other.casefold() == name.casefold()]
    nearest = by_case or difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}?" if nearest else ""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A `near_miss`, or else a sentence that lists the known names."""
    names = list(known)
    listed = f"Known names: {shorten(', '.join(names), 200)}." if names else "None is defined."
    return near_miss(name, names) or listed
