"""What a filter is to the rest of the package. Each folder here exports one `Filter`.

Messages never name another filter. They write its role, as in `<reference>`, and the table puts
`method="..."` in its place.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol, TypeAlias, cast

import numpy as np

from ..errors import PathmiWarning
from ..estimators.estimator import Estimator, Integrand
from ..estimators.registry import LIKELIHOOD
from ..estimators.snapshots import Snapshots
from ..observation.observers import Observer, Problem
from ..simulation.request import Outcome, Paths
from ..simulation.trial import BRIEF, Identified, Trial, try_out
from ..system.reaction_system import ReactionSystem
from ..theory.forecast import Forecast
from .readout import Readout

Setting: TypeAlias = int | float | str | tuple[str, ...] | None
Settings: TypeAlias = Mapping[str, Setting]
#: `fast` is cheap and approximate, `closer` less so, `reference` is right where it fits, and
#: `general` fits anywhere.
Role: TypeAlias = Literal["fast", "closer", "reference", "general", ""]

#: A hidden count is known when its variance is below this (empirical).
KNOWN_BELOW = 1e-3
#: Up to this variance it is pinned. Neither a few of its moments nor a few thousand draws then
#: describe its rare steps well (empirical).
PINNED_BELOW = 0.3
#: That holds only if its mean is above this (empirical).
PINNED_MEAN = 1.5
PINNED = "observations pin a hidden count to within a molecule"


def number(settings: Settings, name: str) -> float:
    """A setting that is a number."""
    return float(cast(float, settings[name]))


@dataclass(frozen=True)
class Task:
    """Filter some paths, and record each of the problem's terms and then any `readout`."""

    problem: Problem
    paths: Paths
    settings: Settings
    estimator: Estimator = LIKELIHOOD
    readout: Readout | None = None
    #: A path that takes more work than this fails with STEP_LIMIT.
    work_limit: float = np.inf
    #: Whether the filter is to check itself, at some further cost.
    audited: bool = False
    #: Counts that are typical of the paths, if a trial from the point's own would not be.
    typical: Trial | None = None
    #: The measurements that the observer only predicts, and whether frames are to give controls.
    unseen: tuple[str, ...] = ()
    controlled: bool = False

    def trial(self, events: int = BRIEF) -> Trial:
        """Typical counts, which are the same for every chunk of samples."""
        return self.typical or try_out(self.paths, events)

    def of_point(self, *key: Hashable) -> "Identified[Task]":
        """The task without its samples, known by its point, horizon, settings and any other `key`.

        What is worked out from that is the same for every chunk, and can be remembered.
        """
        paths = self.paths
        bare = replace(paths.select(np.arange(0)), times=paths.times[-1:])
        values = *paths.point.items(), *self.settings.items()
        return Identified((values, paths.times[-1], key), replace(self, paths=bare))

    def number(self, name: str) -> float:
        """A setting that is a number."""
        return number(self.settings, name)


@dataclass(frozen=True)
class Option:
    """An argument of the public functions. `check(name, value)` returns it or raises."""

    name: str
    default: Setting
    check: Callable[[str, object], Setting]


@dataclass(frozen=True)
class Diagnostic:
    """A variable with a value per sample. If its mean passes `limit`, `doubt` is raised."""

    name: str
    long_name: str
    limit: float = np.inf
    doubt: str = ""
    #: On a record, a value below `least` warns of `misfit`.
    least: float = -np.inf
    misfit: str = ""
    #: Whether only results with frames or a smoother have it.
    of_frames: bool = False


@dataclass(frozen=True)
class Load:
    """What one observer is expected to meet on a path, at each point of a sweep."""

    net: ReactionSystem
    observer: Observer
    stops: np.ndarray
    #: The stops that are frames or outputs, if it takes in any measurement.
    frames: float | np.ndarray
    unseen_firings: np.ndarray
    forecast: Forecast
    estimator: Estimator
    settings: Settings


class FastLikelihood(Protocol):
    """A filter's shortcut to the log-likelihoods of a record's cells, at many points."""

    #: The work of a call at the task's own point.
    work: float

    def __call__(self, paths: Paths, work_limit: float) -> np.ndarray | None:
        """None where the shortcut does not reach, and NaN where it would pass the limit."""


@dataclass(frozen=True)
class Filter:
    """A method of filtering, with all that is particular to it."""

    run: Callable[[Task], Outcome]
    #: Nanoseconds on one core of a recent server, good to a factor of two or so.
    cost: Callable[[Load], np.ndarray]
    role: Role = ""
    options: tuple[Option, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    #: What it can sum, and so which estimators it takes.
    integrands: tuple[Integrand, ...] = (Integrand.LOG_RATIO, Integrand.DIVERGENCE)
    #: Whether it can tally `Readout.bins`.
    distributions: bool = False
    #: Whether it updates at frames, and fills in a readout's smoothed rows.
    measures: bool = False
    #: Whether it runs its paths side by side, so that a task of fewer than LANES wastes time.
    paths_in_step: bool = False
    #: How many times faster than its `cost` it can be on many cells' recorded frames.
    sharing: float = 1.0
    #: The numbers of nodes to try in turn for a hidden continuous parameter, until two in a row
    #: agree. With none, it takes no hidden parameter other than a count.
    lattices: tuple[int, ...] = ()
    #: What its observers know at the output times, in a network that does not change with time.
    #: The second argument is the size of the filter: its particles, or one of its `sizes`.
    snapshots: Callable[[Task, int], Snapshots] | None = None
    #: For a closure, the lengths of belief that each give a filter of its own for a task.
    sizes: Callable[[Task], list[int]] = lambda _: [0]
    #: Its options for a problem on which it makes no approximation, or None for any other.
    exact_with: Callable[[Problem], Settings | None] = lambda _: None
    #: Its settings for some size, if its bias falls as the inverse of that.
    sized: Callable[[int], dict[str, Setting]] = lambda _: {}
    #: Its options for a numerical error of some nats in a path's information.
    tuned: Callable[[float], dict[str, Setting]] = lambda _: {}
    #: Its settings for a record so far in a tail that this probability must not be dropped, if
    #: it can follow one there.
    far_out: Callable[[Settings, float], dict[str, Setting]] | None = None
    #: Its settings for a likelihood that is smooth in the parameters, or None if it has none.
    smooth_settings: Settings | None = None
    #: For a task on a record and the names that are to vary, any faster way than `run`.
    likelihood: Callable[[Task, Sequence[str]], FastLikelihood | None] = lambda *_: None
    warning: type[PathmiWarning] = PathmiWarning
    #: For each status of its own, what happened and what to do. A template for `str.format`, which
    #: is given the settings and the sample's diagnostics.
    failures: Mapping[int, str] = field(default_factory=dict)
    #: Asked at the call: why it cannot take a problem, and why its answer is in doubt; or "".
    refusal: Callable[[Problem, Forecast, Settings], str] = lambda *_: ""
    doubt: Callable[[Problem], str] = lambda _: ""
