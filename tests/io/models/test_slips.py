"""Models that run as typed but were meant otherwise, and the forms of other tools."""

import numpy as np
import pytest
from helpers import model

import pathmi_xr as pm
from pathmi_xr.system.time import switching

pytestmark = pytest.mark.quick

#: This makes a text full Antimony.
ANTIMONY = "compartment c = 1 | "


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-> S; 1 | S -> S + X; 10", r"whether or not there is any S.*Multiply it by S"),
        ("-> X; 1 | X -> X + Y; 10*X; delay = 2", r"'delay'.*chain of intermediate"),
        ("-> X; k_on | k_on = 1; kon = 2", r"Nothing reads the parameter 'kon'.*'k_on'"),
    ],
)
def test_slips_in_the_text(text, message):
    with pytest.warns(pm.PathmiWarning, match=message):
        model(text)


@pytest.mark.parametrize("function", [pm.information_rate, pm.gaussian_rate])
@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("species $L | -> L; 10 | L -> ; L | L = 10", "boundary species"),
        ("L -> 2 L; L | L -> ; 2*L | L = 0", "no reaction that changes it can fire"),
        ("species L | L = 3", "no reaction changes it"),
    ],
)
def test_a_side_that_cannot_vary(function, lines, cause):
    with pytest.warns(pm.PathmiWarning, match=f"L is the same in every cell.*{cause}"):
        function(model(f"{lines} | -> Y; 1 + L"), "L", "Y")


@pytest.mark.parametrize(
    ("condition", "integrals"),
    [("(time - 5) % 10 < 1", (0, 4)), ("time < 1 || time > 2 && time > 3", (2, 1))],
)
def test_a_text_with_two_meanings_keeps_each_and_warns(condition, integrals):
    for prefix, expected in zip(("", ANTIMONY), integrals, strict=True):
        with pytest.warns(pm.PathmiWarning, match="has two meanings"):
            net = pm.network(prefix.replace("|", "\n") + f"-> X; piecewise(1, {condition}, 0)")
        assert pm.mean_field(net, time=[4]).counts.item() == pytest.approx(expected)


@pytest.mark.parametrize("prefix", ["", ANTIMONY])
@pytest.mark.parametrize(
    "condition",
    [
        "time % 10 < 1",
        "time > 5 && (time - 5) % 10 < 1",
        "time < 1 || time > 5 && time < 6",
        "time > 2 && X > 1 || time < 1",
        "X % 2 == 0",
    ],
)
def test_a_text_with_one_meaning_does_not_warn(prefix, condition):
    assert pm.network(prefix.replace("|", "\n") + f"-> X; piecewise(1, {condition}, 0)").reactions


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("begin parameters |  1 k 1.0 | end parameters | begin species |  1 A() 5", "writeSBML"),
        ("k, A --> B", r"'A -> B; k\*A'"),
        ("(kf, kr), A <--> B", "Catalyst"),
        ("-> X; k | k = normal(5, 1)", r"k ~ lognormal"),
        ("-> X; k | k ~ normal(5, 1)", r"5 \+ 1\*ln\(u\)"),
        ("-> X; heaviside(time - 5)", r"piecewise\(1, time >= 5, 0\)"),
        ("-> n P; 1 | n ~ poisson(5)", "burst of random size"),
        ("-> geometric(0.1) P; 1", "burst of random size"),
    ],
)
def test_other_tools_forms_say_what_to_write(text, advice):
    with pytest.raises(pm.ModelError, match=advice):
        model(text)


def sbml(units="", ids=("S1", "S2"), size=1, extra="", annotation=""):
    """A conversion between two species, which are named mRNA and protein."""
    a, b = ids
    species = (
        f'<species id="{x}" name="{name}" compartment="cell" initialAmount="{count}"'
        + ' substanceUnits="MWBUILTINUNIT_molecule"' * bool(units)
        + "/>"
        for x, name, count in ((a, "mRNA", 9), (b, "the protein", 0))
    )
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
    <listOfUnitDefinitions><unitDefinition id="substance"><listOfUnits><unit kind="item"/>
    </listOfUnits></unitDefinition>{units}</listOfUnitDefinitions>
    <listOfCompartments><compartment id="cell" size="{size}"/></listOfCompartments>
    <listOfSpecies>{"".join(species)}</listOfSpecies>
    <listOfParameters><parameter id="k1" name="speed" value="1"/>
    <parameter id="both" value="0" constant="false"/></listOfParameters>{extra}
    <listOfReactions><reaction id="R" reversible="false">{annotation}
    <listOfReactants><speciesReference species="{a}"/></listOfReactants>
    <listOfProducts><speciesReference species="{b}"/></listOfProducts>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
    <apply><times/><ci>k1</ci><ci>{a}</ci></apply></math></kineticLaw>
    </reaction></listOfReactions></model></sbml>"""


@pytest.mark.parametrize("size", [1, 2.5])
def test_bionetgen(size):
    extra = """<listOfInitialAssignments/><listOfRules><assignmentRule variable="both">
    <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><cn>0</cn><ci>S1</ci>
    <apply><times/><cn>2</cn><ci>S2</ci></apply></apply></math></assignmentRule></listOfRules>"""
    net = pm.network(sbml(size=size, extra=extra))
    result = pm.filter_paths(net, "both", time=[1], method="exact").compute()
    counts = pm.simulate(net, time=[1], samples=1).counts.to_dataset("species")
    assert counts.both == counts.S1 + 2 * counts.S2
    np.testing.assert_allclose(result.conditional_mean.sel(species="S2"), counts.S2)


def test_simbiology(tmp_path):
    units = """<unitDefinition id="MWBUILTINUNIT_molecule"><listOfUnits><unit kind="mole"/>
    <unit kind="dimensionless" multiplier="1.66053872801495e-24"/></listOfUnits></unitDefinition>"""
    net = pm.network(sbml(units, ("mw8f3a", "mw77c0")))
    options = {"time": 1, "method": "hybrid", "grid": ["mRNA"]}
    named = pm.filter_paths(net, "the protein", parameters={"speed": [1, 2]}, **options)
    plain = pm.filter_paths(net, "mw77c0", parameters={"k1": 2}, **options)
    np.testing.assert_array_equal(named.counts.sel(speed=2), plain.counts)
    assert pm.filter_paths(pm.network_of(named), **pm.arguments_of(named)).equals(named)
    assert pm.plot_filter(plain, "mRNA").get_ylabel().startswith("mRNA")
    record = {"time": [0, 1, 2], "the protein": [0, 1, 1]}
    likelihood = pm.filter_record(pm.with_values(net, {"mRNA": 1}), record, time=[2]).log_likelihood
    assert likelihood.compute().item() == pytest.approx(-1)


def test_bioscrape():
    note = "<BioscrapeAnnotation><DelayType>{}</DelayType></BioscrapeAnnotation>"
    note = f"<annotation>{note}</annotation>"
    pm.network(sbml(annotation=note.format(" type=None")))
    with pytest.warns(pm.ConversionWarning, match="delay in bioscrape's annotation.*: R"):
        pm.network(sbml(annotation=note.format(" type=fixed delay=5")))


@pytest.mark.parametrize(
    ("events", "count"),
    [
        ("at 2 after (time >= 1): S = 5 | at (time >= 2): c = 4", 20),
        ("at (time >= 1), priority = 2: c = 4 | at (time >= 1), priority = 1: S = 5", 20),
        # Case 1779 of the SBML Test Suite: an event's own change of volume comes after.
        ("at 2 after (time >= 1): S = 5, c = 4", 10),
    ],
)
def test_a_concentration_becomes_a_count_by_the_volume_when_it_is_assigned(events, count):
    net = model(f"compartment c = 2 | species S in c = 1 | -> X; S | {events}")
    assert pm.network(net.text) == net
    for result in (pm.mean_field(net, time=[4]), pm.simulate(net, time=[4], samples=1)):
        assert result.counts.sel(species="S") == count


def test_comparing_two_meanings_is_brief_where_an_equality_never_quite_holds(monkeypatch):
    """No float makes this trigger true, so a search for its steps has to give up soon."""
    calls, enclose = [], switching.enclose
    monkeypatch.setattr(switching, "enclose", lambda *x: calls.append(1) or enclose(*x))
    with pytest.warns(pm.PathmiWarning, match="two meanings"):
        pm.network("-> X; 1 \n at ((time - 50) % 24 == 8.1): X = 0")
    assert 0 < len(calls) < 2000
