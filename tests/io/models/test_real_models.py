"""What deterministic and carelessly written models need, and the BioModels files if at hand."""

import re
import warnings

import numpy as np
import pytest
from helpers import ROOT, assert_mean
from test_sbml import initial_rates, sbml

import pathmi_xr as pm

BIOMODELS = sorted((ROOT.parent / "shared" / "biomodels").glob("*.xml"))
REFUSED = {72: "largest count", 154: "delay", 319: "fractional", 367: "no reaction"}


@pytest.mark.parametrize("path", BIOMODELS, ids=lambda path: path.stem[-3:])
def test_biomodels_are_read_or_refused_for_their_reason(path):
    options = {"counts_per_unit": 100, "falling_factorials": True, "repair_laws": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.ConversionWarning)
        if cause := REFUSED.get(int(path.stem[-3:])):
            with pytest.raises(pm.ModelError, match=cause):
                pm.read_network(path, **options)
        else:
            net = pm.read_network(path, **options)
            assert pm.network(net.text) == net


def test_repaired_laws_keep_the_mean_and_are_named_in_the_error():
    text = "-> A; 2 - A/10.5\nB -> ; 0.3\nA = 40; B = 2"
    with pytest.raises(pm.ModelError, match="repair_laws=True"):
        pm.simulate(pm.network(text), time=1)
    with pytest.warns(pm.ConversionWarning) as caught:
        net = pm.network(text, repair_laws=True)
    assert [str(x.message).split()[0] for x in caught] == ["Laws", "Reactions"]
    found = pm.simulate(net, time=[10, 200], samples=2000).counts.compute()
    assert_mean(found.sel(species="A", time=10), 21 + 19 * np.exp(-10 / 10.5))
    assert (found.sel(species="B", time=200) == 0).all()
    assert pm.network(net.text, repair_laws=True) == net


@pytest.mark.parametrize("name", ["feedforward", "switch", "promoter"])
def test_sound_laws_need_no_repair(name):
    assert pm.network(pm.example(name).text, repair_laws=True) == pm.example(name)


def test_a_negative_parameter_is_fine_where_the_propensities_are():
    assert initial_rates(pm.network("-> A; 3 + b*A/(1 + A)\nb = -2; A = 1")) == [2]
    with pytest.raises(pm.ModelError, match="k is -2, which is negative"):
        pm.simulate(pm.network("A -> ; k*A\nk = 1; A = 1"), time=1, parameters={"k": [1, -2]})


@pytest.mark.parametrize("level", [None, (3, 1)])
def test_time_events_and_a_clock_come_through_sbml(level):
    text = """
        J: => A; k*(1 + tanh(time - 1))*z
        k = 1; z = 0; A = 0; z' = 0.5
        E: at 0.5 after (time > 1), priority = 2, t0 = false, fromTrigger = false: k = 4, A = A + 1
    """
    ours, theirs = pm.network(text), pm.network(sbml(text, level))
    np.testing.assert_array_equal(
        *(pm.simulate(x, time=3, samples=9).counts for x in (ours, theirs))
    )


def test_a_faulty_diagram_is_passed_over_and_other_faults_are_told_in_whole_words():
    text = sbml("J: => A; 1; A = 0", (3, 1))
    space = "http://www.sbml.org/sbml/level3/version1/layout/version1"
    diagram = "<layout:listOfLayouts><layout:layout/></layout:listOfLayouts></model>"
    drawn = text.replace("<sbml", f'<sbml xmlns:layout="{space}" layout:required="false"')
    with pytest.warns(pm.ConversionWarning, match="markup"):
        assert pm.network(drawn.replace("</model>", diagram)) == pm.network(text)
    with pytest.raises(pm.ModelError, match=r"invalid SBML.*(\w\.|\s\.\.\.)$"):
        pm.network(text.replace('<reaction id="J"', '<reaction id="J" colour="red"'))


def test_a_computed_stoichiometry_is_taken_if_it_is_whole():
    text = sbml("J: => 7 A; 1; A = 0; n = 1.5", (3, 1))
    text = text.replace("<speciesReference", '<speciesReference id="s"')
    math = '<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><cn>2</cn><ci>n</ci>'
    rule = f'<initialAssignment symbol="s">{math}</apply></math></initialAssignment>'
    rules = f"<listOfInitialAssignments>{rule}</listOfInitialAssignments><listOfReactions>"
    with pytest.warns(pm.ConversionWarning, match="computed once.*n"):
        assert pm.network(text.replace("<listOfReactions>", rules)).changes == ({"A": 3},)


def test_mixed_units_are_converted():
    text = sbml("unit milli = 1e-3 mole\nJ: A => ; k*A*F; A = 2; k = 1; species $F = 500", (2, 4))
    text = re.sub('<species id="F"', '<species id="F" substanceUnits="milli"', text)
    with pytest.warns(pm.ConversionWarning, match="Converted.*F in 'milli'"):
        net = pm.network(text, counts_per_unit=10)
    assert pm.simulate(net, time=[0], samples=1).counts.sel(species="F").values.item() == 5
    assert initial_rates(net) == pytest.approx([10 * 2 * 500])
