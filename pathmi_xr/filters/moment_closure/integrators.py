"""Where a step ends, and the ways to take one of four or more stages. See also `second_order`.

- The classical Runge-Kutta method of order four.
- For the information from beliefs that hold probabilities, the four-stage method of order three
  that only averages short Euler steps, and so keeps them positive (Kraaijevanger, BIT 31:482,
  1991).
- For stiff paths, the Runge-Kutta-Legendre method of order two (Meyer, Balsara and Aslam, J.
  Comput. Phys. 257:594, 2014). With s stages it is stable over s^2/2 of the fastest decay times,
  where the classical one manages three, and it needs no Jacobian.
"""

from ..._jit import lanes
from ..._jit.tape import Tape, Traced
from ...simulation.ssa import level_rows
from .tracing import NO_EVENT, NO_STEP, OUTPUT, ClosureTracer, Scheme

#: Each stage's share of the step, along the last slope.
_CLASSICAL = (0.0, 0.5, 0.5, 1.0)
#: The same along the sum of the slopes so far, in the method that keeps values positive.
_POSITIVE = (0.0, 0.5, 0.5, 1 / 6)
#: The most stages of a stabilised step. Rounding errors grow as their square (empirical).
_MOST_STAGES = 2000
#: A stabilised step's error estimate is its true error, so it is held to this much less
#: (empirical).
_STRICTER = 10.0
#: Where a stabilised step keeps its first and final slopes, and its last two mean slopes.
_FIRST, _FINAL, _LAST, _BEFORE = range(4)
#: A stabilised step of s stages is stable while s squared exceeds twice its length times the
#: fastest rate. This is that 2, with a margin (empirical).
_STAGES_SQUARED = 2.5


def shares(scheme: Scheme) -> tuple[float, ...]:
    """Each stage's share of the step."""
    return () if scheme.second_order else _POSITIVE if scheme.positive else _CLASSICAL


def copy_counts(tracer: ClosureTracer) -> None:
    """Copy the counts that a step reads from the lane's event to the work matrix, and use those."""
    watched = tracer.problem.watched()
    copies = tracer.work.counts
    for name, row, copy in zip(tracer.problem.net.dynamic, tracer.path.counts, copies, strict=True):
        if name in watched:
            tracer.counts[name] = tracer.tape.convert(tracer.tape.load(row), tracer.tape.real)
            tracer.write(copy, tracer.counts[name])


def step_end(tracer: ClosureTracer, longest: Traced) -> tuple[Traced, Traced]:
    """The time at which a step ends, and what it meets there."""
    load = tracer.tape.load
    path = tracer.path
    stop = lanes.minimum(load(path.event_time), load(path.next_output))
    goal = lanes.minimum(load(tracer.rows.clock) + longest, stop)
    met = lanes.where(load(path.event_time) > stop, OUTPUT, load(path.reaction))
    met = lanes.where(goal < stop, NO_EVENT, met)
    steps = (load(path.waiting) == 1.0) & (load(path.reaction) >= 0.0)
    return goal, lanes.where(steps, met, NO_STEP)


def flag_for_review(tracer: ClosureTracer) -> None:
    """Flag the lanes that have taken many steps since the last review."""
    tracer.tape.flag(tracer.read(tracer.work.steps) >= tracer.scheme.review)


def trace_aim(tracer: ClosureTracer) -> Tape:
    """Set each lane's step, and copy the counts that it reads. Flags lanes to review."""
    tape = tracer.tape
    rows = tracer.rows
    work = tracer.work
    copy_counts(tracer)
    levels = level_rows(tracer.problem.net, tape).values()
    for row, value in zip(
        (*work.levels, *work.start), (*levels, tape.load(rows.clock)), strict=False
    ):
        tracer.write(row, value)
    length: Traced = tracer.read(work.step)
    pace: Traced = 0.0
    if tracer.scheme.stiff or tracer.scheme.weighted:
        for each in tracer.equations(tracer.state):
            pace = lanes.maximum(each.stiffness() if tracer.scheme.stiff else each.pace(), pace)
    if tracer.scheme.stiff:
        length = lanes.minimum(lanes.divide(_MOST_STAGES**2 / _STAGES_SQUARED, pace), length)
    elif not isinstance(pace, float):
        # A classical step keeps probabilities positive only half as far.
        length = lanes.minimum((1.0 if tracer.scheme.positive else 0.5) / pace, length)
    goal, meets = step_end(tracer, length)
    length = goal - tape.load(rows.clock)
    if tracer.scheme.stiff:
        last = lanes.maximum(lanes.ceil(lanes.sqrt(_STAGES_SQUARED * length * pace + 2.0)), 2.0)
        waiting = tape.load(tracer.path.waiting) == 1.0
        tracer.write(work.last, lanes.where(waiting, lanes.minimum(last, _MOST_STAGES + 1), 0.0))
        tracer.write(work.stage, 1.0)
        for row in tracer.slope_rows(_LAST):
            tracer.write(row, 0.0)
    tracer.write(work.meets, meets)
    flag_for_review(tracer)
    tape.store(rows.goal, goal)
    tracer.write(work.length, length)
    return tape


def trace_stage(tracer: ClosureTracer) -> Tape:
    """From the slopes in one stage, which is `extra`, those of the next."""
    tape = tracer.tape
    stage = tracer.stage
    single = tracer.scheme.single
    reach = tracer.read(tracer.work.length) * tape.load(stage.share, extra=True, single=single)
    last = [tape.load(row, extra=True, single=single) for row in stage.slopes]
    for row, slope, sum_ in zip(stage.slopes, tracer.drift(reach, last), last, strict=True):
        tape.store(
            stage.end + row,
            slope + sum_ if tracer.scheme.positive else slope,
            extra=True,
            single=single,
        )
    return tape


def trace_stabilised_stage(tracer: ClosureTracer) -> Tape:
    """One more stage, or after the last the final slope. Flags the lanes that have more to do."""
    j = tracer.read(tracer.work.stage)
    s = tracer.read(tracer.work.last)

    def b(n: Traced) -> Traced:
        return lanes.where(n > 2.0, (n * n + n - 2.0) / (2.0 * n * (n + 1.0)), 1 / 3)

    begins = j == 1.0
    runs = j <= s
    width = 4.0 / (s * s + s - 2.0)
    mu = (2.0 * j - 1.0) / j * b(j) / b(j - 1.0)
    nu = (1.0 - j) / j * b(j) / b(j - 2.0)
    slope_weight = mu * width
    initial = mu * width * (b(j - 1.0) - 1.0)
    first, last, before = map(tracer.slopes, (_FIRST, _LAST, _BEFORE))
    places = zip(*map(tracer.slope_rows, (_FIRST, _FINAL, _LAST, _BEFORE)), strict=True)
    drift = tracer.drift(tracer.read(tracer.work.length), last)
    for i, (slope, to) in enumerate(zip(drift, places, strict=True)):
        mean = mu * last[i] + nu * before[i] + slope_weight * slope + initial * first[i]
        tracer.write(to[_FIRST], slope, begins)
        tracer.write(to[_FINAL], slope)
        tracer.write(to[_LAST], lanes.where(begins, width * (1 / 3) * slope, mean), runs)
        tracer.write(to[_BEFORE], last[i])
    tracer.write(tracer.work.stage, j + 1.0)
    tracer.tape.flag(runs)
    return tracer.tape


def mean_slopes(tracer: ClosureTracer) -> tuple[Traced, list[Traced], list[Traced]]:
    """A step's mean slopes, as a factor and its multiples, and the errors of those per unit time.

    The errors of four stages are of third order in the step, and so far above the true ones.
    """
    if tracer.scheme.stiff:
        means = tracer.slopes(_LAST)
        stages = zip(tracer.slopes(_FIRST), tracer.slopes(_FINAL), means, strict=True)
        return 1.0, means, [_STRICTER * (0.5 * (a + z) - mean) for a, z, mean in stages]
    if tracer.scheme.positive:
        sums = list(zip(tracer.slopes(3), tracer.slopes(4), strict=True))
        return 1 / 6, [3.0 * d - 2.0 * c for c, d in sums], [4.0 * c - 3.0 * d for c, d in sums]
    halves = [(a + d, b + c) for a, b, c, d in zip(*map(tracer.slopes, range(1, 5)), strict=True)]
    return 1 / 6, [x + 2.0 * middle for x, middle in halves], [x - middle for x, middle in halves]
