import pickle

import numpy as np
import pytest

import pathmi_xr as pm

pytestmark = pytest.mark.quick


def test_values_follow_each_other():
    net = pm.network("-> A; k1\nA -> ; k2*A\nk1 = 0.3; k2 = k1/3; A = round(30*k1) + k1/k2")
    start = pm.simulate(pm.with_values(net, {"k1": 0.7}), time=[0], samples=1).counts
    assert start.values.item() == 24
    with pytest.raises(ValueError, match="Did you mean 'k1'"):
        pm.with_values(net, {"K1": 2})
    with pytest.raises(ValueError, match="one number"):
        pm.with_values(net, {"k1": [1, 2]})


def test_energies_may_be_negative():
    net = pm.network("-> A; exp(-dG)\nA -> ; A\ndG = -2")
    assert pm.fixed_points(net).counts.item() == pytest.approx(np.exp(2))


@pytest.mark.parametrize("name", ["feedforward", "two_node", "switch", "promoter"])
def test_examples_are_plain_data(name):
    net = pm.example(name)
    assert pm.network(str(net)) == net == pickle.loads(pickle.dumps(net))
    assert hash(pm.network(str(net))) == hash(net)
    assert repr(net).startswith('network("""') and r"\longrightarrow" in net._repr_latex_()


def test_names_stay_text_in_the_notebook_view():
    latex = pm.network("-> href_; def__x*k_on\ndef__x = 1; k_on = 2  # <b>\\href")._repr_latex_()
    assert r"\mathrm{href\_}" in latex and r"\mathit{def\_\_x}" in latex
    assert "<" not in latex and r"\href" not in latex
