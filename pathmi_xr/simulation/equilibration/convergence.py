"""Why a stationary rate has not converged, and what the user can do about it."""

from enum import IntEnum


class ConvergenceStatus(IntEnum):
    """The codes are part of the result format: add to them, never renumber."""

    NONE = 0
    WORK_CAP = 1
    GROWS = 2
    DIES_OUT = 3
    TRAPPED = 4
    DRIFTS = 5
    UNCHECKED_BIAS = 6
    FAILED_PATHS = 7
    UNEVEN = 8
    TOO_RARE = 9


#: With these, a longer window would be of no use, and might not be possible.
NEVER_STATIONARY = (
    ConvergenceStatus.GROWS,
    ConvergenceStatus.DIES_OUT,
    ConvergenceStatus.FAILED_PATHS,
)

_INSTEAD = "Any estimate is the rate over the window alone; for a time course use path_information."

#: Each doubt's cause, and what to do.
EXPLANATIONS = {
    ConvergenceStatus.WORK_CAP: (
        "the work cap is too low for this precision",
        "Raise max_work, or ask for a larger precision. A very small rate needs much work.",
    ),
    ConvergenceStatus.GROWS: (
        "the network explodes or grows without bound, so it has no stationary rate",
        _INSTEAD,
    ),
    ConvergenceStatus.DIES_OUT: ("the network dies out, wholly or in part", _INSTEAD),
    ConvergenceStatus.TRAPPED: (
        "the network has states that it does not leave within the run",
        "Any estimate holds for the states that its paths reached from the initial counts. Raise "
        "max_work, or start from each state in turn.",
    ),
    ConvergenceStatus.DRIFTS: (
        "the network or its filters still drift after the burn-in",
        "Start nearer to the stationary state, or raise max_work.",
    ),
    ConvergenceStatus.UNCHECKED_BIAS: (
        "the filter's bias could not be checked, or removed, within the work cap",
        "sem may leave much of that bias out. Raise max_work, so that more particles can run.",
    ),
    ConvergenceStatus.FAILED_PATHS: (
        "paths failed",
        "Run path_information over the same time to see why.",
    ),
    ConvergenceStatus.UNEVEN: (
        "rare events matter, and the run has met too few of them",
        "Raise max_work, or ask for a larger precision.",
    ),
    ConvergenceStatus.TOO_RARE: (
        "the events that carry the information are too rare for the run to have met them",
        "The rate is very small, but nothing proves that it is 0. Check the rates of the network, "
        "or use path_information from counts at which those events are likely.",
    ),
}
