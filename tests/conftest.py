import gc
import os
import sys

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import pathmi_xr as pm

# Idle threads of BLAS would otherwise spin, on the core that the other test process needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# A long run holds many objects, over which the collector would go again and again.
gc.set_threshold(50_000)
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


@pytest.fixture
def terminal(capsys, monkeypatch):
    """`capsys` on a terminal, where a progress bar is redrawn."""
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True)
    return capsys
