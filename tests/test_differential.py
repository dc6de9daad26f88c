"""Every method against a brute-force master equation, on random networks with every feature."""

import pytest
from against_brute_force import TOLERANCES, errors


@pytest.mark.parametrize("seed", range(1, 5))
def test_methods_agree_with_the_master_equation(seed):
    for method, error in errors(seed, samples=3).items():
        assert error <= TOLERANCES[method], method


@pytest.mark.parametrize("seed", [11, 21])
def test_the_moment_filter_is_close_where_it_does_not_warn(seed):
    """These are the first networks that have no random parameter and raise no `ClosureWarning`."""
    assert errors(seed, samples=8, methods=["moments"])["moments"] <= TOLERANCES["moments"]
