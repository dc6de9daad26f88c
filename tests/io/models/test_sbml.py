import os
import re
from pathlib import Path

import libsbml
import numpy as np
import pytest
from helpers import ROOT

import pathmi_xr as pm
from pathmi_xr.model.expression import evaluate
from pathmi_xr.model.printing import format_formula
from pathmi_xr.model.propensities import cancelled
from pathmi_xr.model.values import resolve

SUITE = os.environ.get("SBML_STOCHASTIC_SUITE")


def sbml(text, level=None):
    antimony = pytest.importorskip("antimony", reason="it has no wheel for Linux on ARM")
    assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
    document = libsbml.readSBMLFromString(antimony.getSBMLString(antimony.getMainModuleName()))
    if level:
        assert document.setLevelAndVersion(*level, False)
    return libsbml.writeSBMLToString(document)


def initial_rates(net):
    values = resolve(net)
    return [float(np.ravel(evaluate(law, values))[0]) for law in net.propensities]


@pytest.mark.skipif(not SUITE, reason="set SBML_STOCHASTIC_SUITE to the suite's folder")
@pytest.mark.parametrize("level", ["l2v4", "l3v1"])
@pytest.mark.parametrize("case", range(1, 40))
def test_stochastic_suite(case, level):
    stem = Path(SUITE) / f"{case:05}" / f"{case:05}"
    expected, runs = np.genfromtxt(f"{stem}-results.csv", delimiter=",", names=True), 10_000
    net = pm.read_network(f"{stem}-sbml-{level}.xml")
    counts = pm.simulate(net, time=expected["time"], samples=runs).counts.compute()
    for name in (column[:-4] for column in expected.dtype.names if column.endswith("mean")):
        paths, mean, sd = (
            counts.sel(species=name).values,
            expected[f"{name}mean"],
            expected[f"{name}sd"],
        )
        np.testing.assert_array_equal(paths.mean(axis=0)[sd == 0], mean[sd == 0])
        paths, mean, sd = paths[:, sd > 0], mean[sd > 0], sd[sd > 0]
        kurtosis = ((paths - paths.mean(axis=0)) ** 4).mean(axis=0) / paths.var(axis=0) ** 2
        spread = kurtosis - 1 if case in (3, 39) else 2
        assert (abs(np.sqrt(runs) * (paths.mean(axis=0) - mean) / sd) < 4.5).all()
        assert (abs(np.sqrt(runs / spread) * (paths.var(axis=0) / sd**2 - 1)) < 6).all()
    assert pm.network(net.text) == net


FEATURES = """
    function hill(x, K) x^2/(K^2 + x^2) end
    compartment cell = 4
    species A in cell, $F in cell, total in cell
    substanceOnly species B in cell
    make: F => A; cell*k*F*hill(A, 3)
    turn: A => B; piecewise(A*B, B > 1 && B <= 7, 0)
    total := A + B/cell
    k = 2*half; half = 0.25; A = 2*half + 1; F = 2.5; B = 7
"""


def test_concentrations_functions_rules_and_assignments():
    for text in (sbml(FEATURES), sbml(FEATURES, (3, 1)), FEATURES):
        net = pm.network(text)
        start = pm.simulate(net, time=[0], samples=1).counts.squeeze().to_series().to_dict()
        assert start == {"A": 6, "F": 10, "total": 13, "B": 7}
        assert initial_rates(net) == pytest.approx([4 * 0.5 * 2.5 * 0.2, 1.5 * 7])
        assert "F" not in net.dynamic and pm.network(net.text) == net


def test_level_two_is_in_moles_unless_it_says_otherwise():
    text = sbml("J: A => ; k*A; A = 2.6e-3; k = 2", (2, 4))
    with pytest.raises(pm.ModelError, match=r"moles.*counts_per_unit=6\.02"):
        pm.network(text)
    with pytest.warns(pm.ConversionWarning, match="A from 2.6 to 3"):
        net = pm.network(text, counts_per_unit=1000)
    assert initial_rates(net) == pytest.approx([6])
    assert pm.network(net.text) == net


def test_fractional_amounts_are_never_rounded_silently():
    with pytest.raises(pm.ModelError, match=r"fractional.*counts_per_unit"):
        pm.network(sbml("J: A => ; A; A = 0.5"))
    net = pm.network(sbml("J: A + B => ; 3*A*B; A = 0.5; B = 0.2"), counts_per_unit=100)
    assert initial_rates(net) == pytest.approx([3 * 50 * 20 / 100])


def test_local_parameters_shadow_and_sweep():
    local = '<listOfLocalParameters><localParameter id="k" value="5"/></listOfLocalParameters>'
    text = sbml("J: => A; k\nD: A => ; k*A; A = 0; k = 2")
    net = pm.network(text.replace("</kineticLaw>", local + "</kineticLaw>", 1))
    counts = pm.fixed_points(net, parameters={"J_k": [5, 8]}).counts
    np.testing.assert_allclose(counts.squeeze(), [2.5, 4])


def test_only_a_true_difference_is_split_and_only_in_sbml():
    text = "compartment c = 2; species A in c, B in c\nJ: A -> B; c*(3*A - 5*B); A = 2; B = 1"
    with pytest.warns(pm.ConversionWarning, match="split.*J_back: B -> A"):
        assert initial_rates(pm.network(sbml(text))) == [12, 10]
    assert len(pm.network(text).reactions) == 1
    assert len(pm.network(sbml(text.replace("->", "=>"))).reactions) == 1
    assert len(pm.network(sbml("J: A -> B; A*(9 - A); A = 2; B = 0")).reactions) == 1
    assert len(pm.network("-> X; 2*(9 - X)").reactions) == 1
    with pytest.warns(pm.ConversionWarning, match="split"):
        assert len(pm.network("-> X; 2*(9 - X)", split_reversible=True).reactions) == 2


@pytest.mark.parametrize("law", ["k*X^2", "k*X*X"])
@pytest.mark.parametrize("size", [1, 2])
def test_deterministic_laws(law, size):
    text = sbml(f"compartment c = {size}; species X in c\nJ: 2 X => Y; {law}; X = 5; Y = 0; k = 3")
    with pytest.raises(pm.ModelError, match=r"X\*\(X-1\).*falling_factorials=True"):
        pm.network(text)
    with pytest.warns(pm.ConversionWarning, match="falling"):
        net = pm.network(text, falling_factorials=True)
    assert initial_rates(net) == pytest.approx([3 * 5 * (5 - 1 / size)])


@pytest.mark.parametrize(
    ("addition", "name"),
    [
        ("0 = z - A; var z", "algebraic rules"),
        ("z := delay(A, 1)", "delays"),
        ("=> 0.5 A; 1", "fractional stoichiometry"),
        ("z := rateOf(A)", "rateOf"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(addition, name):
    with pytest.raises(pm.ModelError, match=name):
        pm.network(sbml(f"J: => A; k; k = 1; A = 0\n{addition}"))


@pytest.mark.parametrize("package", ["comp", "unheard"])
def test_required_packages(package):
    text, space = sbml("J: => A; 1; A = 0", (3, 1)), "http://www.sbml.org/sbml/level3/version1"
    declaration = f'<sbml xmlns:{package}="{space}/{package}/version1" {package}:required="true"'
    with pytest.raises(pm.ModelError, match=rf"required packages \({package}\)"):
        pm.network(text.replace("<sbml", declaration))


def test_hostile_or_broken_xml(tmp_path):
    text, secret = sbml("J: => A; k; k = 1; A = 0"), tmp_path / "secret"
    secret.write_text("k")
    entity = f'<!DOCTYPE sbml [<!ENTITY e SYSTEM "{secret.as_uri()}">]><sbml'
    nested = "<apply><minus/>" * 50_000 + "<ci>k</ci>" + "</apply>" * 50_000
    squares = "".join(f"function f{i + 1}(x) f{i}(f{i}(x)) end\n" for i in range(30))
    for bad, cause in [
        (text.replace("<sbml", entity).replace("<ci> k", "<ci> &e;"), "DOCTYPE"),
        (text.replace("<ci> k </ci>", nested), "limit"),
        (sbml(f"function f0(x) x*x end\n{squares}J: => A; f30(A); A = 0"), "limit"),
        (text[:-40], "line .*broken"),
        ("<html><body/></html>", "not SBML"),
        (re.sub("<kineticLaw>.*</kineticLaw>", "", text, flags=re.S), "kinetic law is missing"),
        (f'import "{secret}"\nJ: => A; 1', "import"),
    ]:
        with pytest.raises(pm.ModelError, match=cause):
            pm.network(bad)


@pytest.mark.parametrize("name", ["feedforward", "switch", "promoter"])
def test_our_text_and_antimony_agree(name):
    ours = pm.example(name)
    theirs = pm.network(sbml(ours.text), split_reversible=False)
    np.testing.assert_array_equal(
        *(pm.simulate(n, time=20, samples=9).counts for n in (ours, theirs))
    )


def test_missing_extra_gives_the_install_command(monkeypatch):
    text = sbml("J: => A; 1; A = 0")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(pm.ModelError, match=r"pip install .*sbml"):
        pm.network(text)


def test_without_antimony_only_full_antimony_is_refused(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name != "antimony")
    with pytest.warns(pm.ConversionWarning):
        net = pm.read_network(ROOT / "notebooks" / "kinase.xml", counts_per_unit=6e14)
    assert len(net.reactions) == 6
    with pytest.raises(pm.ModelError, match=r"antimony package.*Linux on ARM.*reaction list"):
        pm.network(FEATURES)


def test_compartments_cancel_in_the_typeset_laws():
    with pytest.warns(pm.ConversionWarning):
        net = pm.read_network(ROOT / "notebooks" / "kinase.xml", counts_per_unit=6e14)
    values = resolve(net)
    for law in net.propensities:
        assert evaluate(cancelled(law), values) == pytest.approx(evaluate(law, values))
    assert [format_formula(cancelled(law)) for law in net.propensities[1:3]] == [
        "loss*L",
        "k_on*L*R/(cell*counts_per_unit)",
    ]
    assert r"\qquad \mathit{loss} \cdot \mathrm{L} \\" in net._repr_latex_()


def test_a_species_without_a_stoichiometry_counts_once_for_each_listing(tmp_path):
    """PySB writes its files so."""
    text = (Path(__file__).parent / "pysb_gene.xml").read_text()
    listing = '<speciesReference species="__s1" constant="true"/>'
    (tmp_path / "twice.xml").write_text(text.replace(listing, 2 * listing, 1))
    with pytest.warns(pm.ConversionWarning) as caught:
        net = pm.read_network(tmp_path / "twice.xml")
    assert any("each listing of these counts once" in str(x.message) for x in caught)
    sides = [side for x in net.reactions for side in (*x.reactants, *x.products)]
    assert [side for side in sides if side[1] != 1] == [("__s1", 2)]


def test_a_rate_rule_that_reads_a_count_keeps_its_fractional_amount():
    net = pm.network(sbml("J: => A; k; k = 1; A = 0; species z; z' = A; z = 0.25"))
    assert pm.mean_field(net, time=[2]).counts.sel(species="z") == pytest.approx(2.25)
