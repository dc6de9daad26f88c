"""The manual's examples of a new estimator and a new noise law work as it says."""

import re

import numpy as np
import pytest
from helpers import ROOT, model
from scipy import stats

import pathmi_xr as pm
from pathmi_xr.estimators.registry import ESTIMATORS
from pathmi_xr.model.laws import LAWS


def example(name, package):
    manual = (ROOT / "docs" / "code.md").read_text("utf-8")
    (code,) = (x for x in re.findall(r"```py\n(.*?)```", manual, re.S) if f"class {name}" in x)
    module = {"__name__": f"{package}.example", "__package__": package}
    exec(code, module)
    return module[name]


@pytest.mark.parametrize("method", ["exact", "particles"])
def test_an_estimator_is_one_object(method, monkeypatch):
    estimator = example("Divergence", "pathmi_xr.estimators")("divergence")
    monkeypatch.setitem(ESTIMATORS, "divergence", estimator)
    net = model("Off -> On; Off | On -> Off; On | -> M; 1 + 5*On | Off = 1")
    options = {"time": [3], "samples": 4}
    new, intensity = (
        pm.path_information(net, "On", "M", method=method, estimator=x, **options).compute()
        for x in ("divergence", "intensity")
    )
    assert new.mutual_information.values == pytest.approx(intensity.mutual_information.values, 1e-3)
    with pytest.raises(ValueError, match='cannot give estimator="divergence"'):
        pm.path_information(net, "On", "M", method="moments", estimator="divergence", **options)


def test_a_noise_law_is_one_entry(monkeypatch):
    monkeypatch.setitem(LAWS, "laplace", example("Laplace", "pathmi_xr.model.laws")())
    net = model("X ~ choice(0, 3) | -> X; 0*X | every 1: F ~ laplace(X, s) | s = 2")
    assert pm.network(str(net)) == net
    record = pm.simulate_record(net, "F", time=10, samples=8)
    values = record["F"].to_numpy().reshape(8, 10)

    def logs(scale):
        return np.logaddexp(
            *(stats.laplace.logpdf(values, x, scale).sum(1) for x in (0, 3))
        ) - np.log(2)

    for method, error in (("exact", 1e-6), ("hybrid", 1e-3), ("particles", 0.1)):
        result = pm.filter_record(net, record, time=[10], method=method)
        assert result.log_likelihood.values.ravel() == pytest.approx(logs(2), abs=error)
    fit = pm.fit_record(net, record, over={"s": (0.1, 10)}, progress=False)
    scales = np.linspace(1, 3, 401)
    best = scales[np.argmax([logs(x).sum() for x in scales])]
    assert fit.estimate.item() == pytest.approx(best, abs=0.01)
    gene = model("-> X; 50 | X -> ; X | X = 50 | every 1: F ~ laplace(X, 2)")
    alike = model("-> X; 50 | X -> ; X | X = 50 | every 1: F ~ normal(X, 8^0.5)")
    ours, normal = (pm.gaussian_rate(x, "X", "F").mutual_information_rate for x in (gene, alike))
    assert ours.item() == pytest.approx(normal.item())
