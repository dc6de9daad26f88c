"""The exact filter's loops over the states of a window."""

from collections.abc import Sequence
from functools import partial

from ..._jit import lanes
from ..._jit.tape import BLOCK, Mask, Tape, Traced, Value
from ...estimators.estimator import Estimator
from ...estimators.nodes import trace_probes
from ...estimators.observer_tables import ObserverTables
from ...estimators.variates import probes_of
from ...observation.observers import Observer
from ...simulation.constants import Constants
from ..propensities import trace_rates
from .window import INSIDE, MASS, OUTFLOW, PLAIN, RATES, RESULT, Window, controls_of

_slot = Window.slot
#: The least probability that is kept in single precision. Its product with a rate stays clear of
#: subnormal numbers, which are slow (empirical).
_LEAST_SINGLE = 1e-22
#: The same in double precision (empirical).
_LEAST_DOUBLE = 1e-200


def _tape(single: bool, fuse: bool = False) -> Tape:
    """A loop whose arithmetic is in the window's own precision."""
    return Tape(fuse=fuse, streaming=True, single=single, width=BLOCK * single)


def _row_at(tape: Tape, start: str) -> Value:
    """The row that starts where a field of the window says."""
    return tape.load(0, offset=_slot(start), single=tape.single)


def trace_tabulate(
    constants: Constants,
    observer: Observer,
    tables: ObserverTables,
    estimator: Estimator,
    single: bool,
) -> Tape:
    """Fill in the rates for the current box and observed counts."""
    tape = Tape(streaming=True)
    controls = controls_of(tables, 0)
    state = list[Traced]()
    rest = tape.lane()
    for origin, stride in zip(controls.tape_origin, controls.tape_stride, strict=True):
        steps = lanes.floor((rest + 0.5) * (1.0 / tape.control(stride)))
        state.append(tape.control(origin) + steps)
        rest = rest - steps * tape.control(stride)

    def inside(counts: Sequence[Traced]) -> Mask:
        within = rest == 0.0
        for count, low, high in zip(counts, controls.tape_low, controls.tape_high, strict=True):
            within = within & (count >= tape.control(low)) & (count <= tape.control(high))
        return within

    def rates(counts: Sequence[Traced]) -> list[Traced]:
        traced = trace_rates(tape, constants, observer, tables, counts)
        return [lanes.where(inside(counts), rate, 0.0) for rate in traced]

    here = rates(state)
    store = partial(tape.store, single=single)
    for k, shift in enumerate(tables.shifts.tolist()):
        before = [count - float(n) for count, n in zip(state, shift, strict=True)]
        store(RATES + k, rates(before)[k] if k < tables.unseen else here[k])
    for row, probe in enumerate(
        trace_probes(tables, probes_of(tables, estimator), state, here), RATES + len(here)
    ):
        store(row, probe)
    store(OUTFLOW, lanes.total(here))
    store(INSIDE, lanes.where(inside(state), 1.0, 0.0))
    tape.largest(_slot("fastest"), lanes.total(here))
    tape.largest(_slot("widest"), lanes.total(here) + lanes.total(here[: tables.unseen]))
    if estimator.reads_innovations and len(tables.hidden):
        tape.largest(_slot("sharpest"), lanes.total(here[tables.unseen :]))
    return tape


def trace_term(tables: ObserverTables, means: bool, probes: int, single: bool) -> Tape:
    """The series' next term, and its sum with `partner`. With `means`, all readings' sums too."""
    tape = _tape(single, fuse=True)
    load = partial(tape.load, single=single)
    per_row = controls_of(tables, probes).per_row
    previous = _row_at(tape, "source")
    flow = (tape.control(_slot("centre")) - load(OUTFLOW)) * previous
    for k in range(tables.unseen):
        flow = flow + load(RATES + k) * load(0, offset=per_row[k])
    term = flow * tape.control(_slot("factor"))
    tape.total(_slot("norm"), abs(tape.lift(term)))
    tape.total(_slot("total"), term)
    if means:
        tape.total(_slot("inside"), load(INSIDE) * previous)
    if means:
        for k in range(tables.unseen, len(per_row)):
            tape.total(per_row[k], load(RATES + k) * previous)
    tape.store(RESULT, _row_at(tape, "partner") + term, single=single)
    tape.store(0, term, offset=_slot("destination"), single=single)
    return tape


def trace_narrow(single: bool) -> Tape:
    """Copy the plain row to `destination`."""
    tape = Tape(streaming=True)
    tape.store(0, tape.load(PLAIN), offset=_slot("destination"), single=single)
    return tape


def trace_widen(single: bool) -> Tape:
    """Copy `source` to the plain row."""
    tape = _tape(single)
    tape.store(PLAIN, lanes.maximum(_row_at(tape, "source"), 0.0))
    return tape


def trace_measure(single: bool) -> Tape:
    """Sum `source` times `partner`, the outflow over that product, and what it leaves out."""
    tape = _tape(single, fuse=True)
    values = lanes.maximum(_row_at(tape, "source"), 0.0)
    kept = values * _row_at(tape, "partner")
    tape.total(_slot("typical"), kept * tape.load(OUTFLOW, single=single))
    tape.total(_slot("total"), kept)
    tape.total(_slot("outside"), values - kept)
    return tape


def trace_scale(single: bool) -> Tape:
    """Make `source` times `partner` the mass. Flushing keeps it out of slow subnormal numbers."""
    tape = _tape(single)
    mass = _row_at(tape, "source") * _row_at(tape, "partner") * tape.control(_slot("factor"))
    least = _LEAST_SINGLE if single else _LEAST_DOUBLE
    tape.store(MASS, lanes.where(mass > least, mass, 0.0), single=single)
    return tape
