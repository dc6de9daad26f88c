import numpy as np
import pytest
import xarray as xr

import pathmi_xr as pm


@pytest.fixture
def squares():
    """I(t) = t^2 and 3 t^2."""
    times = np.array([1.0, 2, 3, 5, 8])
    information = xr.DataArray(np.outer([1, 3], times**2), {"sample": [0, 1], "time": times})
    return xr.Dataset({"mutual_information": information, "status": ("sample", [0, 0])})


@pytest.mark.parametrize(
    ("burn_in", "rate", "drift"), [(None, 10, 6), (0, 8, 8), (2.5, 11, 5), (5, 13, np.nan)]
)
def test_windows(squares, burn_in, rate, drift):
    result = pm.stationary_rate(squares, burn_in).isel(sample=0)
    np.testing.assert_allclose([result.mutual_information_rate, result.rate_drift], [rate, drift])


def test_summaries(squares):
    summary = pm.summarize(pm.stationary_rate(squares.chunk(sample=1)))
    assert summary.mutual_information_rate.chunks and summary.failed == 0
    np.testing.assert_allclose(summary.mutual_information_rate, [20, 200**0.5, 10])
    assert summary.statistic.values.tolist() == ["mean", "std", "sem"]
    single = pm.summarize(squares.mutual_information.isel(sample=[0], time=1))
    np.testing.assert_array_equal(single, [4, np.nan, np.nan])


def test_misuse(squares):
    for call, cause in [
        (lambda: pm.stationary_rate(squares, burn_in=6), "no window"),
        (lambda: pm.stationary_rate(squares, burn_in=-1), "burn_in"),
        (lambda: pm.stationary_rate(pm.summarize(squares)), "in that order"),
        (lambda: pm.stationary_rate(squares[["status"]]), "needs mutual_information"),
        (lambda: pm.summarize(pm.summarize(squares)), "'sample' dimension"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.parametrize("order", [[4, 3, 2, 1, 0], [0, 4, 2, 1, 3], [0, 1, 1, 2, 3, 4, 4]])
def test_the_order_of_the_times_does_not_matter(squares, order):
    xr.testing.assert_identical(
        pm.stationary_rate(squares.isel(time=order)), pm.stationary_rate(squares)
    )
