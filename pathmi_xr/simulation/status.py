"""Why a sample failed. The codes are part of the result format: add to them, never renumber."""

OK = 0
EVENT_LIMIT = 1
INVALID_PROPENSITY = 2
REACTANT_EXHAUSTED = 3
CLOSURE_FAILED = 4
STEP_LIMIT = 5
GRID_LIMIT = 6
FILTER_LOST = 7
INVALID_EVENT = 8
IMPOSSIBLE_RECORD = 9
INVALID_MEASUREMENT = 10
UNCHECKED_FILTER = 11
#: The kernel was told to give up. No result ever holds this.
STOPPED = -1
#: The faults that show in drawing an event.
OF_DRAWS = (EVENT_LIMIT, INVALID_PROPENSITY, REACTANT_EXHAUSTED)
#: The faults that another filter may not have.
OF_FILTERS = (CLOSURE_FAILED, STEP_LIMIT, GRID_LIMIT, FILTER_LOST, UNCHECKED_FILTER)

MEANINGS = {
    OK: "ok",
    EVENT_LIMIT: "event_limit",
    INVALID_PROPENSITY: "invalid_propensity",
    REACTANT_EXHAUSTED: "reactant_exhausted",
    CLOSURE_FAILED: "closure_failed",
    STEP_LIMIT: "step_limit",
    GRID_LIMIT: "grid_limit",
    FILTER_LOST: "filter_lost",
    INVALID_EVENT: "invalid_event",
    IMPOSSIBLE_RECORD: "impossible_record",
    INVALID_MEASUREMENT: "invalid_measurement",
    UNCHECKED_FILTER: "unchecked_filter",
}
