"""Triggers that test equality, ties between events, and many events."""

import numpy as np
import pytest
from helpers import model

import pathmi_xr as pm
from pathmi_xr.system.time import event_queue


def final_counts(text, time):
    """The count of n at a time, on a path and in the mean field."""
    results = (
        pm.simulate(model(text), time=[time], samples=1),
        pm.mean_field(model(text), time=[time]),
    )
    return [x.counts.sel(species="n").compute().item() for x in results]


@pytest.mark.parametrize("also", ["", " && X >= 0"])
@pytest.mark.parametrize(
    ("trigger", "horizon"),
    [
        ("time % 24 == 8.1", 2400),
        ("(time + 0.1) % 0.7 == 0", 70),
        ("(time + 0.1) % 0.7 <= 0", 70),
        ("sin(time) == 0.5", 314),
    ],
)
def test_an_equality_in_time_fires_every_time(trigger, horizon, also):
    text = f"-> X; 1 | species n | n = 0 | at ({trigger}{also}): n = n + 1"
    assert final_counts(text, horizon) == [100, 100]


@pytest.mark.parametrize("trigger", ["A == 50", "A/30 == 5/3", "A > 49.99 && A < 50.01"])
def test_the_mean_field_meets_an_equality_of_counts(trigger):
    counts = pm.mean_field(model(f"-> A; 10 | at ({trigger}): A = 0"), time=[4, 6, 52]).counts
    np.testing.assert_allclose(counts, [[40, 10, 20]], atol=0.11 if "&&" in trigger else 1e-5)


def test_chance_orders_events_whose_priorities_are_equal_in_value():
    net = model(
        "-> X; 1 | species n | n = 0 | k = 1; p = 1; q = 1 | at (time >= 1), priority = p: k = 2 | "
        "at (time >= 1), priority = q, fromTrigger = false: n = k"
    )
    counts = pm.simulate(net, time=[2], samples=400).counts.sel(species="n")
    assert abs(counts.mean() - 1.5) < 4 * 0.5 / 20
    with pytest.warns(pm.TheoryWarning, match="tie in priority"):
        pm.mean_field(net, time=2)


def test_a_tie_that_only_the_schedule_shows_is_refused():
    net = model(
        "-> X; k | k = 1; p = 1 | at (time >= 2), priority = p: k = 2 | "
        "at 1 after (time >= 1), priority = 1: k = 3"
    )
    with pytest.raises(ValueError, match="at time 2 this event ties"):
        pm.simulate(net, time=3)


def test_each_event_is_looked_at_a_few_times_however_many_there_are(monkeypatch):
    looks, value_at = [], event_queue.value_at
    monkeypatch.setattr(event_queue, "value_at", lambda *x: looks.append(x) or value_at(*x))
    events = " | ".join(f"at (time >= {i + 1}): k = {i % 5}" for i in range(300))
    counts = pm.mean_field(model(f"-> X; k | k = 0 | {events}"), time=[301]).counts
    assert counts.item() == pytest.approx(600) and len(looks) < 10 * 300


def test_a_periodic_event_past_the_limit():
    with pytest.raises(ValueError, match="changes too often"):
        pm.simulate(model("-> X; 1 | at (time % 1 > 0.5): X = 0"), time=1e7)
