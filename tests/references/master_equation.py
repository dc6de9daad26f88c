"""Random small networks, and their filters by brute force. This shares no code with the package.

A network is built twice from the same draws: as text, and as Python functions. Its species are
bounded, so a filter is a vector over all states, which SciPy integrates between seen events.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

HORIZON = 2.0
#: Factors in time, as text and as a function. The pulse and the ripple are easy to step over.
IN_TIME = [
    ("1", lambda t: 1.0),
    ("(1 + sin(7*time))", lambda t: 1 + np.sin(7 * t)),
    (
        "(0.3 + 12*exp(-((time - 1.2)/0.04)^2))",
        lambda t: 0.3 + 12 * np.exp(-(((t - 1.2) / 0.04) ** 2)),
    ),
    ("piecewise(2, time % 0.7 < 0.3, 0.2)", lambda t: 2.0 if t % 0.7 < 0.3 else 0.2),
    ("min(1.5, 0.2 + time)", lambda t: min(1.5, 0.2 + t)),
]
#: How one count, x, and the random dose act on a rate.
OF_COUNT = [
    ("(0.2 + 2*{x})", lambda x, d: 0.2 + 2 * x),
    ("3/(1 + {x}^2)", lambda x, d: 3 / (1 + x**2)),
    ("(0.1 + d*{x})", lambda x, d: 0.1 + d * x),
    ("piecewise(2.5, {x} >= 1, 0.3)", lambda x, d: np.where(x >= 1, 2.5, 0.3)),
    ("3*{x}/(exp({x}) - 1)", lambda x, d: 3 * np.where(x > 0, x / np.expm1(np.maximum(x, 0.5)), 1)),
]
NAMES = ("A", "B", "C", "D")
#: The times at which some law steps, and that of the event.
STEPS, EVENT = (0.3, 0.7, 1.0, 1.4, 1.7), 0.9


@dataclass
class Case:
    """`states` has a column for each of `NAMES` and for the dose. `laws` give rates at a time."""

    text: str
    source: str
    target: str
    given: tuple
    states: np.ndarray
    start: np.ndarray
    changes: list
    laws: list
    #: The column that an event empties, or None.
    emptied: int | None

    def seen(self, states, names):
        """What an observer of some names sees of some states."""
        columns = dict(zip(NAMES, states.T, strict=False))
        columns["total"] = columns["A"] + columns["B"]
        return np.stack([columns[name] for name in names], axis=-1)


def random_case(seed):
    rng = np.random.default_rng(seed)
    tops, doses = rng.integers(1, 3, 4), [0.5, 2.0] if rng.random() < 0.4 else [1.5]
    states = np.array(list(itertools.product(*(range(top + 1) for top in tops), doses)))
    lines, changes, laws = [], [], []

    def add(scheme, text, change, rates, timed):
        factor, function = IN_TIME[rng.integers(len(IN_TIME)) if timed else 0]
        lines.append(f"{scheme}; {text}*{factor}")
        changes.append(np.append(change, 0))
        laws.append(lambda t: rates * function(t))

    units = np.eye(4, dtype=int)
    for i, name in enumerate(NAMES):
        # Each species is driven by the one before it, and the first by any other or by none.
        parent = i - 1 if i else rng.integers(1, 5)
        text, function = (
            OF_COUNT[rng.integers(len(OF_COUNT))] if parent < 4 else ("d", lambda x, d: d)
        )
        room, effect = tops[i] - states[:, i], function(states[:, parent], states[:, 4])
        text = f"({tops[i]} - {name})*{text.format(x=[*NAMES, ''][parent])}"
        add(f"-> {name}", text, units[i], room * effect, rng.random() < 0.4)
        add(f"{name} -> ", f"1.5*{name}", -units[i], 1.5 * states[:, i], rng.random() < 0.2)
    if rng.random() < 0.5:
        add(
            "A -> B",
            f"A*({tops[1]} - B)",
            units[1] - units[0],
            states[:, 0] * (tops[1] - states[:, 1]),
            False,
        )
    lines.append(f"-> E; 0*d\nd {'~ choice(0.5, 2)' if len(doses) > 1 else '= 1.5'}")
    start = np.full(len(states), 1 / len(doses))
    for i, name in enumerate(NAMES):
        drawn = rng.random() < 0.4
        lines.append(f"{name} ~ choice(0, 1)" if drawn else f"{name} = 0")
        start *= (states[:, i] <= 1) / 2 if drawn else states[:, i] == 0
    source, target, given = [
        ("A", "D", ()),
        ("total", "D", ()),
        ("B", "D", ("A",)),
        ("C", "D", ("total",)),
    ][rng.integers(4)]
    emptied = 2 if rng.random() < 0.4 else None
    lines += [f"at (time >= {EVENT}): C = 0"] * (emptied is not None)
    lines += ["total := A + B"] * ("total" in (source, *given))
    return Case("\n".join(lines), source, target, given, states, start, changes, laws, emptied)


def log_likelihood(case, times, path, observed, scored):
    """That of the changes of the `scored` names, as an observer of the `observed` ones sees it.

    `path` holds the true state from each of the `times` on. Also returns the log-probability of
    what the observer sees at time 0.
    """
    states, view = case.states, case.seen(case.states, observed)
    numbers = {tuple(state): i for i, state in enumerate(states)}
    targets = np.array([[numbers.get(tuple(x + step), 0) for x in states] for step in case.changes])
    jumps, own = (case.seen(np.array(case.changes), names) for names in (observed, scored))

    unseen, counted = ~jumps.any(axis=1), own.any(axis=1)

    def flows(weights, t):
        return np.array([law(t) for law in case.laws]) * weights

    def moved(flows, reactions):
        return np.bincount(targets[reactions].ravel(), flows[reactions].ravel(), len(states))

    def derivative(t, y):
        out = flows(y[:-1], t)
        return np.append(moved(out, unseen) - out.sum(axis=0), -out[counted].sum() / y[:-1].sum())

    seen = case.seen(path, observed)
    weights = case.start * (view == seen[0]).all(axis=1)
    initial, total = np.log(weights.sum()), 0.0
    for before, now in itertools.pairwise(np.unique([*times, *STEPS, EVENT])):
        y = np.append(weights / weights.sum(), 0.0)
        span = before + 1e-13, now - 1e-13
        y = solve_ivp(derivative, span, y, rtol=1e-8, atol=1e-12, max_step=0.04).y[:, -1]
        weights, total = y[:-1] / y[:-1].sum(), total + y[-1]
        row = np.searchsorted(times, now)
        if now == EVENT and case.emptied is not None:
            after = [numbers[tuple(x * (np.arange(5) != case.emptied))] for x in states]
            weights = np.bincount(after, weights, len(states))
        elif times[row] == now and (jump := seen[row] - seen[row - 1]).any():
            part = case.seen(path[row] - path[row - 1], scored)
            out = flows(weights, now)
            if part.any():
                total += np.log(out[(own == part).all(axis=1)].sum())
            weights = moved(out, (jumps == jump).all(axis=1))
    return total, initial


def information(case, times, path):
    """One path's forward and backward transfer entropy, and its information at time 0."""
    x, y, z = (case.source,), (case.target,), case.given
    (forward, xyz), (backward, _) = (
        log_likelihood(case, times, path, x + y + z, s) for s in (y, x)
    )
    (without_x, yz), (without_y, xz) = (log_likelihood(case, times, path, s + z, s) for s in (y, x))
    alone = log_likelihood(case, times, path, z, z)[1] if z else 0.0
    return forward - without_x, backward - without_y, xyz + alone - yz - xz
