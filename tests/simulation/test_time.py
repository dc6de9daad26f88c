"""Laws in time, schedules and events on the state, in the simulator and the mean field."""

import numpy as np
import pytest
from helpers import assert_mean
from scipy import stats

import pathmi_xr as pm

pytestmark = pytest.mark.quick

RISE_AND_FALL = "-> M; 40*exp(-0.3*time) - 40*exp(-2*time)"


def counts(text, time, samples=4000, **options):
    return pm.simulate(pm.network(text), time=time, samples=samples, **options).counts.compute()


def assert_poisson(values, mean):
    values = np.asarray(values)
    assert_mean(values, mean)
    edges = np.unique(stats.poisson.ppf(np.linspace(0.1, 0.9, 9), mean))
    expected = np.diff([0, *stats.poisson.cdf(edges, mean), 1]) * len(values)
    seen = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-4


def test_a_rate_that_starts_at_zero_has_the_poisson_law_of_its_integral():
    times = np.array([0.1, 0.5, 3, 40])
    coarse = counts(RISE_AND_FALL, times, 20_000)[0]
    for time in times:
        mean = 40 / 0.3 * -np.expm1(-0.3 * time) + 20 * np.expm1(-2 * time)
        assert_poisson(coarse.sel(time=time), mean)
    fine = counts(RISE_AND_FALL, np.union1d(times, np.linspace(0, 90, 500)), 200)[0]
    np.testing.assert_array_equal(fine.sel(time=times), coarse[:200])


@pytest.mark.parametrize("reactive", ["", "\nat (M > 1e6): M = 0"], ids=["schedule", "reactive"])
@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("3e5*exp(-((time - 37.3)/1e-5)^2)", 3 * np.sqrt(np.pi)),
        ("piecewise(4e6, time > 61 && time < 61.000001, 0)", 4),
        ("piecewise(2, time % 10 < 0.5, 0)", 10),
        ("0.1*(1 + sin(time))", 10 + 0.1 * (1 - np.cos(100))),
        ("k\nk = 0\nat (time >= 5): k = 1e4\nat 5e-4 after (time >= 5): k = 0", 5),
        ("k\nk = 0\nk' = 0.002", 10),
    ],
)
def test_no_pulse_is_missed(law, mean, reactive):
    text = f"-> M; {law}{reactive}"
    assert_poisson(counts(text, [100], 2000).squeeze(), mean)
    found = pm.mean_field(pm.network(text), time=[100]).counts.item()
    assert found == pytest.approx(mean, rel=1e-6)


def test_event_times_can_be_swept():
    text = "-> X; k\nk = 0; on = 1\nat (time >= on): k = 3\nat (time >= 4): X = X + 10"
    found = counts(text, [3.9, 4], parameters={"on": [1, 2.5, 9]}).sel(species="X")
    for on in (1, 2.5):
        assert_poisson(found.sel(on=on, time=4) - 10, 3 * (4 - on))
    assert (found.sel(on=9) == [0, 10]).all()


def test_an_event_that_can_never_fire_at_time_zero_warns():
    text = "-> X; k\nk = 0\nat (time >= 0){}: k = 3"
    with pytest.warns(pm.PathmiWarning, match="t0 = false"):
        assert counts(text.format(""), [1]).max() == 0
    assert_poisson(counts(text.format(", t0 = false"), [1]).squeeze(), 3)


@pytest.mark.parametrize("trigger", ["time >= 1", "time >= 1 && Z < 5"], ids=["timed", "state"])
@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("at ({0}): A = B, B = A", [2, 1]),
        ("at ({0}), priority = 1: A = 5\nat ({0}), priority = 2: A = 7", [5, 2]),
        ("at 1 after ({0}): A = B\nat (time > 1.5): B = 9", [2, 9]),
        ("at 1 after ({0}), fromTrigger = false: A = B\nat (time > 1.5): B = 9", [9, 9]),
        ("at 1 after ({0} && time < 1.5): A = 4", [4, 2]),
        ("at 1 after ({0} && time < 1.5), persistent = false: A = 4", [1, 2]),
        ("at ({0}): A = 3\nat (A > 2): B = 8", [3, 8]),
        ("at ({0} && time % 0.5 < 0.25): A = A + 1", [5, 2]),
    ],
)
def test_events_follow_the_rules_of_sbml(events, expected, trigger):
    net = pm.network("species A = 1, B = 2\nZ -> ; Z\nZ = 1\n" + events.format(trigger))
    assert pm.network(net.text) == net
    for found in (pm.simulate(net, time=[2.9], samples=1), pm.mean_field(net, time=[2.9])):
        assert found.counts.sel(species=["A", "B"]).values.ravel().tolist() == expected


def test_a_count_is_reset_at_its_threshold():
    text = "-> X; 10\nat (X >= 4): X = 0, laps = laps + 1\nspecies laps = 0"
    found = counts(text, [3]).squeeze()
    assert found.sel(species="X").max() == 3
    assert_poisson(found.sel(species="X") + 4 * found.sel(species="laps"), 30)
    course = pm.mean_field(pm.network(text), time=[3]).counts.squeeze()
    np.testing.assert_allclose(course, [2, 7], rtol=1e-7)


def test_an_impossible_event_or_law_fails_by_name():
    with pytest.warns(pm.FailedSampleWarning, match="invalid_event"):
        counts("-> X; 10\nat (X > 2): X = X - 7", [3], 4)
    with pytest.raises(pm.ModelError, match=r"at time 1 .* 2.5 molecules"):
        counts("-> X; 10\nat (time >= 1): X = 2.5", [3], 4)
    with pytest.warns(pm.FailedSampleWarning, match="negative .* time = "):
        found = counts("-> X; 50*(2 - time)", [1.9, 9], 4)
    assert found.isel(time=0).notnull().all() and found.isel(time=1).isnull().all()


def test_laws_that_are_undefined_at_zero_counts_take_their_limit():
    text = "S + I -> 2 I; 2*S*I/(S + I + R)\nI -> R; I\nS -> ; S\nR -> ; R\nS = 3; I = 1"
    assert (counts(text, [60], 200) == 0).all()
    text = "-> Y; 3*X^n/(100^n + X^n)\nX -> ; X\nn = -4; X = 0"
    assert_poisson(counts(text, [2]).sel(species="Y").squeeze(), 6)
    with pytest.raises(pm.ModelError, match="is inf when X = 0"):
        counts("-> Y; 1/X\nX -> ; X\nX = 1", [1])


def test_the_mean_field_crosses_a_step_in_a_law_and_gives_up_on_a_threshold():
    text = "-> Y; N\n-> Z; N*(Y > N/2)\nN = 1"
    found = pm.mean_field(pm.network(text), time=[2], parameters={"N": [1, 1e9, 1e14]}).counts
    np.testing.assert_allclose(found.sel(species="Z").squeeze() / found.N, 1.5, rtol=1e-6)
    with pytest.warns(pm.TheoryWarning, match="threshold"):
        found = pm.mean_field(pm.network("-> X; 5*(X < 10)\nX -> ; 0.1*X"), time=[1, 100]).counts
    assert np.isfinite(found.values).tolist() == [[True, False]]
