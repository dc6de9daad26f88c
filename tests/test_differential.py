"""Every method against a brute-force master equation, on random networks with every feature."""

import pytest
from against_brute_force import TOLERANCES, errors


@pytest.mark.parametrize("seed", range(1, 5))
def test_methods_agree_with_the_master_equation(seed):
    for method, error in errors(seed, samples=3).items():
        assert error <= TOLERANCES[method], method
