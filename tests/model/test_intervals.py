"""Interval arithmetic never misses a value, and the compiled functions are NumPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pathmi_xr as pm
from pathmi_xr.model.expression import FUNCTIONS, TIME, derivative, evaluate, walk
from pathmi_xr.model.intervals import Span, enclose

pytestmark = pytest.mark.quick

UNARY = [*FUNCTIONS, "neg", "exp", "ln", "sqrt", "abs", "floor", "round", "not"]
BINARY = ["add", "mul", "div", "pow", "min", "max", "lt", "ge", "eq", "and", "or"]
formulas = st.recursive(
    st.sampled_from([TIME, TIME, 0.3, 2.0, 3.0]),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner)
        | st.tuples(st.sampled_from(BINARY), inner, inner)
        | st.tuples(st.just("piecewise"), inner, inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=500)
@given(formulas, st.floats(0.01, 7), st.floats(0, 4))
def test_bounds_hold_every_value(formula, start, width):
    times = np.linspace(start, start + width, 41)
    with np.errstate(all="ignore"):
        parts = [formula, *(x for x in walk(formula) if isinstance(x, tuple))]
        values = [evaluate(part, {TIME: times}) + 0 * times for part in parts]
        low, high = enclose(formula, {TIME: Span(times[0], times[-1])})
    seen = values[0][np.isfinite(values).all(axis=0)]
    margin = 1e-9 * (1 + abs(seen))
    assert not (seen < low - margin).any() and not (seen > high + margin).any()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives(name):
    x = 1.6 if name == "arccosh" else 0.6
    values = evaluate((name, "x"), {"x": x + np.array([-1e-6, 1e-6])})
    slope = evaluate(derivative((name, "x"), "x"), {"x": x})
    assert slope == pytest.approx(np.diff(values)[0] / 2e-6, rel=1e-6)


def test_every_function_works_in_a_compiled_law():
    """The laws read a count, so the kernel computes them and NumPy does not."""
    laws = {f"Y{name}": f"{name}({1.7 if name == 'arccosh' else 0.7}*On)" for name in FUNCTIONS}
    lines = [f"-> {name}; piecewise(50*{law}, On > 0, 0)" for name, law in laws.items()]
    net = pm.network("\n".join(["-> On; 1e9*(1 - On)", *lines]))
    found = pm.simulate(net, time=[1], samples=2000).counts.mean("sample").squeeze().compute()
    for name in FUNCTIONS:
        mean = 50 * evaluate((name, 1.7 if name == "arccosh" else 0.7), {})
        assert abs(found.sel(species=f"Y{name}") - mean) < 4 * np.sqrt(mean / 2000), name
