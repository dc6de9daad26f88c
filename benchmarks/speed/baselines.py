"""What the package is measured against: plain SciPy, written by hand for one network, and rebop."""

from collections import Counter

import numpy as np
import rebop
from scipy.integrate import odeint

from pathmi_xr.model.expression import names
from pathmi_xr.model.values import point_values, resolve
from pathmi_xr.system.reaction_system import ReactionSystem
from pathmi_xr.system.validation import propensities as propensities_at

from ..common import timed

CHANGES = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]])


def values_of(net):
    return {name: float(value[0]) for name, value in resolve(net).items()}


def birth(p, c):
    """The rate at which A is made, and its slope in C."""
    if "k1" in p:
        return p["k1"], 0.0
    below = p["K"] ** p["n"] + c ** p["n"]
    slope = p["mu"] * p["n"] * c ** (p["n"] - 1) * p["K"] ** p["n"] / below**2
    return p["mu"] * c ** p["n"] / below + p["eps"], slope


def propensities(p, a, b, c):
    return [birth(p, c)[0] + 0 * c, p["k2"] * a, p["k3"] * a, p["k4"] * b, p["k5"] * b, p["k6"] * c]


def _filter_equations(y, _, p, a, c):
    """The Gamma closure for the observers of A and C, of C, and with feedback of A."""
    k2, k3, k4, k5, k6 = p["k2"], p["k3"], p["k4"], p["k5"], p["k6"]
    _, m, s, ma, mb, saa, sab, sbb = y[:8]
    made = birth(p, c)[0]
    change = [
        k5 * (mb - m),
        k3 * a - k4 * m - k5 * s,
        k3 * a + k4 * m - 2 * k4 * s - 2 * k5 * s * s / m,
        made - k2 * ma - k5 * sab,
        k3 * ma - k4 * mb - k5 * sbb,
        made + k2 * ma - 2 * k2 * saa - 2 * k5 * saa * sab / ma,
        k3 * saa - (k2 + k4) * sab - 2 * k5 * sbb * sab / mb,
        k3 * ma + k4 * mb + 2 * k3 * sab - 2 * k4 * sbb - 2 * k5 * sbb * sbb / mb,
    ]
    if len(y) > 8:
        nb, nc, tbb, tbc, tcc = y[8:]
        expected, g = birth(p, nc)
        change[0] += expected - made
        change += [
            k3 * a - k4 * nb - g * tbc,
            k5 * nb - k6 * nc - g * tcc,
            k3 * a + k4 * nb - 2 * k4 * tbb - 2 * g * tbb * tbc / nb,
            k5 * tbb - (k4 + k6) * tbc - 2 * g * tcc * tbc / nc,
            k5 * nb + k6 * nc + 2 * k5 * tbc - 2 * k6 * tcc - 2 * g * tcc * tcc / nc,
        ]
    return change


def _jump(moments, weight):
    """Two hidden species after a firing whose log-propensity has this slope in the second."""
    m1, m2, s11, s12, s22 = moments
    d1, d2 = weight * s12, weight * s22
    third = 2 * weight * np.array([s11 * s12 / m1, s22 * s12 / m2, s22 * s22 / m2])
    return [m1 + d1, m2 + d2, *(np.array([s11 - d1 * d1, s12 - d1 * d2, s22 - d2 * d2]) + third)]


def scipy_path(net, horizon, rng):
    """One path by the authors' recipe, with `odeint` between events: its information and events."""
    p, clock, events = values_of(net), 0.0, 0
    state = np.array([p["A"], p["B"], p["C"]])
    y = [0, p["B"], 0, p["A"], p["B"], 0, 0, 0] + [p["B"], p["C"], 0, 0, 0] * ("mu" in p)
    while True:
        rates = np.cumsum(propensities(p, *state))
        stop = min(clock + rng.exponential() / rates[-1], horizon)
        y = odeint(_filter_equations, y, [clock, stop], args=(p, state[0], state[2]))[-1]
        if stop == horizon:
            return y[0], events
        k = np.searchsorted(rates, rng.random() * rates[-1])
        if k == 4:
            y[0] += np.log(y[1] / y[4])
            y[1:3] = y[1] + y[2] / y[1], y[2] + (y[2] / y[1]) ** 2
            y[3:8] = _jump(y[3:8], 1 / y[4])
        elif k == 0 and "mu" in p:
            expected, slope = birth(p, y[9])
            y[0] += np.log(rates[0] / expected)
            y[8:] = _jump(y[8:], slope / expected)
        state, clock, events = state + CHANGES[k], stop, events + 1


def scipy_per_event(net):
    """Seconds per event, over about 3,000 of them."""
    p = values_of(net)
    horizon = 3000 / sum(propensities(p, p["A"], p["B"], p["C"]))
    seconds, (_, events) = timed(scipy_path, net, horizon, np.random.default_rng(0))
    return seconds / events


def rebop_per_event(net, horizon, whole_calls):
    """Seconds per event over a few million, either with one call per path or in long runs alone.

    rebop does not count events, so they are the integral of the total propensity over its output.
    """
    p, model = values_of(net), rebop.Gillespie()
    made = (
        p["k1"]
        if "k1" in p
        else f"{p['mu']}*C^{p['n']:g}/({p['K'] ** p['n']} + C^{p['n']:g}) + {p['eps']}"
    )
    sides = ["/A", "A/", "A/AB", "B/", "B/BC", "C/"]
    for rate, side in zip([made, *(p[f"k{i}"] for i in range(2, 7))], sides, strict=True):
        model.add_reaction(rate, *map(list, side.split("/")))
    start, seconds, events = {name: int(p[name]) for name in "ABC"}, 0.0, 0.0
    if not whole_calls:
        horizon = 3e6 / sum(propensities(p, *start.values()))
    rng = np.random.default_rng(0)
    while events < 2e6:
        took, path = timed(model.run, start, tmax=horizon, nb_steps=100, rng=rng)
        seconds += took
        events += horizon * sum(propensities(p, *(path[name].values for name in "ABC"))).mean()
    return seconds / events


def riccati_by_odeint(p):
    """The feedforward network's analytical rate, by integrating its equations to t = 200."""
    k1, k2, k3, k4, k5, k6 = (p[f"k{i}"] for i in range(1, 7))

    def equations(y, _):
        a, b, c, s, saa, sab, sbb = y
        return [
            k1 - k2 * a,
            k3 * a - k4 * b,
            k5 * b - k6 * c,
            k3 * a + k4 * b - 2 * k4 * s - k5 * s * s / b,
            k1 + k2 * a - 2 * k2 * saa - k5 * sab * sab / b,
            k3 * saa - (k2 + k4) * sab - k5 * sab * sbb / b,
            k3 * a + k4 * b + 2 * k3 * sab - 2 * k4 * sbb - k5 * sbb * sbb / b,
        ]

    y = odeint(equations, [p["A"], p["B"], p["C"], 0, 0, 0, 0], [0, 200], mxstep=10_000)[-1]
    return k5 * (y[6] - y[3]) / (2 * y[1])


def rebop_mass_action(net, events=2e6):
    """Seconds per event of rebop's inner loop, on any network whose laws are of mass action."""
    system = ReactionSystem.of(net)
    point, model = point_values(system, {}), rebop.Gillespie()
    constants = propensities_at(system, point, np.ones((1, len(system.dynamic))))[0]
    for constant, law, change in zip(constants, system.propensities, system.changes, strict=True):
        reactants = [name for name in system.dynamic if name in names(law)]
        products = Counter(reactants)
        products.update(change)
        model.add_reaction(constant, reactants, list(products.elements()))
    start = {name: int(point[name]) for name in system.dynamic}
    horizon = events / propensities_at(system, point, np.array([[*start.values()]], float)).sum()
    rng = np.random.default_rng(0)
    seconds, path = timed(model.run, start, tmax=horizon, nb_steps=1000, rng=rng)
    counts = np.array([path[name].values for name in system.dynamic], float).T
    return seconds / (horizon * propensities_at(system, point, counts).sum(axis=1).mean())
