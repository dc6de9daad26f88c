from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import ESTIMATORS, METHODS, assert_mean, doubts_allowed, random_networks
from hypothesis import given, settings
from hypothesis import strategies as st

import pathmi_xr as pm

pytestmark = doubts_allowed
options = st.fixed_dictionaries(
    {
        "method": st.sampled_from(METHODS),
        "estimator": st.sampled_from(ESTIMATORS),
        "observe": st.sampled_from(["counts", "reactions"]),
        "seed": st.integers(0, 2**64 - 1),
        "time": st.just(3),
        "particles": st.just(200),
    }
)


@settings(max_examples=14)
@given(random_networks(), options)
def test_swapping_source_and_target_swaps_the_directions(drawn, options):
    net, (first, *_, last) = pm.network("\n".join(drawn[0])), drawn[1]
    there = pm.path_information(net, first, last, samples=6, **options).compute()
    back = pm.path_information(net, last, first, samples=6, **options).compute()
    np.testing.assert_array_equal(there.transfer_entropy, back.transfer_entropy[::-1])
    assert (
        np.isfinite(there.transfer_entropy).all()
        and (there.transfer_entropy.sel(time=0) == 0).all()
    )
    if options["estimator"] == "intensity":
        assert (there.transfer_entropy.diff("time") >= 0).all()


@pytest.mark.parametrize("pulse", ["1", "1 + sin(time)"])
def test_a_path_is_the_same_after_it_has_moved_to_another_lane(feedforward, pulse):
    """Paths of very different lengths end early, and the last ones move into their lanes."""
    text = feedforward.text.replace("-> A; k1", f"-> A; k1*({pulse})")
    net = pm.network(
        text.replace("A = 10", "A ~ poisson(10)").replace("C = 100", "C ~ choice(0, 90, 900)")
    )
    for call in (
        partial(pm.simulate, net),
        partial(pm.path_information, net, "A", "C", method="moments"),
    ):
        together = call(time=5, samples=150, chunks=-1).compute()
        xr.testing.assert_equal(together, call(time=5, samples=150, chunks=5).compute())


@settings(max_examples=12)
@given(random_networks(), options, st.integers(1, 35))
def test_chunks_and_threads_change_no_bit(drawn, options, chunk):
    net, (first, *_, last) = pm.network("\n".join(drawn[0])), drawn[1]
    count, results = 70 if options["method"] == "moments" else 7, []
    for size, workers in ((count, 1), (chunk, 3)):
        with dask.config.set(num_workers=workers):
            lazy = pm.path_information(net, first, last, samples=count, chunks=size, **options)
            results.append(lazy.compute())
    xr.testing.assert_equal(*results)


@settings(max_examples=10)
@given(random_networks(), random_networks(prefix="T"), options)
def test_independent_species_give_exactly_zero(one, other, options):
    net = pm.network("\n".join(one[0] + other[0]))
    result = pm.path_information(net, one[1][-1], other[1], samples=4, **options)
    assert (result.transfer_entropy == 0).all()


@settings(max_examples=12)
@given(random_networks(), st.sampled_from(["counts", "reactions"]))
def test_both_estimators_have_one_mean_under_the_exact_filter(drawn, observe):
    net, (first, *_, last) = pm.network("\n".join(drawn[0])), drawn[1]
    shared = {"time": [3], "samples": 150, "method": "exact", "observe": observe}
    likelihood, intensity = (
        pm.path_information(net, first, last, estimator=each, **shared).mutual_information.values
        for each in ESTIMATORS
    )
    assert_mean(likelihood - intensity, 0)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_flows_back_up_a_cascade(feedforward, method):
    result = pm.path_information(feedforward, "C", "B", time=10, samples=5, method=method).compute()
    assert (result.transfer_entropy.sel(direction="forward") == 0).all()
    assert (result.transfer_entropy.sel(direction="backward", time=10) != 0).all()


def test_lists_of_species(feedforward):
    """Given B, C adds nothing about A; and given B, A adds nothing about C."""

    def run(source, target):
        return pm.path_information(
            feedforward, source, target, time=20, samples=9, method="moments"
        ).transfer_entropy

    np.testing.assert_allclose(run("A", ["B", "C"]), run("A", "B"), atol=1e-12)
    np.testing.assert_allclose(run(["A", "B"], "C"), run("B", "C"), atol=1e-12)


def test_a_source_can_tell_apart_the_reactions_of_a_channel():
    """X never reads or changes U, yet shows which way Y fell, and so tells about U."""
    net = pm.network("""
        -> U; 0.2
        U -> ; 0.2*U
        -> Y; 8
        Y -> ; 2*U*Y
        Y -> H; Y
        H -> X; 20*H
        U = 1
    """)
    shared = {"time": [10], "samples": 100, "method": "exact", "estimator": "intensity"}
    counts, reactions = (
        pm.path_information(net, "X", "Y", observe=each, **shared).transfer_entropy.values[0]
        for each in ("counts", "reactions")
    )
    assert (reactions == 0).all()
    assert counts.mean() > 8 * counts.std() / 10
