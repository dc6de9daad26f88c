"""Sizes past which a model is refused, so that reading one takes bounded time and memory."""

MAX_FILE_BYTES = 20_000_000
MAX_STATEMENTS = 200_000
MAX_SPECIES = 5_000
MAX_REACTIONS = 20_000
MAX_NAME_LENGTH = 250
MAX_DEPTH = 100
MAX_XML_DEPTH = 1_000
#: Terms in all of a model's formulas together, once rules and functions are written out.
MAX_TERMS = 1_000_000
MAX_STOICHIOMETRY = 1_000_000
#: Counts are held as floats, which are whole numbers exactly up to here.
MAX_COUNT = 2.0**53
#: A computed count may be this far from a whole number, through rounding (empirical).
COUNT_ROUNDING = 1e-9
#: The points of a measured series, which its network's text has to hold.
MAX_SERIES_POINTS = 200_000
#: The frames of one measurement on one path.
MAX_FRAMES = 1_000_000
MAX_EVENT_RULES = 2_000
#: The events that may happen at one time, or wait at once.
MAX_CASCADE = 10_000
#: The stretches of time, each with smooth laws, that a schedule may take within a horizon.
MAX_STRETCHES = 500_000
ANTIMONY_SECONDS = 15
ANTIMONY_BYTES = 2_000_000_000
#: A record: its rows, columns and file, and the samples times its default output times.
MAX_RECORD_ROWS = 20_000_000
MAX_RECORD_COLUMNS = 2 * MAX_SPECIES
MAX_RECORD_BYTES = 1_000_000_000
MAX_DEFAULT_OUTPUTS = 50_000_000
