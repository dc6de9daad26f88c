"""A rate that has converged is right within its error bar, also where nobody chose the network."""

import numpy as np
import pytest
from generated import generated, rates_of_variants, standardised_differences
from helpers import BENT, assert_rate, low_counts_allowed, model
from scipy.stats import poisson

import pathmi_xr as pm
from pathmi_xr.observation.frames import CYCLE, in_long_run, periods_of
from pathmi_xr.simulation.equilibration import rare_states
from pathmi_xr.system.inputs import with_signals

GENE = "Off -> On; Off | On -> Off; On | -> P; 10*On | Off = 1"


def rate(text, source, target, **options):
    lazy = pm.information_rate(model(text), source, target, **options)
    return pm.compute(lazy, progress=False)


def scores(text, source, target, expected, seeds):
    runs = [rate(text, source, target, seed=seed).mutual_information_rate for seed in range(seeds)]
    mean, sem = np.transpose(runs)
    return (mean - expected[0]) / np.hypot(sem, expected[1])


def test_seeds_units_and_negligible_reactions_change_nothing():
    """The first networks that are quick. The validation takes 200, whatever they cost."""
    runs = [rates_of_variants(number, 3, precision=0.03) for number in (1, 3, 5, 6, 12, 14, 16, 18)]
    differences = np.concatenate([standardised_differences(rows) for rows in runs])
    assert len(differences) == 3 * len(runs)
    # These 24 have 16 degrees of freedom, so their spread has an error of 0.18.
    assert np.sqrt(np.mean(differences**2)) < 1 + 3 * 0.18 and abs(differences).max() < 4


def test_a_control_that_has_met_no_firing_takes_no_signal_away():
    text = "L ~ telegraph(0, 1, 5, 5) | -> P; 2*L | -> 2 P; 1e-5*L"
    assert (abs(scores(text, "L", "P", (0.36734, 0), 20)) < 1.96).sum() >= 16


def test_nor_does_one_that_needs_two_events_to_coincide():
    """The gene seldom switches on again while the last transcript lives."""
    text = (
        "Off -> On; 0.13*Off | On -> Off; 0.13*On | -> M; 3.7*On | M -> ; 130*M | -> Y; 350*M | "
        "Y -> ; Y | Off = 1"
    )
    assert (abs(scores(text, "On", "Y", (0.338, 0.002), 2)) < 3.5).all()


def test_nor_one_whose_feature_is_large_only_for_moments():
    """The observer of Y takes under a thousandth of a cycle to notice each switch."""
    assert (abs(scores(generated(97).text(), "On", "Y", (4.5447, 0.003), 3)) < 3.5).all()


@pytest.mark.parametrize(
    "lines",
    ["On -> Dead; 1e-5*On | Dead -> Off; Dead", "On -> Dead; 1e-9*On | Dead -> Off; 50*Dead"],
)
def test_a_rare_state_that_does_not_matter_costs_nothing(lines):
    plain, result = rate(GENE, "On", "P"), rate(f"{GENE} | {lines}", "On", "P")
    (mean, sem), (expected, error) = (x.mutual_information_rate.values for x in (result, plain))
    assert result.converged and abs(mean - expected) < 3.5 * np.hypot(sem, error)
    assert result.work < 1e8 and result.burn_in < 2 * plain.burn_in


@pytest.mark.parametrize("rates", ["50*Off | On -> Off; 0.5*On", "0.02*Off | On -> Off; 2*On"])
def test_nor_does_it_beside_a_source_that_is_nearly_always_the_same(rates):
    text = f"Off -> On; {rates} | -> P; 10*On | Off = 1"
    plain, result = (rate(text + x, "On", "P") for x in ("", " | On -> D; 1e-7*On | D -> Off; D"))
    assert result.converged and result.work < 5 * plain.work


def test_a_rare_state_that_lasts_is_waited_for():
    with pytest.warns(pm.ConvergenceWarning, match="does not leave"):
        rate(f"{GENE} | On -> Dead; 1e-7*On | Dead -> Off; 1e-7*Dead", "On", "P", max_work=3e8)


def threshold_on_camera(level):
    """Its frames are independent, and each says whether X is past the level."""
    chance = poisson.sf(level, 1)
    text = f"-> X; 1 | X -> ; X | every 10: F ~ normal(piecewise(100, X > {level}, 0), 1)"
    return text, -(chance * np.log(chance) + (1 - chance) * np.log1p(-chance)) / 10


def test_frames_of_a_rare_state_are_waited_for():
    text, expected = threshold_on_camera(3)
    result = rate(text, "X", "F", precision=0.05)
    mean, sem = result.mutual_information_rate.values
    assert result.converged and abs(mean - expected) < 3.5 * sem


@pytest.mark.parametrize("level", [6, 9])
def test_frames_of_a_state_that_is_too_rare_leave_the_rate_in_doubt(level):
    text, expected = threshold_on_camera(level)
    with pytest.warns(pm.ConvergenceWarning):
        result = rate(text, "X", "F", max_work=2e8)
    mean, sem = result.mutual_information_rate.values
    assert not result.converged and abs(mean - expected) < 3.5 * sem


@pytest.mark.parametrize("method", ["exact", "particles"])
@pytest.mark.parametrize(
    "text",
    [
        # X passes 7 about 7e-5 times in a unit of time, and Y then says so at once, which is worth
        # some 10 nats. The rest of the law gives only 5e-5, and that is all that paths meet.
        "-> X; 1 | X -> ; X | -> Y; 1 + 0.01*X + piecewise(1e3, X > 7, 0)",
        # The same, where the law is linear and a reaction is rare.
        "-> X; 1 | X -> ; X | -> B; 1e-4*X | B -> ; 8*B | -> Y; 1 + 0.01*X + 1e3*B",
    ],
)
def test_a_rare_state_that_carries_the_rate_is_not_passed_over(text, method):
    source = "X, B" if "B" in text else "X"
    with pytest.warns(pm.ConvergenceWarning, match="rare events"):
        result = rate(text, source, "Y", max_work=3e8, precision=0.05, method=method)
    mean, sem = result.mutual_information_rate.values
    assert mean + 3.5 * sem > 5e-4


@pytest.mark.parametrize(("mean", "level"), [(1, 11), (100, 150)])
def test_far_tails_are_found_to_a_small_factor(mean, level, monkeypatch):
    ensembles, with_tails = [], rare_states.with_tails
    monkeypatch.setattr(
        rare_states, "with_tails", lambda *x: ensembles.append(with_tails(*x)) or ensembles[-1]
    )
    rate(f"-> X; {mean} | X -> ; X | -> Y; X^2/{mean**2}", "X", "Y", precision=0.1)
    found = ensembles[0].weights[ensembles[0].states[:, 0] > level].sum()
    assert abs(np.log(found / poisson.sf(level, mean))) < np.log(10)


def test_many_molecules_are_said_to_need_work():
    with pytest.warns(pm.ConvergenceWarning, match="too many events.*Raise max_work to") as caught:
        result = rate("-> X; 1e7 | X -> ; X | -> Y; X | X = 1e7", "X", "Y", max_work=2e8)
    assert result.doubt == 1 and "others" not in str(caught[0].message)


@low_counts_allowed
@pytest.mark.parametrize("function", [pm.information_rate, pm.gaussian_rate])
def test_a_link_that_the_schedule_ends_is_named(function):
    with pytest.warns(pm.PathmiWarning, match="schedule switches off"):
        result = function(model("L ~ telegraph(0, 1, 1, 1) | -> P; 2*L*exp(-0.03*time)"), "L", "P")
    assert not result.mutual_information_rate.values.any()


@pytest.mark.parametrize(("law", "noise"), [("normal(x", 0.01), ("lognormal(x", 0.01), (BENT, 0.1)])
def test_sharp_frames_of_a_continuous_signal_give_kalmans_rate(law, noise):
    text = "x ~ ornstein_uhlenbeck(0, 1, 1) | every 1: F ~ %s, %g)"
    kalman = pm.gaussian_rate(model(text % ("normal(x", noise)), "x", "F")
    assert_rate(text % (law, noise), "x", "F", kalman.mutual_information_rate.item())


def test_frames_too_sharp_for_any_lattice_leave_the_rate_in_doubt():
    with pytest.warns(pm.ConvergenceWarning, match="finest lattice"):
        text = f"x ~ ornstein_uhlenbeck(0, 1, 1) | every 1: F ~ {BENT}, 1e-3)"
        assert rate(text, "x", "F", max_work=2e9).doubt == 6


@pytest.mark.parametrize("law", ["normal(x", BENT])
def test_a_dose_does_not_show_between_the_levels_of_a_signal(law):
    """The value is that of two normal distributions over the 20 frames."""
    net = model(
        f"x ~ ornstein_uhlenbeck(0, 0.5, 60) | every 2: F ~ {law} + 0.06*dose, 0.02) | dose = 0"
    )
    lazy = pm.channel_capacity(net, "dose", "F", inputs=[0, 1], time=[40], precision=0.1)
    result = pm.compute(pm.in_bits(lazy), progress=False)
    mean, sem = result.capacity.values.ravel()
    assert result.converged and abs(mean - 0.0034) < 3.5 * sem


def test_periods_that_slip_past_each_other_meet_in_every_phase():
    text = "L ~ telegraph(0, 1, 1, 1) | every 1: F ~ normal(L, 0.3) | every %g: G ~ normal(L, 0.3)"
    assert_rate(text % 1.00001, "F", "G", 0.188, 0.001)


def test_three_such_periods_meet_in_every_pair_of_phases():
    text = (
        "L ~ telegraph(0, 1, 1, 1) | every 1: F = L | every 1.00001: G = L | every 1.00002: H = L"
    )
    net = with_signals(model(text))
    point = in_long_run(net, {}, "FGH", 1e-3)
    first, *others = periods_of(net, point, "FGH")
    assert np.allclose([first, *others], 1, atol=0.003)
    times = first * np.arange(round(point[CYCLE] / first))
    counts = np.histogram2d(*(times / x % 1 for x in others), bins=4)[0]
    np.testing.assert_allclose(counts, counts.mean(), rtol=0.02)


@pytest.mark.parametrize("formula", ["1e-9*M", "1 + 1e-9*M", "1e12*M"])
def test_an_exact_frame_has_no_unit(formula):
    text = "-> M; 5 | M -> ; M | every 1: F = "
    results = [rate(text + x, "M", "F").mutual_information_rate for x in ("M", formula)]
    np.testing.assert_allclose(*results, rtol=1e-9)
