"""Shared settings. ``HYPOTHESIS_PROFILE=thorough pytest`` draws more examples and shrinks them."""

import os

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit below reaches it)
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

# The tests run on plain NumPy unless TENSORFIT_NUMBA=1 asks for the compiled kernels.
os.environ.setdefault("TENSORFIT_NUMBA", "0")

_COMMON = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
_UNSHRUNK = [Phase.explicit, Phase.generate]
settings.register_profile("quick", max_examples=25, derandomize=True, phases=_UNSHRUNK, **_COMMON)
settings.register_profile("thorough", max_examples=400, derandomize=False, **_COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    with threadpool_limits(limits=1, user_api="blas"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
