import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import pathmi_xr as pm

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def feedforward():
    return pm.example("feedforward")
