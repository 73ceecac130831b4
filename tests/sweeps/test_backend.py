"""Numba is optional, is paid for only when used, and changes no result."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tensorfit import ALSSolver, TensorTrain, problems
from tensorfit.kernels import _backend
from tensorfit.kernels._backend import Kernels, load_kernels

from .. import dense

compiled = pytest.mark.skipif(os.environ["TENSORFIT_NUMBA"] == "0", reason="Numba is turned off")


@pytest.fixture
def cold(monkeypatch):
    """Numba seems to be there, and no kernels are loaded."""
    monkeypatch.setenv("TENSORFIT_NUMBA", "1")
    monkeypatch.setattr(_backend, "_loaded", {})
    monkeypatch.setattr(_backend, "_uncached", set())
    monkeypatch.setattr(_backend, "find_spec", lambda name: True)


def fake_numba(monkeypatch, compile_kernels):
    module = type(sys)("_numba")
    module.compile_kernels = compile_kernels
    monkeypatch.setitem(sys.modules, "tensorfit.kernels._numba", module)


def test_importing_the_package_does_not_import_numba():
    code = "import sys, tensorfit; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.usefixtures("cold")
def test_compiling_is_announced_and_waits_for_a_solve_without_a_time_limit(monkeypatch, capsys):
    def compile_kernels(kernels, callees, dtype, announce):
        announce()
        return {}

    fake_numba(monkeypatch, compile_kernels)
    assert not load_kernels(float, seconds=0.5).compiled
    assert not capsys.readouterr().err
    assert not load_kernels(float, seconds=20).compiled
    assert "no time to compile" in capsys.readouterr().err
    assert load_kernels(float).compiled
    assert "compiling" in capsys.readouterr().err
    assert load_kernels(float, seconds=0.5).compiled


@pytest.mark.usefixtures("cold")
@pytest.mark.parametrize("error", [ImportError("needs another NumPy"), RuntimeError("no locator")])
def test_a_numba_that_cannot_work_leaves_numpy(monkeypatch, error):
    def compile_kernels(*arguments):
        raise error

    fake_numba(monkeypatch, compile_kernels)
    operator = problems.heisenberg_chain(6) @ problems.heisenberg_chain(6)
    with pytest.warns(UserWarning, match="NumPy alone"):
        solver = ALSSolver().fit(operator, operator @ TensorTrain.random((2,) * 6, 2, 0))
    assert solver.converged_


@compiled
@pytest.mark.parametrize("dtype", [float, complex])
def test_compiled_kernels_give_the_plain_result(dtype, monkeypatch):
    assert load_kernels(dtype).compiled
    operator = problems.cookies(6, n_values=5)
    rhs = TensorTrain.random(operator.mode_sizes, 2, 0, dtype=dtype)
    fast = ALSSolver(tol=1e-10).fit(operator, rhs).solution_
    monkeypatch.setitem(_backend._loaded, np.dtype(dtype), Kernels(dtype))
    plain = ALSSolver(tol=1e-10).fit(operator, rhs).solution_
    dense.assert_close(dense.full(fast), dense.full(plain), 1e-7)
