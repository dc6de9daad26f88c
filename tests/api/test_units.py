import dask
import numpy as np
import pytest
import xarray as xr

import pathmi_xr as pm
from pathmi_xr.__main__ import main

NET = pm.example("feedforward")


def test_bits_change_information_alone_and_only_once():
    paths = pm.path_information(NET, "A", "C", time=20, samples=8)
    bits = pm.in_bits(paths)
    assert dask.is_dask_collection(bits.mutual_information) and bits.attrs == paths.attrs
    xr.testing.assert_identical(pm.in_bits(bits), bits)
    xr.testing.assert_identical(bits.events, paths.events)
    rates, later = (pm.summarize(pm.stationary_rate(x)).compute() for x in (paths, bits))
    for name in ("mutual_information_rate", "transfer_entropy_rate", "rate_drift"):
        np.testing.assert_allclose(later[name], rates[name] / np.log(2))
        assert later[name].units == pm.in_bits(rates[name]).units == "bit / time unit"
    assert paths.mutual_information.units == "nat"


def test_plots_convert_theories_and_refuse_to_mix():
    rates = pm.analytical_rate(NET, "A", "C", parameters={"k5": [1, 2]})
    ax = pm.plot_sweep(pm.in_bits(rates), theory=rates)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ax.lines[1].get_ydata())
    with pytest.raises(ValueError, match="mix bits and nats"):
        pm.plot_sweep(rates, ax=ax)


def test_the_command_line_reports_bits(capsys):
    values = []
    for unit, flags in (("nats", []), ("bits", ["--bits"])):
        assert (
            main(["feedforward", "--source=A", "--target=C", "--samples=8", "--quiet", *flags]) == 0
        )
        lines = capsys.readouterr().out.splitlines()
        assert lines[0].startswith(f"Rates in {unit} ")
        values.append(float(lines[1].split()[2]))
    assert values[1] == pytest.approx(values[0] / np.log(2), 1e-4)
