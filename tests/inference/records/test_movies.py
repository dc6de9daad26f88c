"""Records of frames, and smoothers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forward_backward import CAMERA, ON, M, forward_backward, generator, stationary
from helpers import METHODS, assert_mean, doubts_allowed, model

import pathmi_xr as pm
from pathmi_xr.filters.fsp.fixed import together

NET = pm.network(CAMERA)


def filtered(table, net=NET, **options):
    return pm.compute(pm.filter_record(net, table, **{"method": "exact"} | options), progress=False)


@pytest.mark.parametrize("even", [True, False])
def test_filter_and_smoother_are_the_forward_backward_algorithm(even, tmp_path, monkeypatch):
    monkeypatch.setattr(together, "_FEWEST_STATES", 0)
    table, random = pm.simulate_record(NET, "F", time=10, samples=60), np.random.default_rng(0)
    table.loc[random.random(len(table)) < 0.1, "F"] = np.nan
    table = table[
        table["time"] <= np.maximum(10 - table["sample"] / 2, 0.5) + 5 * (table["sample"] > 25)
    ]
    table = table.assign(k_on=np.where(table["sample"] % 2, 0.3, 1.0))
    if not even:
        table = table[table["sample"] < 24].assign(
            time=lambda x: x["time"] - 0.4 * random.random(len(x))
        )
    ds = filtered(table.sample(frac=1, random_state=0), smooth=True, start="stationary")
    for label, cell in table.groupby("sample"):
        rates = generator(k_on=cell["k_on"].iloc[0])
        logs, before, after, smoothed = forward_backward(
            cell["time"], cell["F"].values, rates, stationary(rates)
        )
        expected = {
            "log_likelihood": logs,
            "predicted_mean": before @ (20 * M + 100),
            "predicted_variance": 900 + 400 * (before @ M**2 - (before @ M) ** 2),
            "conditional_mean": [after @ ON, after @ M],
            "smoothed_mean": [smoothed @ ON, smoothed @ M],
            "smoothed_variance": [smoothed @ x**2 - (smoothed @ x) ** 2 for x in (ON, M)],
        }
        own = ds.sel(sample=label, time=cell["time"].values, species=["On", "M"], measurement="F")
        for name, values in expected.items():
            np.testing.assert_allclose(own[name], values, 1e-6, 1e-6, err_msg=name)
    pm.save(ds, tmp_path / "movie.nc", progress=False)
    saved = xr.load_dataset(tmp_path / "movie.nc")
    again = pm.filter_record(pm.network_of(saved), **pm.arguments_of(saved))
    xr.testing.assert_allclose(again.compute(), ds)


@pytest.mark.parametrize(
    "text",
    [CAMERA, "L ~ telegraph(0, 1, 2, 2) | every 0.5: F ~ normal(gain*L, 0.5) | gain = 2"],
    ids=["a gene", "a signal"],
)
def test_cells_filtered_together_are_as_each_alone(text, monkeypatch):
    net, runs, run = model(text), [], together.Together.run
    whole = pm.simulate_record(net, "F", time=10, samples=300)
    with_gaps = whole.assign(F=whole["F"].where(whole.index % 7 > 0))
    with_gaps = with_gaps[whole["time"] <= 10 - whole["sample"] % 3]
    monkeypatch.setattr(together.Together, "run", lambda self: runs.append(1) or run(self))

    def results(fewest):
        monkeypatch.setattr(together, "_FEWEST_STATES", fewest)
        likelihood = pm.likelihood_function(net, whole, "gain", method="exact")([3])
        for_likelihood = len(runs)
        ds = filtered(with_gaps, net, smooth=True, chunks=-1)
        assert (0 < for_likelihood < len(runs)) if fewest == 0 else not runs
        return ds.assign(likelihood=likelihood)

    xr.testing.assert_allclose(results(np.inf), results(0), 1e-11, 1e-11)


@doubts_allowed
@pytest.mark.parametrize("method", METHODS)
def test_every_filter_takes_an_outlier_and_smooths_beyond_the_last_output(method):
    table = pm.simulate_record(NET, "F", time=15, samples=4)
    options = {"smooth": True, "time": np.arange(1, 21) / 2}
    exact, own = filtered(table, **options), filtered(table, method=method, **options)
    gain = ((exact.smoothed_mean - exact.conditional_mean) ** 2).mean()
    assert ((own.smoothed_mean - exact.smoothed_mean) ** 2).mean() < (
        0.4 if method == "moments" else 0.05
    ) * gain
    np.testing.assert_allclose(
        exact.smoothed_mean, filtered(table, smooth=True).smoothed_mean[..., :20], 1e-9
    )
    table.loc[5, "F"] += 50 * 30
    with pytest.warns(pm.ParticleWarning) if method == "particles" else np.errstate():
        likelihoods = filtered(table, method=method).log_likelihood[:, -1].values
    assert -3000 < likelihoods[0] < likelihoods[1:].min() - 50


@pytest.mark.parametrize(
    ("text", "observed"),
    [
        (
            "Off -> On; Off | On -> Off; On*(1 + Y/5) | -> Y; 6*On | Y -> ; Y | Off = 1"
            " | at (time >= 2): Y = 0",
            "Y",
        ),
        (
            "-> X; 2 + 2*sin(3*time) | X -> ; X | X -> Y; k*X | X ~ poisson(2)"
            " | k ~ choice(1, 3) | at (time >= 2): X = X + 2 | every 0.7: F ~ poisson(X)",
            "Y, F",
        ),
    ],
)
def test_a_smoother_of_events_is_calibrated_and_its_filter_is_the_usual_one(text, observed):
    options = {"time": [0, 1, 2, 3], "samples": 400, "method": "exact"}
    plain, ds = (
        pm.filter_paths(model(text), observed, smooth=x, **options).compute() for x in (False, True)
    )
    for name in ("conditional_mean", "log_likelihood"):
        np.testing.assert_allclose(ds[name], plain[name], 1e-3, 3e-3)
    errors = ds.counts - ds.smoothed_mean
    for values in (
        errors,
        errors**2 - ds.smoothed_variance,
        errors * (ds.smoothed_mean - ds.conditional_mean),
    ):
        for each in values.transpose(..., "sample").values.reshape(-1, 400):
            assert_mean(each, 0, slack=1e-9)
    assert (errors**2).mean() < 0.9 * ((ds.counts - ds.conditional_mean) ** 2).mean()
    record = pm.simulate_record(model(text), observed, time=3, samples=3)
    again = filtered(record, model(text), time=options["time"], smooth=True)
    np.testing.assert_allclose(again.smoothed_mean, ds.smoothed_mean[:, :3], 1e-5, 1e-5)


def test_one_impossible_cell_loses_no_other_and_a_first_frame_counts():
    net = model("X -> ; X | X ~ poisson(3) | every 1: N = X")
    ds = filtered(
        {"sample": ["a", "a", "b", "b", "c"], "time": [0, 1, 0, 1, 0], "N": [2, 1, 1, 2, 40]}, net
    )
    first, second, far = ds.log_likelihood[:, -1].values
    assert first == pytest.approx(np.log(4.5 * np.exp(-3) * 2 * np.exp(-1) * (1 - np.exp(-1))))
    assert second == -np.inf and far == pytest.approx(
        40 * np.log(3) - 3 - np.log(np.arange(1, 41)).sum()
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": [1, 1]}, r"cell A, time 1\): the time is repeated"),
        ({"time": [-1, 1]}, r"cell A, time -1\): the time is negative.*Shift"),
        ({"F": [1, "dim"]}, r"cell A, time 2\): F is 'dim'"),
        ({"F": [1, 2.5]}, r"cell A, time 2\): F is 2.5, but its noise gives only whole"),
        ({"k": ["0ng", "0ng"]}, r"str.extract"),
        ({"k": [1, 2]}, "k changes within a cell"),
        ({"k": [-1, -1]}, "k is -1"),
    ],
)
def test_bad_tables_are_refused(change, message):
    table = pd.DataFrame({"sample": "A", "time": [1, 2], "F": [1, 2]} | change)
    with pytest.raises(ValueError, match=message):
        pm.filter_record(model("-> X; k | k = 1 | every 1: F ~ poisson(X)"), table)


def test_the_plot_shows_data_prediction_and_smoother():
    ds = filtered(pm.simulate_record(NET, "F", time=5), smooth=True)
    assert pm.plot_filter(ds, "F").get_legend_handles_labels()[1] == ["data", "prediction"]
    ax = pm.plot_filter(ds, "On")
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), ds.smoothed_mean.sel(species="On")[0])
